"""Run a job in a process of its own, and time it cold, warm and as a whole."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

_WARM_SECONDS = 2.0
_MOST_WARM_RUNS = 40


class Keywords(dict):
    pass


class Timing(NamedTuple):
    """Times are in seconds. `warm` is the median of the runs after the first."""

    process: float
    first: float
    warm: float
    megabytes: float
    result: Any


def measure(
    job: Callable[..., Callable[[], Any]], *args: Any, warm: bool = True, cache: str = ""
) -> Timing:
    """`job(*args)` prepares and returns what is to be timed. `cache` keeps compiled code.

    A `Keywords` among the arguments is passed as keywords.
    """
    module = (
        job.__module__ if job.__module__ != "__main__" else sys.modules["__main__"].__spec__.name
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    if cache:
        environment |= {
            "MGARCHJAX_CACHE_DIR": cache,
            "NUMBA_CACHE_DIR": cache,
            "BENCHMARK_CACHE": "1",
        }
    keywords = {name: each[name] for each in args if isinstance(each, Keywords) for name in each}
    positional = [each for each in args if not isinstance(each, Keywords)]
    request = json.dumps([module, job.__name__, positional, keywords, warm])
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", __name__, request],
        env=environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return Timing(time.perf_counter() - start, *json.loads(done.stdout.splitlines()[-1]))


def in_turns(jobs: list[tuple], rounds: int, warm: bool = True) -> list[list[Timing]]:
    """Each job's timings. The jobs alternate, so that a slow spell of the machine hits them all.

    The first round has nothing cached, and the later ones have all that it compiled.
    """
    with tempfile.TemporaryDirectory() as cache:
        timings = [[measure(*job, warm=warm, cache=cache) for job in jobs] for _ in range(rounds)]
    return [list(each) for each in zip(*timings, strict=True)]


def best_warm(jobs: list[tuple], rounds: int) -> list[Timing]:
    """Each job's first timing, which has the peak memory of compiling, with its best warm time."""
    return [
        each[0]._replace(warm=min(timing.warm for timing in each))
        for each in in_turns(jobs, rounds)
    ]


def command_cost(
    arguments: list[str], cache: str, folder: str | None = None
) -> tuple[float, float]:
    """Its seconds and peak megabytes. With a `folder`, by the copy of the package there."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "mgarchjax", *arguments],
        env=os.environ | {"MGARCHJAX_CACHE_DIR": cache},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd=folder,
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), process.args)
    return time.perf_counter() - start, _megabytes(usage)


def package() -> Any:
    """mgarchjax, with its cache on if `measure` was given one."""
    import mgarchjax

    if os.environ.get("BENCHMARK_CACHE"):
        mgarchjax.enable_compilation_cache()
    return mgarchjax


@contextmanager
def checkout(commit: str) -> Iterator[str]:
    """A folder with the package as it was at `commit`."""
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", Path(__file__).parent.parent, "archive", commit, "mgarchjax"]
        packed = subprocess.run(archive, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        yield folder


def print_table(title: str, heading: list[str], rows: Iterable[list[Any]]) -> None:
    print(
        f"\n{title}\n\n| {' | '.join(heading)} |\n|---|{'---:|' * (len(heading) - 1)}", flush=True
    )
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def duration(seconds: float) -> str:
    value, unit = (seconds, "s") if seconds >= 1 else (seconds * 1e3, "ms")
    return f"{value:.3g} {unit}" if value < 999 else f"{value:.0f} {unit}"


def peak_megabytes() -> float:
    return _megabytes(resource.getrusage(resource.RUSAGE_SELF))


def _megabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def _serve(module: str, name: str, args: list[Any], keywords: dict[str, Any], warm: bool) -> None:
    warnings.simplefilter("ignore")
    run = getattr(import_module(module), name)(*args, **keywords)
    # A long job that has warmed itself up is timed once.
    warm = warm and not getattr(run, "warmed", False)
    seconds: list[float] = []
    while not seconds or (
        warm and len(seconds) <= _MOST_WARM_RUNS and sum(seconds[1:]) < _WARM_SECONDS
    ):
        start = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - start)
    later = sorted(seconds[1:] or seconds)
    print(json.dumps([seconds[0], later[len(later) // 2], peak_megabytes(), result]))


if __name__ == "__main__":
    _serve(*json.loads(sys.argv[1]))
