"""A rolling run that is taken on through later rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mgarchjax as mg
from mgarchjax.data.appending import rows_after
from mgarchjax.data.panel import as_panel
from mgarchjax.execution.jobs import Refits

FX = mg.datasets.load("ecb_fx")


def assert_close_runs(actual, expected, horizon=1):
    assert actual.dates.equals(expected.dates)
    assert actual.converged.equals(expected.converged)
    assert_allclose(actual.loglik, expected.loglik, atol=1e-3, rtol=0)
    mine, theirs = actual.forecasts(horizon), expected.forecasts(horizon)
    assert_allclose(mine.covariance, theirs.covariance, rtol=2e-3)
    assert_allclose(mine.mean, theirs.mean, atol=1e-3)
    assert_allclose(actual.losses(), expected.losses(), rtol=1e-3)


@pytest.fixture
def refitted(monkeypatch):
    counts, run = [], Refits.run

    def counted(job, lanes, chains):
        counts.append(np.count_nonzero(chains.counts))
        return run(job, lanes, chains)

    monkeypatch.setattr(Refits, "run", counted)
    return counts


@pytest.mark.parametrize("more", [1, 100])
def test_only_the_new_windows_are_refitted(more, dollar, unbroken, refitted):
    earlier = mg.rolling(mg.GARCH(), dollar[:-more], window=1000)
    refitted.clear()
    updated = earlier.update(dollar[-more:])
    assert sum(refitted) == more
    assert_close_runs(updated, unbroken)
    assert_array_equal(updated.covariance[:-more], earlier.covariance)
    assert len(earlier.dates) == 600 - more


def test_the_forecast_is_what_the_run_would_give_for_the_next_row(dollar, unbroken):
    earlier = mg.rolling(mg.GARCH(), dollar[:-1], window=1000)
    assert_allclose(earlier.forecast().covariance, unbroken.covariance[-1:], rtol=1e-4)
    assert_allclose(earlier.latest_fit.params, unbroken.params.iloc[-1], atol=1e-4)


@pytest.mark.slow
def test_between_refits_with_regressors_and_a_horizon(dollar):
    exog, options = FX["JPY"][:1600], {"window": 1000, "step": 7, "horizon": 3}

    def run(rows):
        return mg.rolling(mg.GARCH(), dollar[:rows], exog=exog[:rows], **options)

    roll = run(1004)
    for first, last in ((1004, 1009), (1009, 1014), (1014, 1015), (1015, 1019)):
        ahead = roll.forecast(exog=exog[first : first + 1])
        roll = roll.update(dollar[first:last], exog=exog[first:last])
        assert_allclose(roll.covariance[first - 1000], ahead.covariance[0], rtol=1e-3)
        assert_close_runs(roll, run(last), horizon=3)


def test_a_later_row_changes_no_forecast_for_itself_or_earlier(dollar):
    earlier, rows = mg.rolling(mg.GARCH(), dollar[:1500], window=1000), dollar[1500:].copy()
    plain = earlier.update(rows)
    rows.iloc[40] += 3
    assert_array_equal(earlier.update(rows).covariance[:541], plain.covariance[:541])


@pytest.mark.parametrize("rows", [slice(-1, None), slice(100, 101)])
def test_rows_that_overlap_or_skip_back_are_refused(rows, dollar, unbroken):
    with pytest.raises(mg.DataError, match="Pass only later rows"):
        unbroken.update(dollar[rows])


def test_a_longer_table_gives_its_new_rows_and_names_the_changed_ones():
    saved, longer = as_panel(FX[100:200]), FX[:203].iloc[:, ::-1]
    for table in (longer, longer[150:], longer[200:]):
        assert rows_after(saved, table).equals(FX[200:203])
    assert_array_equal(rows_after(saved, FX[100:203].to_numpy()), FX[200:203])
    changed, day = longer.copy(), FX.index[150]
    changed.loc[day, "JPY"] += 1e-4
    for table, message in [
        (changed, f"JPY have changed since they were saved, at {day.date()}"),
        (longer.drop(day), f"only one has {day.date()}"),
        (longer[:199], f"only one has {FX.index[199].date()}"),
        (FX[100:150].to_numpy(), "begin with the 100 saved rows"),
    ]:
        with pytest.raises(mg.DataError, match=message):
            rows_after(saved, table)
