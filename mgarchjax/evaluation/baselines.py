"""Covariance forecasts that need no fitting, for a model to beat.

Both take returns (T, d) and give n = T − window − horizon + 1 forecasts. Forecast i is made from
rows before window + i, for row window + i + horizon − 1. So the targets are the last n rows, and
one step ahead they are those of a rolling run. Neither rule reverts to a long-run level: a longer
horizon moves the same forecast to a later target.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mgarchjax.errors import DataError
from mgarchjax.evaluation.arrays import Floats, as_columns, check_count, check_fraction


class BaselineForecast(NamedTuple):
    """Forecasts of the mean (n, d) and the covariance (n, d, d), and the errors (n, d) made."""

    mean: Floats
    covariance: Floats
    residuals: Floats


def sample_covariance_forecast(
    returns: ArrayLike,
    *,
    window: int,
    horizon: int = 1,
    expanding: bool = False,
    demean: bool = True,
) -> BaselineForecast:
    """The sample mean and covariance of each window.

    For a window of m rows H = Σ(r − r̄)(r − r̄)′ / (m − 1), or Σrr′ / m with `demean=False`.
    """
    rows, targets = _rows_and_targets(returns, window, horizon)
    mean = np.empty_like(targets)
    covariance = np.empty((*targets.shape, targets.shape[1]))
    for i, (sample, centre) in enumerate(_windows(rows, len(targets), window, expanding, demean)):
        shocks = sample - centre
        mean[i] = centre
        covariance[i] = shocks.T @ shocks / (len(shocks) - demean)
    return BaselineForecast(mean, covariance, targets - mean)


def ewma_forecast(
    returns: ArrayLike,
    *,
    window: int,
    horizon: int = 1,
    decay: float = 0.94,
    expanding: bool = False,
    demean: bool = True,
) -> BaselineForecast:
    """The RiskMetrics recursion Hₜ₊₁ = λHₜ + (1 − λ)εₜεₜ′, with λ = `decay`.

    It starts at the first row, from ε′ε / window over the first window. There εₜ is the return
    less that window's mean; later it is the return less the mean of the window before it.
    With `demean=False` it is the return itself.
    """
    check_fraction("decay", decay)
    rows, targets = _rows_and_targets(returns, window, horizon)
    mean = np.array([m for _, m in _windows(rows, len(targets), window, expanding, demean)])
    covariance = np.empty((*targets.shape, targets.shape[1]))

    shocks = rows[:window] - mean[0]
    weights = (1 - decay) * decay ** np.arange(window)[::-1] + decay**window / window
    weighted = shocks * np.sqrt(weights)[:, None]
    covariance[0] = weighted.T @ weighted
    for i in range(len(targets) - 1):
        shock = rows[window + i] - mean[i]
        covariance[i + 1] = decay * covariance[i] + (1 - decay) * np.outer(shock, shock)
    return BaselineForecast(mean, covariance, targets - mean)


def check_window(rows: int, window: int, horizon: int = 1) -> None:
    check_count("window", window, minimum=2)
    check_count("horizon", horizon)
    if window + horizon > rows:
        raise DataError(
            f"window={window} and horizon={horizon} need at least {window + horizon} rows, "
            f"but there are {rows}. Use a shorter window."
        )


def _rows_and_targets(returns: ArrayLike, window: int, horizon: int) -> tuple[Floats, Floats]:
    rows = as_columns("returns", returns)
    check_window(len(rows), window, horizon)
    return rows, rows[window + horizon - 1 :]


def _windows(
    rows: Floats, count: int, window: int, expanding: bool, demean: bool
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each window with its forecast of the mean."""
    for i in range(count):
        sample = rows[0 if expanding else i : window + i]
        yield sample, sample.mean(axis=0) if demean else np.zeros(rows.shape[1])
