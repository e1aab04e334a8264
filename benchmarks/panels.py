"""Backtests of hundreds of stocks: time, memory, portfolios, and the bias from missing returns.

python -m benchmarks.panels [--only speed memory command portfolios holes] [--commit 4a99cab]

The real panels are us460_prices.csv.gz and sp500_members_prices.csv.gz in MGARCHJAX_TEST_DATA.
"""

import argparse
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.data import simulated
from benchmarks.harness import checkout, duration, measure, package, print_table

STEP = 21
WINDOWS = {"us460_prices.csv.gz": 1250, "sp500_members_prices.csv.gz": 500}
COMPLETE, MEMBERS = WINDOWS


def path_of(name: str) -> Path:
    return Path(os.environ["MGARCHJAX_TEST_DATA"]) / name


def returns_of(name: str) -> pd.DataFrame:
    prices = pd.read_csv(path_of(name), index_col=0, parse_dates=True)
    return 100 * np.log(prices).diff().iloc[1:]


def composite_run(columns: int, folder: str = ""):
    """With its losses, and by the copy of the package in `folder`, if there is one."""
    if folder:
        sys.path.insert(0, folder)
    mg = package()
    assert mg.__file__.startswith(folder)
    returns = returns_of(COMPLETE) if columns == 460 else simulated(1250 + 120 * STEP, columns)

    def run():
        roll = mg.rolling(mg.DCC(), returns, window=1250, step=STEP, method="composite")
        return len(roll.converged), roll.losses()["QLIKE"]

    return run


def run_row(name: str, *arguments: object) -> list[object]:
    timing = measure(composite_run, *arguments, warm=False)
    refits, qlike = timing.result
    return [name, refits, duration(timing.first), f"{timing.megabytes:,.0f}", f"{qlike:.4f}"]


def command(folder: str):
    from mgarchjax.cli.entry import run

    os.environ["MGARCHJAX_CACHE_DIR"] = folder
    flags = ["--universe", "listed", "--window", "500", "--step", str(STEP), "--out", folder]
    return lambda: run(["backtest", str(path_of(MEMBERS)), *flags])


def portfolio_rows(name: str) -> list[list[str]]:
    mg, returns = package(), returns_of(name)
    options = {"window": WINDOWS[name], "step": STEP}
    options |= {"missing": "skip", "universe": "listed"} if name == MEMBERS else {}
    runs = [
        mg.rolling(mg.DCC(shrinkage="nonlinear"), returns, method="composite", **options),
        *(mg.baseline("sample", returns, shrinkage=s, **options) for s in ("nonlinear", "linear")),
        mg.baseline("equal", returns, **options),
    ]
    summaries = [run.portfolio(rebalance=STEP).summary() for run in runs]
    return [
        [name, run.name, f"{each['volatility'] * 252**0.5:.2f}%", f"{each['turnover'] * STEP:.2f}"]
        for run, each in zip(runs, summaries, strict=True)
    ]


def hole_rows(samples: int = 200, rows: int = 2000) -> list[list[str]]:
    """The same samples with and without holes, so that only the holes' effect is left."""
    mg = package()
    whole = simulated(samples * rows, 4).reshape(samples, rows, 4)
    holed = np.where(np.random.default_rng(1).random(whole.shape) < 0.05, np.nan, whole)

    def figures(returns: np.ndarray, **keywords: str) -> pd.DataFrame:
        fits = mg.fit_many(mg.DCC(mean="zero"), returns, **keywords)
        table = fits.params.T.groupby(lambda label: label.partition("[")[0], sort=False).mean().T
        pairs = np.triu_indices(4, 1)
        return table.assign(correlation=[fit.correlation[:, *pairs].mean() for fit in fits])

    tables = [figures(whole), figures(holed, missing="skip"), figures(np.nan_to_num(holed))]
    return [
        [
            f"`{name}`",
            f"{tables[0][name].mean():.4f}",
            *(f"{gap.mean():+.4f} ± {gap.sem():.4f}" for gap in gaps),
        ]
        for name in tables[0]
        for gaps in [[table[name] - tables[0][name] for table in tables[1:]]]
    ]


def main() -> None:
    parts = ["speed", "memory", "command", "portfolios", "holes"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="4a99cab")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    heading = ["run", "refits", "time", "peak MB", "QLIKE"]
    if "speed" in options.only:
        with checkout(options.commit) as folder:
            rows = (run_row(*each) for each in (("now", 460), (options.commit, 460, folder)))
            print_table("Composite DCC of 460 stocks and its losses, compiling too.", heading, rows)
    if "memory" in options.only:
        print_table("The same for 1,000 simulated stocks.", heading, [run_row("now", 1000)])
    if "command" in options.only:
        with tempfile.TemporaryDirectory() as folder:
            timing = measure(command, folder, warm=False)
        row = [timing.result, duration(timing.first), f"{timing.megabytes:,.0f}"]
        print_table("From 640 stocks' prices to a report.", ["status", "time", "peak MB"], [row])
    if "portfolios" in options.only:
        heading = ["file", "covariance", "volatility a year", "turnover a trade"]
        rows = (row for name in WINDOWS for row in portfolio_rows(name))
        print_table(f"Minimum variance, traded every {STEP} days.", heading, rows)
    if "holes" in options.only:
        heading = ["figure", "complete", "5% skipped", "5% filled with zeros"]
        print_table("Mean estimates, and their change with its error.", heading, hole_rows())


if __name__ == "__main__":
    main()
