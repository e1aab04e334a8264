"""The likelihood's first derivatives, with the sample cut into segments that run side by side.

A recursion waits on the row before, which leaves a CPU's SIMD registers nearly empty. But where a
step is a constant linear map of the state plus a term that no state enters, a segment's last state
is a power of that map applied to its first, plus what a run from zero gives. So one cheap pass
finds where every segment starts, and a second takes all of them at once, with their densities.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from mgarchjax.core.contract import Model
from mgarchjax.core.derivatives import (
    Forward,
    Preparation,
    add_trees,
    before_the_rows,
    density_and_slopes,
    shocks_move,
    step_and_density,
    transforms_residuals,
)
from mgarchjax.core.folding import folded
from mgarchjax.core.linear import keeps_constant_share, share_kept
from mgarchjax.core.means import MEANS
from mgarchjax.core.sample import Sample
from mgarchjax.core.traits import Observation, State
from mgarchjax.declarations.parameters import Params
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector, matmul, outer, vecmat
from mgarchjax.runtime.blocks import read_at, rows_last, write_at
from mgarchjax.runtime.fusion import leaves_read_by
from mgarchjax.runtime.segments import Segments
from mgarchjax.runtime.simd import side_by_side


def returns_by_place(model: Model, sample: Sample) -> Array | None:
    """If each shock is its return less one mean, these spare every evaluation a gather."""
    if (
        sample.exog.shape[1]
        or transforms_residuals(model)
        or model.mean_model not in MEANS.values()
    ):
        return None
    return Segments.of(sample.real_rows, len(sample.weights)).by_place(sample.returns)


def _less_mean(model: Model, params: Params, returns: Array, place: Array) -> Array:
    return read_at(returns, place) - jnp.reshape(model.mean_model.predict(params, None), (-1, 1))


def loglik_and_scores(
    model: Model, prepare: Preparation, sample: Sample, point: Vector, returns: Array | None
) -> tuple[Scalar, Vector, Matrix]:
    """Forward mode, for a model that `keeps_constant_share`: the log-likelihood, the sum of the
    scores, and that of their outer products. `returns` are from `returns_by_place`.
    """
    forward, rows = Forward.at(model, prepare, sample, point)
    forward = folded(forward)
    segments, first = Segments.of(sample.real_rows, len(sample.weights)), forward.start[0]
    any_row = _first_row(rows)

    def row_at(place: Array) -> PyTree:
        if returns is None:
            return segments.row(rows, place)
        return _less_mean(model, forward.params, returns, place), segments.alike(any_row[1])

    @jax.jit
    def step(carried: PyTree, row: PyTree) -> PyTree:
        return side_by_side(forward.stepped, carried, *row)

    def share_of_segment(params: Params) -> Array:
        return _share_after(partial(forward.step, params, row=any_row[0]), first, segments.depth)

    share, linear = jax.linearize(share_of_segment, forward.params)
    share_change = jax.vmap(linear)(forward.params_change)

    def carry_over(start: PyTree) -> PyTree:
        (state,), (change,) = start
        return (share * state,), (share * change + share_change * state,)

    def add_row(sums: PyTree, carried: PyTree, row: PyTree, real: Array) -> PyTree:
        density, slopes = forward.density_and_slopes(carried[0], row[0], row[1], 1.0)
        score, products = forward.products(forward.score(carried[1], *slopes), real)
        return add_trees(sums, (jnp.where(real, density, 0), score, products))

    def onward(place: Array, before: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        row = row_at(place)
        return side_by_side(add_row, *before, row, segments.is_real(place)), step(before[1], row)

    ends = segments.along(
        lambda place, carried: step(carried, row_at(place)), segments.zeros(forward.start)
    )
    starts = segments.chained(carry_over, forward.start, ends)[1]
    zeros = segments.zeros((forward.constant, point, outer(point)))
    total, gradient, information = _totals(segments.along(onward, (zeros, starts))[0])
    return total + segments.rows * forward.constant, gradient, information


class _Gathering(NamedTuple):
    """How reverse mode gathers its slopes in the shocks: from `zeros`, through `noted` at each
    place, to those `of_rows`.
    """

    zeros: Callable[[Segments, Observation], PyTree]
    noted: Callable[[PyTree, PyTree, Array], PyTree]
    of_rows: Callable[[Segments, PyTree, Observation], Observation]


_NO_SLOPES = _Gathering(
    lambda segments, row: None,
    lambda slopes, more, place: None,
    lambda segments, slopes, shocks: jax.tree.map(jnp.zeros_like, shocks),
)
# Where one mean moves all the shocks alike, the first row can stand for them all.
_SUM_OF_SLOPES = _Gathering(
    lambda segments, row: segments.zeros(row),
    lambda slopes, more, place: slopes + more,
    lambda segments, slopes, shocks: jnp.pad(_totals(slopes)[None], [(0, len(shocks) - 1), (0, 0)]),
)
_EACH_SLOPE = _Gathering(
    Segments.tables,
    lambda slopes, more, place: write_at(slopes, add_trees(read_at(slopes, place), more), place),
    lambda segments, slopes, shocks: segments.end_to_end(slopes),
)


def loglik_and_gradient(
    model: Model, prepare: Preparation, sample: Sample, point: Vector, returns: Array | None
) -> tuple[Scalar, Vector]:
    """Reverse mode, for a model that has an `affine_size`."""
    moving = _EACH_SLOPE if returns is None else _SUM_OF_SLOPES
    gathering = moving if shocks_move(model, sample) else _NO_SLOPES
    return _reverse(model, prepare, sample, point, returns, gathering, by_row=False)


def row_logliks_and_gradient(
    model: Model, prepare: Preparation, sample: Sample, point: PyTree
) -> tuple[Vector, PyTree]:
    """The same for a `point` that may move the data too. Forward mode can differentiate it."""
    return _reverse(model, prepare, sample, point, None, _EACH_SLOPE, by_row=True)


def _reverse(
    model: Model,
    prepare: Preparation,
    sample: Sample,
    point: PyTree,
    returns: Array | None,
    gathering: _Gathering,
    *,
    by_row: bool,
) -> tuple[Array, PyTree]:
    """The likelihood's slopes in the states follow the transposed recursion, so they too take one
    pass from zero and one from their starts.
    """
    (params, first, shocks, constant), pull_back = jax.vjp(
        before_the_rows(model, prepare, sample), point
    )
    segments, any_row = Segments.of(sample.real_rows, len(sample.weights)), _first_row(shocks)
    step, log_density = step_and_density(model)
    any_step = partial(step, params, row=any_row)
    if returns is None:
        row_at = partial(read_at, segments.by_place(shocks))
    else:
        row_at = partial(_less_mean, model, params, returns)
    chained = _chaining(model, segments, any_step, first)
    # XLA would go on adding the zero slopes of those that are not read.
    read = leaves_read_by(log_density, params, first, any_row)

    def of_density(sums: PyTree, state: State, row: Observation, real: Array) -> PyTree:
        density, (direct, own, shock) = density_and_slopes(log_density, params, state, row, 1.0)
        summed = density, list(compress(jax.tree.leaves(direct), read))
        kept = (state, own, density if by_row else None), shock
        summed, kept = jax.tree.map(lambda leaf: jnp.where(real, leaf, 0), (summed, kept))
        return add_trees(sums, summed), kept

    def of_step(sums: Params, later: State, state: State, row: Observation) -> PyTree:
        pull = jax.vjp(lambda params, row: step(params, state, row), params, row)[1]
        indirect, shock = pull(later)
        return add_trees(sums, indirect), shock

    steps = jax.jit(partial(side_by_side, partial(step, params)))
    steps_back = jax.jit(
        partial(
            side_by_side, lambda later, own: add_trees(jax.vjp(any_step, first)[1](later)[0], own)
        )
    )

    def onward(place: Array, carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        (sums, state, tables, slopes), row = carry, row_at(place)
        sums, (kept, shock) = side_by_side(of_density, sums, state, row, segments.is_real(place))
        slopes = gathering.noted(slopes, shock, place)
        return sums, steps(state, row), write_at(tables, kept, place), slopes

    ends = segments.along(lambda place, state: steps(state, row_at(place)), segments.zeros(first))
    starts = chained(first, ends, False)[1]
    zeros = segments.zeros((constant, list(compress(jax.tree.leaves(params), read))))
    tables = segments.tables((first, first, constant if by_row else None))
    carry = zeros, starts, tables, gathering.zeros(segments, any_row)
    sums, _, (states, owns, densities), shock_slopes = segments.along(onward, carry)

    def backward(place: Array, carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        sums, later, slopes = carry
        sums, shock = side_by_side(of_step, sums, later, read_at(states, place), row_at(place))
        return sums, steps_back(later, read_at(owns, place)), gathering.noted(slopes, shock, place)

    ends = segments.along(
        lambda place, later: steps_back(later, read_at(owns, place)), segments.zeros(first), True
    )
    first_slope, laters = chained(jax.tree.map(jnp.zeros_like, first), ends, True)
    indirect, _, shock_slopes = segments.along(
        backward, (segments.zeros(params), laters, shock_slopes), reverse=True
    )

    (total, direct), params_slope = _totals((sums, indirect))
    leaves, structure = jax.tree.flatten(params_slope)
    leaves = [leaf + direct.pop(0) if own else leaf for leaf, own in zip(leaves, read, strict=True)]
    shock_slopes = gathering.of_rows(segments, shock_slopes, shocks)
    count = segments.rows.astype(constant.dtype)
    slopes = jax.tree.unflatten(structure, leaves), first_slope, shock_slopes, count
    if by_row:
        return segments.end_to_end(densities) + sample.weights * constant, pull_back(slopes)[0]
    return total + count * constant, pull_back(slopes)[0]


def _first_row(rows: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], rows)


def _totals(sums: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.sum(-1), sums)


def _power_of_slope(step: Callable[[State], State], state: State, exponent: Array) -> Matrix:
    """The Jacobian of so many steps, in the entries of the state."""
    flat, unflatten = ravel_pytree(state)
    slope = jax.jacfwd(lambda flat: ravel_pytree(step(unflatten(flat)))[0])(flat)

    def halve(carry: tuple[Matrix, Matrix, Array]) -> tuple[Matrix, Matrix, Array]:
        power, base, left = carry
        return jnp.where(left & 1, matmul(power, base), power), matmul(base, base), left >> 1

    identity = jnp.eye(len(flat), dtype=flat.dtype)
    return lax.while_loop(lambda carry: carry[2] > 0, halve, (identity, slope, exponent))[0]


def _chaining(
    model: Model, segments: Segments, step: Callable[[State], State], state: State
) -> Callable[[State, State, bool], tuple[State, State]]:
    """`Segments.chained` for the states, and in reverse for the slopes in them."""
    if keeps_constant_share(model):
        share = _share_after(step, state, segments.depth)
        return partial(segments.chained, lambda start: (share * start[0],))
    power = _power_of_slope(step, state, segments.depth)

    def chained(first: State, ends: State, reverse: bool) -> tuple[State, State]:
        matrix, (flat, unflatten) = power if reverse else rows_last(power), ravel_pytree(first)
        ends = jax.vmap(lambda end: ravel_pytree(end)[0], -1, -1)(ends)
        last, starts = segments.chained(lambda start: vecmat(start, matrix), flat, ends, reverse)
        return unflatten(last), jax.vmap(unflatten, -1, -1)(starts)

    return chained


def _share_after(step: Callable[[State], State], state: State, steps: Array) -> Array:
    share = share_kept(step, state)
    return share ** steps.astype(share.dtype)
