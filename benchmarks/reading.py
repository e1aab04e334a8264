"""Time read_returns beside pandas.read_csv and an earlier commit, on clean files of growing size.

python -m benchmarks.reading [--megabytes 100] [--repeats 3] [--commit 4a99cab] [--cpu]
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness import checkout

# Assets, and the step between rows.
SHAPES = {"tall": (10, "min"), "wide": (2000, "D"), "long": (500, "D")}
SHARES = (0.25, 0.5, 1.0)
BYTES_PER_PRICE, BYTES_PER_LONG_ROW = 9, 40
# Run in the folder that holds the package, so that each commit reads with its own code.
TIMER = """
import sys, time, timeit
from {module} import {function} as read
print(min(timeit.repeat(lambda: read(sys.argv[1]), timer=time.{clock}, repeat={repeats}, number=1)))
"""


def write_prices(path: Path, megabytes: float, shape: str) -> None:
    assets, step = SHAPES[shape]
    size = BYTES_PER_LONG_ROW * assets if shape == "long" else BYTES_PER_PRICE * assets + 19
    rows = max(int(megabytes * 1e6 / size), 50)
    rng = np.random.default_rng(0)
    steps = rng.normal(scale=0.3 / np.sqrt(rows), size=(assets, rows))
    prices = np.round(300 * np.exp(steps.cumsum(axis=1)), 4)
    dates = pd.date_range("2000-01-01", periods=rows, freq=step).astype(str)
    names = [f"A{number}" for number in range(assets)]
    columns = {"Date": dates, **dict(zip(names, prices, strict=True))}
    if shape == "long":
        columns = {
            "permno": np.repeat(10_000 + np.arange(assets), rows),
            "Date": np.tile(dates, assets),
            "ticker": np.repeat(names, rows),
            "close": prices.ravel(),
            "volume": rng.integers(10**6, size=prices.size),
        }
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def best_seconds(reader: str, folder: str, path: Path, options: argparse.Namespace) -> float:
    module, function = reader.split(".")
    clock = "process_time" if options.cpu else "perf_counter"
    timer = TIMER.format(module=module, function=function, clock=clock, repeats=options.repeats)
    command = [sys.executable, "-c", timer, path]
    return float(subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=100, help="size of the largest file")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the best of")
    parser.add_argument("--commit", default="4a99cab")
    parser.add_argument("--cpu", action="store_true", help="count the time of all cores")
    options = parser.parse_args(arguments)
    here = str(Path(__file__).parent.parent)
    print(f"shape     MB  read_returns  at {options.commit}  read_csv  ms per MB")
    with tempfile.TemporaryDirectory() as folder, checkout(options.commit) as earlier:
        path = Path(folder) / "prices.csv"
        for shape in SHAPES:
            for share in SHARES:
                write_prices(path, share * options.megabytes, shape)
                size = path.stat().st_size / 1e6
                now, then = (
                    best_seconds("mgarchjax.read_returns", each, path, options)
                    for each in (here, earlier)
                )
                theirs = best_seconds("pandas.read_csv", here, path, options)
                print(
                    f"{shape:5} {size:6.1f} {now:11.2f} s {then:9.2f} s {theirs:7.2f} s "
                    f"{1000 * now / size:10.1f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
