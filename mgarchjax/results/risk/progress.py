"""A progress bar for a simulation, which appears once that has taken a while."""

import sys
import time
from collections.abc import Iterator
from typing import TypeVar

Item = TypeVar("Item")

_PATIENCE_SECONDS = 1.0


def tracked(items: Iterator[Item], total: int, shown: bool | None) -> Iterator[Item]:
    """`None` shows the bar in a terminal or a notebook."""
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    began, done = time.monotonic(), 0
    while done < total and not shown:
        yield next(items)
        done += 1
        if shown is None and watched and time.monotonic() - began > _PATIENCE_SECONDS:
            shown = True
    if done < total:
        from rich.console import Console
        from rich.progress import track

        console = Console(stderr=True, force_jupyter=False)
        yield from track(items, "Simulating risk", total, completed=done, console=console)
