"""Inference where the usual theory fails: no dynamics, rare dummies, and wide panels."""

import numpy as np
import pytest

import mgarchjax as mg
from mgarchjax.estimation.estimates import Estimates
from mgarchjax.methods.options import make_plan
from mgarchjax.results.search_notes import search_notes
from mgarchjax.runs.fitting import checked_data

STOCKS = mg.datasets.load("eustocks")[:1000]
PAIR = STOCKS[["DAX", "FTSE"]]


@pytest.mark.filterwarnings("ignore::mgarchjax.errors.InferenceWarning")
@pytest.mark.parametrize(
    ("model", "dim", "label"), [(mg.GARCH(), 1, "beta1[y1]"), (mg.DCC(), 2, "b1")]
)
def test_the_memory_of_noise_is_seldom_significant(model, dim, label):
    noise = np.random.default_rng(0).standard_normal((60, 1000, dim))
    fits = [mg.fit(model, each) for each in noise]
    assert sum(fit.params[label] > 0.5 for fit in fits) > 20
    assert sum(fit.params[label] > 1.96 * fit.stderr()[label] for fit in fits) <= 6
    assert any("memory is not" in " ".join(fit.summary().split()) for fit in fits)


def test_real_dynamics_keep_their_errors():
    assert mg.fit(mg.DCC(), PAIR).stderr().notna().all()


def test_a_dummy_for_one_day_has_only_the_models_error():
    returns, rows = STOCKS["FTSE"], np.arange(1000)
    fit = mg.fit(mg.GARCH(), returns, exog=rows == 999)
    with pytest.warns(mg.InferenceWarning, match=r"delta\[x1,FTSE\].*fewer than 10 observations"):
        assert fit.stderr().isna().tolist() == [False, True, False, False, False]
    # The last row moves no later variance, so its dummy is as uncertain as one return.
    error = fit.stderr("hessian")["delta[x1,FTSE]"]
    assert error == pytest.approx(fit.volatility.iloc[-1, 0], rel=0.02)
    assert mg.fit(mg.GARCH(), returns, exog=rows % 50 == 0).stderr().notna().all()


def test_fixing_the_weight_of_shocks_at_zero_takes_the_memory_too():
    full = mg.fit(mg.GARCH(), STOCKS["DAX"])
    still = mg.fit(mg.GARCH(), STOCKS["DAX"], fixed={"alpha1[DAX]": 0})
    with pytest.warns(mg.InferenceWarning, match=r"alpha1\[DAX\] is fixed on the boundary"):
        assert mg.likelihood_ratio_test(still, full).df == 2
    with pytest.warns(mg.InferenceWarning, match="boundary"):
        mg.wald_test(full, "alpha1[DAX]")
    inside = mg.fit(mg.GARCH(), STOCKS["DAX"], fixed={"alpha1[DAX]": 0.1})
    assert mg.likelihood_ratio_test(inside, full).df == 1
    assert mg.fit(mg.DCC(), PAIR, fixed={"a1": 0}).num_params == mg.fit(mg.CCC(), PAIR).num_params


def test_the_bootstrap_agrees_with_chi_square_where_that_holds():
    fit = mg.fit(mg.GARCH(), STOCKS["FTSE"])
    mean, error = fit.params["mu[FTSE]"], fit.stderr()["mu[FTSE]"]
    null = {"mu[FTSE]": mean - error}
    usual, resampled = (mg.wald_test(fit, null, bootstrap=count) for count in (0, 199))
    assert (resampled.statistic, resampled.df) == (usual.statistic, 1)
    assert resampled.pvalue == pytest.approx(0.317, abs=0.1)
    assert resampled.pvalue != mg.wald_test(fit, null, bootstrap=199, seed=1).pvalue
    assert mg.wald_test(fit, {"mu[FTSE]": mean - 8 * error}, bootstrap=19).pvalue == 1 / 20
    with pytest.raises(mg.ModelError, match="values by label"):
        mg.wald_test(fit, lambda params: params["mu[FTSE]"], bootstrap=19)


@pytest.mark.parametrize(
    ("dim", "method", "noted"), [(10, None, False), (30, None, True), (30, "composite", False)]
)
def test_the_bias_of_a_wide_dcc_is_noted(dim, method, noted):
    data = checked_data(mg.DCC(), np.random.default_rng(0).standard_normal((1000, dim)))
    plan = make_plan(mg.DCC(), *data, method)
    notes = search_notes(plan, Estimates.blank((), plan.layout.size), [], 1000)
    assert any("method='composite'" in note for note in notes) == noted
