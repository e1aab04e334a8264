"""Regressors in the variance and in the correlations, and a premium in the mean."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mgarchjax as mg
from tests import plain

FX = mg.datasets.load("ecb_fx")[["USD", "JPY", "GBP"]].iloc[:1100]
PAIR = FX[["USD", "JPY"]]
# Last week's mean square of each currency, which is known before the day.
WEEK = (FX**2).rolling(5).mean().shift().bfill().add_suffix(" week")
STORM = pd.Series(np.arange(1100) % 300 > 220, FX.index, name="storm")


def plain_garch(returns, x, theta, link="additive", power=0):
    """The residuals, and the variances of each row and of one more if `x` is longer."""
    mu, omega, alpha, beta = (theta[name] for name in ("mu", "omega", "alpha1", "beta1"))
    terms = x @ theta["xi"] if x.size else np.zeros(len(x))
    variances = [returns.var() if power else np.mean((returns - mu) ** 2)]
    shocks = []
    for row, value in enumerate(returns):
        shocks.append(value - mu - theta.get("lambda", 0) * variances[-1] ** power)
        if row + 1 < len(x):
            base = omega + terms[row + 1] if link == "additive" else omega * np.exp(terms[row + 1])
            variances.append(base + alpha * shocks[-1] ** 2 + beta * variances[-1])
    return np.array(shocks), np.array(variances)


def of_asset(params, asset):
    theta = {"xi": params.filter(regex=rf"^xi\[.*,{asset}\]").to_numpy()}
    return theta | {k.split("[")[0]: v for k, v in params.items() if k.endswith(f"[{asset}]")}


def normal_loglik(shocks, variances):
    return stats.norm.logpdf(shocks, scale=np.sqrt(variances[: len(shocks)])).sum()


@pytest.fixture(scope="module")
def yen():
    return mg.fit(mg.GARCH(), FX["JPY"][:1000], variance_exog=WEEK[["GBP week"]][:1000])


def test_the_likelihood_and_the_forecasts_are_those_of_a_plain_loop(yen):
    x, theta = WEEK[["GBP week"]].to_numpy(), of_asset(yen.params, "JPY")
    shocks, variances = plain_garch(FX["JPY"].to_numpy()[:1000], x[:1001], theta)
    assert theta["xi"] > 0.001
    assert yen.loglik == pytest.approx(normal_loglik(shocks, variances), abs=1e-6)
    second = (
        theta["omega"] + x[1001] @ theta["xi"] + (theta["alpha1"] + theta["beta1"]) * variances[-1]
    )
    ahead = yen.forecast(2, variance_exog=x[1000:1002]).covariance.ravel()
    assert_allclose(ahead, [variances[-1], second], rtol=1e-10)


def test_without_an_effect_it_is_garch(yen):
    x = WEEK[["GBP week"]][:1000]
    without = mg.fit(mg.GARCH(), FX["JPY"][:1000], variance_exog=x, fixed={"xi[GBP week,JPY]": 0})
    garch = mg.fit(mg.GARCH(), FX["JPY"][:1000])
    assert_allclose(without.params[garch.params.index], garch.params, atol=1e-6)
    with pytest.warns(mg.InferenceWarning, match="fixed on the boundary"):
        assert mg.likelihood_ratio_test(without, yen).df == 1


def test_the_units_of_the_returns_and_of_a_regressor_change_nothing(yen):
    other = mg.fit(mg.GARCH(), FX["JPY"][:1000] / 100, variance_exog=WEEK["GBP week"][:1000] * 50)
    assert_allclose(other.params / [1e-2, 1e-4, 1e-4 / 50, 1, 1], yen.params, rtol=1e-5)


def test_a_rolling_run_reads_each_rows_own_regressor_and_no_later_one(yen, tmp_path):
    x = WEEK[["GBP week"]]
    roll = mg.rolling(mg.GARCH(), FX["JPY"][:1010], window=1000, variance_exog=x[:1010])
    expected = yen.forecast(1, variance_exog=x[1000:1001]).covariance[0]
    assert_allclose(roll.covariance[0], expected, rtol=1e-3)
    changed = x[:1010].copy()
    changed.iloc[1005] += 5
    moved = mg.rolling(mg.GARCH(), FX["JPY"][:1010], window=1000, variance_exog=changed)
    assert (moved.covariance[:5] == roll.covariance[:5]).all()
    rise = 5 * roll.params["xi[GBP week,JPY]"].iloc[5]
    assert (moved.covariance[5] - roll.covariance[5]).item() == pytest.approx(rise)

    mg.rolling(mg.GARCH(), FX["JPY"][:1005], window=1000, variance_exog=x[:1005]).save(
        tmp_path / "r"
    )
    updated = mg.load(tmp_path / "r").update(FX["JPY"][1005:1010], variance_exog=x[1005:1010])
    assert_allclose(updated.covariance, roll.covariance, rtol=1e-3)


def test_a_dummy_that_is_constant_in_a_window_has_no_effect_there():
    late = pd.Series(np.arange(1010) >= 1004, FX.index[:1010], name="crisis")
    with pytest.warns(mg.DataWarning, match="'crisis' is constant in 5 of 10 windows"):
        roll = mg.rolling(mg.GARCH(), FX["JPY"][:1010], window=1000, variance_exog=late)
    assert roll.converged.all()
    assert (roll.params["xi[crisis,JPY]"].iloc[:5] == 0).all()
    without = mg.rolling(mg.GARCH(), FX["JPY"][:1010], window=1000)
    assert_allclose(roll.covariance[:5], without.covariance[:5], rtol=1e-3)


def test_an_effect_on_its_bound_names_the_other_link():
    calm = (WEEK["JPY week"].shift(-3) < WEEK["JPY week"].median()).rename("calm")[:1000]
    fit = mg.fit(mg.GARCH(), FX["JPY"][:1000], variance_exog=calm)
    assert "xi[calm,JPY] is at its lower bound: the effect may be negative" in fit.status


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"variance_exog": WEEK[1:1001]}, "Align 'USD week'"),
        ({"variance_exog": WEEK[:999]}, "one row of 'USD week'"),
        ({"variance_exog": WEEK[:1000].shift()}, "variance_exog: Column 'USD week' has a missing"),
        ({"variance_exog": WEEK[:1000].assign(flat=2.0)}, "'flat' is constant"),
        ({"variance_exog": FX["GBP"][:1000]}, "'GBP' is negative.*link='exp'"),
        ({"variance_exog": {"JPY": STORM[:1000], "CHF": STORM[:1000]}}, "names 'CHF'"),
        ({"correlation_exog": STORM[:1000]}, r"GARCH\(\) takes no correlation_exog"),
    ],
)
def test_a_bad_regressor_is_named(keywords, message):
    with pytest.raises(mg.InputError, match=message):
        mg.fit(mg.GARCH(), FX["JPY"][:1000], **keywords)


@pytest.mark.parametrize("model", [mg.DVEC(), mg.BEKK(targeting=True)], ids=repr)
def test_a_model_that_cannot_take_regressors_says_so(model):
    with pytest.raises(mg.ModelError, match="variance_exog"):
        mg.fit(model, PAIR, variance_exog=STORM)


def test_a_process_has_no_regressors_to_read(yen):
    with pytest.raises(mg.ModelError, match="from a sample"):
        mg.implied.Process(yen.model, yen.theta)


def test_a_forecast_names_the_regressor_that_it_lacks(yen):
    for look_ahead in (yen.forecast, yen.forecast_risk, lambda h: yen.simulate(h, seed=0)):
        with pytest.raises(mg.DataError, match=r"'GBP week'.*next 2 rows as variance_exog="):
            look_ahead(2)
    with pytest.raises(mg.DataError, match="'GBP week' is negative"):
        yen.forecast(1, variance_exog=[-1.0])


@pytest.mark.slow
@pytest.mark.parametrize("link", ["additive", "exp"])
def test_lagged_realised_variance_reaches_the_optimum_of_a_plain_likelihood(external, link):
    table = external("spx_realised.csv")[:1001]
    returns, x = table["SPX"][1:], table[["realised_variance"]].shift()[1:]
    x = x if link == "additive" else np.log(x)
    fit = mg.fit(mg.GARCH(link=link), returns, variance_exog=x)

    def criterion(vector):
        theta = of_asset(pd.Series(vector, fit.params.index), "SPX")
        return -normal_loglik(*plain_garch(returns.to_numpy(), x.to_numpy(), theta, link))

    bounds = [(None, None), (1e-9, None), (0, None), (0, 1), (0, 1)]
    found = optimize.minimize(criterion, [0, 0.1, 0.2, 0.05, 0.7], method="SLSQP", bounds=bounds)
    assert criterion(fit.params) == pytest.approx(-fit.loglik, abs=1e-6)
    assert -1e-6 < fit.loglik + found.fun < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "power"), [("variance", 1), ("volatility", 0.5)])
def test_a_premium_agrees_with_arch_and_with_a_plain_loop(kind, power):
    from arch.univariate import GARCH, ARCHInMean

    returns = mg.datasets.load("eustocks")["SMI"][-1000:]
    fit = mg.fit(mg.GARCH(in_mean=kind), returns)
    theta = of_asset(fit.params, "SMI")
    shocks, variances = plain_garch(returns.to_numpy(), np.zeros((1001, 0)), theta, power=power)
    assert fit.loglik == pytest.approx(normal_loglik(shocks, variances), abs=1e-6)
    assert_allclose(fit.residuals["SMI"], shocks, atol=1e-10)
    expected = theta["mu"] + theta["lambda"] * variances[-1] ** power
    assert fit.forecast(1).mean.item() == pytest.approx(expected)

    peer = ARCHInMean(returns, volatility=GARCH(), form=kind[:3]).fit(
        disp="off", backcast=returns.var()
    )
    assert (np.abs(fit.params.to_numpy() - peer.params.to_numpy()) < 0.1 * peer.std_err).all()
    decimals = mg.fit(mg.GARCH(in_mean=kind), returns / 100)
    assert_allclose(100 * decimals.volatility, fit.volatility, rtol=1e-5)
    roll = mg.rolling(mg.GARCH(in_mean=kind), returns, window=990, step=10)
    first = mg.fit(mg.GARCH(in_mean=kind), returns[:990]).update(returns[990:])
    assert_allclose(roll.residuals, first.residuals[990:], atol=1e-3)


def simulated_pair(rows, seed):
    """DCC with a storm in the correlation, a premium in the first margin and x in the second."""
    random = np.random.default_rng(seed)
    storm, x = np.arange(rows) % 200 > 140, random.exponential(size=rows)
    target = q = np.array([[1, 0.2], [0.2, 1]])
    h, returns = np.ones(2), []
    for row in range(rows):
        z = random.multivariate_normal([0, 0], plain.unit_diagonal(q))
        returns.append(z * np.sqrt(h) + [0.3 * h[0], 0])
        later = min(row + 1, rows - 1)
        h = [0.1, 0.05 + 0.2 * x[later]] + 0.1 * h * z**2 + 0.8 * h
        odds = np.expm1(1.0 * (storm[later] - storm.mean())) / np.linalg.inv(target).sum()
        q = 0.15 * (target + odds) / (1 + odds) + 0.05 * np.outer(z, z) + 0.8 * q
    return (
        pd.DataFrame(returns, columns=["A", "B"]),
        pd.Series(x, name="x"),
        pd.Series(storm, name="storm"),
    )


@pytest.mark.slow
def test_dcc_recovers_each_margins_own_terms_and_a_storm_in_the_correlation(tmp_path):
    returns, x, storm = simulated_pair(4005, 0)
    model = mg.DCC(margins=[mg.GARCH(in_mean="variance"), mg.GARCH()])

    def regressors(rows):
        return {"variance_exog": {"B": x[rows]}, "correlation_exog": storm[rows]}

    fit = mg.fit(model, returns[:4000], **regressors(slice(4000)))
    errors = fit.stderr()
    for label, value in {"lambda[A]": 0.3, "xi[x,B]": 0.2, "zeta[storm]": 1.0, "a1": 0.05}.items():
        assert errors[label] < value / 2.5
        assert fit.params[label] == pytest.approx(value, abs=3 * errors[label])

    none, own = np.zeros((4000, 0)), x.to_numpy()[:4000, None]
    paths = [
        plain_garch(returns["A"].to_numpy()[:4000], none, of_asset(fit.params, "A"), power=1),
        plain_garch(returns["B"].to_numpy()[:4000], own, of_asset(fit.params, "B")),
    ]
    shocks, variances = np.transpose(paths, (1, 2, 0))
    z, (a, b, zeta) = shocks / np.sqrt(variances), fit.params[["a1", "b1", "zeta[storm]"]]
    path = [target := z.T @ z / len(z)]
    perfect = np.sqrt(np.outer(target.diagonal(), target.diagonal()))
    for row in range(1, 4000):
        odds = (
            np.expm1(zeta * (storm[row] - storm[:4000].mean()))
            / (np.linalg.inv(target) * perfect).sum()
        )
        moved = (target + odds * perfect) / (1 + odds)
        path.append((1 - a - b) * moved + a * np.outer(z[row - 1], z[row - 1]) + b * path[-1])
    expected = np.array(list(map(plain.unit_diagonal, path))) * plain.outers(np.sqrt(variances))
    assert_allclose(fit.covariance, expected, rtol=1e-9)

    fit.save(tmp_path / "fit")
    fit, later = mg.load(tmp_path / "fit"), regressors(slice(4000, None))
    ahead, draws = fit.forecast(5, **later), fit.simulate(5, paths=40_000, seed=0, **later)
    assert_allclose(draws.mean(0), ahead.mean, atol=0.03)
    assert_allclose(draws.var(0), ahead.volatility**2, rtol=0.05)
    assert_allclose(fit.update(returns[4000:], **later).covariance[4000], ahead.covariance[0])


@pytest.mark.slow
def test_the_batched_path_takes_regressors():
    keywords = {"window": 1000, "variance_exog": WEEK["GBP week"], "correlation_exog": STORM}
    chains, lanes = (mg.rolling(mg.DCC(), PAIR, lanes=each, **keywords) for each in (1, 64))
    assert_allclose(lanes.loglik, chains.loglik, atol=0.01)
    assert_allclose(lanes.covariance, chains.covariance, rtol=0.01)


@pytest.mark.slow
def test_bekk_moves_the_root_of_its_intercept():
    fit = mg.fit(mg.BEKK(kind="scalar", mean="zero"), PAIR[:1000], variance_exog=STORM[:1000])
    shocks, theta = PAIR[:1000].to_numpy(), fit.theta
    path = [shocks.T @ shocks / 1000]
    for row in range(1, 1000):
        root = np.zeros((2, 2))
        root[np.tril_indices(2)] = theta["C"] + STORM.iloc[row] * theta["xi"][0]
        news = np.outer(shocks[row - 1], shocks[row - 1])
        path.append(root @ root.T + theta["A1"] ** 2 * news + theta["B1"] ** 2 * path[-1])
    assert "xi[storm,JPY,USD]" in fit.params
    assert fit.loglik == pytest.approx(plain.loglik(shocks, path), abs=1e-6)
    assert fit.loglik > mg.fit(mg.BEKK(kind="scalar", mean="zero"), PAIR[:1000]).loglik


class Heavy(mg.Model):
    def parameters(self, dim):
        return {
            "omega": mg.Parameter("column", start=0.1, lower=1e-10, unit=(2,)),
            "xi": mg.Parameter("regressor", start=0.05, lower=0, unit=(-1, 2)),
            "beta": mg.Parameter(start=0.8, lower=0, upper=1),
        }

    def step(self, params, state, shock):
        level = params["omega"] + params["variance_exog"] @ params["xi"]
        return jnp.diag(level) + params["beta"] * state


@pytest.mark.slow
def test_a_users_step_reads_regressors():
    returns, x = FX["JPY"][:1000], WEEK[["GBP week"]][:1000]
    fit = mg.fit(Heavy(), returns, variance_exog=x)
    same = mg.fit(mg.GARCH(), returns, variance_exog=x, fixed={"alpha1[JPY]": 0})
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-6)
    with pytest.raises(mg.ModelError, match="Pass them as variance_exog"):
        mg.fit(Heavy(), returns)
