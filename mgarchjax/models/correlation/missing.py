"""The density and the news of standardised residuals, when some are missing."""

import math
from typing import cast

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array

from mgarchjax.declarations.parameters import Params
from mgarchjax.distributions.laws import Law
from mgarchjax.numerics import incomplete, linalg
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector


def counted_density(law: Law, params: Params, quadratic: Scalar, seen: Array) -> Scalar:
    """The distribution's kernel and constant, for as many entries as were `seen`."""
    count = cast(int, seen.sum(dtype=quadratic.dtype))
    return law.log_kernel(params, quadratic, count) + law.log_constant(params, count)


def observed_density(law: Law, params: Params, correlation: Matrix, z: Vector) -> Scalar:
    """The log-density of the observed entries, with its constant."""
    seen, values = incomplete.observed(z)
    among = incomplete.among_observed(correlation, seen)
    logdet, quadratic = linalg.logdet_quadratic(among, values)
    return counted_density(law, params, quadratic, seen) - logdet / 2


def expected_products(params: Params, correlation: Matrix, z: Vector) -> tuple[Matrix, Matrix]:
    """E zz′ and E nn′ given the observed entries, with n = min(z, 0).

    The first is exact. The second takes the missing entries as normal, and gives their negative
    parts the correlations of the entries themselves.
    """
    mean, spread, quadratic = incomplete.given_observed(correlation, z)
    if "nu" in params:
        # Under a t distribution, large observed entries speak of a wide distribution.
        count = (~jnp.isnan(z)).sum()
        spread = spread * (params["nu"] - 2 + quadratic) / (params["nu"] - 2 + count)
    variances = linalg.diagonal(spread)
    uncertain = variances > 0
    deviation = jnp.sqrt(jnp.where(uncertain, variances, 1))
    ratio = mean / deviation
    below, density = norm.cdf(-ratio), jnp.exp(-(ratio**2) / 2) / math.sqrt(2 * math.pi)
    fall = ratio * below - density
    share = jnp.sqrt(jnp.maximum((1 + ratio**2) * below - ratio * density - fall**2, 1e-30))
    falls = jnp.where(uncertain, deviation * fall, jnp.minimum(mean, 0))
    return linalg.outer(mean) + spread, linalg.outer(falls) + spread * linalg.outer(share)
