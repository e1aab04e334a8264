"""Time read_returns beside pandas.read_csv on clean files of growing size.

python -m benchmarks.reading [--megabytes 100] [--repeats 3]
"""

import argparse
import contextlib
import io
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from mgarchjax.data.reading import read_returns

SHAPES = {"tall": (10, "min"), "wide": (2000, "D")}  # Assets, and the step between rows.
SHARES = (0.25, 0.5, 1.0)
BYTES_PER_PRICE = 9


def write_prices(path: Path, megabytes: float, assets: int, step: str) -> None:
    rows = max(int(megabytes * 1e6 / (BYTES_PER_PRICE * assets + 19)), 50)
    steps = np.random.default_rng(0).normal(scale=0.3 / np.sqrt(rows), size=(assets, rows))
    prices = np.round(300 * np.exp(steps.cumsum(axis=1)), 4)
    dates = pd.date_range("2000-01-01", periods=rows, freq=step).astype(str)
    table = pa.table({"Date": dates, **{f"A{n}": series for n, series in enumerate(prices)}})
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))


def best_seconds(read: Callable[[Path], object], path: Path, repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        with contextlib.redirect_stderr(io.StringIO()):
            read(path)
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=100, help="size of the largest file")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the best of")
    options = parser.parse_args(arguments)
    print("shape  assets     MB  read_returns  read_csv  ratio  ms per MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "prices.csv"
        for shape, (assets, step) in SHAPES.items():
            for share in SHARES:
                write_prices(path, share * options.megabytes, assets, step)
                size = path.stat().st_size / 1e6
                ours = best_seconds(read_returns, path, options.repeats)
                theirs = best_seconds(pd.read_csv, path, options.repeats)
                print(
                    f"{shape:5} {assets:7} {size:6.1f} {ours:11.2f} s {theirs:7.2f} s "
                    f"{ours / theirs:6.2f} {1000 * ours / size:10.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
