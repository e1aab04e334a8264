"""Time mgarchjax beside scivol, multigarch and pymgarch, each job in a process of its own.

python -m benchmarks.peers [rolling] [fits] [process] [commands] [--quick]

It needs the `peers` extra. The peers estimate no mean, so both sides get demeaned returns and a
zero mean. Each reports the likelihood under its own start-up convention.
"""

import argparse
import tempfile
from collections.abc import Iterator

import numpy as np

from benchmarks import jobs
from benchmarks.data import has_dow
from benchmarks.harness import best_warm, command_seconds, duration, in_turns, print_table

DCC = "DCC(mean='zero')"


def rolling_rows(quick: bool) -> Iterator[list[str]]:
    def row(name, ours, theirs, refits, comparable=True):
        gaps = np.subtract(ours.result["loglik"], theirs.result["loglik"])
        likelihoods = [np.mean(side.result["loglik"]) for side in (ours, theirs)]
        return [
            name,
            refits,
            f"{refits / ours.warm:,.0f}",
            f"{refits / theirs.warm:,.1f}",
            f"{theirs.warm / ours.warm:.1f}",
            f"{likelihoods[0]:.2f} / {likelihoods[1]:.2f}"
            if comparable
            else f"{likelihoods[0]:.2f}",
            f"{np.mean(gaps > 1):.0%} / {np.mean(gaps < -1):.0%}" if comparable else "",
            f"{ours.megabytes:.0f} / {theirs.megabytes:.0f}",
        ]

    refits, rounds = (128, 1) if quick else (859, 3)
    garch = [
        (jobs.our_rolling, "GARCH(mean='zero')", 1, refits),
        (jobs.scivol_rolling_garch, refits),
    ]
    yield row("GARCH(1,1)", *best_warm(garch, rounds), refits)

    def dcc(columns: int, count: int) -> list[tuple]:
        return [(jobs.our_rolling, DCC, columns, count), (jobs.scivol_rolling_dcc, columns, count)]

    bekk_job = (jobs.our_rolling, "BEKK(mean='zero')", 4, refits)
    ours, theirs, bekk = best_warm([*dcc(4, refits), bekk_job], rounds)
    yield row("DCC, d = 4", ours, theirs, refits)
    for columns, count in [(10, 128)] if quick else [(10, 500), (30, 128)]:
        yield row(f"DCC, d = {columns}", *best_warm(dcc(columns, count), 1), count)
    yield row("full BEKK, d = 4, against its DCC", bekk, theirs, refits, comparable=False)


def fit_cases(quick: bool) -> Iterator[tuple[str, tuple, tuple]]:
    for columns, rows in [(4, None), (10, 2000), *([] if quick else [(30, 2000)])]:
        ours, theirs = (
            (jobs.our_fit, DCC, columns, rows),
            (jobs.multigarch_fit, columns, rows, "full"),
        )
        yield f"DCC, d = {columns} (multigarch)", ours, theirs
    targeted = "BEKK(mean='zero', kind='diagonal', targeting=True)"
    yield (
        "targeted diagonal BEKK, d = 4 (pymgarch)",
        (jobs.our_fit, targeted, 4, None),
        (jobs.pymgarch_fit, 4),
    )
    if not quick:
        ours, theirs = (
            (jobs.our_fit, DCC, 500, 1250, "composite"),
            (jobs.multigarch_fit, 500, 1250, "cl"),
        )
        yield "composite DCC, d = 500 (multigarch)", ours, theirs


def fit_rows(quick: bool) -> Iterator[list[str]]:
    for name, *sides in fit_cases(quick):
        ours, theirs = best_warm(sides, 1 if quick or "composite" in name else 3)
        reached = (
            ours.result["loglik"] and f"{ours.result['loglik']:.2f} / {theirs.result['loglik']:.2f}"
        )
        memory = f"{ours.megabytes:.0f} / {theirs.megabytes:.0f}"
        yield [
            name,
            duration(ours.warm),
            duration(theirs.warm),
            f"{theirs.warm / ours.warm:.1f}",
            reached or "",
            memory,
        ]


def process_rows(quick: bool) -> Iterator[list[str]]:
    for name, *sides in list(fit_cases(True))[: 1 if quick else None]:
        timings = in_turns(sides, 6, warm=False)
        cold = [each[0].process for each in timings]
        ours, theirs = (min(timing.process for timing in each[1:]) for each in timings)
        yield [name, *map(duration, (*cold, ours, theirs)), f"{ours / theirs:.2f}"]


def command_rows(quick: bool) -> Iterator[list[str]]:
    for arguments in (["--help"], ["fit"], *([] if quick else [["backtest"]])):
        with tempfile.TemporaryDirectory() as cache:
            seconds = [command_seconds(arguments, cache) for _ in range(3)]
        yield [f"`mgarchjax {arguments[0]}`", duration(seconds[0]), duration(min(seconds[1:]))]


TABLES = {
    "rolling": (
        "Rolling refits, warm, against scivol. Pairs are ours / the peer's.",
        [
            "job",
            "refits",
            "ours a second",
            "peer's",
            "ratio",
            "mean log-likelihood",
            "windows ahead by over 1",
            "peak MB",
        ],
        rolling_rows,
    ),
    "fits": (
        "One fit, warm.",
        ["job", "ours", "peer", "ratio", "log-likelihood", "peak MB"],
        fit_rows,
    ),
    "process": (
        "A whole process, from start to exit.",
        [
            "job",
            "ours, cold",
            "peer, cold",
            "ours, cached",
            "peer, cached",
            "ours over peer, cached",
        ],
        process_rows,
    ),
    "commands": ("The command line, on its own data.", ["command", "cold", "cached"], command_rows),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="fewer windows and no wide panels")
    options = parser.parse_args()
    if not has_dow():
        print("MGARCHJAX_TEST_DATA is not set, so panels of more than 4 columns are simulated.")
    for name in options.tables or TABLES:
        title, heading, rows = TABLES[name]
        print_table(title, heading, rows(options.quick))


if __name__ == "__main__":
    main()
