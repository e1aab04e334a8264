"""A model and a sample as a problem for an optimiser."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mgarchjax.models import filtering
from mgarchjax.models.contract import Model
from mgarchjax.models.layouts import layout_of
from mgarchjax.models.stages import Sample
from mgarchjax.numerics.linalg import Scalar, Vector, gram
from mgarchjax.numerics.programs import one_kernel, when
from mgarchjax.numerics.quasi_newton import Evaluation, Problem

# Up to this many parameters, carrying a tangent of each matrix beats storing every row's.
_MOST_FORWARD = 4


def problem_of(model: Model, sample: Sample, units: Vector, free: Array) -> Problem:
    """The negative log-likelihood, as a function of the parameters over their units."""
    dim, regressors = sample.returns.shape[1], sample.exog.shape[1]
    layout = layout_of(model, dim, regressors)
    moments = None
    if not (model.moments_use_parameters or regressors or model.mean_model.parameters(dim)):
        moments = model.moments({}, sample.returns, sample.moment_weights)

    def value(point: Vector) -> Scalar:
        return -filtering.total_loglik(model, layout.unflatten(point * units), sample, moments)

    def rows(point: Vector) -> Array:
        return -filtering.row_logliks(model, layout.unflatten(point * units), sample, moments)

    def forward(point: Vector) -> Evaluation:
        values, scores = _value_and_jacobian(rows, point)
        return Evaluation(values.sum(), scores.sum(0), gram(scores, scores))

    def evaluate(point: Vector, wanted: Array) -> Evaluation:
        if dim > 1 and layout.size <= _MOST_FORWARD:
            return one_kernel(forward, point)
        blank = Evaluation(jnp.zeros(()), jnp.zeros_like(point), jnp.zeros((layout.size,) * 2))
        evaluation = when(wanted, lambda: one_kernel(forward, point), blank)
        first_order = when(
            ~wanted, lambda: one_kernel(jax.value_and_grad(value), point), evaluation[:2]
        )
        return Evaluation(*first_order, evaluation.information)

    return Problem(evaluate, value, layout.region, free, sample.weights.sum())


def _value_and_jacobian(function: Callable[[Vector], Array], point: Vector) -> tuple[Array, Array]:
    def along(direction: Vector) -> tuple[Array, Array]:
        return jax.jvp(function, (point,), (direction,))

    return jax.vmap(along, out_axes=(None, 1))(jnp.eye(len(point)))
