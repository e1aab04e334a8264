"""The likelihood's first derivatives, with the sample cut into segments that run side by side.

A recursion waits on the row before, which leaves a CPU's SIMD registers nearly empty. But where
each entry of the state keeps a constant share of itself, a segment's last state is its first times
a power of that share, plus what a run from zero gives. So one cheap pass finds where every segment
starts, and a second takes all of them at once, with their densities.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.core import one_row
from mgarchjax.core.contract import Model
from mgarchjax.core.derivatives import Forward, Preparation, add_trees
from mgarchjax.core.sample import Sample
from mgarchjax.declarations.parameters import Params
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector, outer
from mgarchjax.runtime.blocks import rows_last
from mgarchjax.runtime.simd import side_by_side

# With fewer, LLVM unrolls each loop over the segments and no longer vectorises it.
_SEGMENTS = 64


def loglik_and_scores(
    model: Model, prepare: Preparation, sample: Sample, point: Vector
) -> tuple[Scalar, Vector, Matrix]:
    """Forward mode: the log-likelihood, the sum of the scores, and that of their outer products."""
    forward, rows = Forward.at(model, prepare, sample, point)
    count = sample.real_rows
    depth = lax.div(count + (_SEGMENTS - 1), _SEGMENTS)
    firsts = jnp.arange(_SEGMENTS) * depth

    def row_of_each(place: Array) -> PyTree:
        taken = partial(jnp.take, indices=firsts + place, axis=0, mode="clip")
        return jax.tree.map(lambda leaf: rows_last(taken(leaf)), rows)

    @jax.jit
    def step(carried: PyTree, row: PyTree) -> PyTree:
        return side_by_side(partial(forward.with_change, one_row.step), carried, *row)

    def add_row(sums: PyTree, carried: PyTree, row: PyTree, real: Array) -> PyTree:
        density, slopes = forward.density_and_slopes(carried[0], row[0], row[1], 1.0)
        score, products = forward.products(forward.score(carried[1], *slopes), real)
        return add_trees(sums, (jnp.where(real, density, 0), score, products))

    def onward(place: Array, before: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        row = row_of_each(place)
        return side_by_side(add_row, *before, row, firsts + place < count), step(before[1], row)

    zeros = partial(jax.tree.map, lambda leaf: jnp.zeros((*leaf.shape, _SEGMENTS), leaf.dtype))
    ends = lax.fori_loop(
        0, depth, lambda place, carried: step(carried, row_of_each(place)), zeros(forward.start)
    )
    starts = _starts(forward, jax.tree.map(lambda leaf: leaf[0], rows[0]), depth, ends)
    sums = lax.fori_loop(0, depth, onward, (zeros((forward.constant, point, outer(point))), starts))
    total, gradient, information = (leaf.sum(-1) for leaf in sums[0])
    return total + count * forward.constant, gradient, information


def _starts(forward: Forward, any_row: PyTree, depth: Array, ends: PyTree) -> PyTree:
    """Each segment's first state with its changes, given its last ones in a run from zero."""
    first = forward.start[0]

    def share_kept(params: Params) -> Array:
        step = partial(one_row.step, forward.model, params, row=any_row)
        (share,) = jax.jvp(step, (first,), (jax.tree.map(jnp.ones_like, first),))[1]
        return share ** depth.astype(share.dtype)

    share, linear = jax.linearize(share_kept, forward.params)
    share_change = jax.vmap(linear)(forward.params_change)

    def join(start: PyTree, end: PyTree) -> tuple[PyTree, PyTree]:
        (state,), (change,) = start
        kept = ((share * state,), (share * change + share_change * state,))
        return add_trees(kept, end), start

    ends = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), ends)
    return jax.tree.map(rows_last, lax.scan(join, forward.start, ends)[1])
