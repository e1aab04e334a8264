"""How far a rolling refit on one core is from the cost of its bare gradient passes.

python -m benchmarks.passes
"""

import os
import time
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

import mgarchjax as mg
from benchmarks.data import panel
from benchmarks.harness import print_table
from benchmarks.jobs import WINDOW
from mgarchjax.core.layouts import layout_of, scales_of, starting_vectors
from mgarchjax.estimation.filter_outputs import padded_sample
from mgarchjax.estimation.objective import constant_moments, problem_of
from mgarchjax.runtime.fusion import one_kernel
from mgarchjax.runtime.programs import Program

GARCH, DCC = mg.GARCH(mean="zero"), mg.DCC(mean="zero")
CASES = {
    "GARCH(1,1)": (GARCH, 1, 859),
    "DCC, d = 4": (DCC, 4, 859),
    "DCC, d = 10": (DCC, 10, 500),
    "DCC, d = 30": (DCC, 30, 128),
    "scalar BEKK, d = 4": (mg.BEKK(mean="zero", kind="scalar"), 4, 859),
    "full BEKK, d = 4": (mg.BEKK(mean="zero"), 4, 256),
}


@Program
def gradient_passes(model, sample, count):
    def in_a_row():
        units = layout_of(model, sample.returns.shape[1]).units(scales_of(sample))
        start = starting_vectors(model, sample, units)[0] / units
        free, moments = jnp.ones(len(start), bool), constant_moments(model, sample)
        evaluate = problem_of(model, sample, units, free, moments).evaluate
        # Each point depends on the last gradient, so that no pass can be left out.
        return lax.fori_loop(0, count, lambda _, at: at + 1e-30 * evaluate(at, count < 0)[1], start)

    return one_kernel(in_a_row)


def row(name: str, model: mg.Model, columns: int, refits: int) -> list[str]:
    returns = panel(columns, WINDOW + refits)
    roll = partial(mg.rolling, window=WINDOW)

    def evaluations(model: mg.Model, returns: np.ndarray) -> int:
        return int(roll(model, returns)._estimates.evaluations.sum())

    total = evaluations(model, returns)
    stages = [(model, returns, total)]
    if model == DCC:
        margins = sum(evaluations(GARCH, column) for column in returns.T)
        standardised = returns / returns.std(0)
        stages = [(GARCH, returns[:, :1], margins), (DCC.dependence, standardised, total - margins)]

    def bare() -> None:
        for part, data, count in stages:
            sample = padded_sample(data[:WINDOW], data[:WINDOW, :0], WINDOW)
            gradient_passes(part, sample, np.array(count))

    def microseconds(job) -> float:
        start = time.perf_counter()
        job()
        return (time.perf_counter() - start) * 1e6 / refits

    jobs = partial(roll, model, returns), bare
    whole, passes = np.min([list(map(microseconds, jobs)) for _ in range(6)], 0)
    counts = " + ".join(f"{count / refits:.1f}" for *_, count in stages)
    return [name, counts, f"{passes:,.0f}", f"{whole:,.0f}", f"{whole / passes:.1f}"]


if __name__ == "__main__":
    os.environ["MGARCHJAX_THREADS"] = "1"
    heading = ["job", "passes", "their µs", "a refit's µs", "ratio"]
    print_table("For each refit.", heading, (row(name, *case) for name, case in CASES.items()))
