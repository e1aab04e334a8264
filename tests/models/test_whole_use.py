"""A family through all that a user does with it, on data simulated from known parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgarchjax as mg

STOCKS = mg.datasets.load("eustocks").iloc[-1000:]
DAX = STOCKS[["DAX"]]

pytestmark = pytest.mark.slow


@pytest.fixture(
    scope="module",
    params=[
        (mg.EGARCH(), DAX),
        (mg.APARCH(dist="ged"), DAX),
        (mg.GARCH(o=1, dist="skew-t"), DAX),
        (mg.DECO(blocks=["euro", "other", "euro"]), STOCKS[["DAX", "SMI", "CAC"]]),
        (mg.GOGARCH(), STOCKS[["DAX", "FTSE"]]),
    ],
    ids=lambda each: repr(each[0]),
)
def fit(request):
    return mg.fit(*request.param)


def test_simulated_parameters_are_recovered(fit):
    rows = pd.DataFrame(fit.simulate(12_000, seed=0)[0], columns=fit.residuals.columns)
    again = mg.fit(fit.model, rows)
    assert again.status == "converged"
    assert (abs(again.params - fit.params) < 3.5 * again.stderr()).all()


def test_forecasts_agree_with_simulation(fit):
    shocks = fit.simulate(10, paths=200_000, seed=0) - fit.forecast(10).mean
    simulated = np.einsum("pti,ptj->tij", shocks, shocks) / len(shocks)
    assert_allclose(fit.forecast(10).covariance, simulated, rtol=0.025)


def test_units_do_not_matter_and_a_saved_fit_opens(fit, tmp_path):
    scales = np.array([0.01, 5, 1])[: fit.residuals.shape[1]]
    rescaled = mg.fit(fit.model, STOCKS[fit.residuals.columns] * scales)
    assert_allclose(rescaled.covariance, fit.covariance * np.outer(scales, scales), rtol=1e-3)
    fit.save(tmp_path / "fit.mg")
    loaded = mg.load(tmp_path / "fit.mg")
    assert loaded.model == fit.model
    assert_allclose(loaded.covariance, fit.covariance)


@pytest.mark.parametrize("lanes", [None, 4])
def test_the_last_rolling_window_is_the_fit(fit, lanes):
    if lanes and isinstance(fit.model, mg.GOGARCH | mg.GARCH):
        pytest.skip("slow to compile, and its recursion in lanes is GARCH's")
    returns = mg.datasets.load("eustocks")[fit.residuals.columns].iloc[-1007:]
    longer = pd.concat([returns, returns.iloc[:1]], ignore_index=True)
    roll = mg.rolling(fit.model, longer, window=1000, lanes=lanes)
    assert roll.converged.all()
    assert roll.loglik.iloc[-1] == pytest.approx(fit.loglik, abs=0.01)
    assert_allclose(roll.covariance[-1], fit.forecast(10).covariance[0], rtol=2e-3)
