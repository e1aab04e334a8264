"""Compile functions once for each shape, in float64, whatever the caller's JAX settings."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import lru_cache, partial, update_wrapper
from typing import Any

import jax
import numpy as np

from mgarchjax.numerics import cache, fusion

_MOST_KEPT = 128


@lru_cache
def _first_process() -> int:
    return os.getpid()


def current_device() -> Any:
    if _first_process() != os.getpid():
        raise RuntimeError(
            "JAX would hang in a process that was forked after a fit. Start workers with "
            "multiprocessing.get_context('spawn'), or let mg.rolling use the cores."
        )
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.devices(device)[0] if device is None or isinstance(device, str) else device


class Program:
    """A function of one hashable argument and some arrays, compiled once for each shape.

    It computes in float64 whatever the caller's setting, and returns NumPy arrays.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._compiled: OrderedDict[Hashable, Any] = OrderedDict()
        self._locks: dict[Hashable, threading.Lock] = {}
        update_wrapper(self, function)

    def __call__(self, static: Hashable, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in map(np.asarray, leaves))
        device = current_device()
        key = (static, structure, shapes, device)
        with jax.enable_x64(True):
            compiled = self._compiled.get(key) or self._compile_once(key, args)
            return jax.tree.map(np.asarray, compiled(*args))

    def _compile_once(self, key: tuple[Any, ...], args: Any) -> Any:
        with self._locks.setdefault(key, threading.Lock()):
            compiled = self._compiled.get(key) or self._load_or_compile(key, args)
            self._compiled[key] = compiled
        if len(self._compiled) > _MOST_KEPT:
            self._locks.pop(self._compiled.popitem(last=False)[0], None)
        return compiled

    def _load_or_compile(self, key: tuple[Any, ...], args: Any) -> Any:
        static, structure, shapes, device = key
        fuse = fusion.fuses_on(device)
        where = (str(device), device.device_kind, fuse)
        file = cache.file_for(self.function, static, str(structure), shapes, where)
        build = partial(self._compile, static, args, fuse)
        return cache.load_or_build(file, device, build) if file else build()

    def _compile(self, static: Hashable, args: Any, fuse: bool) -> Any:
        if fuse:
            try:
                return self._lower(static, args, fuse=True).compile(fusion.CPU_OPTIONS)
            except jax.errors.JaxRuntimeError:
                pass  # An XLA without these options or that emitter: slower, and the same result.
        return self._lower(static, args, fuse=False).compile()

    def _lower(self, static: Hashable, args: Any, fuse: bool) -> Any:
        bound = update_wrapper(partial(self.function, static), self.function)
        del bound.__wrapped__
        with (
            fusion.allow_fusing(fuse),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return jax.jit(bound).lower(*args)
