import numpy as np
import pytest

import mgarchjax as mg

pytest.importorskip("skfolio")

from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.base import clone

from mgarchjax.skfolio import GARCHCovariance

RETURNS = mg.datasets.load("ecb_fx")[["USD", "JPY"]].iloc[:1060] / 100


def test_walk_forward_weights_are_those_of_a_rolling_run():
    prior = EmpiricalPrior(covariance_estimator=GARCHCovariance(mg.DCC()))
    walk = WalkForward(train_size=1000, test_size=20)
    held = cross_val_predict(MeanRisk(prior_estimator=prior, min_weights=None), RETURNS, cv=walk)
    roll = mg.rolling(mg.DCC(), RETURNS, window=1000, step=20)
    expected = roll.minimum_variance_weights().iloc[::20]
    np.testing.assert_allclose([each.weights for each in held], expected, atol=1e-3)
    assert np.ptp(expected["USD"]) > 0.01


def test_a_longer_horizon_averages_the_forecasts_and_survives_cloning():
    estimator = clone(GARCHCovariance(mg.DCC())).set_params(horizon=10).fit(RETURNS[:1000])
    forecast = mg.fit(mg.DCC(), RETURNS[:1000]).forecast(10)
    np.testing.assert_allclose(estimator.covariance_, forecast.covariance.mean(axis=0))
    assert list(estimator.feature_names_in_) == ["USD", "JPY"]
    assert np.isfinite(estimator.score(RETURNS[1000:]))


def test_a_missing_return_is_named():
    holed = RETURNS.copy()
    holed.iloc[3, 1] = np.nan
    with pytest.raises(mg.DataError, match="'JPY' has a missing value"):
        GARCHCovariance().fit(holed)
