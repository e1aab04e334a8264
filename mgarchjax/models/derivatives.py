"""The likelihood's first derivatives, with autodiff applied one row at a time.

Differentiating a whole scan stores every intermediate of every row. Applying autodiff inside the
scan gives the same numbers with less memory traffic: reverse mode stores only the states, and
forward mode stores nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mgarchjax.errors import ModelError
from mgarchjax.models import filtering
from mgarchjax.models.contract import Model, State
from mgarchjax.models.means import Rows
from mgarchjax.models.stages import Sample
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


def _row(model: Model) -> Callable[[Params, State, Vector], tuple[State, Scalar]]:
    return lambda *args: (model.step(*args), model.log_density(*args))


def loglik_and_gradient(
    model: Model, prepare: Preparation, sample: Sample, point: Vector
) -> tuple[Scalar, Vector]:
    """Reverse mode: one pass forward for the states, and one back for everything else."""
    (params, first, residuals, constant), pull_back = jax.vjp(
        _before_the_rows(model, prepare, sample), point
    )

    def forward(state: State, row: tuple[Vector, Scalar]) -> tuple[State, State]:
        return filtering.keep_if(row[1] > 0, model.step(params, state, row[0]), state), state

    def backward(carry: tuple[Any, ...], row: tuple[Any, ...]) -> tuple[tuple[Any, ...], Vector]:
        (total, params_slope, state_slope), (state, shock, weight) = carry, row
        (_, density), row_pull_back = jax.vjp(_row(model), params, state, shock)
        more, state_slope, shock_slope = row_pull_back((state_slope, weight))
        params_slope = jax.tree.map(jnp.add, params_slope, more)
        return (total + weight * density, params_slope, state_slope), shock_slope

    # With one column, the loop's own overhead is as large as a step.
    unroll = 2 if sample.returns.shape[1] == 1 else 1
    _, states = lax.scan(forward, first, (residuals, sample.weights), unroll=unroll)
    (total, params_slope, state_slope), shock_slopes = lax.scan(
        backward,
        jax.tree.map(jnp.zeros_like, (constant, params, first)),
        (states, residuals, sample.weights),
        reverse=True,
        unroll=unroll,
    )
    rows = sample.weights.sum()
    return total + rows * constant, pull_back((params_slope, state_slope, shock_slopes, rows))[0]


def loglik_and_scores(
    model: Model, prepare: Preparation, sample: Sample, point: Vector
) -> tuple[Scalar, Vector, Matrix]:
    """Forward mode: the log-likelihood, the sum of the scores, and that of their outer products."""
    (params, first, residuals, constant), linear = jax.linearize(
        _before_the_rows(model, prepare, sample), point
    )
    params_change, first_change, shock_changes, constant_change = jax.vmap(
        linear, out_axes=(0, 0, 1, 0)
    )(jnp.eye(len(point)))
    moving_mean = sample.exog.shape[1] or model.mean_model.parameters(1)
    if not moving_mean and type(model).observations is Model.observations:
        shock_changes = None

    def one_row(carry: tuple[Any, ...], row: tuple[Any, ...]) -> tuple[tuple[Any, ...], None]:
        (state, state_change, sums), (shock, shock_change, weight) = carry, row

        def moved(params: Params, state: State, moving: Vector | None) -> tuple[State, Scalar]:
            later, density = _row(model)(params, state, shock if moving is None else moving)
            return filtering.keep_if(weight > 0, later, state), density

        (later, density), linear = jax.linearize(
            moved, params, state, None if shock_change is None else shock
        )
        later_change, score = jax.vmap(linear)(params_change, state_change, shock_change)
        score = weight * (score + constant_change)
        sums = jax.tree.map(jnp.add, sums, (weight * (density + constant), score, outer(score)))
        return (later, later_change, sums), None

    zeros = jax.tree.map(jnp.zeros_like, (constant, point, outer(point)))
    return lax.scan(
        one_row, (first, first_change, zeros), (residuals, shock_changes, sample.weights)
    )[0][2]
