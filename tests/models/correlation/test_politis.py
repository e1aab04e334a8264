import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarchjax as mg
from benchmarks.politis import MODEL, simulate, truth

GARCH = mg.GARCH(mean="zero", dist="politis")
STEMS = ("a0", "alpha1", "beta1", "omega")


@pytest.fixture(scope="module")
def returns():
    return simulate(1000, 2, seed=0)


@pytest.fixture(scope="module")
def fit(returns):
    return mg.fit(MODEL, returns)


def margin(params, name):
    return params[[f"{stem}[{name}]" for stem in STEMS]].to_numpy()


def scales(params, returns):
    """A row for each row of returns, and one for the next."""
    _, alpha, beta, omega = np.array([margin(params, name) for name in returns]).T
    variances = [(returns**2).mean().to_numpy()]
    for row in returns.to_numpy():
        variances.append(omega + alpha * row**2 + beta * variances[-1])
    return np.sqrt(variances)


def row_logliks(params, returns):
    """Equations (17) and (18) of Politis."""
    a0, rho = params[["a0[x0]", "a0[x1]"]].to_numpy(), params["rho[x0,x1]"]
    scale = scales(params, returns)[:-1]
    u, limit = returns.to_numpy() / scale, a0**-0.5
    normal = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
    jacobian = -(1.5 * np.log1p(a0 * u**2) + np.log(scale)).sum(1)
    mass = normal.cdf(limit, lower_limit=-limit)
    return normal.logpdf(u / np.sqrt(1 + a0 * u**2)) + jacobian - np.log(mass)


def test_likelihood_is_the_papers(fit, returns):
    assert fit.converged
    assert fit.method == "joint"
    assert_allclose(fit.loglik, row_logliks(fit.params, returns).sum(), atol=1e-6)


def test_scores_include_the_moving_constant(fit, returns):
    params = fit.params
    changes = [
        row_logliks(params + step, returns) - row_logliks(params - step, returns)
        for step in 1e-6 * np.eye(len(params))
    ]
    scores = np.transpose(changes) / 2e-6
    assert_allclose(scores.sum(0), 0, atol=2e-3)
    assert_allclose(fit.stderr("opg"), np.diag(np.linalg.inv(scores.T @ scores)) ** 0.5, rtol=1e-4)


def test_implicit_residuals_solve_the_implicit_equation(fit, returns):
    a0 = fit.params[["a0[x0]", "a0[x1]"]].to_numpy()
    expected = returns / np.sqrt(scales(fit.params, returns)[:-1] ** 2 + a0 * returns**2)
    assert_allclose(fit.details["implicit_residuals"], expected, rtol=1e-10)


def test_forecast_is_the_dispersion_matrix(fit, returns):
    scale, rho = scales(fit.params, returns)[-1], fit.params["rho[x0,x1]"]
    expected = np.outer(scale, scale) * [[1, rho], [rho, 1]]
    assert_allclose(fit.forecast(1).covariance[0], expected, rtol=1e-10)


def test_summary_warns_of_the_tails(fit):
    text = " ".join(fit.summary().split())
    assert "dispersion" in text
    assert "in doubt" in text


def assert_near_the_truth(params):
    # About four standard errors on 8000 rows.
    limits = {"omega": 0.07, "alpha1": 0.022, "beta1": 0.07, "a0": 0.017, "rho": 0.04}
    for label, error in (params - truth(params.index)).abs().items():
        assert error < limits[label.partition("[")[0]], label


def test_two_columns_are_recovered():
    fits = [mg.fit(MODEL, simulate(1000, 2, seed)) for seed in range(30)]
    assert all(fit.converged for fit in fits)
    assert_near_the_truth(pd.DataFrame([fit.params for fit in fits]).median())


@pytest.mark.slow
def test_five_columns_are_recovered():
    fit = mg.fit(MODEL, simulate(8000, 5, seed=5), starts=1)
    assert fit.converged
    assert_near_the_truth(fit.params)


@pytest.mark.slow
def test_ibm_and_hp_reach_the_reference_optimum(external):
    # The references are from SciPy's Nelder-Mead on a separate NumPy likelihood.
    returns = external("dow30.csv").loc[:"1991-12-31", ["IBM", "HPQ"]]
    for name, loglik, params in [
        ("IBM", -2050.4085, [0.07303, 0.0208, 0.93234, 0.04891]),
        ("HPQ", -2645.9647, [0.07071, 0.05341, 0.87547, 0.20049]),
    ]:
        alone = mg.fit(GARCH, returns[name])
        assert alone.loglik == pytest.approx(loglik, abs=0.01)
        assert_allclose(margin(alone.params, name), params, atol=1e-4)
    for method in ("joint", "dc-profile"):
        fit = mg.fit(MODEL, returns, method=method)
        assert fit.converged
        assert fit.loglik == pytest.approx(-4485.6018, abs=0.01)
        assert_allclose(margin(fit.params, "IBM"), [0.06848, 0.04142, 0.81588, 0.17257], atol=1e-4)
        assert_allclose(margin(fit.params, "HPQ"), [0.06846, 0.07071, 0.8096, 0.36838], atol=1e-4)
        assert fit.params["rho[IBM,HPQ]"] == pytest.approx(0.54626, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"a0[x0]": -0.1}}, r"a0\[x0\] is negative"),
        ({"fixed": {"a0[x1]": -0.1}}, r"a0\[x1\] is negative"),
        ({"fixed": {"rho[x0,x1]": 1.2}}, "positive definite|out of range"),
        ({"method": "two-step"}, "joint"),
    ],
)
def test_bad_options_are_refused(returns, options, message):
    with pytest.raises(mg.ModelError, match=message):
        mg.fit(MODEL, returns, **options)
