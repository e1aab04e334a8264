"""Keep compiled programs on disk, so that a later process need not even trace them.

JAX's own cache is keyed by the traced program, and tracing is half the cost of compiling. A
program made of this package's code alone can be keyed by that code and its arguments instead.
"""

import contextlib
import dataclasses
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import threading
import types
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from mgarchjax.errors import MGARCHWarning

_PACKAGE = Path(__file__).parent.parent
_LAYERS_THAT_COMPILE = ("numerics", "distributions", "models", "estimation", "backtest")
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
        path = Path(folder or os.environ.get("MGARCHJAX_CACHE_DIR") or _user_cache() / "mgarchjax")
        path = path.expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except (OSError, RuntimeError) as error:
        warnings.warn(f"Compiled programs will not be kept: {error}", MGARCHWarning, stacklevel=2)
        return None
    _folder = path
    _watch_for_hits()
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(path / f"jax-{_environment()[:12]}"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path


@cache
def _watch_for_hits() -> None:
    def listen(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _this_thread.hit = True

    jax.monitoring.register_event_listener(listen)


def _user_cache() -> Path:
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches"
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    return Path(os.environ.get(variable) or Path.home() / ".cache")


def file_for(*key: Any) -> Path | None:
    """Where the program for `key` is kept; `None` if the cache is off or the key is not ours."""
    if _folder is None:
        return None
    try:
        text = repr((_environment(), _spelled(key)))
    except _ForeignCode:
        return None
    return _folder / f"{hashlib.sha256(text.encode()).hexdigest()}.program"


def load_or_build(file: Path, device: Any, build: Callable[[], Any]) -> Any:
    compiled = _load(file, device)
    if compiled is None:
        _this_thread.hit = False
        compiled = build()
        # What came out of JAX's own cache cannot be written again: it would lack its machine code.
        if not _this_thread.hit:
            _store(file, compiled)
    return compiled


def _load(file: Path, device: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        digest, _, stored = file.read_bytes().partition(b"\n")
        if digest != hashlib.sha256(stored).hexdigest().encode():
            return None
        code, inputs, outputs = pickle.loads(stored)
        return deserialize_and_load(code, inputs, outputs, execution_devices=[device])
    except Exception:  # Whatever is wrong with an entry, compiling again mends it.
        return None


def _store(file: Path, compiled: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    # A library call is registered when it is traced, so a program with one cannot skip tracing.
    if "custom_call_target" in compiled.as_text():
        return
    with contextlib.suppress(OSError, ValueError, NotImplementedError):
        stored = pickle.dumps(serialize(compiled))
        with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as partial:
            partial.write(hashlib.sha256(stored).hexdigest().encode() + b"\n" + stored)
        os.replace(partial.name, file)


class _ForeignCode(Exception):
    """The key holds a user's code, which could change without our knowing."""


def _spelled(value: Any) -> Any:
    """The value in a form whose `repr` is the same in every process."""
    if value is None or isinstance(value, str | int | float | np.generic | np.dtype):
        return value
    if isinstance(value, tuple):
        return [_spelled(item) for item in value]
    is_function = isinstance(value, types.FunctionType)
    code = value if is_function else type(value)
    if code.__module__.partition(".")[0] != _PACKAGE.name or "<" in code.__qualname__:
        raise _ForeignCode
    if not is_function and not dataclasses.is_dataclass(value):
        raise _ForeignCode
    fields = () if is_function else dataclasses.fields(value)
    return code.__module__, code.__qualname__, [_spelled(getattr(value, f.name)) for f in fields]


@cache
def _environment() -> str:
    """A digest of all else that the machine code depends on."""
    digest = hashlib.sha256()
    for layer in _LAYERS_THAT_COMPILE:
        for source in sorted((_PACKAGE / layer).rglob("*.py")):
            digest.update(source.read_bytes())
    try:
        with open("/proc/cpuinfo") as lines:
            processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        processor = platform.node()
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    digest.update(repr((versions, processor, os.environ.get("XLA_FLAGS"))).encode())
    return digest.hexdigest()
