"""How the cost of DCC grows with the rows, the columns and the windows.

python -m benchmarks.scaling [rows] [columns] [windows]
"""

import argparse
from collections.abc import Iterator

from benchmarks import jobs
from benchmarks.harness import Timing, duration, measure, print_table

DCC = "DCC(mean='zero')"


def row(name: str, timing: Timing) -> list[str]:
    return [name, duration(timing.warm), f"{timing.megabytes:.0f}"]


def rows() -> Iterator[list[str]]:
    for count in (6000, 60_000):
        yield row(f"one fit, d = 10, T = {count:,}", measure(jobs.our_fit, DCC, 10, count))
    for count in (1250, 12_500):
        yield row(
            f"composite, d = 500, T = {count:,}",
            measure(jobs.our_fit, DCC, 500, count, "composite"),
        )


def columns() -> Iterator[list[str]]:
    for count in (50, 100):
        yield row(f"one fit, d = {count}, T = 1,250", measure(jobs.our_fit, DCC, count, 1250))
    for model in (
        DCC,
        "DCC(mean='zero', shrinkage='nonlinear')",
        "BEKK(kind='scalar', targeting=True)",
    ):
        timing = measure(jobs.our_fit, model, 1000, 1250, "composite", True)
        yield row(f"composite `{model}` and a forecast, d = 1,000, T = 1,250", timing)


def windows() -> Iterator[list[str]]:
    for count in (1000, 10_000):
        yield row(f"{count:,} refits, d = 4", measure(jobs.our_rolling, DCC, 4, count))


def main() -> None:
    parts = {part.__name__: part for part in (rows, columns, windows)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or parts
    print_table(
        "Warm.", ["job", "time", "peak MB"], (each for name in chosen for each in parts[name]())
    )


if __name__ == "__main__":
    main()
