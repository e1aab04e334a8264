"""Find the highest peak of the likelihood in each window of a chain.

The first window tries every start. Each later one climbs from the peaks of the window before,
with their curvature. A peak can overtake another, or appear from nowhere, so the chain also keeps
trying the starts in turn: slowly while the peaks barely move, and all of them after a jolt.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of, scales_of, starting_vectors
from mgarchjax.core.sample import Sample, Transform
from mgarchjax.declarations.parameters import Layout
from mgarchjax.estimation.objective import problem_of
from mgarchjax.estimation.windows import Chains, scan_windows
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector, vecmat
from mgarchjax.optimisers.quasi_newton import Abandon, Problem, Solution, Status
from mgarchjax.runtime.lanes import when
from mgarchjax.runtime.programs import Program, Values

_PEAKS_KEPT = 4
# In log-likelihood: a peak this far below the best is forgotten, and two this close are one.
_RIVAL_RANGE = 6.0
_SAME_PEAK = 2e-3
# A search this close below a known peak, and heading for it, has nothing new to find.
_MERGE = 0.3
# Evaluations to spend on other starts, for each unit of log-likelihood that the best peak moved.
_JOLT = 60

# A local optimiser, with the arguments of `quasi_newton.minimise`. It must be hashable.
Solver = Callable[[Problem, Vector, Matrix, Array, Scalar, Abandon], Solution]


class Search(NamedTuple):
    """What a search is compiled for. `whole` lays out the estimates that `transform` reads."""

    model: Model
    solver: Solver
    length: int
    transform: Transform | None
    whole: Model | None


class Orders(NamedTuple, Generic[Values]):
    """One chain's instructions. Parameters are in the data's units, and NaN means none given.

    Attributes:
        earlier: For each window, the estimates of the earlier stages.
        seed: For each window, a point that becomes start 0.
        fixed: The values of the parameters that are not estimated.
        first_start, start_count: Which of the starts this chain tries.
        recheck: Evaluations a window to spend on trying starts again. If infinite, the windows are
            unrelated, and each is searched afresh.
        tolerance: Stop when a Newton step promises less log-likelihood than this.
    """

    earlier: Values | None
    seed: Values
    fixed: Values
    first_start: Values
    start_count: Values
    recheck: Values
    tolerance: Values


class Found(NamedTuple, Generic[Values]):
    theta: Values
    units: Values
    loglik: Values
    status: Values
    evaluations: Values


class _Peaks(NamedTuple):
    """A few local optima. An empty place has an infinite value."""

    points: Array
    inverse_curvatures: Array
    values: Array
    statuses: Array

    @classmethod
    def none(cls, size: int) -> "_Peaks":
        return cls(
            jnp.zeros((_PEAKS_KEPT, size)),
            jnp.zeros((_PEAKS_KEPT, size, size)),
            jnp.full(_PEAKS_KEPT, jnp.inf, float),
            jnp.full(_PEAKS_KEPT, Status.NOT_FINITE, int),
        )

    def best(self) -> "_Peaks":
        place = jnp.argmin(_ranking(self.values, self.statuses))
        return jax.tree.map(lambda leaf: leaf[place], self)

    def with_solution(self, solution: Solution, copy_of: Array) -> "_Peaks":
        """Add a solution, in the place of its twin or else of the worst, if it beats that one."""
        twins = copy_of | (jnp.abs(self.values - solution.value) < _SAME_PEAK)
        ranking = _ranking(self.values, self.statuses)
        place = jnp.where(twins.any(), jnp.argmax(twins), jnp.argmax(ranking))
        beaten = _ranking(solution.value, solution.status) < ranking
        replaced = (jnp.arange(_PEAKS_KEPT) == place) & beaten
        new = (solution.point, solution.inverse_curvature, solution.value, solution.status)
        return _Peaks(
            *(
                jnp.where(jnp.expand_dims(replaced, range(1, old.ndim)), value, old)
                for value, old in zip(new, self, strict=True)
            )
        )

    def leads_to(self, point: Vector, value: Scalar, gradient: Vector) -> Array:
        """Which peaks lie just uphill of a point, at the top of the parabola through it."""
        height = value - self.values
        predicted = ((point - self.points) * gradient).sum(1) / 2
        return (height > 0) & (height < _MERGE) & (jnp.abs(predicted - height) < 0.3 * height)


def _ranking(value: np.ndarray | Array, status: np.ndarray | Array) -> np.ndarray | Array:
    """Lower is better. Among equal likelihoods, a search that converged wins."""
    return value + _SAME_PEAK * (status != Status.CONVERGED)


def best_of(found: Found) -> Found:
    """Reduce the first axis, of chains that tried different starts, to the best for each window."""
    ranking = _ranking(-np.nan_to_num(found.loglik, nan=-np.inf), found.status)
    place = (ranking.argmin(0), *np.indices(ranking.shape[1:], sparse=True))
    best = Found(*(field[place] for field in found))
    return best._replace(evaluations=found.evaluations.sum(0))


class _Memory(NamedTuple):
    """What a chain takes from one window to the next."""

    peaks: _Peaks
    units: Vector
    next_start: Array
    credit: Scalar


class _Progress(NamedTuple):
    waiting: Array
    found: _Peaks
    starts_tried: Array
    credit: Scalar
    evaluations: Array


def starting_point(
    model: Model, layout: Layout, sample: Sample, units: Vector, seed: Vector, index: Array
) -> Vector:
    """The seed, then the model's own points, then those again with quasi-random changes."""
    points = starting_vectors(model, sample, units) / units
    seeded = jnp.isfinite(seed).any()
    own = jnp.maximum(index - seeded, 0)
    point = vecmat((jnp.arange(len(points)) == own % len(points)) * 1.0, points)
    strides = np.random.default_rng(0).random(layout.size)
    noise = 2 * (own * strides % 1) - 1
    point = point + jnp.where(own < len(points), 0, noise * layout.declared("spread"))
    return jnp.where((index == 0) & jnp.isfinite(seed), seed / units, point)


def _search_window(
    search: Search, sample: Sample, orders: Orders, seed: Vector, memory: _Memory
) -> tuple[_Memory, Found]:
    model = search.model
    layout = layout_of(model, sample.returns.shape[1], sample.exog.shape[1])
    scales = scales_of(sample)
    usable = jnp.isfinite(scales).all()
    units = layout.units(scales)
    free = jnp.isnan(orders.fixed)
    problem = problem_of(model, sample, units, free)
    known = memory.peaks

    def unfinished(progress: _Progress) -> Array:
        lost = progress.found.best().statuses != Status.CONVERGED
        due = (progress.starts_tried < orders.start_count) & (lost | (progress.credit > 0))
        return usable & (jnp.isfinite(progress.waiting).any() | due)

    def attempt(progress: _Progress) -> _Progress:
        found = progress.found
        cold = ~jnp.isfinite(progress.waiting).any()
        place = jnp.argmin(progress.waiting)
        index = (
            orders.first_start + (memory.next_start + progress.starts_tried) % orders.start_count
        )
        start = when(
            cold,
            lambda: starting_point(model, layout, sample, units, seed, index),
            known.points[place] * memory.units / units,
        )
        start = layout.region.project(
            jnp.where(free, start, orders.fixed / units), jnp.diag(free * 1.0)
        )

        def abandon(point: Vector, value: Scalar, gradient: Vector, gain: Scalar) -> Array:
            # A rival is followed only closely enough to know that it has not overtaken the best.
            behind = (gain < 0.02) & (value - 20 * gain > found.values.min() + 0.1)
            return behind | found.leads_to(point, value, gradient).any()

        solution = search.solver(
            problem, start, known.inverse_curvatures[place], cold, orders.tolerance, abandon
        )
        abandoned = solution.status == Status.ABANDONED
        copy_of = abandoned & found.leads_to(solution.point, solution.value, solution.gradient)
        jolt = jnp.where(progress.evaluations == 0, _JOLT * solution.improvement, 0)
        return _Progress(
            waiting=jnp.where(jnp.arange(_PEAKS_KEPT) == place, jnp.inf, progress.waiting),
            found=found.with_solution(solution, copy_of),
            starts_tried=progress.starts_tried + cold,
            credit=progress.credit + jnp.where(cold, -solution.evaluations, jnp.nan_to_num(jolt)),
            evaluations=progress.evaluations + solution.evaluations,
        )

    in_range = known.values < known.values.min() + _RIVAL_RANGE
    waiting = jnp.where(in_range & jnp.isfinite(orders.recheck), known.values, jnp.inf)
    credit = jnp.where(jnp.isfinite(waiting).any(), memory.credit + orders.recheck, jnp.inf)
    zero = jnp.zeros((), int)
    last = lax.while_loop(
        unfinished, attempt, _Progress(waiting, _Peaks.none(layout.size), zero, credit, zero)
    )
    best = last.found.best()
    theta = jnp.where(free, best.points * units, orders.fixed)
    finite = jnp.isfinite(best.values)
    return (
        _Memory(
            last.found,
            units,
            jnp.where(jnp.isfinite(credit), memory.next_start + last.starts_tried, 0),
            jnp.where(last.starts_tried == orders.start_count, 0, last.credit),
        ),
        Found(
            jnp.where(finite, theta, jnp.nan),
            units,
            jnp.where(finite, -best.values, jnp.nan),
            jnp.where(usable, best.statuses, Status.DEGENERATE),
            last.evaluations,
        ),
    )


@Program
def search_chains(search: Search, chains: Chains, orders: Orders) -> Found:
    def step(
        chain: Chains, orders: Orders, window: Array, memory: _Memory
    ) -> tuple[_Memory, Found]:
        sample, jacobian = chain.sample(window, search.length), jnp.zeros(())
        if search.transform is not None and orders.earlier is not None:
            whole = layout_of(search.whole, sample.returns.shape[1], sample.exog.shape[1])
            sample, jacobian = search.transform(whole.unflatten(orders.earlier[window]), sample)
        memory, found = _search_window(search, sample, orders, orders.seed[window], memory)
        return memory, found._replace(loglik=found.loglik + jacobian)

    size = orders.fixed.shape[-1]
    memory = _Memory(_Peaks.none(size), jnp.ones(size), jnp.zeros((), int), jnp.zeros(()))
    return scan_windows(step, chains, orders, memory)
