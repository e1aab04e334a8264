"""Choose the devices for a job, and size its batches from their memory."""

from functools import lru_cache
from typing import NamedTuple

import jax

from mgarchjax.core import filtering
from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Rows, Sample
from mgarchjax.errors import InputError, MGARCHWarning, warn
from mgarchjax.estimation.estimator import penalty_of
from mgarchjax.estimation.peaks import KEPT
from mgarchjax.execution.jobs import Job
from mgarchjax.numerics.linalg import Scalar, Vector
from mgarchjax.optimisers.quasi_newton import minimise
from mgarchjax.runtime import devices
from mgarchjax.runtime.lanes import Lanes, batching
from mgarchjax.runtime.threads import core_count
from mgarchjax.runtime.tracing import enable_x64

# Beyond this many, lanes would mostly stand idle while the longest climbs end.
_MOST_LANES = 4096
# A batch's lanes take this share of the memory, and so do its windows. Two batches are in flight.
_SHARE = 1 / 10
_MOST_CHAINS = 256
_MOST_CHAINS_ON_A_CORE = 32
# Windows × rows × columns. Below this, two cores finish before a GPU's launches would.
_LEAST_WORK = 5e6
# Windows × rows × columns × parameters: some ten milliseconds of a core.
_LIGHT_WORK = 2**21


class Placement(NamedTuple):
    """Where a job runs in this process, and how many `chains` of windows make one batch."""

    devices: list[jax.Device]
    lanes: Lanes
    chains: int
    on_gpu: bool


def place(job: Job, windows: int, chain_by_chain: bool = True) -> Placement:
    """Unless results are wanted `chain_by_chain`, a core may take several chains as one batch."""
    chosen, gpus = devices.chosen_device(), devices.gpus()
    if job.device == "gpu" and not gpus:
        raise InputError(
            "device='gpu' was asked for, but JAX finds no GPU here. Install JAX's CUDA build and "
            "check jax.devices(), or leave device out to use the CPU."
        )
    if job.device is not None:
        on_gpu = job.device == "gpu"
    elif chosen is not None:
        on_gpu = chosen in gpus
    else:
        on_gpu = bool(gpus) and _gains_from_gpu(job, windows)
    usable = gpus if on_gpu else devices.cpus()
    usable = [chosen] if chosen in usable else usable

    most = job.lanes or (_MOST_LANES if on_gpu else 1)
    workers = len(usable) if on_gpu else max(core_count(), len(usable))
    share = max(-(-windows // (job.cuts.chain_length * workers)), 1)
    if most == 1:
        batches = share if chain_by_chain else -(-share // _light_chains(job))
        return Placement(usable, Lanes(), -(-share // batches), on_gpu)
    memory = int(_SHARE * min(map(devices.memory_of, usable)))
    # A power of two, so that a longer sample seldom needs new programs.
    chains = min(1 << (share - 1).bit_length(), _MOST_CHAINS if on_gpu else _MOST_CHAINS_ON_A_CORE)
    while chains > 1 and chains * _chain_bytes(job) > memory:
        chains //= 2
    return Placement(usable, Lanes(int(most), memory), chains, on_gpu)


def _light_chains(job: Job) -> int:
    """How many chains to take in turn as one batch, as Python's part would rival that of one."""
    plan, cuts = job.plan, job.cuts
    work = cuts.chain_length * cuts.length * plan.dim * max(plan.layout.size, 1)
    chains = min(max(_LIGHT_WORK // work, 1), _MOST_CHAINS_ON_A_CORE)
    return chains if plan.solver is minimise else 1


def _chain_bytes(job: Job) -> int:
    """What a batch keeps for one chain: its transformed samples, local optima and forecasts."""
    plan, cuts = job.plan, job.cuts
    slots = (stage.slots(plan).shape for stage in plan.stages)
    peaks = max((4 * KEPT * parts * (size + 1) ** 2 for parts, size in slots), default=0)
    window = 8 * (2 * cuts.length * plan.dim + peaks) + 2 * cuts.forecast_bytes(
        plan.dim, job.holds_covariances
    )
    return cuts.chain_length * window


def _gains_from_gpu(job: Job, windows: int) -> bool:
    plan = job.plan
    if job.lanes is not None:
        return job.lanes > 1
    if windows * job.cuts.length * plan.dim < _LEAST_WORK:
        reason = "the run is too small to repay a GPU's launches"
    elif plan.solver is not minimise or not all(stage.in_lanes for stage in plan.stages):
        reason = "its estimator takes the windows one after another"
    elif loops_over_rows(plan.model, plan.dim, plan.regressors):
        reason = "its likelihood needs a loop over the observations"
    else:
        return True
    _say_once(f"{plan.model!r} runs on the CPU, since {reason}. device='gpu' overrides this.")
    return False


@lru_cache
def _say_once(message: str) -> None:
    warn(message, MGARCHWarning)


@lru_cache
def loops_over_rows(model: Model, dim: int, regressors: int) -> bool:
    # A prime, which no other loop has for its length.
    rows, layout = 1009, layout_of(model, dim, regressors)

    def criterion(vector: Vector, returns: Rows, exog: Rows) -> tuple[Scalar, Scalar]:
        theta, sample = layout.unflatten(vector), Sample.of(returns, exog, rows)
        return filtering.total_loglik(model, theta, sample), penalty_of(model, theta, sample)

    shapes = [(layout.size,), (rows, dim), (rows, regressors)]
    with enable_x64(True), batching():
        traced = jax.make_jaxpr(criterion)(*(jax.ShapeDtypeStruct(each, float) for each in shapes))
    return f"length={rows}" in str(traced)
