"""The settings that every trace has, and a digest of what a user's function traces to."""

import hashlib
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jaxtyping import PyTree

from mgarchjax.runtime import fusion, unstable

#: JAX keeps the trace of a user's own `jit`, or of a branch of `cond`, whatever globals it read.
#: Within `traces_of(key)` it reuses only those that were made under the same key.
traces_of = jax.make_user_context(None)

_unused_keys = itertools.count()


@contextmanager
def standard_settings() -> Iterator[None]:
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def digest_of_trace(function: Callable[..., PyTree], *args: PyTree) -> bytes:
    """A digest of what `function` computes now, with every constant that it holds."""
    with traces_of(next(_unused_keys)), standard_settings(), fusion.allow_fusing(False):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    text = re.sub(r" at 0x\w+", "", f"{traced} {jax.tree.structure(shapes)}")
    digest = hashlib.sha256(text.encode())
    for constant in unstable.constants_of(traced):
        if unstable.is_traced(constant):
            constant = id(constant)
        elif jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        digest.update(np.asarray(constant).tobytes())
    return digest.digest()
