"""Samples in the shapes that are compiled: chains of padded windows, some chains to a call."""

from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Sample
from mgarchjax.runtime.fusion import one_kernel
from mgarchjax.runtime.lanes import across_lanes
from mgarchjax.runtime.programs import Program, Values
from mgarchjax.runtime.threads import parallel_map

#: The most windows in a chain. A single fit is a chain of one, and shares its compiled program.
CHAIN_LENGTH = 64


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
    chain have a count of zero.
    """

    returns: Values
    exog: Values
    offsets: Values
    counts: Values

    @staticmethod
    def single(returns: np.ndarray, exog: np.ndarray) -> "Chains":
        rows = padded_length(len(returns)) + CHAIN_LENGTH
        counts = pad_rows(np.array([len(returns)]), CHAIN_LENGTH)
        return Chains(
            pad_rows(returns, rows)[None],
            pad_rows(exog, rows)[None],
            0 * counts[None],
            counts[None],
        )

    def sample(self, window: Array, length: int) -> Sample:
        """One window of one chain, inside a compiled function."""
        returns, exog = (
            lax.dynamic_slice_in_dim(values, self.offsets[window], length)
            for values in (self.returns, self.exog)
        )
        return Sample.of(returns, exog, self.counts[window])


class Batch(NamedTuple):
    """Chains whose windows are padded to `length` rows, and how many chains go under one `vmap`.

    Windows that are `unrelated` are each searched afresh, as a single fit is.
    """

    chains: Chains
    length: int
    lanes: int = 1
    unrelated: bool = False

    @property
    def single(self) -> bool:
        return self.unrelated and np.count_nonzero(self.chains.counts) == 1


# Of a model, its parameters, a sample and perhaps more arrays. It must be hashable.
SampleFunction = Callable[..., PyTree]
# Given one chain, that chain's other arguments, a window's position and the carry: the next carry
# and the window's results.
WindowStep = Callable[[Chains, PyTree, Array, PyTree], tuple[PyTree, PyTree]]


def scan_windows(
    step: WindowStep, chains: Chains, arguments: PyTree, carry: PyTree = None
) -> PyTree:
    """Step along the windows of each chain, with the chains under `vmap`."""
    # The step is needed once for its shapes and once to run, and `jit` traces it only once.
    step = jax.jit(step)

    def one_chain(chain: Chains, arguments: PyTree) -> PyTree:
        def one_window(window: Array, state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            carry, results = step(chain, arguments, window, state[0])
            return carry, jax.tree.map(
                lambda table, row: lax.dynamic_update_index_in_dim(table, row, window, 0),
                state[1],
                results,
            )

        first = jnp.zeros_like(used)
        shapes = jax.eval_shape(step, chain, arguments, first, carry)[1]
        tables = jax.tree.map(
            lambda row: jnp.zeros((len(chain.counts), *row.shape), row.dtype), shapes
        )
        return lax.fori_loop(first, used, one_window, (carry, tables))[1]

    used = (chains.counts > 0).sum(1).max()
    return one_kernel(across_lanes, one_chain, chains, arguments)


def run_chains(
    program: Program, static: Hashable, chains: Chains, arguments: PyTree, lanes: int
) -> PyTree:
    """Call `program(static, chains, arguments)` on `lanes` chains at a time, on every core."""
    total = len(chains.counts)
    leaves, structure = jax.tree.flatten((chains, arguments))

    def run(first: int) -> PyTree:
        group = [leaf[first : first + lanes] for leaf in leaves]
        if first + lanes > total:
            group = [pad_rows(leaf, lanes) for leaf in group]
        return program(static, *jax.tree.unflatten(structure, group))

    results = parallel_map(run, range(0, total, lanes))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *results)


def map_windows(function: SampleFunction, model: Model, batch: Batch, theta: np.ndarray) -> PyTree:
    """`function(model, theta, sample)` on every window."""
    return run_chains(
        _each_window, (function, model, batch.length), batch.chains, theta, batch.lanes
    )


@Program
def _each_window(
    static: tuple[SampleFunction, Model, int], chains: Chains, thetas: Array
) -> PyTree:
    function, model, length = static
    layout = layout_of(model, chains.returns.shape[-1], chains.exog.shape[-1])

    def step(chain: Chains, thetas: Array, window: Array, carry: None) -> tuple[None, PyTree]:
        return None, function(model, layout.unflatten(thetas[window]), chain.sample(window, length))

    return scan_windows(step, chains, thetas)
