"""The second moment that a targeted model reverts to, shrunk if the user asks."""

import jax.numpy as jnp

from mgarchjax.core.sample import Rows, Weights
from mgarchjax.declarations.description import check_choice
from mgarchjax.numerics import linalg
from mgarchjax.numerics.linalg import Matrix
from mgarchjax.numerics.shrinkage import linear_shrinkage, nonlinear_shrinkage

_SHRINKAGES = {"linear": linear_shrinkage, "nonlinear": nonlinear_shrinkage}


def check_shrinkage(shrinkage: str | None) -> None:
    if shrinkage is not None:
        check_choice("shrinkage, unless it is None,", shrinkage, _SHRINKAGES)


def target_of(rows: Rows, weights: Weights, shrinkage: str | None) -> Matrix:
    """Only the correlations are shrunk, so that the result follows each column's unit."""
    if shrinkage is None:
        return linalg.second_moment(rows, weights)
    scales = jnp.sqrt(linalg.average(rows**2, weights))
    shrunk = _SHRINKAGES[shrinkage](rows / scales, weights)
    return linalg.to_correlation(shrunk) * linalg.outer(scales)
