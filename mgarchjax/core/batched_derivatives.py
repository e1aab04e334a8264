"""The likelihood's first derivatives on the batched path, which takes all rows together."""

from collections.abc import Callable
from functools import partial
from itertools import compress

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from mgarchjax.core import filtering, one_row
from mgarchjax.core.contract import Model
from mgarchjax.core.derivatives import Preparation, before_the_rows, density_and_slopes, shocks_move
from mgarchjax.core.sample import Sample
from mgarchjax.core.traits import Observation, State
from mgarchjax.declarations.parameters import Params
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector
from mgarchjax.runtime.blocks import Blocks
from mgarchjax.runtime.fusion import leaves_read_by
from mgarchjax.runtime.lanes import map_lanes

#: The derivatives in this many parameters are in memory together.
TANGENTS_AT_ONCE = 6


def _inputs(
    model: Model, prepare: Preparation, sample: Sample, point: Vector
) -> tuple[PyTree, ...]:
    """What the densities read: the params, each row's state and shock, and the constant."""
    params, first, shocks, constant = before_the_rows(model, prepare, sample)(point)
    states = filtering.states_before(model, params, first, shocks, sample.weights)
    return params, states, shocks, constant


def _across_rows(function: Callable[..., PyTree], sample: Sample, *rows: PyTree) -> PyTree:
    return Blocks(1, len(sample.weights), 1).across(function, *rows, sample.weights)


def loglik_and_gradient(
    model: Model, prepare: Preparation, sample: Sample, point: Vector
) -> tuple[Scalar, Vector]:
    inputs, pull_back = jax.vjp(partial(_inputs, model, prepare, sample), point)
    (params, states, shocks, constant), count = inputs, sample.weights.sum()
    log_density = partial(one_row.log_density, model)

    def of_row(*row: PyTree) -> tuple[PyTree, PyTree]:
        density, (params_slope, *row_slopes) = density_and_slopes(log_density, params, *row)
        return (density, params_slope), row_slopes

    (total, params_slope), row_slopes = _across_rows(of_row, sample, states, shocks)
    return total + count * constant, pull_back((params_slope, *row_slopes, count))[0]


def loglik_and_scores(
    model: Model, prepare: Preparation, sample: Sample, point: Vector
) -> tuple[Scalar, Vector, Matrix]:
    inputs, linear = jax.linearize(partial(_inputs, model, prepare, sample), point)
    params, states, shocks, constant = inputs
    log_density = partial(one_row.log_density, model)
    # XLA would go on multiplying the zero slopes of those that are not read.
    read = leaves_read_by(log_density, params, *jax.tree.map(lambda x: x[0], (states, shocks)))

    def relevant(of_params: Params, of_states: State, of_shocks: Observation) -> list[Array]:
        moving = shocks_move(model, sample)
        of_rows = jax.tree.leaves((of_states, of_shocks if moving else None))
        return [*compress(jax.tree.leaves(of_params), read), *of_rows]

    def of_row(*row: PyTree) -> tuple[Scalar, list[Array]]:
        density, slopes = density_and_slopes(log_density, params, *row)
        return density, relevant(*slopes)

    def score(place: Array) -> Vector:
        *changes, scores = linear((jnp.arange(len(point)) == place).astype(point.dtype))
        scores = scores * sample.weights
        for slope, change in zip(slopes, relevant(*changes), strict=True):
            scores = scores + (slope * change).sum(range(1, slope.ndim))
        return scores

    total, slopes = _across_rows(of_row, sample, states, shocks)
    scores = map_lanes(score, len(point), TANGENTS_AT_ONCE)
    information = (
        (scores[:, None] * scores).sum(2) if len(point) <= TANGENTS_AT_ONCE else scores @ scores.T
    )
    return total + sample.weights.sum() * constant, scores.sum(1), information
