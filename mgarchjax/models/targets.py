"""The second moment that a targeted model reverts to, shrunk if the user asks."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mgarchjax.core.sample import Rows, Weights
from mgarchjax.declarations.description import check_choice
from mgarchjax.errors import ModelError
from mgarchjax.numerics import incomplete, linalg
from mgarchjax.numerics.linalg import Matrix
from mgarchjax.numerics.shrinkage import linear_shrinkage, nonlinear_shrinkage

Target = tuple[tuple[float, ...], ...]

_SHRINKAGES = {"linear": linear_shrinkage, "nonlinear": nonlinear_shrinkage}


def check_shrinkage(shrinkage: str | None) -> None:
    if shrinkage is not None:
        check_choice("shrinkage, unless it is None,", shrinkage, _SHRINKAGES)


def as_target(matrix: ArrayLike | None) -> Target | None:
    """A given target in a form that can be compared and hashed."""
    if matrix is None:
        return None
    try:
        values = np.array(matrix, float)
        np.linalg.cholesky(values)
        sound = values.ndim == 2 and np.allclose(values, values.T, rtol=1e-10, atol=0)
    except (TypeError, ValueError):
        sound = False
    if not sound:
        raise ModelError("target must be a symmetric, positive definite matrix of numbers.")
    return tuple(map(tuple, ((values + values.T) / 2).tolist()))


def target_of(rows: Rows, weights: Weights, shrinkage: str | None, holes: bool = False) -> Matrix:
    """Only the correlations are shrunk, so that the result follows each column's unit."""
    source = incomplete if holes else linalg
    if shrinkage is None:
        return source.second_moment(rows, weights)
    seen, values = incomplete.observed(rows) if holes else (True, rows)
    variances = source.average(jnp.where(seen, values**2, jnp.nan), weights)
    scales = jnp.sqrt(jnp.where(holes & (variances == 0), 1, variances))
    shrunk = _SHRINKAGES[shrinkage](jnp.where(seen, values / scales, jnp.nan), weights, holes)
    return linalg.to_correlation(shrunk) * linalg.outer(scales)
