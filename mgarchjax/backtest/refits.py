"""Refit a model on every window of a sample."""

import warnings
from typing import Any

import numpy as np

from mgarchjax.backtest.chunks import Arrays, Job
from mgarchjax.backtest.executors import default_lanes, run_here
from mgarchjax.backtest.progress import progress_bar
from mgarchjax.backtest.result import Rolling
from mgarchjax.backtest.schedule import Schedule
from mgarchjax.errors import ConvergenceWarning, DataError
from mgarchjax.estimation.fitting import check_sample, checked_data
from mgarchjax.estimation.plan import make_plan
from mgarchjax.models.contract import Model
from mgarchjax.numerics.description import check_count


def rolling(
    model: Model,
    returns: Any,
    *,
    window: int,
    step: int = 1,
    horizon: int = 1,
    expanding: bool = False,
    stderr: bool = False,
    progress: bool | None = None,
    lanes: int | None = None,
    method: Any = None,
    optimizer: Any = None,
    start: Any = None,
    starts: int | None = None,
    fixed: Any = None,
    exog: Any = None,
) -> Rolling:
    """Refit on `returns[i : i + window]` for i = 0, step, 2·step, …, and forecast every later row.

    Nothing about a window comes from a later row. The arguments from `method` on are those of `fit`.

    Args:
        window: The rows in each window, or in the first if `expanding`.
        step: The rows between refits. In between, the last estimates filter on.
        horizon: How many steps ahead to forecast from each row.
        expanding: Start every window at the first row.
        stderr: Also compute each refit's robust standard errors.
        progress: Show a bar on standard error. `None` does so in a terminal or a notebook.
        lanes: How many chains of windows go under one `vmap`. `None` suits the device.
    """
    panel, regressors = checked_data(model, returns, exog)
    plan = make_plan(
        model,
        panel,
        regressors,
        method=method,
        optimizer=optimizer,
        start=start,
        starts=starts,
        fixed=fixed,
    )
    schedule = Schedule(len(panel.values), window, step, horizon, bool(expanding))
    check_sample(plan, panel, regressors)
    if window < plan.fewest_rows:
        raise DataError(
            f"window={window} has too few rows: {model!r} needs at least {plan.fewest_rows}."
        )
    lanes = default_lanes() if lanes is None else lanes
    check_count("lanes", lanes, least=1)
    job = Job(plan, schedule, bool(stderr), lanes)

    chunks = [
        range(first, min(first + lanes, schedule.chain_count))
        for first in range(0, schedule.chain_count, lanes)
    ]
    tasks = (
        (number, schedule.cut(panel.values, regressors.values, chunk))
        for number, chunk in enumerate(chunks)
    )
    refits = len(schedule.ends)
    arrays: Arrays = {}
    with progress_bar(repr(model), refits, progress) as advance:
        for number, results in run_here(job, tasks, len(chunks)):
            for name, values in results.items():
                if name not in arrays:
                    arrays[name] = np.empty((refits, *values.shape[1:]), values.dtype)
                arrays[name][schedule.windows_of(chunks[number])] = values
            advance(len(results["theta"]))

    result = Rolling(plan, schedule, panel, regressors, arrays)
    _warn_of_failures(result)
    return result


def _warn_of_failures(result: Rolling) -> None:
    failed = np.flatnonzero(~result.converged.to_numpy())
    if len(failed):
        warnings.warn(
            f"{len(failed)} of {len(result.converged)} refits of {result.model!r} did not converge. "
            f"The first, whose window ends at {result.status.index[failed[0]]}, is "
            f"{result.status.iloc[failed[0]]}. See .status for the others.",
            ConvergenceWarning,
            stacklevel=3,
        )
