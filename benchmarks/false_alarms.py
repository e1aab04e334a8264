"""How many 1,000-day windows of ordinary stocks get a warning that their returns spoil the fit.

python -m benchmarks.false_alarms

The warning depends on the returns alone, so nothing is fitted. Gaussian margins get it most often.
"""

import time

import numpy as np

from benchmarks.data import real_panel
from benchmarks.harness import duration, print_table
from mgarchjax.data.degeneracies import Spans, degeneracies

WINDOW = 1000


def row(returns: np.ndarray, columns: int) -> list[str]:
    ends = np.arange(WINDOW, len(returns) + 1)
    firsts = range(0, returns.shape[1] - columns + 1, columns)
    warned, begun = np.zeros((len(firsts), len(ends)), bool), time.process_time()
    for group, first in zip(warned, firsts, strict=True):
        values, spans = returns[:, first : first + columns], Spans(ends - WINDOW, ends, ends)
        for each in degeneracies(values, spans, np.ones(columns, bool)):
            group[each.windows] = True
    seconds = (time.process_time() - begun) / len(firsts)
    return [str(columns), f"{warned.size:,}", f"{warned.mean():.2%}", duration(seconds)]


def main() -> None:
    returns = real_panel(30, 0)
    print_table(
        "Every window of each group of neighbouring columns.",
        ["columns", "windows", "warned of", "time for a run"],
        (row(returns, columns) for columns in (1, 2, 10, returns.shape[1])),
    )


if __name__ == "__main__":
    main()
