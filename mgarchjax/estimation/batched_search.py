"""The search on the batched path: windows, columns and starts are the lanes of one `vmap`.

A chain is too long a line for a GPU, so it is cut into waves. The first tries each start on a
few windows. A later one climbs from the local optima of an earlier window, as a chain does.

Within a wave, one turn of one loop is one evaluation in every lane. A lane whose climb ends begins
the next in that turn, and one whose window is done takes another from a queue.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.core.batched_derivatives import TANGENTS_AT_ONCE
from mgarchjax.core.layouts import layout_of, starting_vectors
from mgarchjax.core.sample import Sample
from mgarchjax.estimation.peaks import KEPT, Peaks
from mgarchjax.estimation.search import (
    Climbs,
    Found,
    Memory,
    Orders,
    Progress,
    Search,
    Solver,
    Window,
)
from mgarchjax.estimation.windows import Batch, Chains, lane_bytes, pad_rows
from mgarchjax.numerics.linalg import Matrix
from mgarchjax.optimisers import quasi_newton
from mgarchjax.optimisers.quasi_newton import Status, select
from mgarchjax.runtime.lanes import Lanes, across_lanes, batching, map_lanes
from mgarchjax.runtime.programs import Program, Values

# The rows between the windows of each wave. Many starts cost more, so they are tried less often.
_STRIDES, _STRIDES_FOR_MANY_STARTS, _FEW_STARTS = (8, 2, 1), (32, 4, 1), 6
# A later window tries the starts again once a jolt has earned this many evaluations.
_CALM = 10.0
# The starts of one window take up to this many lanes, or as many as it has windows to serve.
_START_LANES = 3


class Tasks(NamedTuple, Generic[Values]):
    """A wave's queue. Windows are counted along the chains, and the unused tasks come last.

    Attributes:
        source: The window whose local optima a task climbs from. A task that has none names its
            own.
        first_start, start_count: Which of the starts it may try.
    """

    window: Values
    source: Values
    first_start: Values
    start_count: Values


class Wave(NamedTuple, Generic[Values]):
    """`members` lists each window's tasks, with the length of the queue in the unused places."""

    tasks: Tasks
    size: Values
    members: Values


def search_in_lanes(search: Search, batch: Batch, orders: Orders, starts: int) -> Found:
    return search_waves((search, batch.lanes), batch.chains, orders, _waves(batch, starts))


def _waves(batch: Batch, starts: int) -> Wave:
    """The waves, stacked. A window's part in them depends only on its place in its chain."""
    used = batch.chains.counts.ravel() > 0
    window = np.arange(len(used))
    place = window % batch.chains.counts.shape[1]
    apart = _STRIDES if starts <= _FEW_STARTS else _STRIDES_FOR_MANY_STARTS
    spacings = {1} if batch.unrelated else {max(rows // batch.step, 1) for rows in apart}
    strides = sorted(spacings, reverse=True)
    groups = min(starts, max(strides[0], _START_LANES))
    length = max(len(used), groups * int((place % strides[0] == 0).sum()))

    def wave(chosen: np.ndarray, source: np.ndarray, edges: np.ndarray) -> Wave:
        group, row = np.indices((len(edges) - 1, len(used)))[:, :, chosen].reshape(2, -1)
        members = np.full((len(used), groups), length)
        members[row, group] = np.arange(len(row))
        fields = (row, source[row], edges[group], np.diff(edges)[group])
        return Wave(
            Tasks(*(pad_rows(each, length) for each in fields)), np.array(len(row)), members
        )

    first = used & (place % strides[0] == 0)
    waves = [wave(first, window, -(-starts * np.arange(groups + 1) // groups))]
    for wider, stride in pairwise(strides):
        chosen = used & (place % stride == 0) & (place % wider > 0)
        waves.append(wave(chosen, window - place % wider, np.array([0, starts])))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *waves)


def _at(table: PyTree, index: Array | tuple[Array, ...]) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], table)


def _repeated(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)


@Program
@batching()
def search_waves(
    static: tuple[Search, Lanes], chains: Chains, orders: Orders, waves: Wave
) -> Found:
    search, lanes = static
    total, width, size = chains.counts.size, chains.counts.shape[1], orders.fixed.shape[-1]
    length, kept = waves.tasks.window.shape[1], search.model._inputs.regressors

    def prepared(index: Array) -> tuple[Window, PyTree, Matrix]:
        earlier = _at(orders.earlier, jnp.divmod(index, width))
        window = Window.of(search, chains.window(index, search.length), earlier)
        points = starting_vectors(search.model, window.sample, window.units)
        # The rest of a sample is cut from its chain when it is needed.
        changed = search.transform or kept
        rows = (window.sample.returns, window.sample.exog) if changed else None
        return window._replace(sample=None), rows, points  # type: ignore[arg-type]

    def sample_of(index: Array) -> Sample:
        sample = chains.window(index, search.length)
        if rows is None:
            return sample
        return sample._replace(returns=rows[0][index], exog=rows[1][index])

    def climbs_of(wave: Wave, known: Peaks, number: Array) -> Climbs:
        task = _at(wave.tasks, jnp.minimum(number, length - 1))
        chain, place = jnp.divmod(task.window, width)
        own = _at(orders, chain)._replace(
            seed=orders.seed[chain, place],
            rival=_at(orders.rival, (chain, place)),
            first_start=orders.first_start[chain] + task.first_start,
            start_count=task.start_count,
        )
        # Neighbours try different starts first.
        next_start = jnp.where(task.source == task.window, 0, place)
        credit = -_CALM - own.recheck
        memory = Memory(_at(known, task.source), windows.units[task.source], next_start, credit)
        sample = sample_of(task.window)
        # A lane that is left with no task has no rows.
        sample = sample._replace(weights=sample.weights * (number < wave.size))
        window = _at(windows, task.window)._replace(sample=sample)
        return Climbs(search.model, window, own, memory, lambda: points[task.window])

    def one_wave(known: tuple[Peaks, Array], wave: Wave) -> tuple[tuple[Peaks, Array], None]:
        peaks, evaluations = _run_queue(
            search.solver, partial(climbs_of, wave, known[0]), wave.size, length, lane_count
        )
        pool = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), peaks)
        places = (wave.members[..., None] * KEPT + jnp.arange(KEPT)).reshape(total, -1)
        found = (jax.vmap(pool.best_among)(places), evaluations[wave.members].sum(1))
        return jax.vmap(select)(wave.members[:, 0] < length, found, known), None

    zero = jnp.zeros((), int)
    example = chains.window(zero, search.length)
    if search.transform:
        example = example._replace(exog=example.exog[:, :kept])
    each = lane_bytes(search.model, example, min(size, TANGENTS_AT_ONCE))
    lane_count = lanes.fitting(length, each)
    windows, rows, points = map_lanes(prepared, total, lanes.fitting(total, each))
    known = lax.scan(one_wave, _repeated((Peaks.none(size), zero), total), waves)[0]
    layout = layout_of(search.model, example.returns.shape[1], example.exog.shape[1])
    found = jax.vmap(lambda window, *rest: window.found(search.model, layout, *rest))(
        windows, known[0], orders.fixed.repeat(width, 0), known[1]
    )
    return jax.tree.map(lambda leaf: leaf.reshape(*chains.counts.shape, *leaf.shape[1:]), found)


class _Lane(NamedTuple):
    task: Array
    progress: Progress
    descent: quasi_newton.Descent


def _run_queue(
    solver: Solver, climbs_of: Callable[[Array], Climbs], count: Array, length: int, lanes: int
) -> tuple[Peaks, Array]:
    """The optima and evaluations of the first `count` tasks, and one more row that has none."""

    def take_turn(lane: _Lane) -> tuple[_Lane, Array, Array]:
        climbs, busy = climbs_of(lane.task), lane.task < count
        descent = lane.descent._replace(refresh=lane.descent.refresh & busy)
        problem, rules = climbs.problem, (climbs.orders.tolerance, lane.progress.abandon)
        if solver is quasi_newton.minimise:
            descent = quasi_newton.turn(problem, descent, *rules)
            ended, solution = (
                descent.status != Status.RUNNING,
                quasi_newton.finish(problem, descent),
            )
        else:
            # Another optimiser cannot be stopped between evaluations, so a turn is a whole climb.
            ended = jnp.array(True)
            solution = solver(problem, descent.point, descent.inverse, descent.cold, *rules)
        progress = select(ended, lane.progress.after(solution), lane.progress)
        done = ended & ~climbs.unfinished(progress) & busy
        return _Lane(lane.task, progress, descent), ended, done

    def begin(task: Array, progress: Progress, fresh: Array) -> _Lane:
        climbs = climbs_of(task)
        progress = select(fresh, climbs.opening(), progress)
        return _Lane(task, progress, quasi_newton.begin(*climbs.next_start(progress)))

    def one_turn(state: tuple[_Lane, Array, PyTree]) -> tuple[_Lane, Array, PyTree]:
        current, taken, results = state
        current, ended, done = across_lanes(take_turn, current)
        rows = jnp.where(done, current.task, length + 1 + jnp.arange(lanes))
        results = jax.tree.map(
            lambda table, new: table.at[rows].set(new, mode="drop", unique_indices=True),
            results,
            (current.progress.found, current.progress.evaluations),
        )
        task = jnp.where(done, taken + jnp.cumsum(done) - 1, current.task)
        begun = across_lanes(begin, task, current.progress, done)
        return jax.vmap(select)(ended, begun, current), taken + done.sum(), results

    opening = climbs_of(jnp.zeros((), int)).opening()
    first = across_lanes(begin, jnp.arange(lanes), *_repeated((opening, jnp.array(True)), lanes))
    blank = _repeated((opening.found, opening.evaluations), length + 1)
    return lax.while_loop(
        lambda state: state[0].task.min() < count, one_turn, (first, jnp.array(lanes, int), blank)
    )[2]
