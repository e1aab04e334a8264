"""Run the stage that starts a model from the estimates of one that it contains."""

from dataclasses import replace

import numpy as np

from mgarchjax.estimation.estimator import Batch, Estimates, estimate, run_stage
from mgarchjax.estimation.plan import Plan, stages_of
from mgarchjax.models.layouts import layout_of
from mgarchjax.models.nesting import embed
from mgarchjax.models.vec import ContainedStage


@run_stage.register
def _run_contained(stage: ContainedStage, plan: Plan, batch: Batch, estimates: Estimates) -> None:
    if (np.isfinite(plan.start) | np.isfinite(plan.fixed)).all():
        return
    small, sizes = stage.contained, (plan.dim, plan.regressors)
    none_given = np.full(layout_of(small, *sizes).size, np.nan)
    stages = stages_of(small, "joint", *sizes)
    found = estimate(
        replace(plan, model=small, stages=stages, start=none_given, fixed=none_given), batch
    )
    usable = (batch.chains.counts > 0) & np.isfinite(found.theta).all(-1)
    for window in zip(*np.nonzero(usable), strict=True):
        estimates.theta[window] = embed(stage.model, small, found.theta[window], *sizes)
    estimates.evaluations += found.evaluations
