"""A model and a sample as a problem for an optimiser."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarchjax.core import derivatives, filtering
from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Sample
from mgarchjax.core.traits import Penalised, SearchHints, trait
from mgarchjax.declarations.parameters import Params
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector, outer
from mgarchjax.optimisers.quasi_newton import Evaluation, Problem
from mgarchjax.runtime.blocks import Blocks
from mgarchjax.runtime.fusion import one_kernel
from mgarchjax.runtime.lanes import when

# Up to this many parameters, carrying a tangent of each matrix beats storing every row's.
_MOST_FORWARD = 4


def problem_of(model: Model, sample: Sample, units: Vector, free: Array) -> Problem:
    """The negative log-likelihood, as a function of the parameters over their units."""
    dim, regressors = sample.returns.shape[1], sample.exog.shape[1]
    layout = layout_of(model, dim, regressors)
    hints, limit, moments = trait(model, SearchHints), trait(model, Penalised), None
    if not (hints.moments_use_parameters or regressors or model.mean_model.parameters(dim)):
        # Moments that read a parameter after all are recomputed at each evaluation.
        with contextlib.suppress(KeyError):
            moments = model.moments({}, sample.returns, sample.moment_weights)

    def value(point: Vector) -> Scalar:
        loglik = filtering.total_loglik(model, layout.unflatten(point * units), sample, moments)
        return penalty(point) - loglik if limit.penalised else -loglik

    def penalty(point: Vector) -> Scalar:
        return limit.penalty(prepare(point)[0])

    def prepare(point: Vector) -> tuple[Params, Array]:
        return filtering.prepare(model, layout.unflatten(point * units), sample, moments)

    forward_only = dim > 1 and layout.size <= _MOST_FORWARD
    # With many parameters the recursions cost the most, and blocks would only slow compilation.
    rows = len(sample.returns)
    blocks = Blocks.of(rows, dim) if dim == 1 or forward_only else Blocks.of_one_row(rows)

    def evaluate(point: Vector, wanted: Array) -> Evaluation:
        def forward() -> tuple[Scalar, Vector, Matrix]:
            return one_kernel(derivatives.loglik_and_scores, model, prepare, sample, blocks, point)

        def backward() -> tuple[Scalar, Vector]:
            return one_kernel(
                derivatives.loglik_and_gradient, model, prepare, sample, blocks, point
            )

        if forward_only:
            loglik, gradient, information = forward()
        else:
            blank = (jnp.zeros(()), jnp.zeros_like(point), jnp.zeros((layout.size,) * 2))
            loglik, gradient, information = when(wanted, forward, blank)
            loglik, gradient = when(~wanted, backward, (loglik, gradient))
        if limit.penalised:
            excess, slope = jax.value_and_grad(penalty)(point)
            # A penalty is a sum of squares, so this is its Gauss-Newton curvature.
            information = information + outer(slope) / jnp.where(excess > 0, 2 * excess, 1)
            loglik, gradient = loglik - excess, gradient - slope
        return Evaluation(-loglik, -gradient, information)

    jumpy = np.zeros(layout.size, bool)
    if hints.jumps_with_mean:
        for name in {*model.mean_model.parameters(dim), "delta"} & set(layout.slices):
            jumpy[layout.slices[name]] = True
    return Problem(evaluate, value, layout.region, free, sample.weights.sum(), jumpy)
