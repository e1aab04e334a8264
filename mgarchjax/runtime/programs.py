"""Compile functions once for each shape, in float64, whatever the caller's JAX settings."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import lru_cache, partial, update_wrapper
from typing import Any, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from mgarchjax.errors import InputError
from mgarchjax.runtime import cache, fusion, unstable
from mgarchjax.runtime.fast_path import fuses_on, warn_of_plain_path

#: Arrays that are NumPy's outside a program, and traced within it.
Values = TypeVar("Values", bound=np.ndarray | jax.Array)

_MOST_KEPT = 128


@lru_cache
def _first_process() -> int:
    return os.getpid()


def current_device() -> jax.Device:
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

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.function = function
        self._compiled: OrderedDict[Hashable, Compiled] = OrderedDict()
        self._locks: dict[Hashable, threading.Lock] = {}
        update_wrapper(self, function)

    def __call__(self, static: Hashable, *args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in map(np.asarray, leaves))
        device = current_device()
        key = (static, structure, shapes, device)
        with jax.enable_x64(True):
            compiled = self._compiled.get(key) or self._compile_once(key, args)
            return jax.tree.map(np.asarray, compiled(*args))

    def _compile_once(self, key: tuple[Any, ...], args: PyTree) -> Compiled:
        with self._locks.setdefault(key, threading.Lock()):
            compiled = self._compiled.get(key) or self._load_or_compile(key, args)
            self._compiled[key] = compiled
        if len(self._compiled) > _MOST_KEPT:
            self._locks.pop(self._compiled.popitem(last=False)[0], None)
        return compiled

    def _load_or_compile(self, key: tuple[Any, ...], args: PyTree) -> Compiled:
        static, structure, shapes, device = key
        fuse = fuses_on(device)
        where = (str(device), device.device_kind, fuse)
        file = cache.file_for(self.function, static, str(structure), shapes, where)
        build = partial(self._compile, static, args, fuse)
        return cache.load_or_build(file, device, build) if file else build()

    def _compile(self, static: Hashable, args: PyTree, fuse: bool) -> Compiled:
        fault = None
        if fuse:
            try:
                return self._lower(static, args, fuse=True).compile(unstable.CPU_OPTIONS)
            except InputError:
                raise
            except Exception as error:  # A changed interface can fail in any way.
                fault = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        # If the fault lies in the function itself, this raises it again.
        compiled = self._lower(static, args, fuse=False).compile()
        if fault:
            warn_of_plain_path(f"the fast path did not compile ({fault})")
        return compiled

    def _lower(self, static: Hashable, args: PyTree, fuse: bool) -> Lowered:
        bound = update_wrapper(partial(self.function, static), self.function)
        del bound.__wrapped__
        with (
            fusion.allow_fusing(fuse),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return jax.jit(bound).lower(*args)
