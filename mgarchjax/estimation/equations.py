"""The derivatives behind estimating equations, for a likelihood and for a formula."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.core import filtering
from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Sample, Transform
from mgarchjax.core.traits import NudgedMoments, trait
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
    and in the weight that each row has in the moments; and the scores.
    """
    windows = (own, earlier, samples)
    return one_kernel(lax.map, lambda window: _of_window(*static, *window), windows)


def _of_window(
    model: Model,
    transform: Transform | None,
    whole: Model | None,
    own: Array,
    earlier: Array | None,
    sample: Sample,
) -> PyTree:
    """One forward-over-reverse pass a parameter."""

    def total(own: Array, earlier: Array | None, moment_weights: Array) -> tuple[Array, Array]:
        data = sample._replace(moment_weights=moment_weights)
        if transform is not None and earlier is not None:
            layout = layout_of(whole, data.returns.shape[1], data.exog.shape[1])
            data, _ = transform.keeping(model._inputs.regressors, layout.unflatten(earlier), data)
        layout = layout_of(model, data.returns.shape[1], data.exog.shape[1])
        theta = layout.unflatten(own)
        moments = trait(model, NudgedMoments).nudged_moments(
            theta,
            data._replace(moment_weights=sample.moment_weights),
            moment_weights - sample.moment_weights,
        )
        rows = filtering.row_logliks(model, theta, data, moments)
        return rows.sum(), rows

    def gradients(own: Array) -> PyTree:
        return jax.grad(total, (0, 1, 2), has_aux=True)(own, earlier, sample.moment_weights)

    def along(direction: Array) -> PyTree:
        return jax.jvp(gradients, (own,), (direction,))[1]

    if len(own) * sample.returns.shape[1] ** 2 <= _MOST_ENTRIES_TOGETHER:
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
