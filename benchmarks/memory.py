"""Peak memory of rolling DCC refits, each number of windows in a fresh process, or the memory of
a loop of fits that each make a new Optax optimiser.

python -m benchmarks.memory [--columns 30] [--refits 250 1000 4000]
python -m benchmarks.memory --fits 500 [--distinct]
"""

import argparse
import tracemalloc
from pathlib import Path

from benchmarks.data import panel
from benchmarks.harness import measure, package, peak_megabytes, print_table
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


def optax_loop(fits: int, distinct: bool):
    import optax

    mg, returns = package(), panel(1, WINDOW)
    maps = Path("/proc/self/maps")
    converged = 0
    for done in range(1, fits + 1):
        # Another rate is another program, which must be compiled and in time let go.
        optimizer = optax.lbfgs(1 + done * 1e-6) if distinct else optax.lbfgs()
        converged += mg.fit(mg.GARCH(), returns, optimizer=optimizer).converged
        if done == 1 or done % max(fits // 10, 1) == 0:
            count = len(maps.read_text().splitlines()) if maps.exists() else ""
            yield [done, converged, f"{peak_megabytes():.0f}", count]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=30)
    parser.add_argument("--refits", type=int, nargs="+", default=[250, 1000, 4000])
    parser.add_argument("--fits", type=int, help="run this many fits with optax.lbfgs() instead")
    parser.add_argument("--distinct", action="store_true", help="give each fit its own rate")
    options = parser.parse_args()
    if options.fits:
        heading = ["fits", "converged", "process peak, MB", "memory maps"]
        print_table("GARCH by optax.lbfgs.", heading, optax_loop(options.fits, options.distinct))
        return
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
