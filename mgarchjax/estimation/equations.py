"""The derivatives behind estimating equations, for a likelihood and for a formula."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.core import filtering, segment_derivatives
from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Sample, Transform
from mgarchjax.core.traits import NudgedMoments, trait
from mgarchjax.estimation.objective import forward_in_segments
from mgarchjax.estimation.windows import SampleFunction
from mgarchjax.runtime.fusion import one_kernel
from mgarchjax.runtime.programs import Program

# Parameters × entries of a covariance. Passes side by side share work, but take more memory.
_MOST_ENTRIES_TOGETHER = 300


@Program
def score_derivatives(
    static: tuple[Model, Transform | None, Model | None],
    own: Array,
    earlier: Array | None,
    samples: Sample,
) -> PyTree:
    """For each window, the gradient's derivatives in its own parameters, in the earlier stages',
    and in the weight that each row has in any targets; and the scores.
    """
    (windows, size), dim = own.shape, samples.returns.shape[2]
    # Segments take longer to compile, which only the matrices of many windows repay.
    in_segments = windows > 1 and dim > 1 and forward_in_segments(static[0], dim, size)
    of_window = partial(_of_window, *static, in_segments)
    return one_kernel(lax.map, lambda window: of_window(*window), (own, earlier, samples))


def _of_window(
    model: Model,
    transform: Transform | None,
    whole: Model | None,
    in_segments: bool,
    own: Array,
    earlier: Array | None,
    sample: Sample,
) -> PyTree:
    """One forward-over-reverse pass a parameter."""

    def arguments(own: Array, earlier: Array | None, nudges: Array | None) -> tuple[PyTree, ...]:
        data, moments = sample, None
        if nudges is not None:
            data = sample._replace(moment_weights=sample.moment_weights + nudges)
        if transform is not None and earlier is not None:
            layout = layout_of(whole, data.returns.shape[1], data.exog.shape[1])
            data, _ = transform.keeping(model._inputs.regressors, layout.unflatten(earlier), data)
        layout = layout_of(model, data.returns.shape[1], data.exog.shape[1])
        theta = layout.unflatten(own)
        if nudges is not None:
            unmoved = data._replace(moment_weights=sample.moment_weights)
            moments = trait(model, NudgedMoments).nudged_moments(theta, unmoved, nudges)
        return model, theta, data, moments

    def total(point: tuple[Array, ...]) -> tuple[Array, Array]:
        rows = filtering.row_logliks(*arguments(*point))
        return rows.sum(), rows

    def gradients(own: Array) -> PyTree:
        targeted = model.targeted_count(sample.returns.shape[1]) > 0
        point = (own, earlier, jnp.zeros_like(sample.weights) if targeted else None)
        if not in_segments:
            return jax.grad(total, has_aux=True)(point)
        return segment_derivatives.row_logliks_and_gradient(
            model, lambda point: filtering.prepare(*arguments(*point)), sample, point
        )[::-1]

    def along(direction: Array) -> PyTree:
        return jax.jvp(gradients, (own,), (direction,))[1]

    # Under `vmap`, a write into a table of segments would be a scatter, which no kernel takes.
    if not in_segments and len(own) * sample.returns.shape[1] ** 2 <= _MOST_ENTRIES_TOGETHER:
        return jax.vmap(along)(jnp.eye(len(own)))
    return lax.map(along, jnp.eye(len(own)))


@Program
def formula_derivatives(
    static: tuple[SampleFunction, Model], theta: Array, sample: Sample
) -> PyTree:
    function, model = static
    layout = layout_of(model, sample.returns.shape[1], sample.exog.shape[1])

    def formula(theta: Array, moment_weights: Array) -> Array:
        return function(
            model, layout.unflatten(theta), sample._replace(moment_weights=moment_weights)
        )

    def rows_of_jacobian() -> PyTree:
        values, pull_back = jax.vjp(formula, theta, sample.moment_weights)
        entries = jnp.arange(len(values))
        return lax.map(lambda entry: pull_back((entries == entry) * 1.0), entries)

    return one_kernel(rows_of_jacobian)
