"""`vmap` for a program that runs on several threads at once.

On a CPU, a LAPACK call on a batch of matrices shares them among XLA's threads and waits. If every
one of those threads is itself inside such a call, none ever returns.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
from jax import lax
from jaxtyping import PyTree

from mgarchjax.runtime import unstable
from mgarchjax.runtime.programs import current_device

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

_LAPACK = frozenset({"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"})


def safe_map(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    """Map over the first axis: all at once, or in turn if that would batch a call to LAPACK."""
    function = jax.jit(function)
    together = jax.jit(jax.vmap(function))
    if current_device().platform == "cpu" and any(
        map(_batches_lapack, jax.make_jaxpr(together)(items).eqns)
    ):
        return lax.map(function, items)
    return together(items)


def _batches_lapack(equation: "JaxprEqn") -> bool:
    if equation.primitive.name in _LAPACK:
        return getattr(equation.invars[0].aval, "ndim", 0) > 2
    return any(map(_batches_lapack, unstable.inner_equations(equation)))
