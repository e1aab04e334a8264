"""The wait for a first result, with nothing cached, beside that of an earlier commit.

python -m benchmarks.waiting [--commit 4a99cab]
"""

import argparse
import tempfile

import numpy as np

from benchmarks import jobs
from benchmarks.harness import checkout, command_cost, duration, measure, print_table

ROUNDS = 3
FITS = {
    "DCC-t and its summary, 4 assets, 1,859 observations": (4, 1859),
    "then on 700 observations": (4, 700),
    "then on 3 assets": (3, 700),
}


def costs(folder: str | None) -> list[tuple[float, float]]:
    """Each job's seconds, and the peak megabytes of its process."""
    job = (jobs.from_folder, folder, "first_fits") if folder else (jobs.first_fits,)
    fits = measure(*job, *FITS.values(), warm=False)
    with tempfile.TemporaryDirectory() as cache:
        backtest = command_cost(["backtest"], cache, folder)
    return [*((seconds, fits.megabytes) for seconds in fits.result), backtest]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="4a99cab")
    commit = parser.parse_args().commit
    with checkout(commit) as folder:
        rounds = np.array([[costs(None), costs(folder)] for _ in range(ROUNDS)])
    best, peaks = rounds[..., 0].min(0), rounds[:, 0, :, 1].max(0)
    rows = (
        [name, duration(now), duration(then), f"{now / then:.2f}", f"{peak:.0f}"]
        for name, now, then, peak in zip([*FITS, "`mgarchjax backtest`"], *best, peaks, strict=True)
    )
    heading = ["job", "now", f"at {commit}", "ratio", "peak MB now"]
    print_table(f"Cold, best of {ROUNDS}.", heading, rows)


if __name__ == "__main__":
    main()
