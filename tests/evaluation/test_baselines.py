import numpy as np
import pandas as pd
import pytest
from arch.univariate import EWMAVariance, ZeroMean
from numpy.testing import assert_allclose, assert_array_equal

from mgarchjax.errors import DataError, InputError
from mgarchjax.evaluation.baselines import ewma_forecast, sample_covariance_forecast

RETURNS = np.random.default_rng(0).normal(0.3, 1, size=(400, 3))


@pytest.mark.parametrize("expanding", [False, True])
def test_sample_covariance_agrees_with_pandas(expanding):
    frame = pd.DataFrame(RETURNS[:60])
    windows = frame.expanding() if expanding else frame.rolling(20)
    forecast = sample_covariance_forecast(frame, window=20, expanding=expanding)
    assert_allclose(forecast.covariance, windows.cov().to_numpy().reshape(60, 3, 3)[19:-1])
    assert_allclose(forecast.mean, windows.mean()[19:-1])
    assert_allclose(forecast.residuals, (frame - windows.mean().shift())[20:])


def test_sample_covariance_about_zero():
    forecast = sample_covariance_forecast([1, 3, -1, 5], window=2, demean=False)
    assert_allclose(forecast.covariance.ravel(), [5, 5])
    assert_allclose(forecast.residuals.ravel(), [-1, 5])


def test_ewma_of_a_portfolio_agrees_with_arch():
    weights = np.array([1, -2, 0.5])
    fixed = ZeroMean(RETURNS @ weights, volatility=EWMAVariance(0.94), rescale=False).fix([])
    covariance = ewma_forecast(RETURNS, window=300, demean=False).covariance
    assert_allclose(covariance @ weights @ weights, fixed.conditional_volatility[300:] ** 2, 1e-6)


def test_ewma_by_hand():
    # The first window has mean 2 and variance 2; its shocks -1, -1, 2 lead to 2.625.
    forecast = ewma_forecast([1, 1, 4, 7, 0], window=3, decay=0.5)
    assert_allclose(forecast.mean.ravel(), [2, 4])
    assert_allclose(forecast.covariance.ravel(), [2.625, (2.625 + 25) / 2])


@pytest.mark.parametrize("baseline", [ewma_forecast, sample_covariance_forecast])
@pytest.mark.parametrize("horizon", [1, 5])
def test_a_row_first_matters_one_horizon_later(baseline, horizon):
    changed = RETURNS.copy()
    changed[350] += 5
    before, after = (baseline(x, window=300, horizon=horizon) for x in (RETURNS, changed))
    targets = np.arange(299 + horizon, 400)
    assert_allclose(before.mean + before.residuals, RETURNS[targets])
    assert_array_equal(
        (before.covariance != after.covariance).any((1, 2)), targets >= 350 + horizon
    )
    assert_array_equal((before.mean != after.mean).any(axis=1), targets >= 350 + horizon)


def test_bad_input_is_named():
    with pytest.raises(DataError, match="at least 401 rows"):
        ewma_forecast(RETURNS, window=400)
    with pytest.raises(InputError, match="decay"):
        ewma_forecast(RETURNS, window=10, decay=1)
    with pytest.raises(InputError, match="window must be a whole number"):
        sample_covariance_forecast(RETURNS, window=10.5)
    with pytest.raises(DataError, match="row 1"):
        sample_covariance_forecast([1, np.nan, 2, 3], window=2)
    with pytest.raises(DataError, match="array of numbers"):
        sample_covariance_forecast(["a", "b", "c"], window=2)
