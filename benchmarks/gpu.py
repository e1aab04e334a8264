"""Count what a rolling run would launch on an A100. Where there is a GPU, time it too.

python -m benchmarks.gpu [--json] [--windows 4000] [garch] [dcc4] [dcc10] [bekk4]
python -m benchmarks.gpu --compile [garch] [dcc4] [adcc] ...

The run is made on the CPU, in the batches that an A100's memory would give, to count the turns of
its loops. Each program that it calls is then compiled for the A100. See docs/gpu.md.
"""

import argparse
import json
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from multiprocessing import get_context
from unittest import mock

import jax
import numpy as np

import mgarchjax as mg
from benchmarks import a100
from benchmarks.data import real_panel
from benchmarks.harness import print_table
from benchmarks.turns import labelled
from mgarchjax.runtime import devices, fusion, unstable
from mgarchjax.runtime.programs import Program
from mgarchjax.runtime.tracing import enable_x64

WINDOW = 1000
CASES = {
    "garch": (mg.GARCH(), 1),
    "dcc4": (mg.DCC(), 4),
    "dcc10": (mg.DCC(), 10),
    "bekk4": (mg.BEKK(), 4),
}
FAMILIES = CASES | {
    "gjr-t": (mg.GARCH(o=1, dist="t"), 1),
    "gjr-skew-t": (mg.GARCH(o=1, dist="skew-t"), 1),
    "ged": (mg.GARCH(dist="ged"), 1),
    "egarch": (mg.EGARCH(), 1),
    "aparch": (mg.APARCH(), 1),
    "pearson": (mg.GARCH(), 1, "pearson"),
    "ccc-t": (mg.CCC(dist="t"), 3),
    "adcc": (mg.DCC(asymmetric=True), 3),
    "cdcc": (mg.DCC(corrected=True), 3),
    "deco": (mg.DECO(blocks=(0, 0, 1)), 3),
    "gogarch": (mg.GOGARCH(), 3),
    "joint-dcc": (mg.DCC(), 2, "joint"),
    "composite": (mg.DCC(shrinkage="nonlinear"), 10, "composite"),
    "scalar-bekk": (mg.BEKK(kind="scalar", targeting=True), 3),
    "diagonal-bekk": (mg.BEKK(kind="diagonal"), 3),
    "dvec": (mg.DVEC(), 3),
    "vec": (mg.VEC(), 2),
    "melar": (mg.MElAR(), 3),
    "varma": (mg.GARCH(mean=mg.VARMA(1, 1)), 1),
    "politis": (mg.CCC(dist="politis"), 2),
    "dc-profile": (mg.CCC(dist="politis"), 2, "dc-profile"),
    "t-copula": (mg.CopulaGARCH(dynamic=True), 2),
    "gumbel": (mg.CopulaGARCH("gumbel"), 2, "semiparametric"),
}
_MAY_LOOP = {"egarch", "vec", "melar", "varma", "dc-profile"}
# A scan over a window takes eight rows a turn, and every other loop of fixed length is shorter.
_TURNS_OF_A_ROW_LOOP = WINDOW // 8
_SECONDS_A_LAUNCH = 5e-6
_SECONDS_A_WAIT = 10e-6
# JAX keeps this share of a GPU's memory for itself.
_PREALLOCATED = 0.75


@dataclass
class Call:
    """A program for one set of shapes, and what it did in a run."""

    function: partial
    arguments: tuple
    times: int = 0
    turns: Counter = field(default_factory=Counter)
    flows: list[str] | None = None

    def traced(self, on_cpu: bool):
        with fusion.allow_fusing(on_cpu):
            return jax.make_jaxpr(partial(self.function), return_shape=True)(*self.arguments)

    def for_a100(self) -> jax.stages.Compiled:
        with enable_x64(True):
            flows: list[str] = []
            program = labelled(self.traced(on_cpu=False)[0], flows)
            compiled = a100.compiled(program, *jax.tree.leaves(self.arguments))
        if self.flows not in (None, flows):
            raise RuntimeError("The CPU's program has other loops than the GPU's.")
        return compiled


@contextmanager
def as_on_an_a100(run: bool = True) -> Iterator[list[Call]]:
    """Let the CPU stand in for the GPU, and list the programs called. Without `run` they give 0."""
    calls: list[Call] = []
    known = {}

    def prepared(call: Call):
        closed, shapes = call.traced(on_cpu=run)
        if not run:
            zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
            return lambda *_: zeros
        call.flows = []
        lowered = jax.jit(labelled(closed, call.flows, call.turns)).lower(
            *jax.tree.leaves(call.arguments)
        )
        compiled = lowered.compile(unstable.CPU_OPTIONS)
        return lambda *flat: jax.tree.unflatten(jax.tree.structure(shapes), compiled(*flat))

    def counted(program: Program, static, *arguments):
        flat = jax.tree.leaves(arguments)
        key = (program, static, tuple(map(np.shape, flat)))
        with enable_x64(True):
            if key not in known:
                calls.append(call := Call(partial(program.function, static), arguments))
                known[key] = call, prepared(call)
            known[key][0].times += 1
            results = jax.tree.map(np.array, known[key][1](*flat))
        jax.effects_barrier()
        return results

    with (
        mock.patch.object(Program, "__call__", counted),
        mock.patch.object(devices, "gpus", return_value=devices.cpus()[:1]),
        mock.patch.object(devices, "memory_of", return_value=int(_PREALLOCATED * a100.BYTES)),
        warnings.catch_warnings(action="ignore"),
    ):
        yield calls


def longest_loop(model: mg.Model, columns: int, method: str | None = None) -> int:
    """Compile a run's programs, and give the most turns of a loop whose length is fixed."""
    with as_on_an_a100(run=False) as calls:
        returns = real_panel(columns, WINDOW + 64)
        mg.rolling(model, returns, window=WINDOW, method=method, device="gpu", progress=False)
    return max(a100.count(call.for_a100(), {}, 1)["longest_loop"] for call in calls)


def compile_families(names: list[str]) -> None:
    looping = []

    def row(name: str) -> list:
        model, columns, method = (*FAMILIES[name], None)[:3]
        longest = longest_loop(model, columns, method)
        if longest >= _TURNS_OF_A_ROW_LOOP and name not in _MAY_LOOP:
            looping.append(name)
        return [name, longest]

    print_table("Compiled for an A100.", ["model", "longest loop"], map(row, names))
    if looping:
        raise SystemExit(f"A loop over rows is back in: {', '.join(looping)}.")


def counts(name: str, windows: int) -> dict:
    model, columns = CASES[name]
    returns = real_panel(columns, WINDOW + windows)
    with as_on_an_a100() as calls:
        roll = mg.rolling(model, returns, window=WINDOW, device="gpu", progress=False)
    total, gigabytes = Counter(), 0.0
    for call in calls:
        program = call.for_a100()
        total += a100.count(program, call.turns, call.times)
        gigabytes = max(gigabytes, a100.gigabytes(program))
    waiting = total["launches"] * _SECONDS_A_LAUNCH + total["waits"] * _SECONDS_A_WAIT
    # What a launch writes, a later one reads.
    moving = 2 * total["bytes"] / a100.BYTES_A_SECOND
    return {
        "launches": total["launches"],
        "waits": total["waits"],
        "gigabytes": round(gigabytes, 2),
        "gigabytes_written": round(total["bytes"] / 1e9),
        "refits_per_second_by_launches": round(len(roll.loglik) / waiting),
        "refits_per_second_with_bandwidth": round(len(roll.loglik) / (waiting + moving)),
        "converged": float(roll.converged.mean()),
    }


def timings(name: str, windows: int) -> dict:
    """Warm rates on a real GPU and on the CPU, and how often the GPU's peak is as high."""
    model, columns = CASES[name]
    returns = real_panel(columns, WINDOW + windows)
    figures, logliks = {}, {}
    for device in ("cpu", "gpu", "cpu", "gpu"):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            roll = mg.rolling(model, returns, window=WINDOW, device=device, progress=False)
        logliks[device] = roll.loglik
        figures[f"{device}_refits_per_second"] = round(
            len(roll.loglik) / (time.perf_counter() - start)
        )
    return figures | {"as_high": float((logliks["gpu"] > logliks["cpu"] - 0.01).mean())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--windows", type=int, default=4000)
    parser.add_argument("--compile", action="store_true", help="only look for loops over rows")
    options = parser.parse_args()
    known = FAMILIES if options.compile else CASES
    if unknown := set(options.cases) - set(known):
        parser.error(f"no case is called {unknown.pop()}")
    names = options.cases or list(known)
    a100.device()
    if options.compile:
        return compile_families(names)
    # The longest case comes last, and starts first.
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        counted = list(pool.map(partial(counts, windows=options.windows), names[::-1]))
    results = dict(zip(names, counted[::-1], strict=True))
    for name in names if devices.gpus() else ():
        results[name] |= timings(name, options.windows)
    if options.json:
        print(json.dumps(results, indent=2))
        return
    title = f"{options.windows:,} windows of {WINDOW:,} rows, counted for an A100."
    title += "" if devices.gpus() else " Nothing was timed on a GPU."
    heading = ["", *results]
    rows = (
        [figure.replace("_", " "), *(f"{each[figure]:,}" for each in results.values())]
        for figure in next(iter(results.values()))
    )
    print_table(title, heading, rows)


if __name__ == "__main__":
    main()
