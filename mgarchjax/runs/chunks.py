"""The unit of work of a rolling run: refit some chains of windows and forecast from each."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.core import filtering, forecasting
from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of, scales_of
from mgarchjax.core.sample import Sample
from mgarchjax.core.traits import Guarantees, Observing, trait
from mgarchjax.estimation import filter_outputs
from mgarchjax.estimation.estimates import PERSISTENCE, Arrays, Estimates
from mgarchjax.estimation.estimator import estimate, logliks
from mgarchjax.estimation.inference import Inference
from mgarchjax.estimation.plan import Plan
from mgarchjax.estimation.schedule import Schedule
from mgarchjax.estimation.windows import (
    Batch,
    Chains,
    map_windows,
    pad_rows,
    run_chains,
    scan_windows,
)
from mgarchjax.numerics import linalg
from mgarchjax.optimisers.quasi_newton import Status
from mgarchjax.runtime.programs import Program

# A column is collinear when the others leave less than this share of its variance.
_COLLINEAR_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to know, apart from the data."""

    plan: Plan
    schedule: Schedule
    stderr: bool
    lanes: int


def run_chunk(job: Job, chains: Chains) -> Arrays:
    plan, schedule = job.plan, job.schedule
    batch = Batch(chains, schedule.length, job.lanes)
    estimates = estimate(plan, batch)
    estimates.loglik = logliks(plan.model, batch, estimates)
    if trait(plan.model, Guarantees).checks_stationarity:
        persistence = map_windows(filter_outputs.persistence, plan.model, batch, estimates.theta)
        if persistence is not None:
            estimates.details[PERSISTENCE] = persistence
    static = (plan.model, schedule.length, schedule.rows_ahead, schedule.horizon)
    degenerate, ahead = run_chains(_look_ahead, static, chains, estimates.theta, job.lanes)

    used = chains.counts > 0
    estimates, degenerate = estimates.at(used), degenerate[used]
    assert estimates.loglik is not None
    failed = degenerate | ~np.isfinite(estimates.loglik)
    estimates.status[failed] = np.where(degenerate[failed], Status.DEGENERATE, Status.NOT_FINITE)[
        :, None
    ]
    results = {name: values[used] for name, values in ahead.items()}
    results |= {"theta": estimates.theta, "loglik": estimates.loglik}
    for values in results.values():
        values[failed] = np.nan
    if job.stderr:
        results["stderr"] = _standard_errors(job, chains, estimates, failed)
    return results | estimates.arrays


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


@Program
def _look_ahead(static: tuple[Model, int, int, int], chains: Chains, thetas: Array) -> PyTree:
    """From the end of each window, forecast, see a row, and go on until the next refit."""
    model, length, rows_ahead, horizon = static
    dim = chains.returns.shape[-1]
    layout = layout_of(model, dim, chains.exog.shape[-1])

    def step(chain: Chains, thetas: Array, window: Array, carry: None) -> tuple[None, PyTree]:
        theta, sample = layout.unflatten(thetas[window]), chain.sample(window, length)
        end = chain.offsets[window] + chain.counts[window]
        first = forecasting.origin_after(model, theta, sample)
        params = first.params

        def one_origin(
            states: tuple[PyTree, PyTree], position: Array
        ) -> tuple[PyTree, dict[str, Array]]:
            origin = forecasting.Origin(params, *states)
            exog = lax.dynamic_slice_in_dim(chain.exog, end + position, horizon)
            offsets = filtering.regression_offsets(theta, exog, dim)
            mean, covariance, _ = forecasting.forecast(model, origin, offsets)
            row = chain.returns[end + position]
            shock = row - mean[0]
            seen = trait(model, Observing).observation(params, origin.state, shock)
            score = model.log_density(params, origin.state, seen) + model.log_constant(params, dim)
            ahead = {"mean": mean, "covariance": covariance, "log_score": score}
            return forecasting.advance(model, origin, row, shock)[1:], ahead

        return None, (
            _is_degenerate(sample),
            lax.scan(one_origin, first[1:], jnp.arange(rows_ahead))[1],
        )

    return scan_windows(step, chains, thetas)
