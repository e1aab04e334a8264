"""Work through a sample in blocks of rows: a recursion row by row, and the rest across the rows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.runtime import unstable
from mgarchjax.runtime.fusion import computed_once, fusing
from mgarchjax.runtime.simd import side_by_side

# Past this many columns a matrix's own rows fill the SIMD registers, and a block leaves the cache.
MOST_COLUMNS_IN_SIMD = 16
_MOST_ROWS = 136
_MOST_ROWS_OF_ONE_COLUMN = 1024
_GROUP = 8


def idle_columns(dim: int) -> int:
    """How many more would pay for themselves, as LLVM takes the end of a row entry by entry."""
    return -dim % _GROUP if dim > MOST_COLUMNS_IN_SIMD and dim % _GROUP > _GROUP // 2 else 0


class Blocks(NamedTuple):
    """`number` blocks of `width` rows. A recursion takes `unroll` rows in one turn of its loop."""

    number: int
    width: int
    unroll: int

    @classmethod
    def of_one_row(cls, rows: int) -> "Blocks":
        return cls(rows, 1, 1)

    @classmethod
    def of(cls, rows: int, dim: int) -> "Blocks":
        # Two columns have a closed form, which leaves little to gain.
        if dim == 2 or dim > MOST_COLUMNS_IN_SIMD:
            return cls.of_one_row(rows)
        number = -(-rows // (_MOST_ROWS if dim > 1 else _MOST_ROWS_OF_ONE_COLUMN))
        groups = -(-rows // (_GROUP * number))
        if dim == 1:
            # The loop's own overhead is several times such a step.
            return cls(number, _GROUP * groups, _GROUP if fusing() else 1)
        # At a stride of a power of two, a matrix's entries would compete for a few cache sets.
        return cls(number, _GROUP * (groups | 1), 1)

    def cut(self, rows: PyTree, mode: str = "edge") -> PyTree:
        """Split the first axis of every leaf into blocks, after padding it as `jnp.pad` does."""

        def cut_leaf(leaf: Array) -> Array:
            missing = self.number * self.width - len(leaf)
            padded = jnp.pad(leaf, [(0, missing)] + [(0, 0)] * (leaf.ndim - 1), mode)
            return padded.reshape(self.number, self.width, *leaf.shape[1:])

        return jax.tree.map(cut_leaf, rows)

    def joined(self, blocks: PyTree, rows: int) -> PyTree:
        total = self.number * self.width
        return jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:])[:rows], blocks)

    def each(
        self,
        step: Callable[..., PyTree],
        carry: PyTree,
        blocks: PyTree,
        rows: Array,
        reverse: bool = False,
    ) -> PyTree:
        """`lax.scan` over the blocks that hold the first `rows` rows. The others give zeros."""
        if self.number == 1:
            return lax.scan(step, carry, blocks, reverse=reverse)
        used = lax.div(rows + (self.width - 1), self.width)
        one_turn, tables = tabulating(step, carry, blocks)
        return lax.fori_loop(
            0,
            used,
            lambda turn, state: one_turn(state[0], state[1], used - 1 - turn if reverse else turn),
            (carry, tables),
        )

    def along(
        self, step: Callable[..., PyTree], carry: PyTree, rows: PyTree, reverse: bool = False
    ) -> PyTree:
        """`lax.scan` over one block."""
        if self.unroll == 1:
            return lax.scan(step, carry, rows, reverse=reverse)
        # The scan's own `unroll` joins the results of a turn, which costs as much as it saves.
        one_row, tables = tabulating(step, carry, rows)

        def one_turn(turn: Array, state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            for offset in range(self.unroll):
                place = turn * self.unroll + offset
                carry, tables = one_row(*state, self.width - 1 - place if reverse else place)
                state = jax.tree.map(computed_once, carry), tables
            return state

        return lax.fori_loop(0, self.width // self.unroll, one_turn, (carry, tables))

    def across(
        self, function: Callable[..., tuple[PyTree, PyTree]], *rows: PyTree
    ) -> tuple[PyTree, PyTree]:
        """Map `function` over one block: the sum of its first result, and each of its second."""
        if self.width == 1:
            summed, each = function(*jax.tree.map(lambda leaf: leaf[0], rows))
            return summed, jax.tree.map(lambda leaf: leaf[None], each)
        if not fusing():
            summed, each = jax.vmap(function)(*rows)
            return jax.tree.map(lambda leaf: leaf.sum(0), summed), each
        turned = jax.tree.map(rows_last, rows)
        summed, each = side_by_side(function, *turned)
        return (
            jax.tree.map(lambda leaf: leaf.sum(-1), summed),
            jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), each),
        )


def tabulating(
    step: Callable[..., PyTree], carry: PyTree, items: PyTree
) -> tuple[Callable[[PyTree, PyTree, Array], PyTree], PyTree]:
    """A scan's `step` as a function of a place, which writes into tables; and the empty tables."""
    # The step is needed for its shapes and to run, and `jit` traces it only once.
    step, length = jax.jit(step), len(jax.tree.leaves(items)[0])

    @jax.jit
    def at_place(carry: PyTree, tables: PyTree, place: Array) -> tuple[PyTree, PyTree]:
        carry, results = step(carry, read_at(items, place))
        return carry, write_at(tables, results, place)

    shapes = jax.eval_shape(step, carry, jax.tree.map(lambda leaf: leaf[0], items))[1]
    return at_place, jax.tree.map(lambda row: jnp.zeros((length, *row.shape), row.dtype), shapes)


def read_at(tables: PyTree, place: Array, axis: int = 0) -> PyTree:
    read = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda table: read(table, place, axis), tables)


def write_at(tables: PyTree, rows: PyTree, place: Array) -> PyTree:
    write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda table, row: write(table, row, place), tables, rows)


def rows_last(leaf: Array) -> Array:
    turned = jnp.moveaxis(leaf, 0, -1)
    if leaf.size == len(leaf):
        return turned
    # Left to itself, XLA may merely relabel the axes and leave the entries where they were.
    return computed_once(unstable.row_major(turned))
