"""The linear correlations of variates that a copula joins, by quadrature.

The margins are Student t laws with unit variance. `margin_nu` holds their degrees of freedom, with
`inf` for a normal margin. Every result is positive semidefinite term by term, so the truncated
sums are still correlation matrices.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from mgarchjax.numerics import linalg
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector
from mgarchjax.numerics.student import t_logcdf, t_logpdf, t_to_t

_HERMITE_NODES = 48
_ODD_POWERS = np.arange(1, 24, 2)
# The logarithm of the t law's common scale, in standard deviations.
_LOG_SCALES = np.linspace(-32, 7, 40)
_NORMAL_SCORES = np.linspace(-8, 8, 129)

Series = Float[Array, "powers d d"]


def unit_variance(nu: Array | np.ndarray | float) -> Array:
    """The factor that gives a standard t variate a variance of one."""
    return jnp.sqrt(1 - 2 / nu)


def elliptical_series(margin_nu: Vector, nu: Scalar | None) -> Series:
    """The Cₖ in corr(zᵢ, zⱼ) = Σₖ Cₖ[i, j] ρᵢⱼᵏ, under a t copula, or a Gaussian if `nu` is None.

    Given the common scale s, zᵢ is an odd function of a normal variate. With aᵢₖ(s) its Hermite
    coefficients, Mehler's formula gives Cₖ[i, j] = E aᵢₖ(s) aⱼₖ(s).
    """
    nodes, weights = (a[_HERMITE_NODES // 2 :] for a in hermite_e.hermegauss(_HERMITE_NODES))
    basis = hermite_e.hermevander(nodes, _ODD_POWERS[-1])[:, _ODD_POWERS]
    norms = np.sqrt([float(math.factorial(power)) for power in _ODD_POWERS])
    projection = basis / norms * weights[:, None] / weights.sum()
    if nu is None:
        log_scales, shares = jnp.zeros(1, margin_nu.dtype), jnp.ones(1, margin_nu.dtype)
    else:
        log_scales = jnp.asarray(_LOG_SCALES) / jnp.sqrt(2 * nu)
        shares = jax.nn.softmax(nu * (log_scales - jnp.expm1(2 * log_scales) / 2))
    variates = jnp.exp(-log_scales)[:, None] * nodes[None]
    z = t_to_t(variates[..., None], math.inf if nu is None else nu, margin_nu)
    z = z * unit_variance(margin_nu)[None, None]
    coefficients = (z[:, :, None] * projection[None, :, :, None]).sum(1)
    weighted = coefficients * shares[:, None, None]
    return (weighted[..., :, None] * coefficients[..., None, :]).sum(0)


def elliptical_correlation(series: Series, copula_correlation: Matrix) -> Matrix:
    total = series[-1]
    for coefficient in series[-2::-1]:
        total = coefficient + total * copula_correlation**2
    return _with_unit_diagonal(total * copula_correlation)


def exchangeable_correlation(margin_nu: Vector, log_cdf: Callable[[Array], Array]) -> Matrix:
    """Hoeffding's ∬ (C(u, v) − uv) dzᵢ dzⱼ, on a grid of normal scores, from log C(log u)."""
    scores = jnp.asarray(_NORMAL_SCORES, margin_nu.dtype)
    log_u = t_logcdf(scores, math.inf)
    pairs = jnp.stack(jnp.meshgrid(log_u, log_u), -1)
    independent = pairs.sum(-1)
    excess = jnp.exp(independent) * jnp.expm1(log_cdf(pairs) - independent)

    nu = margin_nu[:, None]
    log_normal = -(scores[None] ** 2 + math.log(math.tau)) / 2
    slopes = jnp.exp(log_normal - t_logpdf(t_to_t(scores[None], math.inf, nu), nu))
    widths = slopes * unit_variance(nu) * float(_NORMAL_SCORES[1] - _NORMAL_SCORES[0])
    return _with_unit_diagonal(linalg.matmul(linalg.matmul(widths, excess), widths.T))


def _with_unit_diagonal(moments: Matrix) -> Matrix:
    # Raising the diagonal keeps a matrix positive definite, and lowering it might not.
    scales = jax.lax.rsqrt(jnp.maximum(linalg.diagonal(moments), 1))
    return jnp.where(np.eye(len(moments), dtype=bool), 1, moments * linalg.outer(scales))
