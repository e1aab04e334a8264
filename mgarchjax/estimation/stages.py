"""The two usual kinds of stage: maximise a likelihood, or evaluate a formula."""

import abc
from dataclasses import KW_ONLY
from functools import lru_cache
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarchjax.core.contract import Model
from mgarchjax.core.inputs import Inputs
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Sample, Transform
from mgarchjax.core.traits import Criterion, Penalised, SearchHints, trait
from mgarchjax.declarations.description import option
from mgarchjax.declarations.parameters import Layout, Params
from mgarchjax.estimation.batched_search import search_in_lanes
from mgarchjax.estimation.equations import formula_derivatives, score_derivatives
from mgarchjax.estimation.estimates import Block, Estimates
from mgarchjax.estimation.plan import Plan, Stage
from mgarchjax.estimation.search import Found, Orders, Search, best_of, search_chains
from mgarchjax.estimation.windows import Batch, Chains, map_windows, run_chains
from mgarchjax.optimisers.quasi_newton import Status
from mgarchjax.runtime.threads import parallel_map

# The gain in log-likelihood at which a search stops. A last, unchecked step follows it. Errors in a
# univariate fit pass at first order to the next stage, so it (True) gets the tighter value.
_SINGLE_TOLERANCE = {True: 1e-10, False: 1e-8}
_CHAIN_TOLERANCE = {True: 1e-6, False: 1e-5}
_START_GROUPS = 2


class LikelihoodStage(Stage):
    """Maximise the likelihood of `model`, which is the whole model or a part of it.

    Attributes:
        columns: Fit the univariate `model` to each of these columns separately.
        inputs: Those of the whole model, which say what regressors each column reads.
        transform: Fit `model` to transformed data.
        prefix: What the whole model puts before the names of this model's parameters.
        seeded: Make the values of earlier stages the first starting point.
        complete: The maximum, with the transform's Jacobian, is the whole model's likelihood.
    """

    model: Model = eqx.field(static=True)
    _: KW_ONLY
    columns: tuple[int, ...] | None = option(None)
    inputs: Inputs = option(Inputs())
    transform: Transform | None = option(None)
    prefix: str = option("")
    seeded: bool = option(False)
    complete: bool = option(False)

    compiles_ahead: ClassVar[bool] = True

    def layout(self, dim: int, regressors: int) -> Layout:
        if self.columns:
            return layout_of(self.model, 1, self._exog_columns(regressors).shape[1])
        own = self.model._inputs.regressors if self.transform else regressors
        return layout_of(self.model, dim, own)

    def _exog_columns(self, regressors: int) -> np.ndarray:
        """For each of `columns`, the regressors that it reads."""
        return np.array([self.inputs.margin_exog(each, regressors) for each in self.columns or ()])

    def size(self, dim: int, regressors: int) -> int:
        return self.layout(dim, regressors).size

    def slots(self, plan: Plan) -> np.ndarray:
        return _slots(self, plan.layout, plan.regressors)

    def run(self, plan: Plan, batch: Batch, estimates: Estimates) -> None:
        _maximise(self, plan, batch, estimates)

    def equations(self, plan: Plan, theta: np.ndarray, sample: Sample) -> list[Block]:
        static = (self.model, self.transform, plan.model if self.transform else None)
        targeted = self.model.targeted_count(1 if self.columns else plan.dim) > 0
        is_score = not isinstance(self.model, Criterion)

        def block(part: tuple[np.ndarray, int | None]) -> Block:
            slots, column = part
            data = sample
            if column is not None:
                exog = sample.exog[:, self.inputs.margin_exog(column, plan.regressors)]
                data = sample._replace(returns=sample.returns[:, [column]], exog=exog)
            earlier = theta if self.transform else None
            (own, cross, via_weights), scores = score_derivatives(
                static, theta[slots], earlier, data
            )
            jacobian = np.zeros((len(slots), len(theta))) if cross is None else cross.copy()
            jacobian[:, slots] += own
            via_targets = via_weights.T * sample.moment_weights[:, None] * targeted
            return Block(slots, jacobian, scores.T, via_targets, is_score)

        return parallel_map(
            block, list(zip(self.slots(plan), self.columns or (None,), strict=True))
        )


@lru_cache(maxsize=512)
def _slots(stage: LikelihoodStage, whole: Layout, regressors: int) -> np.ndarray:
    names = [
        stage.prefix + name if stage.prefix + name in whole.slices else name
        for name in stage.layout(whole.dim, regressors).slices
    ]
    return np.array(
        [
            np.concatenate([whole.positions(name, column) for name in names])
            for column in stage.columns or (None,)
        ]
    )


def _maximise(stage: LikelihoodStage, plan: Plan, batch: Batch, estimates: Estimates) -> None:
    slots = stage.slots(plan)
    parts, size = slots.shape
    chains = batch.chains
    given = np.isfinite(plan.start[slots])
    start_count = stage.model.start_count(1 if stage.columns else plan.dim) + int(given.any())
    if given.any() and (given | np.isfinite(plan.fixed[slots])).all() and batch.single:
        start_count = 1
    start_count = plan.starts or start_count
    # One window has no other work to share out, so its starts go to different cores. The split
    # is the same on every machine, because a start can end early on meeting another's peak.
    groups = (
        min(_START_GROUPS, start_count)
        if batch.single and parts == 1 and not batch.lanes.batched
        else 1
    )
    edges = -(-start_count * np.arange(groups + 1) // groups)

    group, part, chain = np.indices((groups, parts, len(chains.counts))).reshape(3, -1)
    if stage.columns:
        assets = np.array(stage.columns)[part]
        tasks = chains.of_assets(chain, assets, stage._exog_columns(plan.regressors)[part])
    else:
        tasks = Chains(*(field[chain] for field in chains))
    returns = tasks.returns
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
            np.inf
            if batch.unrelated
            else trait(stage.model, SearchHints).recheck_budget(returns.shape[-1], size),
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
    if batch.lanes.batched:
        found = search_in_lanes(search, batch._replace(chains=tasks), orders, start_count)
    else:
        found = run_chains(search_chains, search, tasks, orders, batch.lanes)
    best = best_of(Found(*(each.reshape(groups, parts, -1, *each.shape[1:]) for each in found)))

    estimates.theta[..., slots] = np.moveaxis(best.theta, 0, 2)
    estimates.units[..., slots] = np.moveaxis(best.units, 0, 2)
    estimates.status[..., slots] = np.moveaxis(best.status, 0, 2)[..., None]
    estimates.evaluations += best.evaluations.sum(0)
    if stage.complete and not trait(stage.model, Penalised).penalised:
        estimates.loglik = best.loglik[0]


class MomentStage(Stage):
    """Set some parameters by a formula in averages over `moment_weights`."""

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @abc.abstractmethod
    def formula(self, theta: Params, sample: Sample) -> Params: ...

    def __call__(self, model: Model, theta: Params, sample: Sample) -> Array:
        values = self.formula(theta, sample)
        return jnp.concatenate([jnp.ravel(values[name]) for name in self.names])

    def slots(self, plan: Plan) -> np.ndarray:
        return np.concatenate([plan.layout.positions(name) for name in self.names])[None]

    def run(self, plan: Plan, batch: Batch, estimates: Estimates) -> None:
        (slots,), values = self.slots(plan), map_windows(self, plan.model, batch, estimates.theta)
        estimates.theta[..., slots] = np.where(
            np.isnan(plan.fixed[slots]), values, plan.fixed[slots]
        )
        estimates.status[..., slots] = np.where(
            np.isfinite(values), Status.CONVERGED, Status.NOT_FINITE
        )

    def equations(self, plan: Plan, theta: np.ndarray, sample: Sample) -> list[Block]:
        (slots,) = self.slots(plan)
        cross, via_weights = formula_derivatives((self, plan.model), theta, sample)
        jacobian = cross.copy()
        jacobian[np.arange(len(slots)), slots] -= 1
        terms = via_weights.T * sample.moment_weights[:, None]
        return [Block(slots, jacobian, terms, np.zeros_like(terms), False)]
