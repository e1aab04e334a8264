import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mgarchjax as mg
from tests import plain
from tests.models.test_every_model import ordinary_point

STOCKS = mg.datasets.load("eustocks")
BLOCKS = ["euro", "other", "euro", "other"]


def averaged(correlation, blocks):
    labels, off = np.array(blocks), ~np.eye(len(blocks), dtype=bool)
    result = np.eye(len(blocks))
    for i, j in np.argwhere(off):
        result[i, j] = correlation[np.outer(labels == labels[i], labels == labels[j]) & off].mean()
    return result


@pytest.mark.parametrize(("blocks", "dist"), [(None, "normal"), ([7, 2, 7, 2, 5, 7], "t")])
def test_it_is_dcc_averaged_within_blocks(blocks, dist):
    returns = mg.datasets.load("ecb_fx").to_numpy()[-60:, :6]
    model = mg.DECO(blocks=blocks, dist=dist, mean="zero")
    theta = ordinary_point(model, returns)
    margins = zip(
        returns.T, *(theta[f"margin_{name}"] for name in ("omega", "alpha1", "beta1")), strict=True
    )
    volatility = np.sqrt([plain.garch(e, w, [a], [b]) for e, w, a, b in margins]).T
    path = plain.dcc(returns / volatility, [theta["a1"]], [theta["b1"]])
    covariances = [averaged(each, blocks or [0] * 6) for each in path] * plain.outers(volatility)
    expected = plain.loglik(returns, covariances, theta.get("nu"))
    assert float(mg.loglik(model, theta, returns)) == pytest.approx(expected, abs=1e-9)


def test_two_columns_are_dcc():
    pair = STOCKS[["DAX", "FTSE"]].iloc[:1000]
    deco, dcc = mg.fit(mg.DECO(), pair), mg.fit(mg.DCC(), pair)
    assert deco.loglik == pytest.approx(dcc.loglik, abs=1e-7)
    assert_allclose(deco.params, dcc.params, atol=1e-6)
    assert_allclose(deco.covariance, dcc.covariance, rtol=1e-5)


@pytest.mark.slow
def test_a_fit_reports_the_averaged_correlations():
    fit = mg.fit(mg.DECO(blocks=BLOCKS), STOCKS.iloc[:1000])
    path = plain.dcc(fit.std_residuals.to_numpy(), [fit.params["a1"]], [fit.params["b1"]])
    assert_allclose(fit.correlation[500], averaged(path[500], BLOCKS))
    assert_allclose(fit.forecast(3000).covariance[-1], fit.unconditional_covariance, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mg.DECO(blocks={"DAX": "euro"}), "in the assets' order"),
        (lambda: mg.DECO(blocks=pd.Series(BLOCKS, STOCKS.columns)), "in the assets' order"),
        (lambda: mg.DECO(blocks=2), "a name or a whole number for each asset"),
        (lambda: mg.DECO(blocks=[["DAX", "CAC"], ["SMI"]]), "a name or a whole number"),
        (lambda: mg.fit(mg.DECO(blocks=[0, 1]), STOCKS), "2 labels for 4 assets"),
        (lambda: mg.fit(mg.DECO(), STOCKS, method="composite"), "Its own methods"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(mg.ModelError, match=cause):
        call()
