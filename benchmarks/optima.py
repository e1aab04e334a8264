"""How often a rolling window, which starts from the one before, does as well as a fit of its own.

python -m benchmarks.optima [--every 1]
"""

import argparse
import warnings

import numpy as np

import mgarchjax as mg
from benchmarks.data import panel
from benchmarks.harness import print_table

WINDOW = 1000


def row(
    name: str, model: mg.Model, samples: list[np.ndarray], tolerance: float, every: int
) -> list[str]:
    gaps = []
    for returns in samples:
        rolled = mg.rolling(model, returns, window=WINDOW).loglik.to_numpy()
        windows = [returns[first : first + WINDOW] for first in range(0, len(rolled), every)]
        gaps.extend(rolled[::every] - mg.fit_many(model, windows).loglik)
    ahead, behind = (np.mean(sign * np.array(gaps) > tolerance) for sign in (1, -1))
    return [name, len(gaps), tolerance, f"{1 - behind:.1%}", f"{ahead:.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="compare every so many windows")
    every = parser.parse_args().every
    warnings.simplefilter("ignore", mg.MGARCHWarning)
    indices, stocks = panel(4), panel(10, WINDOW + 500)
    cases = [
        ("GARCH, each of eustocks", mg.GARCH(), list(indices.T), 0.01, every),
        ("GARCH, each of 10 stocks", mg.GARCH(), list(stocks.T), 0.01, every),
        ("DCC, eustocks", mg.DCC(), [indices], 0.01, every),
        ("DCC, 10 stocks", mg.DCC(), [stocks], 0.01, every),
        ("full BEKK, DAX and FTSE", mg.BEKK(), [indices[:, [0, 3]]], 0.1, 3 * every),
        ("full BEKK, eustocks", mg.BEKK(), [indices], 0.1, 20 * every),
    ]
    heading = ["job", "windows", "tolerance", "within it or above", "above by more"]
    print_table(
        "Rolling against standalone log-likelihoods.", heading, (row(*case) for case in cases)
    )


if __name__ == "__main__":
    main()
