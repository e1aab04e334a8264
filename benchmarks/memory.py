"""Peak memory of rolling DCC refits, each number of windows in a fresh process.

python -m benchmarks.memory [--columns 30] [--refits 250 1000 4000]
"""

import argparse
import tracemalloc

from benchmarks.data import panel
from benchmarks.harness import measure, package, print_table
from benchmarks.jobs import WINDOW

MEGABYTE = 1e6


def traced_rolling(refits: int, columns: int):
    mg, returns = package(), panel(columns, WINDOW + refits)
    # Compiling sets the process's peak, which could hide a slow growth. So the arrays and objects
    # of the run itself are also counted, once everything is compiled.
    mg.rolling(mg.DCC(), returns[: WINDOW + 1], window=WINDOW)

    def run():
        tracemalloc.start()
        roll = mg.rolling(mg.DCC(), returns, window=WINDOW)
        allocated = tracemalloc.get_traced_memory()[1] / MEGABYTE
        results = sum(values.nbytes for values in roll._arrays.values()) / MEGABYTE
        return int(roll.converged.sum()), results, allocated

    return run


def row(refits: int, columns: int) -> list[str]:
    timing = measure(traced_rolling, refits, columns, warm=False)
    (converged, results, allocated), peak = timing.result, timing.megabytes
    sizes = [f"{peak:.0f}", f"{results:.1f}", f"{peak - results:.0f}", f"{allocated - results:.1f}"]
    return [f"{refits:,}", f"{converged:,}", *sizes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=30)
    parser.add_argument("--refits", type=int, nargs="+", default=[250, 1000, 4000])
    options = parser.parse_args()
    print_table(
        f"Rolling DCC on {options.columns} columns, window {WINDOW}. Memory is in MB.",
        [
            "refits",
            "converged",
            "process peak",
            "results",
            "peak less results",
            "Python and NumPy peak less results",
        ],
        (row(refits, options.columns) for refits in options.refits),
    )


if __name__ == "__main__":
    main()
