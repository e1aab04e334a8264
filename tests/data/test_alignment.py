"""Prices or returns, and what happens to missing values."""

import numpy as np
import pytest

from mgarchjax.data.reading import read_returns
from mgarchjax.errors import DataWarning


def test_the_kind_is_decided_said_and_settable(prices, returns, reads_as, capsys):
    reads_as(prices.to_csv(), returns)
    assert "read as prices" in capsys.readouterr().err
    reads_as((returns / 100).to_csv(), returns / 100)
    assert "read as returns" in capsys.readouterr().err
    reads_as(prices.to_csv(), prices, kind="returns")


def test_short_and_pegged_prices_are_prices(prices, returns, reads_as):
    reads_as(prices[:3].to_csv(), returns[:2])
    reads_as(prices.assign(BGN=1.9558).to_csv(), returns.assign(BGN=0.0))


def test_mostly_zero_returns_and_a_risk_free_rate_are_returns(returns, reads_as):
    returns = returns.where(returns.abs() > 0.85, 0).assign(RF=0.02)
    reads_as(returns.to_csv(), returns)


def test_an_unclear_kind_is_not_guessed(prices, returns, refusal):
    assert "--kind" in refusal((1 + returns / 100).to_csv())
    assert "--kind" in refusal((prices - prices.mean()).to_csv())
    mixed = returns.assign(JPY=prices["JPY"]).to_csv()
    assert "'JPY' look like prices and those of 'USD' and 'KRW' like returns" in refusal(mixed)


@pytest.mark.parametrize("price", [0, -37.63])
@pytest.mark.parametrize("rows", [10, 60])
def test_prices_at_or_below_zero_are_named(prices, refusal, price, rows):
    prices.loc["2024-01-09", "JPY"] = price
    assert f"'JPY' is {price} at 2024-01-09" in refusal(prices[:rows].to_csv())


@pytest.mark.parametrize(
    ("marker", "options"),
    [
        *((marker, {}) for marker in ["", "N/A", ".", "null", "#N/A", " NaN ", "-99.99", "-999"]),
        ("closed", {"na_values": "Closed"}),
        ("0.00", {"na_values": [0]}),
    ],
)
def test_a_return_spans_one_markets_holiday(prices, returns, reads_as, capsys, marker, options):
    prices.loc["2024-01-09", "JPY"] = np.nan
    returns.loc["2024-01-10"] += returns.loc["2024-01-09"]
    reads_as(prices.to_csv(na_rep=marker), returns.drop("2024-01-09"), **options)
    assert "left out 1 row with no value for 'JPY' (2024-01-09)" in capsys.readouterr().err


def test_prices_can_be_carried_over_a_holiday(prices, returns, reads_as):
    prices.loc["2024-01-09", "JPY"] = np.nan
    returns.loc["2024-01-10", "JPY"] += returns.loc["2024-01-09", "JPY"]
    returns.loc["2024-01-09", "JPY"] = 0
    reads_as(prices.to_csv(), returns, missing="fill")


def test_gaps_in_returns_need_a_choice(returns, reads_as, refusal):
    returns.loc["2024-01-09", "JPY"] = np.nan
    text = returns.to_csv()
    assert "'JPY' (2024-01-09). Pass missing='drop' (--missing drop)" in refusal(text)
    assert "'JPY' (line 6)" in refusal(returns.to_csv(index=False))
    reads_as(text, returns.dropna(), missing="drop")
    reads_as(text, returns.fillna(0), missing="fill")


def test_a_missing_first_return_is_no_heading(write):
    assert read_returns(write("A\nNA\n0.5\n-0.25\n")).to_dict("list") == {"A": [0.5, -0.25]}


def test_a_missing_code_among_basis_points_is_a_value(returns, reads_as):
    returns *= 100
    returns.iloc[5, 0] = -99.99
    reads_as(returns.to_csv(), returns)


def test_late_starts_and_early_ends_are_trimmed_and_said(returns, reads_as, capsys):
    returns.iloc[:10, 0] = returns.iloc[-5:, 2] = np.nan
    reads_as(returns.to_csv(), returns[10:-5])
    notes = capsys.readouterr().err
    assert "10 rows before 2024-01-17, the first value of 'USD'" in notes
    assert "5 rows after 2024-03-18, the last value of 'KRW'" in notes


def test_a_short_column_gives_a_warning(prices, returns, reads_as):
    prices.iloc[:57, 1] = np.nan
    with pytest.warns(DataWarning, match="Only 3 of 60 rows.*'JPY'.*--columns"):
        reads_as(prices.to_csv(), returns[57:])
    reads_as(prices.to_csv(), returns[["USD", "KRW"]], columns=["USD", "KRW"])


def test_assets_that_never_meet(prices, refusal):
    prices.iloc[30:, 0] = prices.iloc[:30, 1] = np.nan
    assert "'USD' ends at 2024-02-12 and 'JPY' starts at 2024-02-13" in refusal(prices.to_csv())
