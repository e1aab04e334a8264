"""The unit of work of a rolling run: refit some chains of windows and forecast from each."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarchjax.core.contract import Model
from mgarchjax.core.forecasting import Onward
from mgarchjax.core.layouts import scales_of
from mgarchjax.core.sample import Sample
from mgarchjax.core.traits import Guarantees, trait
from mgarchjax.declarations.parameters import Params
from mgarchjax.estimation import filter_outputs
from mgarchjax.estimation.estimates import PERSISTENCE, Arrays, Estimates
from mgarchjax.estimation.estimator import estimate, logliks
from mgarchjax.estimation.inference import Inference
from mgarchjax.estimation.schedule import Schedule
from mgarchjax.estimation.windows import (
    Batch,
    Chains,
    map_windows,
    pad_rows,
)
from mgarchjax.numerics import linalg
from mgarchjax.optimisers.quasi_newton import Status
from mgarchjax.runs.placement import Job, Placement
from mgarchjax.runtime import devices
from mgarchjax.runtime.lanes import Lanes

# A column is collinear when the others leave less than this share of its variance.
_COLLINEAR_SHARE = 1e-9
# The bytes of one chain's forecasts that a program gives in one call.
_LARGEST_TABLE = 2**26


def run_chunk(job: Job, placement: Placement, chains: Chains) -> Arrays:
    """Refit any number of chains on the current device, a batch at a time."""
    size = placement.chains
    parts = [
        _run_batch(job, placement.lanes, Chains(*(pad_rows(each[first:], size) for each in chains)))
        for first in range(0, len(chains.counts), size)
    ]
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _run_batch(job: Job, lanes: Lanes, chains: Chains) -> Arrays:
    plan, schedule = job.plan, job.schedule
    batch = Batch(chains, schedule.length, lanes, step=schedule.step)
    estimates = estimate(plan, batch)
    estimates.loglik = logliks(plan.model, batch, estimates)
    if trait(plan.model, Guarantees).checks_stationarity:
        persistence = map_windows(filter_outputs.persistence, plan.model, batch, estimates.theta)
        if persistence is not None:
            estimates.details[PERSISTENCE] = persistence
    results = _look_ahead(plan.model, schedule, batch, estimates.theta)
    estimates, degenerate = estimates.at(chains.counts > 0), results.pop("degenerate")
    assert estimates.loglik is not None
    failed = degenerate | ~np.isfinite(estimates.loglik)
    estimates.status[failed] = np.where(degenerate[failed], Status.DEGENERATE, Status.NOT_FINITE)[
        :, None
    ]
    results |= {"theta": estimates.theta, "loglik": estimates.loglik}
    for values in results.values():
        values[failed] = np.nan
    if job.stderr:
        # They come one window at a time, which a GPU is slow at.
        with jax.default_device(devices.cpus()[0]):
            results["stderr"] = _standard_errors(job, chains, estimates, failed)
    return results | estimates.arrays


def _look_ahead(model: Model, schedule: Schedule, batch: Batch, theta: np.ndarray) -> Arrays:
    """A program gives results for unused windows too, so large ones come a few at a time."""
    chains, rows = batch.chains, schedule.rows_ahead + schedule.horizon - 1
    used, size = chains.counts > 0, schedule.chain_length
    most = max(_LARGEST_TABLE // schedule.forecast_bytes(chains.returns.shape[-1]), 1)
    width = max(each for each in range(1, min(size, most) + 1) if size % each == 0)
    positions, results = np.cumsum(used).reshape(used.shape) - 1, {}
    for first in range(0, used.sum(1).max(), width):
        piece = np.s_[:, first : first + width]
        part = chains._replace(offsets=chains.offsets[piece], counts=chains.counts[piece])
        ahead = map_windows(
            _LookAhead(schedule.horizon), model, batch._replace(chains=part), theta[piece], rows
        )
        for name, values in ahead.items():
            if name not in results:
                results[name] = np.empty((used.sum(), *values.shape[2:]), values.dtype)
            results[name][positions[piece][used[piece]]] = values[used[piece]]
    return results


def _standard_errors(
    job: Job, chains: Chains, estimates: Estimates, failed: np.ndarray
) -> np.ndarray:
    errors = np.full(estimates.theta.shape, np.nan)
    for window, (chain, place) in enumerate(np.argwhere(chains.counts > 0)):
        if failed[window]:
            continue
        first, count = chains.offsets[chain, place], chains.counts[chain, place]
        fields = (chains.returns[chain, first:], chains.exog[chain, first:], *np.ones((2, count)))
        sample = Sample._make(pad_rows(field[:count], job.schedule.length) for field in fields)
        inference = Inference(job.plan, estimates.at(window), sample)
        errors[window] = np.sqrt(inference.uncertainty("robust").covariance.diagonal())
    return errors


def _is_degenerate(sample: Sample) -> Array:
    dim = sample.returns.shape[1]
    scales = scales_of(sample)
    if dim == 1:
        return jnp.isnan(scales).any()
    centred = sample.returns - linalg.average(sample.returns, sample.weights)
    inverse, logdet = linalg.inverse_logdet(
        linalg.second_moment(centred / scales[:dim], sample.weights)
    )
    return ~(jnp.isfinite(logdet) & (linalg.diagonal(inverse).max() < 1 / _COLLINEAR_SHARE))


class _LookAhead(Onward):
    """The forecasts until the next refit, and whether the window is degenerate."""

    def __call__(
        self, model: Model, theta: Params, sample: Sample, later: Sample
    ) -> dict[str, Array]:
        return super().__call__(model, theta, sample, later) | {
            "degenerate": _is_degenerate(sample)
        }
