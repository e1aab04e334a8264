import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mgarchjax as mg
from mgarchjax.copulas import ClaytonCopula, GaussianCopula, GumbelCopula, StudentCopula

ROWS = 1859
# The densities of statsmodels and SciPy, maximised on the ranks of the DAX and the FTSE.
REFERENCE = {
    "gaussian": (487.389758, {"rho[DAX,FTSE]": 0.640703809}),
    "t": (506.162058, {"rho[DAX,FTSE]": 0.639105641, "nu": 6.93325393}),
    "clayton": (452.801766, {"theta": 1.21718959}),
    "gumbel": (429.948277, {"theta": 1.68736197}),
}


@pytest.fixture(scope="module")
def returns():
    return mg.datasets.load("eustocks")[["DAX", "FTSE"]]


def normal_pairs(rho, seed):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], ROWS)


@pytest.mark.parametrize("family", REFERENCE)
def test_reference_values(returns, family):
    fit, (loglik, params) = mg.fit_copula(returns, family), REFERENCE[family]
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    assert fit.params.to_dict() == pytest.approx(params, abs=1e-4)
    assert fit.aic == pytest.approx(2 * len(params) - 2 * loglik)
    ranks = stats.rankdata(returns, axis=0) / (ROWS + 1)
    assert float(fit.copula.logpdf(ranks).sum()) == pytest.approx(loglik, abs=1e-5)


def test_only_the_ranks_matter(returns):
    distorted = mg.fit_copula(np.exp(returns) * [1e-6, 1e3], "gumbel")
    assert_allclose(distorted.params, mg.fit_copula(returns, "gumbel").params, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 5])
@pytest.mark.parametrize("family", REFERENCE)
def test_parameters_are_recovered(family, dim):
    correlation = 0.7 ** abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    pairs = list(correlation[np.tril_indices(dim, -1)])
    copula, truth, tolerance = {
        "gaussian": (GaussianCopula(correlation), pairs, 0.06),
        "t": (StudentCopula(correlation, 4.0), [*pairs, 4], [*[0.06] * len(pairs), 1.2]),
        "clayton": (ClaytonCopula(2.0, dim), [2], 0.25),
        "gumbel": (GumbelCopula(2.0, dim), [2], 0.12),
    }[family]
    fit = mg.fit_copula(np.asarray(copula.sample(jax.random.key(dim), ROWS)), family)
    assert fit.converged
    assert (abs(fit.params - truth) < tolerance).all()


def test_standard_errors_allow_for_the_ranks():
    # Klaassen and Wellner: (1 − ρ²)/√T on ranks, which is 28% more than with known margins.
    errors = [mg.fit_copula(normal_pairs(0.8, seed), "gaussian").stderr() for seed in range(20)]
    assert np.mean(errors) == pytest.approx((1 - 0.8**2) / ROWS**0.5, rel=0.05)


@pytest.mark.parametrize(("family", "independence"), [("clayton", 0), ("gumbel", 1)])
def test_negative_dependence_is_explained(family, independence):
    with pytest.raises(mg.DataError, match=r"only positive dependence.*Spearman's rho -0\.4"):
        mg.fit_copula(normal_pairs(-0.45, 0), family)
    slight = mg.fit_copula(normal_pairs(-0.04, 0), family)
    assert slight.params["theta"] == independence
    assert slight.loglik == pytest.approx(0, abs=1e-9)
    assert "no positive dependence" in slight.status


def test_one_negative_pair_among_positive_ones_is_a_warning():
    correlation = np.full((5, 5), 0.4) + 0.6 * np.eye(5)
    correlation[0, 1] = correlation[1, 0] = -0.2
    data = np.random.default_rng(0).multivariate_normal(np.zeros(5), correlation, ROWS)
    with pytest.warns(mg.DataWarning, match="a and b are negatively dependent"):
        assert mg.fit_copula(pd.DataFrame(data, columns=list("abcde")), "clayton").converged


def test_bad_input(returns):
    with pytest.raises(mg.ModelError, match="'gaussian', 't', 'clayton', 'gumbel'"):
        mg.fit_copula(returns, "frank")
    with pytest.raises(mg.DataError, match="at least two assets"):
        mg.fit_copula(returns["DAX"])
    with pytest.raises(mg.DataError, match="Collinear"):
        mg.fit_copula(returns.assign(FTSE=np.exp(returns["DAX"])))
    with pytest.raises(mg.ModelError, match="margins"):
        mg.copulas.compare_families(returns, margins="skewed")


def test_the_table_of_families(returns):
    table = mg.copulas.compare_families(returns, margins=["normal", "ranks"])
    z = pd.concat([mg.fit(mg.GARCH(), returns[name]).std_residuals for name in returns], axis=1)
    on_ranks = mg.fit_copula(z, "t")
    assert_allclose(table.loc[("ranks", "t"), ["parameter", "nu"]].astype(float), on_ranks.params)
    row = table.loc["normal", "gaussian"]
    joint = stats.multivariate_normal(cov=[[1, row["parameter"]], [row["parameter"], 1]])
    assert row["loglik"] == pytest.approx(joint.logpdf(z).sum() - stats.norm.logpdf(z).sum())
    assert table.loc[("normal", "empirical"), "parameter"] == pytest.approx(z.corr().iloc[0, 1])
    assert table.loc["ranks", "loglik"].idxmax() == "t"

    opposed = mg.copulas.compare_families(returns * [1, -1], margins="ranks", families="clayton")
    assert np.isnan(opposed["loglik"].iloc[0])
    assert "only positive dependence" in opposed["status"].iloc[0]
