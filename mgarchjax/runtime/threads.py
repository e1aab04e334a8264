"""Run compiled calls on every core. They release the GIL, so threads are enough."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import jax

from mgarchjax.runtime.programs import current_device

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD_NAME = "mgarchjax"


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(core_count(), jax.local_device_count()), _THREAD_NAME)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item, in order. On one of the pool's own threads it is a plain loop."""
    if len(items) < 2 or threading.current_thread().name.startswith(_THREAD_NAME):
        return [function(item) for item in items]
    return _map_on(pool(), function, items)


def all_at_once(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`parallel_map` on new threads, for when those of the pool may all be waiting for this."""
    with ThreadPoolExecutor(core_count(), _THREAD_NAME) as threads:
        return _map_on(threads, function, items)


def _map_on(
    threads: ThreadPoolExecutor, function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    device = current_device()

    def on_callers_device(item: Item) -> Result:
        with jax.default_device(device):
            return function(item)

    return list(threads.map(on_callers_device, items))
