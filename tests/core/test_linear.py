"""The batched path's filter and derivatives, against those that go row by row."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mgarchjax as mg
from mgarchjax.core import filtering
from mgarchjax.core.forecasting import Onward
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Sample
from mgarchjax.estimation.objective import problem_of
from mgarchjax.execution.placement import loops_over_rows
from mgarchjax.models.pairwise import Pairwise
from mgarchjax.runtime.lanes import batching
from tests.models.test_every_model import RETURNS, ordinary_point


class Damped(mg.GARCH):
    """It inherits from a linear recursion, but is not one."""

    def memory_term(self, params, lag, covariance):
        return params[f"beta{lag}"][None] * jnp.tanh(covariance)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "dim", "loops"),
    [
        (mg.GARCH(2, 2, o=1, dist="t"), 1, False),
        (mg.CCC(), 3, False),
        (mg.DCC(asymmetric=True, dist="t"), 3, False),
        (mg.DCC(corrected=True, shrinkage="linear"), 3, False),
        (mg.BEKK(kind="scalar", targeting=True), 10, False),
        (mg.BEKK(kind="diagonal", asymmetric=True, mean=mg.VAR(1)), 3, False),
        (mg.DVEC(), 3, False),
        (mg.BEKK(), 4, False),
        (mg.BEKK(), 7, True),
        (mg.GARCH(mean=mg.VARMA(1, 1)), 1, True),
        (Damped(), 1, True),
        (mg.DCC(margins=Damped()), 2, True),
    ],
    ids=repr,
)
def test_which_models_need_a_loop_over_the_rows(model, dim, loops):
    assert loops_over_rows(model, dim, 0) == loops


def on_both_paths(function):
    def run(path):
        with path:
            return jax.tree.leaves(jax.jit(lambda: function())())

    return zip(run(batching()), run(contextlib.nullcontext()), strict=True)


@pytest.mark.parametrize(
    ("model", "dim"),
    [
        (Damped(), 1),
        (mg.DCC(2, 1, corrected=True, margins=[mg.GARCH(1, 2, o=1), mg.GARCH()]), 2),
        slow(mg.DCC(asymmetric=True, init="presample"), 3),
        slow(mg.DCC(corrected=True, target=[[2, 0.5], [0.5, 1]]), 2),
        slow(mg.CCC(dist="t", mean=mg.VARMA(1, 1)), 2),
        slow(mg.BEKK(asymmetric=True), 2),
        slow(mg.DVEC(), 2),
        slow(mg.VEC(), 2),
        slow(mg.MElAR(), 2),
        slow(mg.CopulaGARCH(copula="gaussian", dynamic=True), 2),
    ],
    ids=repr,
)
def test_the_likelihood_and_the_forecasts_are_those_of_the_scan(model, dim):
    returns = RETURNS[:, :dim]
    theta = ordinary_point(model, returns)

    def filtered():
        sample = Sample.of(returns[:24], returns[:24, :0], 19)
        later = Sample.of(returns[19:24], returns[:5, :0], 5)
        return filtering.row_logliks(model, theta, sample), Onward(2)(model, theta, sample, later)

    for actual, expected in on_both_paths(filtered):
        assert np.isfinite(expected).all()
        assert_allclose(actual, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "dim"),
    [
        (mg.GARCH(), 1),
        slow(mg.DCC(dist="t", corrected=True).dependence, 3),
        slow(Pairwise.of(mg.DCC().dependence), 3),
        slow(mg.BEKK(), 2),
    ],
    ids=lambda each: type(each).__name__,
)
def test_the_gradient_and_the_information_are_those_of_the_scan(model, dim):
    returns, layout = RETURNS[:24, :dim], layout_of(model, dim)
    point = layout.flatten(ordinary_point(model, returns))

    def evaluated():
        sample = Sample.of(returns, returns[:, :0], 19)
        problem = problem_of(model, sample, np.ones(layout.size), np.ones(layout.size, bool))
        return problem.evaluate(point, jnp.array(True)), problem.evaluate(point, jnp.array(False))[
            :2
        ]

    for actual, expected in on_both_paths(evaluated):
        assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    "model",
    [
        mg.DCC(2, 2, asymmetric=True, margins=mg.GARCH(1, 2)),
        slow(mg.DCC(corrected=True, init="presample")),
        slow(mg.DCC(corrected=True, target=[[2, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])),
        slow(mg.DCC(1, 0)),
        slow(mg.DECO()),
    ],
    ids=repr,
)
def test_the_last_state_of_a_wide_panel_is_that_of_the_scan(model):
    returns = RETURNS[:24, :3]
    theta, sample = ordinary_point(model, returns), Sample.of(returns, returns[:, :0], 19)

    @jax.jit
    def both():
        params, rows = filtering.prepare(model, theta, sample)
        first = filtering.first_state(model, params)
        at_once = filtering.state_after(model, params, first, rows, sample.weights)
        return at_once, filtering.scan_states(model, params, rows, sample.weights)[0]

    for actual, expected in zip(*map(jax.tree.leaves, both()), strict=True):
        assert_allclose(actual, expected, rtol=1e-12)
