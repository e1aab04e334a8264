"""Fully invested weights from one covariance matrix, and how weights drift between trades."""

from collections.abc import Callable

import numpy as np

from mgarchjax.errors import DataError
from mgarchjax.evaluation.arrays import Floats

_MOST_NEWTON_STEPS = 500


def equal_weights(covariance: Floats) -> Floats:
    return np.full(len(covariance), 1 / len(covariance))


def minimum_variance(covariance: Floats) -> Floats:
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


def long_only_minimum_variance(covariance: Floats) -> Floats:
    """They are proportional to the y ≥ 0 that minimises y′Hy/2 − Σy, which is least squares."""
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    volatility, correlation = _scaled(covariance)
    root = np.linalg.cholesky(correlation)
    target = solve_triangular(root, volatility.min() / volatility, lower=True)
    weights = nnls(root.T, target, maxiter=30 * len(root))[0] / volatility
    return weights / weights.sum()


def risk_parity(covariance: Floats) -> Floats:
    """The positive weights that give each asset the same share of the variance.

    They are proportional to the y that minimises y′Hy/2 − Σ log y. That is self-concordant, so
    damped Newton steps reach it from any start.
    """
    volatility, correlation = _scaled(covariance)
    y = np.full(len(volatility), np.sqrt(len(volatility) / correlation.sum()))
    for _ in range(_MOST_NEWTON_STEPS):
        gradient = correlation @ y - 1 / y
        step = np.linalg.solve(correlation + np.diag(y**-2), gradient)
        decrement = np.sqrt(abs(gradient @ step))
        y = y - step / (1 + decrement)
        if decrement < 1e-7:
            return y / volatility / (y / volatility).sum()
    raise DataError("A covariance is too near to singular for risk parity. Drop collinear assets.")


RULES: dict[str, Callable[[Floats], Floats]] = {
    "minimum-variance": minimum_variance,
    "risk-parity": risk_parity,
    "equal": equal_weights,
}


def drifted(targets: dict[int, Floats], gains: Floats) -> tuple[Floats, Floats]:
    """The weights held over each row, and the turnover Σ|new − drifted| just before it.

    `targets` are traded to before their rows, and `gains` are simple returns as fractions. Weights
    are shares of the capital, and any rest is cash that earns nothing. They are NaN before the
    first trade, which has no turnover, and from the loss of all the capital to the next trade.
    """
    held, turnover = np.full(gains.shape, np.nan), np.zeros(len(gains))
    weights = np.full(gains.shape[1], np.nan)
    for row, gain in enumerate(gains):
        if row in targets:
            turnover[row] = np.nansum(np.abs(targets[row] - weights))
            weights = targets[row]
        held[row], capital = weights, 1 + weights @ gain
        weights = weights * (1 + gain) / (capital if capital > 0 else np.nan)
    return held, turnover


def variance_shares(weights: Floats, covariance: Floats) -> Floats:
    """wᵢ(Hw)ᵢ / w′Hw on each date, (n, d). A portfolio without risk has shares of zero."""
    parts = weights * np.vecdot(covariance, weights[..., None, :])
    total = parts.sum(axis=1, keepdims=True)
    return np.divide(parts, total, out=np.zeros_like(parts), where=total != 0)


def _scaled(covariance: Floats) -> tuple[Floats, Floats]:
    volatility = np.sqrt(covariance.diagonal())
    return volatility, covariance / np.outer(volatility, volatility)
