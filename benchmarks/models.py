"""Every model: one fit, rolling refits a second, compilation and peak memory.

python -m benchmarks.models [TEXT]   # only the rows whose model contains TEXT

A fit has 1000 rows, as each of the 128 rolling windows does.
"""

import argparse
import time

from benchmarks import jobs
from benchmarks.harness import duration, measure, print_table

REFITS = 128
CASES = [
    ("GARCH()", 1, None),
    ("GARCH(o=1, dist='t')", 1, None),
    ("GARCH(o=1, dist='skew-t')", 1, None),
    ("GARCH(dist='ged')", 1, None),
    ("EGARCH()", 1, None),
    ("APARCH()", 1, None),
    ("GARCH(dist='politis')", 1, None),
    ("GARCH()", 1, "pearson"),
    ("CCC()", 4, None),
    ("CCC()", 4, "joint"),
    ("CCC(dist='politis')", 2, None),
    ("CCC(dist='politis')", 2, "dc-profile"),
    ("DCC()", 4, None),
    ("DCC(dist='t')", 4, None),
    ("DCC(asymmetric=True)", 4, None),
    ("DCC(corrected=True)", 4, None),
    ("DCC(mean=VAR(1))", 4, None),
    ("DCC()", 4, "joint"),
    ("DCC()", 30, "composite"),
    ("DECO()", 4, None),
    ("DECO()", 30, None),
    ("GOGARCH()", 4, None),
    ("BEKK(kind='scalar')", 4, None),
    ("BEKK(kind='diagonal')", 4, None),
    ("BEKK()", 2, None),
    ("BEKK(asymmetric=True)", 2, None),
    ("BEKK()", 4, None),
    ("DVEC()", 4, None),
    ("VEC()", 2, None),
    ("MElAR()", 4, None),
    ("MElAR()", 30, None),
    ("MElAR()", 30, "two-step"),
    ("CopulaGARCH()", 4, None),
    ("CopulaGARCH(dist='skew-t')", 4, None),
    ("CopulaGARCH(dynamic=True)", 4, None),
    ("CopulaGARCH(copula='clayton')", 4, None),
]


def fit_and_roll(model: str, columns: int, method: str | None):
    """The first call compiles the fit; the warm ones give its time, and then that of a run."""
    fit = jobs.our_fit(model, columns, jobs.WINDOW, method)
    roll = jobs.our_rolling(model, columns, REFITS, method)

    def timed(run):
        start = time.perf_counter()
        result = run()
        return time.perf_counter() - start, result

    def run():
        first, warm = timed(fit)[0], min(timed(fit)[0] for _ in range(3))
        roll()
        seconds, result = timed(roll)
        return first - warm, warm, REFITS / seconds, result["converged"]

    return run


def row(model: str, columns: int, method: str | None) -> list[str]:
    timing = measure(fit_and_roll, model, columns, method, warm=False)
    compiling, fit, rate, converged = timing.result
    name = f"`{model}`" + (f", {method}" if method else "")
    return [
        name,
        columns,
        duration(fit),
        f"{rate:,.0f}",
        f"{converged:.0%}",
        f"{compiling:.1f} s",
        f"{timing.megabytes:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", nargs="?", default="")
    text = parser.parse_args().text
    heading = ["model", "d", "one fit", "refits a second", "converged", "compiling", "peak MB"]
    print_table("Every model.", heading, (row(*case) for case in CASES if text in case[0]))


if __name__ == "__main__":
    main()
