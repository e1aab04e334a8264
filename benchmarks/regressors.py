"""What a regressor in the variance costs, and what realised variance adds to GJR.

python -m benchmarks.regressors

It needs spx_realised.csv in MGARCHJAX_TEST_DATA.
"""

import os
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

import mgarchjax as mg
from benchmarks.daily import best_seconds
from benchmarks.data import real_panel
from benchmarks.harness import print_table

WINDOW = 1000


def cost_row(model: mg.Model, returns: pd.DataFrame, **regressors: object) -> list[str]:
    roll = partial(mg.rolling, model, returns, window=WINDOW, progress=False)
    plain, more = best_seconds(roll, partial(roll, **regressors), rounds=3)
    rates = (f"{(len(returns) - WINDOW) / each:,.0f}" for each in (plain, more))
    return [f"`{model!r}`, {', '.join(regressors)}", *rates, f"{more / plain:.2f}"]


def main() -> None:
    warnings.simplefilter("ignore", mg.MGARCHWarning)
    path = Path(os.environ["MGARCHJAX_TEST_DATA"]) / "spx_realised.csv"
    table = pd.read_csv(path, index_col=0, parse_dates=True)
    index, yesterday = table["SPX"][1:], table["realised_variance"].shift()[1:]

    roll = partial(mg.rolling, returns=index, window=WINDOW, progress=False)
    runs = {
        "GARCH": roll(mg.GARCH(dist="t")),
        "GJR": roll(mg.GARCH(o=1, dist="t")),
        "GARCH with realised variance": roll(mg.GARCH(dist="t"), variance_exog=yesterday),
        "GJR with realised variance": roll(mg.GARCH(o=1, dist="t"), variance_exog=yesterday),
    }
    ranking = mg.compare(runs, benchmark="GJR")[["QLIKE", "LogScore", "dm_pvalue"]]
    print_table(
        f"The S&P 500, with t shocks, over {len(index) - WINDOW:,} days.",
        ["model", "QLIKE", "log score", "p against GJR"],
        ([name, *(f"{value:.4f}" for value in row)] for name, row in ranking.iterrows()),
    )

    stocks = pd.DataFrame(real_panel(5, 2 * WINDOW))
    other = (stocks.pop(4) ** 2).rolling(5, 1).mean().shift().bfill().to_numpy()
    rows = (
        cost_row(mg.GARCH(), index, variance_exog=yesterday),
        cost_row(mg.DCC(), stocks, variance_exog=other),
        cost_row(mg.DCC(), stocks, correlation_exog=other),
    )
    print_table("Refits a second, warm.", ["model", "plain", "with one", "ratio of times"], rows)


if __name__ == "__main__":
    main()
