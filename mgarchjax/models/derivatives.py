"""The likelihood's first derivatives, with autodiff applied to one row at a time.

Differentiating a whole scan stores every intermediate of every row, and runs all of them in
sequence. Here only the recursions do: those of the states and of their derivatives. The density,
which costs the most, is taken across a block of rows at once.

Padding comes last, so it may move the state. Its own rows get the first state, which is valid.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mgarchjax.errors import ModelError
from mgarchjax.models import filtering
from mgarchjax.models.contract import Model, State
from mgarchjax.models.means import Rows
from mgarchjax.models.stages import Sample
from mgarchjax.numerics.blocks import Blocks
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector, outer
from mgarchjax.numerics.parameters import Params

# From a vector of parameters to the model's `params` and the residuals.
Preparation = Callable[[Vector], tuple[Params, Rows]]


def _before_the_rows(
    model: Model, prepare: Preparation, sample: Sample
) -> Callable[[Vector], tuple[Any, ...]]:
    def inputs(point: Vector) -> tuple[Params, State, Rows, Scalar]:
        params, residuals = prepare(point)
        first = model.first_state(params)
        if not all(
            jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            for leaf in jax.tree.leaves((params, first))
        ):
            raise ModelError(f"The state and moments of {model!r} must be floats, not integers.")
        constant = jnp.asarray(model.log_constant(params, residuals.shape[1]), point.dtype)
        return (
            params,
            first,
            model.observations(params, residuals, sample.weights),
            constant,
        )

    return inputs


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


def loglik_and_gradient(
    model: Model, prepare: Preparation, sample: Sample, point: Vector
) -> tuple[Scalar, Vector]:
    """Reverse mode: one pass forward for the states, and one back for everything else."""
    (params, first, shocks, constant), pull_back = jax.vjp(
        _before_the_rows(model, prepare, sample), point
    )
    blocks = Blocks.of(*sample.returns.shape)
    rows = (blocks.cut(shocks), blocks.cut(sample.weights, "constant"))

    def forward(state: State, row: tuple[Any, Scalar]) -> tuple[State, State]:
        return model.step(params, state, row[0]), filtering.keep_if(row[1] > 0, state, first)

    def of_density(state: State, shock: Any, weight: Scalar) -> tuple[Any, Any]:
        weighted = jax.value_and_grad(lambda *args: weight * model.log_density(*args), (0, 1, 2))
        density, (params_slope, *row_slopes) = weighted(params, state, shock)
        return (density, params_slope), row_slopes

    def of_state(later: State, row: tuple[Any, ...]) -> tuple[State, State]:
        state, shock, own = row
        earlier = jax.vjp(lambda state: model.step(params, state, shock), state)[1](later)[0]
        return _add(earlier, own), later

    def of_step(state: State, shock: Any, later: State) -> tuple[Params, Any]:
        pull = jax.vjp(lambda params, shock: model.step(params, state, shock), params, shock)[1]
        return pull(later)

    def backward(carry: tuple[Any, State], block: tuple[Any, ...]) -> tuple[Any, Any]:
        (sums, state_slope), (state, (shock, weight)) = carry, block
        (density, direct), (own, shock_slope) = blocks.across(of_density, state, shock, weight)
        state_slope, later = blocks.along(of_state, state_slope, (state, shock, own), reverse=True)
        indirect, more = blocks.across(of_step, state, shock, later)
        return (_add(sums, (density, _add(direct, indirect))), state_slope), _add(shock_slope, more)

    states = lax.scan(partial(blocks.along, forward), first, rows)[1]
    zeros = jax.tree.map(jnp.zeros_like, ((constant, params), first))
    ((total, params_slope), state_slope), shock_slopes = lax.scan(
        backward, zeros, (states, rows), reverse=True
    )
    count = sample.weights.sum()
    slopes = (params_slope, state_slope, blocks.joined(shock_slopes, len(sample.weights)), count)
    return total + count * constant, pull_back(slopes)[0]


def loglik_and_scores(
    model: Model, prepare: Preparation, sample: Sample, point: Vector
) -> tuple[Scalar, Vector, Matrix]:
    """Forward mode: the log-likelihood, the sum of the scores, and that of their outer products."""
    (params, first, shocks, constant), linear = jax.linearize(
        _before_the_rows(model, prepare, sample), point
    )
    params_change, first_change, shock_changes, constant_change = jax.vmap(
        linear, out_axes=(0, 0, 1, 0)
    )(jnp.eye(len(point)))
    moving_mean = sample.exog.shape[1] or model.mean_model.parameters(1)
    if not moving_mean and type(model).observations is Model.observations:
        shock_changes = None
    blocks = Blocks.of(*sample.returns.shape)

    def with_changes(method: Callable[..., Any], carried: Any, shock: Any, change: Any) -> Any:
        def moved(params: Params, state: State, moving: Any) -> Any:
            return method(params, state, shock if moving is None else moving)

        value, linear = jax.linearize(moved, params, carried[0], None if change is None else shock)
        return value, jax.vmap(linear)(params_change, carried[1], change)

    def of_step(carried: Any, row: tuple[Any, ...]) -> tuple[Any, Any]:
        shock, change, weight = row
        later = with_changes(model.step, carried, shock, change)
        return later, filtering.keep_if(weight > 0, carried, (first, first_change))

    def of_density(carried: Any, shock: Any, change: Any, weight: Scalar) -> tuple[Any, None]:
        density, score = with_changes(model.log_density, carried, shock, change)
        score = lax.optimization_barrier(weight * (score + constant_change))
        return (weight * (density + constant), score, outer(score)), None

    def forward(carry: tuple[Any, Any], block: tuple[Any, ...]) -> tuple[tuple[Any, Any], None]:
        carried, each = blocks.along(of_step, carry[0], block)
        return (carried, _add(carry[1], blocks.across(of_density, each, *block)[0])), None

    zeros = jax.tree.map(jnp.zeros_like, (constant, point, outer(point)))
    rows = (*blocks.cut((shocks, shock_changes)), blocks.cut(sample.weights, "constant"))
    return lax.scan(forward, ((first, first_change), zeros), rows)[0][1]
