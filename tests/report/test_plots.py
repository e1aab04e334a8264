"""Plots on the caller's axes, and of chosen assets."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mgarchjax as mg

RETURNS = mg.datasets.load("ecb_fx").iloc[:1100]


@pytest.fixture(scope="module")
def run():
    return mg.baseline("ewma", RETURNS, window=1000)


def test_one_axes_gets_a_line_for_each_chosen_asset(run):
    ax = Figure().subplots()
    assert mg.plot.volatilities(run, assets=["JPY", "USD"], ax=ax) is ax.figure
    assert_allclose([line.get_ydata() for line in ax.lines], run.volatility[["JPY", "USD"]].T)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["JPY", "USD"]
    assert len(ax.figure.axes) == 1


@pytest.mark.parametrize("draw", [mg.plot.correlations, mg.plot.sample_correlations])
def test_chosen_pairs_go_to_the_callers_panels(run, draw):
    pairs, panels = [("GBP", "USD"), ("JPY", "GBP")], Figure().subplots(2)
    draw(run, pairs=pairs, ax=panels)
    for ax, pair in zip(panels, pairs, strict=True):
        first, second = RETURNS.columns.get_indexer(pair)
        assert_allclose(ax.lines[0].get_ydata(), run.correlation[:, first, second])
        assert ax.get_title("left") == " and ".join(pair)


@pytest.mark.parametrize(
    "draw",
    [
        lambda run, ax: mg.plot.returns(RETURNS, assets="USD", ax=ax),
        lambda run, ax: mg.plot.correlations(run, ax=ax),
        lambda run, ax: mg.plot.correlations(run, pairs=("USD", "JPY"), ax=ax),
        lambda run, ax: mg.plot.cross_correlogram(run, assets="JPY", ax=ax),
        lambda run, ax: mg.plot.breaches(run, ax=ax),
        lambda run, ax: mg.plot.loss_differences({"a": run, "b": run}, ax=ax),
    ],
)
def test_a_plot_of_one_panel_stays_on_its_axes(run, draw):
    mine, other = Figure().subplots(2)
    assert draw(run, mine).axes == [mine, other]
    assert mine.has_data()
    assert not other.has_data()


def test_the_quantiles_are_those_of_the_chosen_asset(run):
    (ax,) = mg.plot.qq(run, assets=["GBP"]).axes
    assert_allclose(ax.lines[0].get_ydata(), np.sort(run.std_residuals["GBP"]))


def test_a_parameter_is_chosen_by_label(unbroken):
    (ax,) = mg.plot.parameters(unbroken, labels="beta1[USD]").axes
    assert_allclose(ax.lines[0].get_ydata(), unbroken.params["beta1[USD]"])


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (mg.plot.volatilities, {"assets": ["EUR"]}, "'EUR' is not among the assets"),
        (mg.plot.volatilities, {"assets": []}, "at least one"),
        (mg.plot.volatilities, {"ax": "left"}, "must be a Matplotlib Axes"),
        (mg.plot.correlations, {"pairs": [("USD", "USD")]}, "pairs of different assets"),
        (mg.plot.correlations, {"pairs": ("USD", "JPY"), "assets": "USD"}, "not both"),
        (mg.plot.qq, {"ax": Figure().subplots()}, "8 panels, and ax has 1"),
    ],
)
def test_a_bad_choice_is_named(run, draw, options, message):
    with pytest.raises(mg.InputError, match=message):
        draw(run, **options)
