"""Keep compiled programs on disk, so that a later process need not even trace them.

JAX's own cache is keyed by the traced program, and tracing is half the cost of compiling. A
program made of this package's code alone can be keyed by that code and its arguments instead.
"""

import contextlib
import dataclasses
import hashlib
import os
import pickle
import tempfile
import threading
import types
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

from mgarchjax.errors import MGARCHWarning
from mgarchjax.runtime import unstable
from mgarchjax.runtime.fast_path import warn_of_plain_path
from mgarchjax.runtime.folders import PACKAGE, cache_folder, environment_digest

_folder: Path | None = None
_this_thread = threading.local()


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs between processes, and return the folder that holds them.

    The default is `MGARCHJAX_CACHE_DIR`, or else `mgarchjax` in the user's cache folder. It holds
    machine code, so it must be writable by you alone. It is safe to delete at any time. JAX's own
    cache is pointed there too, unless it has been set already.
    """
    global _folder
    try:
        path = cache_folder(folder)
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except (OSError, RuntimeError) as error:
        warnings.warn(f"Compiled programs will not be kept: {error}", MGARCHWarning, stacklevel=2)
        return None
    _folder = path
    _watch_for_hits()
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update(
            "jax_compilation_cache_dir", str(path / f"jax-{environment_digest()[:12]}")
        )
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path


@cache
def _watch_for_hits() -> None:
    def listen(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _this_thread.hit = True

    jax.monitoring.register_event_listener(listen)


def file_for(*key: object) -> Path | None:
    """Where the program for `key` is kept; `None` if the cache is off or the key is not ours."""
    if _folder is None:
        return None
    try:
        text = repr((environment_digest(), _spelled(key)))
    except _ForeignCode:
        return None
    return _folder / f"{hashlib.sha256(text.encode()).hexdigest()}.program"


def load_or_build(file: Path, device: jax.Device, build: Callable[[], Compiled]) -> Compiled:
    compiled = _load(file, device)
    if compiled is None:
        _this_thread.hit = False
        compiled = build()
        # What came out of JAX's own cache cannot be written again: it would lack its machine code.
        if not _this_thread.hit:
            _store(file, compiled)
    return compiled


def _load(file: Path, device: jax.Device) -> Compiled | None:
    try:
        digest, _, stored = file.read_bytes().partition(b"\n")
        if digest != hashlib.sha256(stored).hexdigest().encode():
            return None
        return unstable.deserialise(pickle.loads(stored), device)
    except Exception:  # Whatever is wrong with an entry, compiling again mends it.
        return None


def _store(file: Path, compiled: Compiled) -> None:
    # A library call is registered when it is traced, so a program with one cannot skip tracing.
    if "custom_call_target" in (compiled.as_text() or ""):
        return
    try:
        stored = pickle.dumps(unstable.serialise(compiled))
    except (ValueError, NotImplementedError):
        return
    except (ImportError, AttributeError, TypeError) as error:
        warn_of_plain_path(f"compiled programs cannot be kept ({error})")
        return
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as partial:
            partial.write(hashlib.sha256(stored).hexdigest().encode() + b"\n" + stored)
        os.replace(partial.name, file)


class _ForeignCode(Exception):
    """The key holds a user's code, which could change without our knowing."""


def _spelled(value: Any) -> object:
    """The value in a form whose `repr` is the same in every process."""
    if value is None or isinstance(value, str | int | float | np.generic | np.dtype):
        return value
    if isinstance(value, tuple):
        return [_spelled(item) for item in value]
    is_function = isinstance(value, types.FunctionType)
    code = value if is_function else type(value)
    if code.__module__.partition(".")[0] != PACKAGE.name or "<" in code.__qualname__:
        raise _ForeignCode
    if not is_function and not dataclasses.is_dataclass(value):
        raise _ForeignCode
    fields = () if is_function else dataclasses.fields(value)
    return code.__module__, code.__qualname__, [_spelled(getattr(value, f.name)) for f in fields]
