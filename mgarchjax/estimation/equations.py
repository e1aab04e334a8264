"""An estimator as estimating equations: their Jacobian, and each row's contribution to them."""

from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarchjax.estimation.estimator import deciding_stages, slots_of
from mgarchjax.estimation.methods import register_stages
from mgarchjax.estimation.plan import Plan
from mgarchjax.models import filtering
from mgarchjax.models.contract import Model
from mgarchjax.models.layouts import layout_of
from mgarchjax.models.stages import LikelihoodStage, MomentStage, Sample, Stage, Transform
from mgarchjax.numerics.fusion import one_kernel
from mgarchjax.numerics.programs import Program
from mgarchjax.numerics.threads import parallel_map


class Block(NamedTuple):
    """The equations that decide the parameters in `slots`.

    Attributes:
        jacobian: Their derivatives in all the model's parameters.
        terms: What each row adds to them.
        via_targets: What each row adds by moving the targeted moments.
        is_score: Whether the terms are the scores of a likelihood, whose outer product then
            estimates the curvature.
    """

    slots: np.ndarray
    jacobian: np.ndarray
    terms: np.ndarray
    via_targets: np.ndarray
    is_score: bool


def equations_of(plan: Plan, theta: np.ndarray, sample: Sample) -> list[Block]:
    register_stages(plan.stages)
    return [
        block
        for stage in deciding_stages(plan)
        for block in stage_blocks(stage, plan, theta, sample)
    ]


@singledispatch
def stage_blocks(stage: Stage, plan: Plan, theta: np.ndarray, sample: Sample) -> list[Block]:
    raise NotImplementedError(f"{type(stage).__name__} has no estimating equations.")


@stage_blocks.register
def likelihood_blocks(
    stage: LikelihoodStage, plan: Plan, theta: np.ndarray, sample: Sample
) -> list[Block]:
    static = (stage.model, stage.transform, plan.model if stage.transform else None)
    targeted = stage.model.targeted_count(1 if stage.columns else plan.dim) > 0

    def block(part: tuple[np.ndarray, int | None]) -> Block:
        slots, column = part
        data = sample if column is None else sample._replace(returns=sample.returns[:, [column]])
        earlier = theta if stage.transform else None
        (own, cross, via_weights), scores = _score_derivatives(static, theta[slots], earlier, data)
        jacobian = np.zeros((len(slots), len(theta))) if cross is None else cross.copy()
        jacobian[:, slots] += own
        via_targets = via_weights.T * sample.moment_weights[:, None] * targeted
        return Block(slots, jacobian, scores.T, via_targets, stage.model.is_likelihood)

    slots = slots_of(stage, plan.model, plan.dim, plan.regressors)
    return parallel_map(block, list(zip(slots, stage.columns or (None,), strict=True)))


@Program
def _score_derivatives(
    static: tuple[Model, Transform | None, Model | None], own: Array, earlier: Any, sample: Sample
) -> Any:
    """The gradient's derivatives in its own parameters, in the earlier stages', and in the weight
    that each row has in the moments; and the scores. One forward-over-reverse pass a parameter.
    """
    model, transform, whole = static

    def total(own: Array, earlier: Any, moment_weights: Array) -> tuple[Array, Array]:
        data = sample._replace(moment_weights=moment_weights)
        if transform is not None:
            layout = layout_of(whole, data.returns.shape[1], data.exog.shape[1])
            data, _ = transform(layout.unflatten(earlier), data)
        layout = layout_of(model, data.returns.shape[1], data.exog.shape[1])
        theta, moments = layout.unflatten(own), None
        if model.nudges_moments:
            data = data._replace(moment_weights=sample.moment_weights)
            moments = model.nudged_moments(theta, data, moment_weights - sample.moment_weights)
        rows = filtering.row_logliks(model, theta, data, moments)
        return rows.sum(), rows

    def gradients(own: Array) -> Any:
        return jax.grad(total, (0, 1, 2), has_aux=True)(own, earlier, sample.moment_weights)

    def along(direction: Array) -> Any:
        return jax.jvp(gradients, (own,), (direction,))[1]

    return one_kernel(lambda: lax.map(along, jnp.eye(len(own))))


@stage_blocks.register
def _moment_blocks(
    stage: MomentStage, plan: Plan, theta: np.ndarray, sample: Sample
) -> list[Block]:
    slots = slots_of(stage, plan.model, plan.dim, plan.regressors)[0]
    cross, via_weights = _formula_derivatives((stage, plan.model), theta, sample)
    jacobian = cross.copy()
    jacobian[np.arange(len(slots)), slots] -= 1
    terms = via_weights.T * sample.moment_weights[:, None]
    return [Block(slots, jacobian, terms, np.zeros_like(terms), False)]


@Program
def _formula_derivatives(static: tuple[MomentStage, Model], theta: Array, sample: Sample) -> Any:
    stage, model = static
    layout = layout_of(model, sample.returns.shape[1], sample.exog.shape[1])

    def formula(theta: Array, moment_weights: Array) -> Array:
        return stage.vector(layout.unflatten(theta), sample._replace(moment_weights=moment_weights))

    def rows_of_jacobian() -> Any:
        values, pull_back = jax.vjp(formula, theta, sample.moment_weights)
        entries = jnp.arange(len(values))
        return lax.map(lambda entry: pull_back((entries == entry) * 1.0), entries)

    return one_kernel(rows_of_jacobian)
