import itertools

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import mgarchjax as mg

FORMS = ("matrix", "vector", "scalar")
C = np.array([0.3, 0.1, 0.25])
A = {"matrix": np.array([0.35, 0.2, 0.2]), "vector": np.array([0.3, 0.2]), "scalar": np.array(0.3)}
B = {"matrix": np.array([0.9, 0.85, 0.3]), "vector": np.array([0.9, 0.92]), "scalar": np.array(0.9)}


def square(root):
    if root.size == 3:
        lower = np.array([[root[0], 0], root[1:]])
        return lower @ lower.T
    return np.outer(root, root) * np.ones((2, 2))


@pytest.mark.parametrize(
    ("arch", "garch", "targeting"),
    [*itertools.product(FORMS, FORMS, [False]), ("matrix", "scalar", True)],
)
def test_the_likelihood_equals_a_plain_loop(arch, garch, targeting):
    returns = mg.datasets.load("eustocks")[["DAX", "FTSE"]].to_numpy()[:100]
    a, b = square(A[arch]), square(B[garch])
    covariance = returns.T @ returns / len(returns)
    intercept = covariance * (1 - a - b) if targeting else square(C)
    expected = 0
    for row in returns:
        expected += multivariate_normal.logpdf(row, cov=covariance)
        covariance = intercept + a * np.outer(row, row) + b * covariance
    model = mg.DVEC(arch=arch, garch=garch, targeting=targeting, mean="zero")
    theta = {"A1": A[arch], "B1": B[garch]} | ({} if targeting else {"C": C})
    assert jax.jit(mg.loglik, static_argnums=0)(model, theta, returns) == pytest.approx(expected)


def test_it_recovers_simulated_parameters():
    intercept, a, b = square(C), square(A["matrix"]), square(B["matrix"])
    rows, covariance = [], np.eye(2)
    for innovation in np.random.default_rng(0).standard_normal((16000, 2)):
        rows.append(np.linalg.cholesky(covariance) @ innovation)
        covariance = intercept + a * np.outer(rows[-1], rows[-1]) + b * covariance
    fit = mg.fit(mg.DVEC(mean="zero"), np.array(rows))
    assert fit.converged
    for name, truth, tolerance in ("C", intercept, 0.02), ("A1", a, 0.015), ("B1", b, 0.04):
        np.testing.assert_allclose(square(np.asarray(fit.theta[name])), truth, atol=tolerance)
    assert (np.array(list(fit.theta.values()))[:, [0, 2]] >= 0).all()


def test_an_unknown_form_is_refused():
    with pytest.raises(mg.ModelError, match="garch must be one of 'matrix', 'vector', 'scalar'"):
        mg.DVEC(garch="diagonal")
