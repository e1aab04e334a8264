"""Time mgarchjax beside scivol, multigarch and pymgarch, each job in a process of its own.

python -m benchmarks.peers [rolling] [peerless] [fits] [process] [commands] [--quick]

It needs the `peers` extra. The peers estimate no mean, so both sides get demeaned returns and a
zero mean. Each reports the likelihood under its own start-up convention.
"""

import argparse
import tempfile
from collections.abc import Iterator

import numpy as np

from benchmarks import jobs
from benchmarks.data import has_dow
from benchmarks.harness import Keywords, best_warm, command_cost, duration, in_turns, print_table

DCC = "DCC(mean='zero')"


def rolling_rows(quick: bool) -> Iterator[list[str]]:
    def row(name, ours, theirs, refits):
        gaps = np.subtract(ours.result["loglik"], theirs.result["loglik"])
        likelihoods = [np.mean(side.result["loglik"]) for side in (ours, theirs)]
        return [
            name,
            refits,
            f"{refits / ours.warm:,.0f}",
            f"{refits / theirs.warm:,.1f}",
            f"{theirs.warm / ours.warm:.1f}",
            f"{likelihoods[0]:.2f} / {likelihoods[1]:.2f}",
            f"{np.mean(gaps > 1):.0%} / {np.mean(gaps < -1):.0%}",
            f"{ours.megabytes:.0f} / {theirs.megabytes:.0f}",
        ]

    refits, rounds = (128, 1) if quick else (859, 3)

    def dcc(columns: int, count: int, *more) -> list[tuple]:
        ours = (jobs.our_rolling, DCC, columns, count, *more)
        return [ours, (jobs.scivol_rolling_dcc, columns, count, *more)]

    for suffix, data in sources(quick):
        ours = (jobs.our_rolling, "GARCH(mean='zero')", 1, refits, data)
        garch = best_warm([ours, (jobs.scivol_rolling_garch, refits, data)], rounds)
        yield row(f"GARCH(1,1){suffix}", *garch, refits)
        for columns, count in [
            (4, refits),
            (10, min(refits, 500)),
            *([] if quick else [(30, 128)]),
        ]:
            timings = best_warm(dcc(columns, count, data), rounds if columns == 4 else 1)
            yield row(f"DCC, d = {columns}{suffix}", *timings, count)


def sources(quick: bool) -> list[tuple[str, Keywords]]:
    return [("", Keywords()), (", us460", Keywords(us460=True))][: 1 + (has_dow() and not quick)]


def peerless_rows(quick: bool) -> Iterator[list[str]]:
    refits, rounds = (128, 1) if quick else (859, 3)
    cases = {
        "DCC with `stderr=True`": (DCC, Keywords(stderr=True)),
        "scalar BEKK": ("BEKK(mean='zero', kind='scalar')", Keywords()),
        "full BEKK": ("BEKK(mean='zero')", Keywords()),
    }
    for suffix, data in sources(quick):
        ours = [(jobs.our_rolling, model, 4, refits, own, data) for model, own in cases.values()]
        dccs = [
            (jobs.our_rolling, DCC, 4, refits, data),
            (jobs.scivol_rolling_dcc, 4, refits, data),
        ]
        dcc, theirs, *timings = best_warm([*dccs, *ours], rounds)
        for name, timing in zip(cases, timings, strict=True):
            yield [
                name + suffix,
                f"{refits / timing.warm:,.0f}",
                f"{timing.warm / dcc.warm:.1f}",
                f"{theirs.warm / timing.warm:.1f}",
                f"{np.mean(timing.result['loglik']):.2f}",
                f"{timing.megabytes:.0f}",
            ]


def fit_cases(quick: bool) -> Iterator[tuple[str, tuple, tuple]]:
    shapes = [(4, 1859), (10, 2000), *([] if quick else [(30, 2000), (50, 1250), (100, 1250)])]
    for suffix, data in sources(quick):
        for shape in shapes:
            ours, theirs = (jobs.our_fit, DCC, *shape), (jobs.multigarch_fit, *shape, "full")
            yield f"DCC, d = {shape[0]}{suffix} (multigarch)", (*ours, data), (*theirs, data)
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
            seconds = [command_cost(arguments, cache)[0] for _ in range(3)]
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
    "peerless": (
        "Rolling refits of four assets that no peer has, warm.",
        [
            "job",
            "a second",
            "time over our DCC's",
            "times scivol's DCC",
            "mean log-likelihood",
            "peak MB",
        ],
        peerless_rows,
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
