"""The wait for a first result, with nothing cached, beside that of an earlier commit.

python -m benchmarks.waiting [--commit 4a99cab]
"""

import argparse
import tempfile

import numpy as np

from benchmarks import jobs
from benchmarks.harness import checkout, command_seconds, duration, measure, print_table

ROUNDS = 3
FITS = {
    "DCC-t and its summary, 4 assets, 1,859 observations": (4, 1859),
    "then on 700 observations": (4, 700),
    "then on 3 assets": (3, 700),
}


def seconds(folder: str | None) -> list[float]:
    job = (jobs.from_folder, folder, "first_fits") if folder else (jobs.first_fits,)
    fits = measure(*job, *FITS.values(), warm=False).result
    with tempfile.TemporaryDirectory() as cache:
        return [*fits, command_seconds(["backtest"], cache, folder)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="4a99cab")
    commit = parser.parse_args().commit
    with checkout(commit) as folder:
        best = np.min([[seconds(None), seconds(folder)] for _ in range(ROUNDS)], 0)
    rows = (
        [name, duration(now), duration(then), f"{now / then:.2f}"]
        for name, now, then in zip([*FITS, "`mgarchjax backtest`"], *best, strict=True)
    )
    print_table(f"Cold, best of {ROUNDS}.", ["job", "now", f"at {commit}", "ratio"], rows)


if __name__ == "__main__":
    main()
