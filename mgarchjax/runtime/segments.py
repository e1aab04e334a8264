"""Cut a sample into stretches of rows that run side by side, along the last axis of each array."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.runtime.blocks import read_at, rows_last, write_at

# With fewer, LLVM unrolls each loop over the segments and no longer vectorises it.
_COUNT = 64


class Segments(NamedTuple):
    """Each has `depth` rows, so that together they cover the first `rows` of `length`."""

    rows: Array
    depth: Array
    length: int

    @classmethod
    def of(cls, rows: Array, length: int) -> "Segments":
        return cls(rows, lax.div(rows + (_COUNT - 1), _COUNT), length)

    def _positions(self, place: Array) -> Array:
        return jnp.arange(_COUNT) * self.depth + place

    def row(self, values: PyTree, place: Array) -> PyTree:
        """The row at this place in each segment."""
        taken = partial(jnp.take, indices=self._positions(place), axis=0, mode="clip")
        return jax.tree.map(lambda leaf: rows_last(taken(leaf)), values)

    def by_place(self, values: PyTree) -> PyTree:
        """`row` at every place, in `tables`."""
        empty = self.tables(jax.tree.map(lambda leaf: leaf[0], values))
        return self.along(lambda at, tables: write_at(tables, self.row(values, at), at), empty)

    def is_real(self, place: Array) -> Array:
        return self._positions(place) < self.rows

    def along(
        self, step: Callable[[Array, PyTree], PyTree], carry: PyTree, reverse: bool = False
    ) -> PyTree:
        """`step(place, carry)` at each place in turn."""
        last = self.depth - 1
        return lax.fori_loop(
            0, self.depth, lambda turn, carry: step(last - turn if reverse else turn, carry), carry
        )

    @staticmethod
    def alike(values: PyTree) -> PyTree:
        """The same values in each segment."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, _COUNT)), values)

    @staticmethod
    def zeros(like: PyTree) -> PyTree:
        return Segments.alike(jax.tree.map(jnp.zeros_like, like))

    def tables(self, like: PyTree) -> PyTree:
        """`zeros` for every place."""
        places = -(-self.length // _COUNT)
        return jax.tree.map(
            lambda leaf: jnp.zeros((places, *leaf.shape), leaf.dtype), self.zeros(like)
        )

    def end_to_end(self, tables: PyTree) -> PyTree:
        """Their entries in the order of the sample's rows."""

        def of_table(table: Array) -> Array:
            def lay(segment: Array, rows: Array) -> Array:
                # The next segment overwrites the places that this one did not use.
                own = read_at(table, segment, axis=table.ndim - 1)
                return lax.dynamic_update_slice_in_dim(rows, own, segment * self.depth, 0)

            rows = jnp.zeros((_COUNT * len(table), *table.shape[1:-1]), table.dtype)
            return lax.fori_loop(0, _COUNT, lay, rows)[: self.length]

        return jax.tree.map(of_table, tables)

    @staticmethod
    def chained(
        carry_over: Callable[[PyTree], PyTree], first: PyTree, ends: PyTree, reverse: bool = False
    ) -> tuple[PyTree, PyTree]:
        """Where an affine recursion ends, and where each of its segments starts.

        Args:
            carry_over: What a segment's start adds to its end.
            ends: Each segment's end in a run from zero.
        """

        def join(start: PyTree, end: PyTree) -> tuple[PyTree, PyTree]:
            return jax.tree.map(jnp.add, carry_over(start), end), start

        ends = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), ends)
        last, starts = lax.scan(join, first, ends, reverse=reverse)
        return last, jax.tree.map(rows_last, starts)
