"""Run a plan's stages on chains of windows. A single fit is a chain of one window."""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, singledispatch
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from mgarchjax.estimation.methods import register_stages
from mgarchjax.estimation.plan import Plan, stage_layout
from mgarchjax.estimation.search import Found, Orders, Search, best_of, search_chains
from mgarchjax.estimation.windows import Chains, run_chains, scan_windows
from mgarchjax.models import filtering
from mgarchjax.models.contract import Model
from mgarchjax.models.layouts import layout_of
from mgarchjax.models.stages import LikelihoodStage, MomentStage, Sample, Stage
from mgarchjax.numerics.parameters import Params
from mgarchjax.numerics.programs import Program
from mgarchjax.numerics.quasi_newton import Status
from mgarchjax.numerics.threads import all_at_once

# The gain in log-likelihood at which a search stops. A last, unchecked step follows it. Errors in a
# univariate fit pass at first order to the next stage, so it (True) gets the tighter value.
_SINGLE_TOLERANCE = {True: 1e-10, False: 1e-8}
_CHAIN_TOLERANCE = {True: 1e-6, False: 1e-5}
_START_GROUPS = 2
#: The key in `Estimates.details` of a rolling window's persistence, where that is not bounded.
PERSISTENCE = "persistence"
#: The key in `Estimates.details` that says whether a model's penalty holds the estimates back.
AT_PENALTY = "at_penalty"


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


@dataclass
class Estimates:
    """The leading axes of every array are those of the windows.

    Attributes:
        theta, units, status: For each parameter: its value, its unit, and how its search ended.
        loglik: The model's log-likelihood, if the last stage gave it.
        details: Whatever else an estimator reports, by name.
    """

    theta: np.ndarray
    units: np.ndarray
    status: np.ndarray
    evaluations: np.ndarray
    loglik: np.ndarray | None = None
    details: dict[str, np.ndarray] = field(default_factory=dict)

    def at(self, index: Any) -> "Estimates":
        return Estimates(
            self.theta[index],
            self.units[index],
            self.status[index],
            self.evaluations[index],
            None if self.loglik is None else self.loglik[index],
            {name: values[index] for name, values in self.details.items()},
        )


def _blank(plan: Plan, batch: Batch) -> Estimates:
    windows = batch.chains.counts.shape
    shape = (*windows, plan.layout.size)
    return Estimates(
        np.full(shape, np.nan), np.ones(shape), np.zeros(shape, np.int8), np.zeros(windows, int)
    )


@lru_cache(maxsize=128)
def _first_caller(*key: Hashable) -> threading.Lock:
    """A lock that is never released, so that only the first caller with a key can take it."""
    return threading.Lock()


def _compile_together(stages: Sequence[Stage], plan: Plan, batch: Batch) -> None:
    """Searches must run in turn, but they can compile side by side, by running on no windows."""
    searches = tuple(stage for stage in stages if type(stage) is LikelihoodStage)
    shapes = tuple(each.shape[1:] for each in batch.chains)
    key = (searches, plan.solver, shapes, batch.lanes)
    if len(searches) > 1 and _first_caller(*key).acquire(blocking=False):
        empty = batch._replace(chains=Chains(*(0 * each[:1] for each in batch.chains)))
        all_at_once(lambda stage: maximise(stage, plan, empty, _blank(plan, empty)), searches)


def estimate(plan: Plan, batch: Batch) -> Estimates:
    register_stages(plan.stages)
    estimates = _blank(plan, batch)
    stages = deciding_stages(plan) if np.isfinite(plan.start).all() else plan.stages
    _compile_together(stages, plan, batch)
    for stage in stages:
        estimates.loglik = None
        run_stage(stage, plan, batch, estimates)
    if type(plan.model).canonical is not Model.canonical:
        theta = _canonical((plan.model, plan.dim, plan.regressors), estimates.theta)
        keeps_fixed = ((theta == plan.fixed) | np.isnan(plan.fixed)).all(-1, keepdims=True)
        estimates.theta = np.where(keeps_fixed, theta, estimates.theta)
    if plan.model.penalised:
        estimates.details[AT_PENALTY] = (
            map_windows(penalty_of, plan.model, batch, estimates.theta) > 0
        )
    return estimates


def penalty_of(model: Model, theta: Params, sample: Sample) -> Array:
    return model.penalty(filtering.prepare(model, theta, sample)[0])


def deciding_stages(plan: Plan) -> list[Stage]:
    """The stages whose estimates stand, without those that only gave a later one its start."""
    stages: list[Stage] = []
    settled = np.zeros(plan.layout.size, bool)
    for stage in reversed(plan.stages):
        slots = slots_of(stage, plan.model, plan.dim, plan.regressors)
        if not settled[slots].all():
            stages.insert(0, stage)
        settled[slots] = True
    return stages


@lru_cache(maxsize=512)
def slots_of(stage: Stage, model: Model, dim: int, regressors: int) -> np.ndarray:
    """Where a stage's parameters lie in the model's vector: a row for each column it fits alone."""
    whole = layout_of(model, dim, regressors)
    if isinstance(stage, MomentStage):
        return np.concatenate([whole.positions(name) for name in stage.names])[None]
    assert isinstance(stage, LikelihoodStage)
    names = [
        stage.prefix + name if stage.prefix + name in whole.slices else name
        for name in stage_layout(stage, dim, regressors).slices
    ]
    return np.array(
        [
            np.concatenate([whole.positions(name, column) for name in names])
            for column in stage.columns or (None,)
        ]
    )


@singledispatch
def run_stage(stage: Stage, plan: Plan, batch: Batch, estimates: Estimates) -> None:
    """Write one stage's results into `estimates`."""
    raise NotImplementedError(f"{type(stage).__name__} is not a kind of stage that can be run.")


@run_stage.register
def _run_moments(stage: MomentStage, plan: Plan, batch: Batch, estimates: Estimates) -> None:
    slots = slots_of(stage, plan.model, plan.dim, plan.regressors)[0]
    values = map_windows(_MomentFormula(stage), plan.model, batch, estimates.theta)
    estimates.theta[..., slots] = np.where(np.isnan(plan.fixed[slots]), values, plan.fixed[slots])
    estimates.status[..., slots] = np.where(
        np.isfinite(values), Status.CONVERGED, Status.NOT_FINITE
    )


@run_stage.register
def maximise(stage: LikelihoodStage, plan: Plan, batch: Batch, estimates: Estimates) -> None:
    slots = slots_of(stage, plan.model, plan.dim, plan.regressors)
    parts, size = slots.shape
    chains = batch.chains
    given = np.isfinite(plan.start[slots])
    start_count = stage.model.start_count(1 if stage.columns else plan.dim) + int(given.any())
    if given.any() and (given | np.isfinite(plan.fixed[slots])).all() and batch.single:
        start_count = 1
    start_count = plan.starts or start_count
    # One window has no other work to share out, so its starts go to different cores. The split
    # is the same on every machine, because a start can end early on meeting another's peak.
    groups = min(_START_GROUPS, start_count) if batch.single and parts == 1 else 1
    edges = -(-start_count * np.arange(groups + 1) // groups)

    group, part, chain = np.indices((groups, parts, len(chains.counts))).reshape(3, -1)
    if stage.columns:
        returns = chains.returns[chain, :, np.array(stage.columns)[part]][..., None]
    else:
        returns = chains.returns[chain]
    seed = np.broadcast_to(
        plan.start[slots][part, None], (len(chain), chains.counts.shape[1], size)
    )
    if stage.seeded:
        seed = np.where(
            np.isnan(seed), estimates.theta[..., slots].transpose(0, 2, 1, 3)[chain, part], seed
        )
    univariate = returns.shape[-1] == 1
    tolerance = _SINGLE_TOLERANCE[univariate] if batch.single else _CHAIN_TOLERANCE[univariate]
    orders = Orders(
        earlier=estimates.theta[chain] if stage.transform else None,
        seed=seed,
        fixed=plan.fixed[slots][part],
        first_start=edges[group],
        start_count=np.diff(edges)[group],
        recheck=np.full(
            len(chain),
            np.inf if batch.unrelated else stage.model.recheck_budget(returns.shape[-1], size),
        ),
        tolerance=np.full(len(chain), tolerance),
    )
    search = Search(
        stage.model,
        plan.solver,
        batch.length,
        stage.transform,
        plan.model if stage.transform else None,
    )
    tasks = Chains(returns, chains.exog[chain], chains.offsets[chain], chains.counts[chain])
    found = run_chains(search_chains, search, tasks, orders, batch.lanes)
    best = best_of(Found(*(each.reshape(groups, parts, -1, *each.shape[1:]) for each in found)))

    estimates.theta[..., slots] = np.moveaxis(best.theta, 0, 2)
    estimates.units[..., slots] = np.moveaxis(best.units, 0, 2)
    estimates.status[..., slots] = np.moveaxis(best.status, 0, 2)[..., None]
    estimates.evaluations += best.evaluations.sum(0)
    if stage.complete and not stage.model.penalised:
        estimates.loglik = best.loglik[0]


@dataclass(frozen=True)
class _MomentFormula:
    stage: MomentStage

    def __call__(self, model: Model, theta: Params, sample: Sample) -> Array:
        return self.stage.vector(theta, sample)


def map_windows(function: Any, model: Model, batch: Batch, theta: np.ndarray) -> Any:
    """`function(model, theta, sample)` on every window. The function must be hashable."""
    return run_chains(
        _each_window, (function, model, batch.length), batch.chains, theta, batch.lanes
    )


def logliks(model: Model, batch: Batch, estimates: Estimates) -> np.ndarray:
    if estimates.loglik is not None:
        return estimates.loglik
    return map_windows(filtering.total_loglik, model, batch, estimates.theta)


@Program
def _each_window(static: tuple[Any, Model, int], chains: Chains, thetas: Array) -> Any:
    function, model, length = static
    layout = layout_of(model, chains.returns.shape[-1], chains.exog.shape[-1])

    def step(chain: Chains, thetas: Array, window: Array, carry: None) -> tuple[None, Any]:
        return None, function(model, layout.unflatten(thetas[window]), chain.sample(window, length))

    return scan_windows(step, chains, thetas)


@Program
def _canonical(static: tuple[Model, int, int], thetas: Array) -> Array:
    layout = layout_of(*static)
    one = jax.vmap(lambda vector: layout.flatten(static[0].canonical(layout.unflatten(vector))))
    return jax.vmap(one)(thetas)
