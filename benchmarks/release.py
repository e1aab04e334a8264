"""Time rolling refits beside those of an earlier commit, and the batched path beside both.

python -m benchmarks.release [--commit 4a99cab]
"""

import argparse
import sys

import numpy as np

from benchmarks import jobs
from benchmarks.data import real_panel
from benchmarks.harness import best_warm, checkout, duration, measure, package, print_table

REFITS, WINDOWS_IN_LANES = 859, 4000
CASES = [("GARCH()", 1), ("DCC()", 4)]


def row(folder: str, model: str, columns: int) -> list[str]:
    case = (model, columns, REFITS)
    now, then = best_warm(
        [(jobs.our_rolling, *case), (jobs.from_folder, folder, "our_rolling", *case)], 3
    )
    rates = [f"{REFITS / each.warm:,.0f}" for each in (now, then)]
    return [f"`{model}`, d = {columns}", *rates, f"{then.warm / now.warm:.2f}"]


def batched_run(model: str, columns: int, lanes: int | None, folder: str = ""):
    if folder:
        sys.path.insert(0, folder)
    mg, returns = package(), real_panel(columns, jobs.WINDOW + WINDOWS_IN_LANES)
    assert mg.__file__.startswith(folder)
    built = getattr(mg, model)()
    return lambda: mg.rolling(built, returns, window=jobs.WINDOW, lanes=lanes).loglik.tolist()


def batched_row(folder: str, model: str, columns: int) -> list[str]:
    cases = [(256,), (None,), (None, folder)]
    lanes, chains, then = (measure(batched_run, model, columns, *case) for case in cases)
    close = np.mean(np.array(lanes.result) > np.array(chains.result) - 0.01)
    times = (duration(each.warm) for each in (lanes, chains, then))
    return [f"`{model}()`, d = {columns}", *times, f"{lanes.warm / then.warm:.1f}", f"{close:.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="4a99cab")
    commit = parser.parse_args().commit
    with checkout(commit) as folder:
        heading = ["job", "now", f"at {commit}", "ratio"]
        print_table("Refits a second, warm.", heading, (row(folder, *case) for case in CASES))
        print_table(
            f"{WINDOWS_IN_LANES:,} windows, warm.",
            ["job", "`lanes=256`", "default", f"at {commit}", "first over last", "within 0.01"],
            (batched_row(folder, *case) for case in (("GARCH", 1), ("DCC", 4))),
        )


if __name__ == "__main__":
    main()
