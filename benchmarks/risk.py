"""Risk over ten days beside an earlier commit's, and the memory of a large simulation.

python -m benchmarks.risk [--commit 4a99cab] [--columns 20 30] [--dates 16] [--only speed|memory]
"""

import argparse
import sys
import time

import numpy as np

from benchmarks.data import panel
from benchmarks.harness import checkout, duration, measure, package, peak_megabytes, print_table
from benchmarks.jobs import WINDOW

HORIZON = 10


def ten_day_risk(columns: int, dates: int, folder: str = ""):
    """By the copy of the package in `folder`, if there is one."""
    if folder:
        sys.path.insert(0, folder)
    mg, returns = package(), panel(columns, WINDOW + dates + HORIZON - 1)
    assert mg.__file__.startswith(folder)
    roll = mg.rolling(mg.DCC(dist="t"), returns, window=WINDOW)
    # Weights on two dates alone compile everything, and leave the timed call nothing to reuse.
    few = roll.minimum_variance_weights()
    few.iloc[2:] = np.nan
    roll.risk(few, horizon=HORIZON)

    def run():
        began = time.process_time()
        table = roll.risk(horizon=HORIZON)
        return time.process_time() - began, table.iloc[:, 1:3].to_numpy().tolist()

    return run


def speed_row(folder: str, columns: int, dates: int) -> list[str]:
    now, then = (measure(ten_day_risk, columns, dates, where, warm=False) for where in ("", folder))
    gaps = np.array(now.result[1]) / np.array(then.result[1]) - 1
    return [
        str(columns),
        *(duration(each.first / dates) for each in (now, then)),
        f"{then.first / now.first:.0f}",
        f"{then.result[0] / now.result[0]:.0f}",
        f"{now.megabytes:.0f}",
        *(f"{gap.mean():+.1%} ± {gap.std():.1%}" for gap in gaps.T),
    ]


def large_simulation(columns: int, paths: int):
    mg = package()
    fit = mg.fit(mg.DCC(dist="t"), panel(columns, WINDOW), method="composite")
    before = peak_megabytes()
    return lambda: (before, fit.simulate(HORIZON, paths=paths, seed=0).nbytes / 1e6)


def memory_row(columns: int, paths: int) -> list[str]:
    timing = measure(large_simulation, columns, paths, warm=False)
    sizes = (f"{each:,.0f}" for each in (*timing.result, timing.megabytes))
    return [str(columns), f"{paths:,}", *sizes, duration(timing.first)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="4a99cab")
    parser.add_argument("--columns", type=int, nargs="+", default=[20, 30])
    parser.add_argument("--dates", type=int, default=16)
    parser.add_argument("--only", choices=["speed", "memory"])
    options = parser.parse_args()
    if options.only != "memory":
        with checkout(options.commit) as folder:
            heading = ["columns", "now", f"at {options.commit}", "ratio", "ratio of CPU", "peak MB"]
            print_table(
                "Ten-day risk of DCC-t, 10,000 draws: time a date, and the figures' gaps.",
                [*heading, "value at risk", "shortfall"],
                (speed_row(folder, columns, options.dates) for columns in options.columns),
            )
    if options.only != "speed":
        print_table(
            "Ten steps of DCC-t. Memory is in MB.",
            ["columns", "paths", "peak after the fit", "result", "peak", "time"],
            [memory_row(100, 100_000)],
        )


if __name__ == "__main__":
    main()
