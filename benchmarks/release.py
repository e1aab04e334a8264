"""Time rolling refits beside those of an earlier commit, in turns.

python -m benchmarks.release [--commit 4a99cab]
"""

import argparse

from benchmarks import jobs
from benchmarks.harness import best_warm, checkout, print_table

REFITS = 859
CASES = [("GARCH()", 1), ("DCC()", 4)]


def row(folder: str, model: str, columns: int) -> list[str]:
    case = (model, columns, REFITS)
    now, then = best_warm(
        [(jobs.our_rolling, *case), (jobs.from_folder, folder, "our_rolling", *case)], 3
    )
    rates = [f"{REFITS / each.warm:,.0f}" for each in (now, then)]
    return [f"`{model}`, d = {columns}", *rates, f"{then.warm / now.warm:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="4a99cab")
    commit = parser.parse_args().commit
    with checkout(commit) as folder:
        heading = ["job", "now", f"at {commit}", "ratio"]
        print_table("Refits a second, warm.", heading, (row(folder, *case) for case in CASES))


if __name__ == "__main__":
    main()
