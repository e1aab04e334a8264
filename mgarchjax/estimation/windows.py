"""Samples in the shapes that are compiled: chains of padded windows, some chains to a call."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.core import filtering
from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Sample
from mgarchjax.core.traits import State
from mgarchjax.runtime.blocks import tabulating
from mgarchjax.runtime.fusion import one_kernel
from mgarchjax.runtime.lanes import Lanes, across_lanes, batching, map_lanes
from mgarchjax.runtime.programs import Program, Values
from mgarchjax.runtime.threads import free_cores, parallel_map

# About this many arrays as large as a path of states are in memory during a filter.
_COPIES = 4
# A chain of one series takes only a few times as long as the call to its program.
_LIGHT_CHAINS_A_CALL = 8


def padded_length(rows: int) -> int:
    """One of eight lengths an octave, so that a few more rows need no new program."""
    grain = max(64, 2 ** (rows.bit_length() - 4))
    return -(-rows // grain) * grain


def pad_rows(values: np.ndarray, rows: int) -> np.ndarray:
    padded = np.zeros((rows, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values[:rows]
    return padded


class Chains(NamedTuple, Generic[Values]):
    """Stretches of data, each with the windows that lie in it. Every array's first axis is chains.

    Window w of a chain is its `counts[w]` rows from `offsets[w]`. Unused places at the end of a
    chain have a count of zero. `members[w]` says which assets it takes, unless it is empty, and
    the others' returns are NaN there.
    """

    returns: Values
    exog: Values
    offsets: Values
    counts: Values
    members: Values

    def of_assets(self, chain: np.ndarray, asset: np.ndarray, exog: np.ndarray) -> "Chains":
        """For each entry of the arguments, that chain with one asset and a row of regressors."""
        members = self.members[chain, :, asset, None] if self.members.size else self.members[chain]
        return Chains(
            self.returns[chain, :, asset, None],
            self.exog[chain[:, None], :, exog].swapaxes(1, 2),
            self.offsets[chain],
            self.counts[chain],
            members,
        )

    def samples(self, chain: np.ndarray, place: np.ndarray, length: int) -> Sample:
        """Some windows as NumPy arrays, along a new first axis."""
        returns, exog = (np.zeros((len(chain), length, each.shape[2])) for each in self[:2])
        weights = (np.arange(length) < self.counts[chain, place, None]) * 1.0
        for window, at in enumerate(zip(chain, place, strict=True)):
            first, count = self.offsets[at], self.counts[at]
            for padded, values in ((returns, self.returns), (exog, self.exog)):
                padded[window, :count] = values[at[0], first : first + count]
            if self.members.size:
                returns[window, :count, ~self.members[at]] = np.nan
        return Sample(returns, exog, weights, weights)  # type: ignore[arg-type]

    def sample(self, window: Array, length: int) -> Sample:
        """One window of one chain, inside a compiled function."""
        returns, exog = (
            lax.dynamic_slice_in_dim(values, self.offsets[window], length)
            for values in (self.returns, self.exog)
        )
        return Sample.of(_of_members(returns, self.members[window]), exog, self.counts[window])

    def window(self, index: Array, length: int) -> Sample:
        """One window of any chain, counted along the chains in turn."""
        chain, place = jnp.divmod(index, self.counts.shape[1])
        corner = (chain, self.offsets[chain, place], 0 * chain)
        returns, exog = (
            lax.dynamic_slice(values, corner, (1, length, values.shape[2]))[0]
            for values in (self.returns, self.exog)
        )
        returns = _of_members(returns, self.members[chain, place])
        return Sample.of(returns, exog, self.counts[chain, place])


def _of_members(returns: Array, members: Array) -> Array:
    return jnp.where(members, returns, jnp.nan) if members.size else returns


class Batch(NamedTuple):
    """Chains whose windows are padded to `length` rows, and lie `step` rows apart.

    Windows that are `unrelated` are each searched afresh, as a single fit is.
    """

    chains: Chains
    length: int
    lanes: Lanes = Lanes()
    unrelated: bool = False
    step: int = 1

    @classmethod
    def of_sample(cls, returns: np.ndarray, exog: np.ndarray, length: int) -> "Batch":
        counts, members = np.array([[len(returns)]]), np.zeros((1, 1, 0), bool)
        chains = Chains(returns[None], exog[None], 0 * counts, counts, members)
        return cls(chains, 0, unrelated=True).lengthened(length)

    def lengthened(self, length: int) -> "Batch":
        """A batch of one sample, padded to at least this. Any other stays as it is."""
        if length <= self.length or not self.single:
            return self
        returns, exog = (pad_rows(each[0], length)[None] for each in self.chains[:2])
        return self._replace(chains=self.chains._replace(returns=returns, exog=exog), length=length)

    @property
    def single(self) -> bool:
        return self.unrelated and self.chains.counts.size == 1


# Of a model, its parameters, a sample and perhaps more arrays. It must be hashable.
SampleFunction = Callable[..., PyTree]
# Given one chain, that chain's other arguments, a window's position and the carry: the next carry
# and the window's results.
WindowStep = Callable[[Chains, PyTree, Array, PyTree], tuple[PyTree, PyTree]]


def scan_windows(
    step: WindowStep,
    chains: Chains,
    arguments: PyTree,
    first_carry: Callable[[], PyTree] = lambda: None,
) -> PyTree:
    """Step along the windows of each chain, with the chains in turn if light, or under `vmap`."""

    def one_chain(used: Array, chain: Chains, arguments: PyTree) -> PyTree:
        places, carry = jnp.arange(len(chain.counts)), first_carry()
        if len(places) == 1:
            return jax.tree.map(
                lambda leaf: leaf[None], step(chain, arguments, places[0], carry)[1]
            )
        one_window, tables = tabulating(
            lambda carry, place: step(chain, arguments, place, carry), carry, places
        )
        turns = lax.fori_loop(
            0, used, lambda at, state: one_window(state[0], state[1], at), (carry, tables)
        )
        return turns[1]

    # XLA would hand anything that is computed outside the kernel to other threads, and wait.
    def all_chains() -> PyTree:
        used = (chains.counts > 0).sum(1)
        if chains_a_call(chains) > 1:
            return lax.map(lambda each: one_chain(*each), (used, chains, arguments))
        return across_lanes(partial(one_chain, used.max()), chains, arguments)

    return one_kernel(all_chains)


def chains_a_call(chains: Chains) -> int:
    light = chains.returns.shape[2] == 1 and chains.counts.shape[1] > 1
    return _LIGHT_CHAINS_A_CALL if light else 1


def run_chains(
    program: Program, static: Hashable, chains: Chains, arguments: PyTree, lanes: Lanes
) -> PyTree:
    """Call `program(static, chains, arguments)`: on the batched path once, and otherwise for one
    chain or a few at a time, on every core.
    """
    count, size = len(chains.counts), chains_a_call(chains)
    if lanes.batched or count == size == 1:
        return program(static, chains, arguments)
    calls = max(-(-count // size), min(count, free_cores()))

    def run(call: int) -> PyTree:
        first, stop = (count * edge // calls for edge in (call, call + 1))
        own = jax.tree.map(lambda leaf: leaf[first:stop], (chains, arguments))
        if stop - first == size:
            return program(static, *own)
        results = program(static, *jax.tree.map(partial(pad_rows, rows=size), own))
        return jax.tree.map(lambda leaf: leaf[: stop - first], results)

    return jax.tree.map(lambda *parts: np.concatenate(parts), *parallel_map(run, range(calls)))


def lane_bytes(model: Model, sample: Sample, tangents: int = 0) -> int:
    """Roughly the memory that it takes to filter a sample on the batched path."""
    layout = layout_of(model, sample.returns.shape[1], sample.exog.shape[1])

    def first_state(sample: Sample) -> State:
        params = filtering.prepare(model, layout.unflatten(jnp.zeros(layout.size)), sample)[0]
        return filtering.first_state(model, params)

    rows, dim = sample.returns.shape
    state = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(first_state, sample)))
    return 8 * rows * (state + dim + 1) * (_COPIES + 2 * tangents)


def map_windows(
    function: SampleFunction, model: Model, batch: Batch, theta: np.ndarray, ahead: int = 0
) -> PyTree:
    """`function(model, theta, sample)` on every window.

    With `ahead`, it also gets a `Sample` of that many rows after the window.
    """
    static = (function, model, batch.length, ahead, batch.lanes)
    return run_chains(_each_window, static, batch.chains, theta, batch.lanes)


@Program
def _each_window(
    static: tuple[SampleFunction, Model, int, int, Lanes], chains: Chains, thetas: Array
) -> PyTree:
    function, model, length, ahead, lanes = static
    layout = layout_of(model, chains.returns.shape[-1], chains.exog.shape[-1])

    def of_window(chains: Chains, thetas: Array, index: Array) -> PyTree:
        after = chains._replace(
            offsets=chains.offsets + chains.counts, counts=0 * chains.counts + ahead
        )
        later = [after.window(index, ahead)] if ahead else []
        theta = layout.unflatten(thetas.reshape(chains.counts.size, layout.size)[index])
        return function(model, theta, chains.window(index, length), *later)

    if not lanes.batched:

        def step(chain: Chains, thetas: Array, place: Array, carry: None) -> tuple[None, PyTree]:
            return None, of_window(Chains(*(field[None] for field in chain)), thetas, place)

        return scan_windows(step, chains, thetas)

    def if_used(index: Array) -> PyTree:
        used = chains.counts.ravel()[index] > 0
        results = of_window(chains, thetas, index)
        return jax.tree.map(lambda leaf: jnp.where(used, leaf, jnp.zeros_like(leaf)), results)

    with batching():
        total = chains.counts.size
        each = lane_bytes(model, chains.window(jnp.zeros((), int), length))
        results = map_lanes(if_used, total, lanes.fitting(total, each))
    return jax.tree.map(lambda leaf: leaf.reshape(*chains.counts.shape, *leaf.shape[1:]), results)
