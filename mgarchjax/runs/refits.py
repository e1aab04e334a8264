"""Refit a model on every window of a sample."""

import os
import warnings
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Literal

import numpy as np

from mgarchjax.core.contract import Model
from mgarchjax.data.panel import Panel, Table
from mgarchjax.declarations.description import check_choice, check_count
from mgarchjax.errors import ConvergenceWarning, DataError, StationarityWarning
from mgarchjax.estimation.definiteness import warn_of_forecasts
from mgarchjax.estimation.estimates import Arrays
from mgarchjax.estimation.plan import Plan
from mgarchjax.estimation.schedule import Schedule
from mgarchjax.estimation.status import is_explosive
from mgarchjax.methods.options import Estimated, Labelled, Method, make_plan
from mgarchjax.results.rolling import Rolling
from mgarchjax.runs.cluster import chains_a_chunk, check_client, run_on_cluster
from mgarchjax.runs.executors import run_here
from mgarchjax.runs.fitting import check_sample, checked_data
from mgarchjax.runs.placement import DEVICES, Job, place
from mgarchjax.runs.progress import progress_bar
from mgarchjax.runtime import devices
from mgarchjax.storage.checkpoint import open_checkpoint

if TYPE_CHECKING:
    from distributed import Client
    from optax import GradientTransformation


def rolling(
    model: Model,
    returns: Table,
    *,
    window: int,
    step: int = 1,
    horizon: int = 1,
    expanding: bool = False,
    stderr: bool = False,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: "Client | None" = None,
    device: Literal["cpu", "gpu"] | None = None,
    lanes: int | None = None,
    method: Method = None,
    optimizer: "GradientTransformation | None" = None,
    start: Estimated | Labelled | None = None,
    starts: int | None = None,
    fixed: Labelled | None = None,
    exog: Table | None = None,
) -> Rolling:
    """Refit on `returns[i : i + window]` for i = 0, step, 2·step, …, and forecast every later row.

    Nothing about a window comes from a later row. From `method` on, the arguments are `fit`'s.

    Args:
        window: The rows in each window, or in the first if `expanding`.
        step: The rows between refits. In between, the last estimates filter on.
        horizon: How many steps ahead to forecast from each row.
        expanding: Start every window at the first row.
        stderr: Also compute each refit's robust standard errors.
        progress: Show a bar on standard error. `None` does so in a terminal or a notebook.
        checkpoint: A file that keeps the refits as they finish. The same call resumes from it.
        executor: A `dask.distributed.Client`. `None` uses this machine's cores and devices.
        device: "cpu" or "gpu". `None` takes a GPU if there is one and this run promises to gain.
        lanes: At most how many searches go under one `vmap`. `None` suits the device.
    """
    panel, regressors = checked_data(model, returns, exog)
    plan = make_plan(model, panel, regressors, method, optimizer, start, starts, fixed)
    schedule = Schedule(len(panel.values), window, step, horizon, bool(expanding))
    check_sample(plan, panel, regressors)
    if window < plan.fewest_rows:
        raise DataError(
            f"window={window} has too few rows: {model!r} needs at least {plan.fewest_rows}."
        )
    _check_room(schedule, plan)
    if lanes is not None:
        check_count("lanes", lanes, least=1)
    if device is not None:
        check_choice("device, unless it is None,", device, DEVICES)
    if executor is not None:
        check_client(executor)
    job = Job(plan, schedule, bool(stderr), lanes and int(lanes), device)

    arrays = _refit_all(job, panel, regressors, checkpoint, executor, progress)
    result = Rolling(plan, schedule, panel, regressors, arrays)
    _warn_of_failures(result)
    warn_of_forecasts(model, result.covariance)
    return result


def _check_room(schedule: Schedule, plan: Plan) -> None:
    size = schedule.refits * (schedule.forecast_bytes(plan.dim) + 3 * 8 * plan.layout.size)
    free = devices.free_host_memory()
    if size > free:
        most = max(int(schedule.targets * free / size), 1)
        raise DataError(
            f"The results would take {size / 1e9:,.1f} GB, for {schedule.targets:,} dates of "
            f"{plan.dim:,} × {plan.dim:,} covariances at horizon={schedule.horizon}, and "
            f"{free / 1e9:,.1f} GB of memory is free. Use fewer columns or a shorter horizon, or "
            f"run fewer than {most:,} dates at a time. A longer step saves no memory."
        )


def _refit_all(
    job: Job,
    panel: Panel,
    exog: Panel,
    checkpoint: object,
    executor: "Client | None",
    progress: bool | None,
) -> Arrays:
    schedule = job.schedule
    if executor is None:
        placement = place(job)
    chunk_size = placement.chains if executor is None else chains_a_chunk(executor, job)
    arrays: Arrays = {}
    done = np.zeros(schedule.refits, bool)

    def keep(windows: slice, results: Arrays) -> None:
        for name, values in results.items():
            if name not in arrays:
                arrays[name] = np.zeros((len(done), *values.shape[1:]), values.dtype)
            arrays[name][windows] = values
        done[windows] = True

    with ExitStack() as stack:
        log = None
        if checkpoint is not None:
            log = stack.enter_context(
                open_checkpoint(checkpoint, job.plan, schedule, job.stderr, panel, exog)
            )
            for windows, results in log.finished():
                keep(windows, results)

        chunks = schedule.chunks(chunk_size, done)
        tasks = enumerate(schedule.cut(panel.values, exog.values, chunk) for chunk in chunks)
        if executor is None:
            finished = run_here(job, placement, tasks, len(chunks))
        else:
            finished = run_on_cluster(executor, job, tasks)
        bar = progress_bar(repr(job.plan.model), len(done), progress, done=int(done.sum()))
        advance = stack.enter_context(bar)
        for number, results in stack.enter_context(closing(finished)):
            windows = schedule.windows_of(chunks[number])
            if log is not None:
                log.add(windows, results)
            advance(int(np.count_nonzero(~done[windows])))
            keep(windows, results)
    return arrays


def _warn_of_failures(result: Rolling) -> None:
    if explosive := int(is_explosive(result._estimates).sum()):
        warnings.warn(
            f"{explosive} of {len(result.converged)} refits of {result.model!r} have a spectral "
            "radius of 1 or more, so they are not covariance stationary. See .status.",
            StationarityWarning,
            stacklevel=3,
        )
    failed = np.flatnonzero(~result.converged.to_numpy())
    if len(failed):
        warnings.warn(
            f"{len(failed)} of {len(result.converged)} refits of {result.model!r} did not "
            f"converge. The first, whose window ends at {result.status.index[failed[0]]}, is "
            f"{result.status.iloc[failed[0]]}. See .status for the others.",
            ConvergenceWarning,
            stacklevel=3,
        )
