import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR
from statsmodels.tsa.arima_process import arma2ma

import mgarchjax as mg

PHI = np.array([[0.6, 0.3], [-0.2, 0.4]])
THETA = np.array([[0.4, 0.0], [0.25, 0.3]])
MU = np.array([0.2, -0.1])


def constant_variance(mean):
    # "presample" gives the first row the same covariance as the others.
    return mg.BEKK(0, 0, mean=mean, init="presample")


@pytest.fixture(scope="module")
def simulated():
    rows, row, shock = [], np.zeros(2), np.zeros(2)
    for new in np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 2]], 4000):
        row, shock = MU + row @ PHI + shock @ THETA + new, new
        rows.append(row)
    return pd.DataFrame(rows, columns=["x", "y"])


@pytest.mark.slow
def test_var_with_a_regressor_agrees_with_statsmodels(simulated):
    returns = simulated[:1000]
    exog = np.random.default_rng(1).standard_normal((1005, 1))
    fit = mg.fit(constant_variance(mg.VAR(2)), returns, exog=exog[:1000])
    # statsmodels conditions on its first rows, which here are the sample mean.
    extended = np.vstack([[returns.mean()] * 2, returns])
    reference = VAR(extended, exog=np.vstack([exog[:2], exog[:1000]])).fit(2)
    ours = np.vstack([fit.theta[name] for name in ("mu", "delta", "phi1", "phi2")])
    np.testing.assert_allclose(ours, reference.params, atol=1e-5)
    assert fit.loglik == pytest.approx(reference.llf, abs=1e-6)
    assert fit.params["phi1[x,y]"] == pytest.approx(reference.coefs[0, 1, 0], abs=1e-5)
    causality = reference.test_causality(1, 0, kind="wald").test_statistic
    spillover = mg.spillover_test(fit, "x", "y", channel="mean", kind="hessian")
    assert spillover.statistic == pytest.approx(causality * 1000 / reference.df_resid, rel=1e-3)

    forecast = fit.forecast(5, exog=exog[1000:])
    expected = reference.forecast(extended[-2:], 5, exog_future=exog[1000:])
    np.testing.assert_allclose(forecast.mean, expected, atol=1e-4)
    # Its covariance is corrected for degrees of freedom.
    errors = reference.mse(5) * reference.df_resid / reference.nobs
    np.testing.assert_allclose(forecast.covariance, errors, rtol=1e-4)


@pytest.mark.slow
def test_varma_recovers_simulated_parameters_and_forecasts_them(simulated):
    fit = mg.fit(constant_variance(mg.VARMA(1, 1)), simulated)
    mu, phi, theta = (np.asarray(fit.theta[name]) for name in ("mu", "phi1", "theta1"))
    np.testing.assert_allclose(np.vstack([mu, phi, theta]), np.vstack([MU, PHI, THETA]), atol=0.07)

    row, shock = simulated.mean().to_numpy(), np.zeros(2)
    for new in simulated.to_numpy():
        row, shock = new, new - mu - row @ phi - shock @ theta
    forecast = fit.forecast(3)
    first = mu + row @ phi + shock @ theta
    np.testing.assert_allclose(forecast.mean[:2], [first, mu + first @ phi])
    weights = [np.eye(2), phi + theta, (phi + theta) @ phi]
    errors = np.cumsum([each.T @ forecast.shock_covariance[0] @ each for each in weights], 0)
    np.testing.assert_allclose(forecast.covariance, errors)


def test_a_diagonal_mean_is_fitted_by_column_and_weights_the_changing_variances(simulated):
    fit = mg.fit(mg.CCC(mean=mg.VARMA(1, 1, diagonal=True)), simulated[:1000] * [1, 100])
    assert fit.converged
    forecast = fit.forecast(4)
    psi = np.array(
        [
            arma2ma([1, -fit.params[f"phi1[{c},{c}]"]], [1, fit.params[f"theta1[{c},{c}]"]], 4)
            for c in "xy"
        ]
    ).T
    expected = sum(np.outer(psi[j], psi[j]) * forecast.shock_covariance[3 - j] for j in range(4))
    np.testing.assert_allclose(forecast.covariance[3], expected)


def test_a_mean_that_is_not_causal_is_reported(simulated):
    model = constant_variance(mg.VARMA(1, 1))
    fixed = {"phi1[x,x]": 1.01, "phi1[y,x]": 0.0}
    with pytest.warns(mg.StationarityWarning, match=r"not causal.*1\.010000"):
        mg.fit(model, simulated, fixed=fixed)


@pytest.mark.parametrize("diagonal", [False, True])
def test_roots_are_those_of_the_whole_lag_polynomial(diagonal):
    def faults(*values):
        shape = np.ones(2) if diagonal else np.eye(2)
        names = ("phi1", "phi2", "theta1", "theta2")
        params = {name: value * shape for name, value in zip(names, values, strict=True)}
        return " ".join(mg.VARMA(2, 2, diagonal).warnings(params, 2))

    assert not faults(1.2, -0.5, 1.2, 0.5)
    assert "not causal" in faults(0.6, 0.5, 0, 0)
    assert "not invertible" in faults(0, 0, -0.6, -0.5)


def test_bad_orders_are_refused():
    with pytest.raises(mg.ModelError, match="p must be a whole number"):
        mg.VAR(-1)
    with pytest.raises(mg.ModelError, match="use VARMA"):
        mg.VAR(1, 1)
