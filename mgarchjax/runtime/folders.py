"""Where things are kept between processes, and the digest that tells whose they are."""

import hashlib
import os
import platform
import sys
from functools import cache
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs

PACKAGE = Path(__file__).parent.parent


def cache_folder(given: str | os.PathLike[str] | None = None) -> Path:
    chosen = given or os.environ.get("MGARCHJAX_CACHE_DIR")
    folder = Path(chosen or platformdirs.user_cache_path("mgarchjax", False, opinion=False))
    return Path(os.path.expanduser(folder)).absolute()


@cache
def environment_digest() -> str:
    """A digest of all else that the machine code depends on."""
    digest = hashlib.sha256()
    for source in sorted(PACKAGE.rglob("*.py")):
        digest.update(source.read_bytes())
    try:
        with open("/proc/cpuinfo") as lines:
            processor = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        processor = platform.node()
    versions = (sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    digest.update(repr((versions, processor, os.environ.get("XLA_FLAGS"))).encode())
    return digest.hexdigest()
