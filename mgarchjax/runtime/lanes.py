"""Batches of independent problems under `vmap`, and branches that stay cheap there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.runtime.fusion import fusing, one_kernel

Result = TypeVar("Result")

_LANES = "lanes"
_in_lanes: ContextVar[bool] = ContextVar("in_lanes", default=False)
_batched: ContextVar[bool] = ContextVar("batched", default=False)


class Lanes(NamedTuple):
    """The `most` problems to run side by side, and the bytes of `memory` that they may take."""

    most: int = 1
    memory: int = 0

    @property
    def batched(self) -> bool:
        return self.most > 1

    def fitting(self, problems: int, bytes_each: int) -> int:
        return max(1, min(self.most, problems, self.memory // bytes_each))


def batched() -> bool:
    """Whether the code being traced is for the batched path, where each turn of a loop is dear."""
    return _batched.get()


@contextmanager
def batching(on: bool = True) -> Iterator[None]:
    token = _batched.set(on)
    try:
        yield
    finally:
        _batched.reset(token)


def when(condition: Array, compute: Callable[[], Result], otherwise: Result) -> Result:
    """Like `lax.cond`, but under `vmap` it still skips the work if no lane needs it."""
    if not _in_lanes.get():
        return lax.cond(condition, compute, lambda: otherwise)
    needed = lax.pmax(condition.astype(int), _LANES) > 0
    computed = lax.cond(needed, compute, lambda: otherwise)
    return jax.tree.map(partial(jnp.where, condition), computed, otherwise)


def across_lanes(function: Callable[..., Result], *args: PyTree) -> Result:
    """`vmap` over the first axis of every argument, in a way that `when` knows about."""
    if len(jax.tree.leaves(args)[0]) == 1:
        # With one lane, `vmap` would only add a select to every loop.
        alone = function(*jax.tree.map(lambda leaf: leaf[0], args))
        return jax.tree.map(lambda leaf: leaf[None], alone)
    token = _in_lanes.set(True)
    try:
        return jax.vmap(function, axis_name=_LANES)(*args)
    finally:
        _in_lanes.reset(token)


def map_lanes(function: Callable[[Array], Result], count: int, lanes: int) -> Result:
    """`function` of each index below `count`, at most `lanes` at a time."""
    turns = -(-count // lanes)
    indices = jnp.minimum(jnp.arange(turns * -(-count // turns)), count - 1).reshape(turns, -1)
    results = lax.map(partial(across_lanes, function), indices)
    return jax.tree.map(lambda leaf: leaf.reshape(indices.size, *leaf.shape[2:])[:count], results)


def lane_by_lane(function: Callable[..., Result], needed: Array, *args: PyTree) -> Result:
    """`function(*args)`, which under `vmap` a CPU takes one lane at a time, so that its arrays stay
    in the cache. It may give zeros where it is not `needed`. Do not differentiate through this.
    """
    if not fusing():
        return function(*args)
    # The function is needed for its shapes and to run, and `jit` traces it only once.
    function = jax.jit(function)

    def if_needed(lane: tuple[PyTree, ...]) -> Result:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *lane[1:]))
        return lax.cond(lane[0], lambda: function(*lane[1:]), lambda: blank)

    @jax.custom_batching.custom_vmap
    def mapped(*lane: PyTree) -> Result:
        return function(*lane[1:])

    @mapped.def_vmap
    def _(count: int, has_lanes: list[PyTree], *lanes: PyTree) -> tuple[Result, PyTree]:
        lanes = jax.tree.map(
            lambda leaf, has: leaf if has else jnp.broadcast_to(leaf, (count, *leaf.shape)),
            lanes,
            tuple(has_lanes),
        )
        with jax.named_scope("lane_by_lane"):
            results = one_kernel(lax.map, if_needed, lanes)
        return results, jax.tree.map(lambda _: True, results)

    return mapped(needed, *args)
