"""Closes, volumes and asset codes are told by their numbers."""

import numpy as np
import pandas as pd
import pytest
from arch.data import nasdaq, sp500

from mgarchjax.data.reading import read_returns

POLISH = ["Otwarcie", "Najwyzszy", "Najnizszy", "Zamkniecie", "Wolumen"]


def log_returns(**prices):
    return 100 * np.log(pd.DataFrame(prices)).diff().iloc[1:]


@pytest.fixture
def quotes(bars, prices):
    rng = np.random.default_rng(1)
    return {name: bars(rng, prices.index) for name in ("PKO", "PZU")}


@pytest.mark.parametrize("index", [sp500, nasdaq])
@pytest.mark.parametrize("year", [1999, 2008, 2017])
@pytest.mark.parametrize("fields", [slice(None), ["High", "Low", "Close"]])
def test_real_bars_without_a_header(write, index, year, fields):
    table = index.load().loc[str(year), fields]
    frame = read_returns(write(table.to_csv(header=False)))
    np.testing.assert_allclose(frame, log_returns(close=table["Close"]), atol=1e-11)


def test_the_close_is_said_and_another_field_can_be_had(quotes, reads_as, refusal, capsys):
    table = quotes["PKO"]
    text = table.set_axis(POLISH, axis=1).to_csv()
    reads_as(text, log_returns(data=table["close"]))
    assert "read 'Zamkniecie', not 'Otwarcie'" in capsys.readouterr().err
    for source, field in [
        (text, "Najnizszy"),
        (text, "low"),
        (table.to_csv(header=False), "column 4"),
    ]:
        reads_as(source, log_returns(data=table["low"]), field=field)
    assert "'open', 'high', 'low', 'close'" in refusal(text, field="bid")


@pytest.mark.parametrize("position", [0, 5])
def test_an_adjusted_close_is_preferred_and_a_market_value_is_not(quotes, reads_as, position):
    table = quotes["PKO"].set_axis(POLISH, axis=1)
    adjusted = (table["Zamkniecie"] * np.where(table.index < "2024-02-01", 0.97, 1)).round(4)
    table.insert(position, "Skorygowane", adjusted)
    table["Kapitalizacja"] = table["Zamkniecie"] * np.where(table.index < "2024-03-01", 900, 950)
    reads_as(table.to_csv(), log_returns(data=adjusted))


def test_closing_quotes_and_trading_limits_do_not_hide_a_bar(quotes, reads_as):
    table = quotes["PKO"]
    last = table["close"].shift().bfill()
    table = table.assign(
        up=last * 1.1, down=last * 0.9, bid=table.close - 0.05, ask=table.close + 0.05
    )
    reads_as(table.round(2).to_csv(header=False), log_returns(data=table["close"]))


@pytest.mark.parametrize("style", ["asset first", "field first", "one row"])
def test_bars_of_several_assets(quotes, reads_as, style):
    table = pd.concat({n: each.set_axis(POLISH, axis=1) for n, each in quotes.items()}, axis=1)
    if style == "field first":
        table = table.swaplevel(axis=1).sort_index(axis=1)
    if style == "one row":
        table.columns = table.columns.map(" ".join)
    reads_as(table.to_csv(), log_returns(**{name: each["close"] for name, each in quotes.items()}))


def test_an_unread_field_shows_the_decimal_mark(prices, reads_as):
    close = (1000 * prices["USD"] / prices["USD"].median()).round()
    table = pd.DataFrame({"Close": close.map("{:,.0f}".format).str.replace(",", ".")})
    reads_as(table.assign(Change="0,25%").to_csv(), log_returns(data=close))


@pytest.mark.parametrize("scale", [1, 0.01237])
def test_volumes_are_no_assets(prices, returns, quotes, reads_as, write, capsys, scale):
    volume = scale * quotes["PKO"]["volume"]
    reads_as(prices.assign(Obrot=volume).to_csv(), returns)
    assert "left out 'Obrot', as not a price" in capsys.readouterr().err
    reads_as(returns.assign(Obrot=volume).to_csv(), returns)
    kept = read_returns(write(prices.assign(Obrot=volume).to_csv()), columns="Obrot", kind="levels")
    np.testing.assert_allclose(kept["Obrot"], np.diff(volume))


@pytest.mark.parametrize(("frequency", "volatility"), [("B", 0.05), ("MS", 0.2)])
def test_wild_prices_in_whole_numbers_are_assets(reads_as, frequency, volatility):
    dates = pd.date_range("2000-01-03", periods=200, freq=frequency, unit="us", name="Date")
    steps = np.random.default_rng(0).normal(size=(200, 6)) * [0.003, *[volatility] * 5]
    prices = pd.DataFrame(5e5 * np.exp(steps.cumsum(axis=0)), dates, list("ABCDEF")).round()
    prices.index.freq = None
    reads_as(prices.to_csv(), log_returns(**prices))


def long_table(returns, headings):
    long = returns.reset_index().melt("Date", var_name="ticker")
    long.insert(0, "code", long["ticker"].map({"USD": "00017", "JPY": "10107", "KRW": "93436"}))
    return long.set_axis(headings, axis=1)


@pytest.mark.parametrize("headings", [["PERMNO", "date", "TICKER", "RET"], ["a", "b", "c", "d"]])
def test_a_permanent_code_names_an_asset_whose_ticker_changes(returns, reads_as, headings):
    long = long_table(returns, headings)
    by_code = returns.set_axis(["00017", "10107", "93436"], axis=1)
    reads_as(long.to_csv(index=False), returns)
    reads_as(long.to_csv(index=False), by_code, asset_column=headings[0].lower())
    reads_as(long.to_csv(index=False, header=False), by_code, asset_column="column 1")
    long.loc[:20, headings[2]] = "OLD"
    reads_as(long.to_csv(index=False), by_code)


def test_a_ticker_that_passes_to_another_firm_or_changes_in_a_file_of_one(returns, reads_as):
    long = long_table(returns, ["PERMNO", "date", "TICKER", "RET"])
    long.loc[:20, "PERMNO"] = "55555"
    expected = returns["USD"].rename("00017").iloc[21:].to_frame()
    reads_as(long.to_csv(index=False), expected, columns="00017")
    long.loc[:30, "TICKER"] = "OLD"
    reads_as(long[21:59].to_csv(index=False), expected)


def test_a_code_for_the_firm_does_not_merge_its_share_classes(returns, reads_as):
    long = long_table(returns, ["gvkey", "date", "tic", "ret"]).replace("93436", "10107")
    reads_as(long.to_csv(index=False), returns)


def test_of_an_open_and_a_close_the_close_is_read(quotes, reads_as):
    for fields in (["open", "close", "volume"], ["close", "open"]):
        long = pd.concat(quotes)[fields].to_csv(header=False)
        reads_as(long, log_returns(**{name: each["close"] for name, each in quotes.items()}))


def test_real_stocks_stay_assets(external, write):
    """Neighbours in price are the likeliest to pass for a bar."""
    prices = external("sp500_members_prices.csv.gz").set_index("date").dropna(axis=1).iloc[:250]
    prices = prices[prices.median().sort_values().index[100:250]]
    assert list(read_returns(write(prices.to_csv()))) == list(prices)


def test_files_of_a_price_and_a_volume_are_chosen_by_their_names(quotes, reads_as, write):
    files = [
        write(each[["close", "volume"]].set_axis(POLISH[3:], axis=1).to_csv(), f"{name}.csv")
        for name, each in quotes.items()
    ]
    reads_as(files, log_returns(PZU=quotes["PZU"]["close"]), columns="PZU")


@pytest.mark.parametrize("step", [1, -1])
def test_an_abbreviation_settles_what_the_numbers_do_not(prices, returns, reads_as, step):
    long = prices.unstack().to_frame("Clsprc").assign(Opnprc=lambda t: (0.999 * t.Clsprc).round(3))
    reads_as(long.iloc[:, ::step].rename_axis(["Stkcd", "Trddt"]).to_csv(), returns)


def test_codes_written_as_floats(returns, reads_as):
    returns.columns = ["10107", "14593", "93436"]
    long = returns.reset_index().melt("Date", var_name="kod").astype({"kod": float})
    reads_as(long.to_csv(index=False), returns)
