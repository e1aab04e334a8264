"""Peak memory of rolling DCC refits, each number of windows in a fresh process.

python -m benchmarks.memory [--quick]

The data is dow30.csv in the folder that MGARCHJAX_TEST_DATA names, or else simulated.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
import tracemalloc
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import mgarchjax as mg

WINDOW = 1000
MEGABYTE = 1e6


def simulated(rows: int, columns: int) -> np.ndarray:
    """DCC(1, 1) with GARCH(1, 1) margins of unit variance."""
    target = 0.6 * np.eye(columns) + 0.4
    q, variances, returns = target, np.ones(columns), np.empty((rows, columns))
    for row, noise in enumerate(np.random.default_rng(0).normal(size=(rows, columns))):
        z = np.linalg.cholesky(q) @ noise / np.sqrt(q.diagonal())
        returns[row] = np.sqrt(variances) * z
        variances = 0.02 + 0.08 * returns[row] ** 2 + 0.9 * variances
        q = 0.02 * target + 0.01 * np.outer(z, z) + 0.97 * q
    return returns


def returns_for(rows: int, columns: int) -> np.ndarray:
    folder = os.environ.get("MGARCHJAX_TEST_DATA")
    if not folder:
        return simulated(rows, columns)
    dow = pd.read_csv(Path(folder) / "dow30.csv", index_col="Date").to_numpy()[:, :columns]
    # A run that is longer than the data goes through it again.
    return np.resize(dow, (rows, columns))


def measure(refits: int, columns: int) -> str:
    returns = returns_for(WINDOW + refits, columns)
    # Compiling sets the process's peak, which could hide a slow growth. So the arrays and objects
    # of the run itself are also counted, once everything is compiled.
    mg.rolling(mg.DCC(), returns[: WINDOW + 1], window=WINDOW)
    tracemalloc.start()
    start = time.perf_counter()
    roll = mg.rolling(mg.DCC(), returns, window=WINDOW)
    seconds = time.perf_counter() - start
    allocated = tracemalloc.get_traced_memory()[1] / MEGABYTE
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / MEGABYTE
    results = sum(values.nbytes for values in roll._arrays.values()) / MEGABYTE
    return (
        f"| {refits:,} | {roll.converged.sum():,} | {peak:.0f} | {results:.1f} "
        f"| {peak - results:.0f} | {allocated - results:.1f} | {seconds:.1f} |"
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two columns and few windows")
    parser.add_argument("--refits", type=int, nargs="+", help="the numbers of windows to run")
    options = parser.parse_args(arguments)
    columns, counts = (2, [250, 1000]) if options.quick else (30, [250, 1000, 4000])
    source = "Dow stocks" if os.environ.get("MGARCHJAX_TEST_DATA") else "simulated columns"
    print(f"Rolling DCC on {columns} {source}, window {WINDOW}. Memory is in MB.\n")
    print(
        "| refits | converged | process peak | results | peak less results "
        "| Python and NumPy peak less results | seconds |"
    )
    print("|---:" * 7 + "|")
    for refits in options.refits or counts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            print(fresh.submit(measure, refits, columns).result(), flush=True)


if __name__ == "__main__":
    main()
