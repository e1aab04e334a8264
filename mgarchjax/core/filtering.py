"""Run any model over a sample: its residuals, its states and its likelihood."""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from mgarchjax.core.contract import Model
from mgarchjax.core.linear import LinearInState
from mgarchjax.core.sample import Rows, Sample, Transform, Weights
from mgarchjax.core.traits import (
    Observation,
    Observing,
    OwnStartUp,
    OwnVariances,
    State,
    adopts,
    trait,
)
from mgarchjax.declarations.parameters import Params
from mgarchjax.errors import ModelError
from mgarchjax.numerics import linalg
from mgarchjax.numerics.linalg import Scalar, Vector
from mgarchjax.runtime.lanes import batched

# On the batched path XLA fuses the rows of one turn, and each adds to the time to compile.
_ROWS_A_TURN = 8


def regression_offsets(theta: Params, exog: Float[Array, "rows m"], dim: int) -> Rows:
    if not exog.shape[1]:
        return jnp.zeros((len(exog), dim), exog.dtype)
    return linalg.matmul(exog, theta["delta"])


def first_mean_state(model: Model, sample: Sample) -> State:
    return model.mean_model.initial_state(linalg.average(sample.returns, sample.moment_weights))


def residuals_of(model: Model, theta: Params, sample: Sample) -> Rows:
    offsets = regression_offsets(theta, sample.exog, sample.returns.shape[1])
    state = first_mean_state(model, sample)
    return model.mean_model.residuals(theta, state, sample.returns, offsets)


class Residuals(Transform):
    """The returns less the mean of `model`."""

    model: Model = eqx.field(static=True)

    def __call__(self, theta: Params, sample: Sample) -> tuple[Sample, Scalar]:
        residuals = residuals_of(self.model, theta, sample)
        return sample._replace(returns=residuals, exog=sample.exog[:, :0]), jnp.zeros(())


def with_derived(model: Model, theta: Params, moments: Params) -> Params:
    params = {**theta, **moments}
    return {**params, **model.derive(params)}


def prepare(
    model: Model, theta: Params, sample: Sample, moments: Params | None = None
) -> tuple[Params, Rows]:
    """The `params` that the model's methods take, and the residuals."""
    residuals = residuals_of(model, theta, sample)
    if moments is None:
        moments = model.moments(theta, residuals, sample.moment_weights)
    if shared := theta.keys() & moments.keys():
        raise ModelError(f"{shared.pop()!r} names both a parameter and a moment. Rename one.")
    return with_derived(model, theta, moments), residuals


def keep_if(real: Array, new: State, old: State) -> State:
    """Padding leaves a state as it was, so that the last state is that of the last real row."""
    return jax.tree.map(lambda after, before: jnp.where(real, after, before), new, old)


def first_state(model: Model, params: Params) -> State:
    if adopts(model, OwnStartUp):  # type: ignore[type-abstract]
        return model.first_state(params)
    state = model.initial_state(params)
    return model.expected_step(params, state) if model.init == "presample" else state


def variances_of(model: Model, params: Params, state: State) -> Vector:
    if adopts(model, OwnVariances):  # type: ignore[type-abstract]
        return model.variances(params, state)
    return linalg.diagonal(model.covariance(params, state))


def states_before(
    model: Model, params: Params, first: State, rows: Observation, weights: Weights
) -> State:
    """The state before each row. Padding gets the first, which is surely valid."""
    states = None if jax.tree.leaves(first) else first
    if states is None and batched() and LinearInState.holds_for(model):
        states = cast(LinearInState, model).states_at_once(params, first, rows, weights)
    if states is None:

        def one_row(state: State, row: tuple[Observation, Scalar]) -> tuple[State, State]:
            return keep_if(row[1] > 0, model.step(params, state, row[0]), state), state

        unroll = _ROWS_A_TURN if batched() else 1
        states = lax.scan(one_row, first, (rows, weights), unroll=unroll)[1]
    return jax.vmap(lambda weight, state: keep_if(weight > 0, state, first))(weights, states)


def scan_states(
    model: Model,
    params: Params,
    residuals: Rows,
    weights: Weights,
    observe: Callable[[State, Observation], PyTree] = lambda state, shock: None,
) -> tuple[State, PyTree]:
    """The state after the last row, and `observe(state before the row, shock)` for each row."""
    rows = trait(model, Observing).observations(params, residuals, weights)
    first = first_state(model, params)
    if batched():
        each = (states_before(model, params, first, rows, weights), rows)
        last = jax.tree.map(lambda leaf: leaf[(weights > 0).sum() - 1], each)
        return model.step(params, *last), jax.vmap(observe)(*each)

    def one_row(state: State, row: tuple[Vector, Scalar]) -> tuple[State, PyTree]:
        shock, weight = row
        return keep_if(weight > 0, model.step(params, state, shock), state), observe(state, shock)

    return lax.scan(one_row, first, (rows, weights))


def row_logliks(
    model: Model, theta: Params, sample: Sample, moments: Params | None = None
) -> Float[Array, " rows"]:
    params, residuals = prepare(model, theta, sample, moments)
    _, densities = scan_states(
        model, params, residuals, sample.weights, lambda *row: model.log_density(params, *row)
    )
    return sample.weights * (densities + model.log_constant(params, residuals.shape[1]))


def total_loglik(
    model: Model, theta: Params, sample: Sample, moments: Params | None = None
) -> Scalar:
    return row_logliks(model, theta, sample, moments).sum()
