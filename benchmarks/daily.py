"""Time one more row of a rolling run beside the whole run, and `fit_many` beside a loop of fits.

python -m benchmarks.daily
"""

import time
import warnings
from collections.abc import Callable

import numpy as np

import mgarchjax as mg
from benchmarks.data import real_panel, simulated
from benchmarks.harness import duration, print_table

WINDOW, REFITS, SAMPLES = 1000, 2000, 1000


def best_seconds(*jobs: Callable[[], object], rounds: int = 5) -> np.ndarray:
    """The jobs take turns, and the first round compiles."""

    def seconds(job: Callable[[], object]) -> float:
        start = time.perf_counter()
        job()
        return time.perf_counter() - start

    return np.min([list(map(seconds, jobs)) for _ in range(rounds)], 0)


def update_row(model: mg.Model, columns: int) -> list[str]:
    returns = real_panel(columns, WINDOW + REFITS + 1)
    roll = mg.rolling(model, returns[:-1], window=WINDOW, progress=False)
    whole, one = best_seconds(
        lambda: mg.rolling(model, returns[:-1], window=WINDOW, progress=False),
        lambda: roll.update(returns[-1:], progress=False),
    )
    return [f"`{model!r}`, d = {columns}", duration(whole), duration(one), f"{whole / one:.0f}"]


def many_row() -> list[str]:
    model, samples = mg.DCC(), simulated(SAMPLES * WINDOW, 2).reshape(SAMPLES, WINDOW, 2)
    logliks = {}
    loop, many = best_seconds(
        lambda: logliks.update(loop=[mg.fit(model, each).loglik for each in samples]),
        lambda: logliks.update(many=mg.fit_many(model, samples, progress=False).loglik),
        rounds=3,
    )
    close = (abs(logliks["many"] - logliks["loop"]) < 0.01).mean()
    return [
        f"{SAMPLES:,} pairs",
        duration(loop),
        duration(many),
        f"{loop / many:.1f}",
        f"{close:.1%}",
    ]


def main() -> None:
    warnings.simplefilter("ignore", mg.MGARCHWarning)
    cases = [(mg.GARCH(), 1), (mg.DCC(), 4), (mg.DCC(dist="t"), 10)]
    heading = ["model", f"{REFITS:,} refits", "one more row", "ratio"]
    print_table("Warm.", heading, (update_row(*case) for case in cases))
    print_table(
        "DCC, warm.", ["samples", "loop", "`fit_many`", "ratio", "within 0.01"], [many_row()]
    )


if __name__ == "__main__":
    main()
