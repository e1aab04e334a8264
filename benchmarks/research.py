"""Time `mg.estimate` and its gradient in every return, beside `mg.fit` and finite differences.

python -m benchmarks.research [--quick]
"""

import sys
import time

import jax
import numpy as np

import mgarchjax as mg
from benchmarks.daily import best_seconds
from benchmarks.data import panel
from benchmarks.harness import duration, print_table

ROWS = 1000
CASES = [(mg.GARCH(), 1), (mg.DCC(dist="t"), 2), (mg.BEKK(kind="diagonal"), 2)]


def row(model: mg.Model, columns: int) -> list[str]:
    x = panel(columns, ROWS)

    def variance(x: jax.Array) -> jax.Array:
        return mg.forecast(model, mg.estimate(model, x).theta, x).covariance.mean()

    def by_a_fit(x: np.ndarray) -> float:
        return mg.fit(model, x).forecast().covariance.mean()

    value, gradient = jax.jit(variance), jax.jit(jax.grad(variance))
    started = time.perf_counter()
    slopes = gradient(x).block_until_ready()
    first = time.perf_counter() - started
    fit, pure, both = best_seconds(
        lambda: by_a_fit(x),
        lambda: value(x).block_until_ready(),
        lambda: gradient(x).block_until_ready(),
    )
    move = 1e-3 * np.random.default_rng(0).standard_normal(x.shape)
    error = 2 * np.vdot(slopes, move) / (by_a_fit(x + move) - by_a_fit(x - move)) - 1
    times = map(duration, (fit, pure, both, first, fit * x.size))
    return [f"`{model!r}`, d = {columns}", *times, f"{abs(error):.0e}"]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_table(
        f"Tomorrow's variance from {ROWS} rows, warm but for the first call. The time of a refit "
        "for each return is that of one fit, multiplied.",
        ["model", "`fit`", "`estimate`", "gradient", "first gradient", "a refit a return", "error"],
        (row(*case) for case in (CASES[:1] if "--quick" in sys.argv else CASES)),
    )


if __name__ == "__main__":
    main()
