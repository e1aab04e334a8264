"""Headers, titles and footers; wide tables, long tables and several files."""

import pandas as pd
import pytest

from mgarchjax.data.reading import read_returns


def quotes(close):
    """A vendor's table for one asset, in which only the adjusted close is right."""
    others = dict.fromkeys(["Open", "High", "Low", "Close"], close + 1)
    return pd.DataFrame({**others, "Adj Close": close, "Volume": 1000})


def test_titles_and_footers_are_left_out_and_said(prices, returns, reads_as, capsys):
    title = 'Rates, daily, 2024\nDownloaded,2024-04-01\n"A note on\ntwo lines"\n\n'
    reads_as(title + prices.to_csv() + "Mean,1.1,155,1440\n,,,\nSource: a bank\n", returns)
    out, notes = capsys.readouterr()
    assert out == ""
    assert "above the table, as not data: 'Rates daily 2024'" in notes
    assert "below the table, as not data: 'Mean 1.1 155 1440'" in notes


def test_a_preamble_longer_than_the_table(prices, returns, reads_as):
    preamble = "".join(f"Remark number {n}, which is long.\n" for n in range(150))
    reads_as(preamble + prices.to_csv(sep=";", decimal=","), returns)


@pytest.mark.parametrize(
    "aside", ["", ",,,", "# checked, 2 errors", "February", "Date,USD,JPY,KRW"]
)
def test_lines_inside_the_table(prices, returns, reads_as, capsys, aside):
    reads_as(prices.to_csv().replace("2024-02-01", aside + "\n2024-02-01"), returns)
    assert "inside the table" in capsys.readouterr().err


def test_empty_and_text_columns(prices, returns, reads_as, capsys):
    frame = prices.assign(Weekday=prices.index.day_name(), CYP="N/A", Currency="EUR", Volume=5)
    reads_as("".join(f",{line},,\n" for line in frame.to_csv().splitlines()), returns)
    notes = capsys.readouterr().err
    assert "'Weekday' and 'Currency', as not numbers" in notes
    assert "'CYP', for having no values" in notes
    assert "'Volume', as not a price" in notes


@pytest.mark.parametrize(
    "header",
    [
        " DATE , USD,JPY  ,KRW",
        ",USD,JPY,KRW",
        "USD,JPY,KRW",
        "# Date,USD,JPY,KRW",
        "Date,USD,JPY,KRW\n,dollars,yen,won",
        ",America,Asia,\nDate,USD,JPY,KRW",
        "Price,Close,Close,Close\nTicker,USD,JPY,KRW\nDate,,,",
        ",USD,JPY,KRW\nDates,PX_LAST,PX_LAST,PX_LAST",
    ],
)
def test_headers(prices, returns, reads_as, header):
    reads_as(header + "\n" + prices.to_csv(header=False), returns)


@pytest.mark.parametrize("names", [["7203", "6758", "9984"], ["0", "1", "2"], ["LOW", "NAV", "KO"]])
@pytest.mark.parametrize("dated", [True, False])
def test_names_that_look_like_something_else(returns, reads_as, names, dated):
    returns = returns.set_axis(names, axis=1)
    reads_as(returns.to_csv(index=dated), returns if dated else returns.reset_index(drop=True))


@pytest.mark.parametrize("dated", [True, False])
def test_no_header(prices, returns, reads_as, dated):
    expected = returns.set_axis(["y1", "y2", "y3"], axis=1)
    expected = expected if dated else expected.reset_index(drop=True)
    reads_as(prices.to_csv(header=False, index=dated), expected)


@pytest.mark.parametrize("label", ["", False, "obs"])
def test_row_numbers_are_no_asset(prices, returns, reads_as, label):
    reads_as(prices.reset_index().to_csv(index_label=label), returns)
    undated = returns.reset_index(drop=True)
    reads_as(undated.to_csv(index_label=label), undated)


def test_duplicate_names_are_refused(prices, refusal):
    assert "headed 'USD'" in refusal(prices.to_csv().replace("JPY", "USD"))


def test_dates_across_the_top(prices, returns, reads_as):
    reads_as(prices.T.to_csv(), returns)


def test_each_asset_beside_its_own_dates(prices, reads_as):
    shorter = prices.drop(prices.index[7])
    blocks = [prices["USD"].reset_index(), shorter["JPY"].reset_index()]
    expected = log_returns(shorter[["USD", "JPY"]])
    reads_as(pd.concat(blocks, axis=1).to_csv(index=False), expected)


def log_returns(prices):
    return 100 * prices.apply("log").diff().iloc[1:]


@pytest.mark.parametrize("style", ["asset first", "field first", "AAPL.Close", "Close_AAPL"])
def test_several_fields_for_each_asset(prices, returns, reads_as, style):
    frame = pd.concat({name: quotes(prices[name]) for name in prices}, axis=1)
    if style in ("field first", "Close_AAPL"):
        frame = frame.swaplevel(axis=1)
    if "AAPL" in style:
        frame.columns = frame.columns.map(("." if "." in style else "_").join)
    reads_as(frame.to_csv(), returns)
    reads_as(frame.to_csv(), log_returns(prices + 1), field="open")


@pytest.mark.parametrize("key", ["Ticker", "whatever"])
@pytest.mark.parametrize("by_date", [True, False])
def test_long_tables(prices, returns, reads_as, key, by_date):
    long = pd.concat({name: quotes(prices[name]) for name in prices}, names=[key])
    long = long.assign(Exchange="X").reset_index()
    long = long.sort_values("Date", kind="stable") if by_date else long
    reads_as(long.to_csv(index=False), returns)


def test_long_tables_with_numbered_assets_and_unknown_fields(returns, reads_as, refusal):
    returns.columns = ["10107", "14593", "93436"]
    long = returns.reset_index().melt("Date", var_name="PERMNO", value_name="r").assign(size=2.5)
    assert "fields 'r' and 'size'" in refusal(long.to_csv(index=False))
    reads_as(long.to_csv(index=False), returns, field="r")


def test_faults_of_long_tables(prices, refusal):
    long = prices.reset_index().melt("Date", var_name="symbol")
    assert "2024-01-02 for JPY" in refusal(long.to_csv(index=False) + "2024-01-02,JPY,150.5\n")
    assert "no column holds dates" in refusal(long.drop(columns="Date").to_csv(index=False))


@pytest.mark.parametrize(
    "table",
    [quotes, lambda close: close.rename("Close"), lambda close: close.rename("rate"), pd.DataFrame],
)
def test_one_file_for_each_asset(prices, returns, reads_as, write, table):
    reads_as([write(table(prices[name]).to_csv(), f"{name}.csv") for name in prices], returns)


def test_files_for_successive_periods(prices, returns, reads_as, refusal, write):
    early = write(prices[:31].to_csv(), "early.csv")
    reads_as([write(prices[30:].to_csv(), "late.csv"), early], returns)
    clash = write((prices[30:] + 1).to_csv(), "clash.csv")
    assert "different values for 'USD' on 2024-02-13" in refusal([early, clash])


def test_files_without_dates_are_not_joined(prices, refusal, write):
    files = [write(prices[name].to_csv(index=False), f"{name}.csv") for name in prices]
    assert "USD.csv: There are no dates" in refusal(files)


def test_columns_are_picked_before_they_are_read(prices, returns, reads_as, refusal):
    text = prices.to_csv().replace(str(prices["JPY"].iloc[9]), "oops")
    reads_as(text, returns[["KRW", "USD"]], columns=["krw", "USD"])
    message = refusal(text, columns="GBP")
    assert "no column 'GBP'" in message
    assert "'USD', 'JPY' and 'KRW'" in message


def test_fields_can_be_picked_as_columns(prices, write):
    path = write(quotes(prices["USD"]).to_csv(), "USD.csv")
    assert list(read_returns(path)) == ["USD"]
    assert list(read_returns(path, columns=["High", "Low"])) == ["High", "Low"]


def test_only_the_first_of_two_tables_is_read(write, capsys):
    months = ",Mkt-RF,RF\n192607,2.96,0.22\n192608,-2.64,0.25\n192609,0.36,0.23\n"
    years = "\n Annual Factors \n,Mkt-RF,RF\n  1927,29.47,3.12\n  1928,35.39,3.56\n"
    frame = read_returns(write(months + years))
    assert frame["Mkt-RF"].tolist() == [2.96, -2.64, 0.36]
    assert frame.index[-1] == pd.Timestamp("1926-09-01")
    assert "second table, from line 6 on" in capsys.readouterr().err


def test_a_header_as_numpy_writes_it(returns, reads_as):
    text = "# " + returns.to_csv(sep=" ", index=False)
    reads_as(text, returns.reset_index(drop=True))


def test_rows_numbered_backwards_are_turned(returns, reads_as):
    returns = returns.reset_index(drop=True)
    reads_as(returns[::-1].to_csv(index_label="t"), returns)


@pytest.mark.parametrize("units", ["", "-,-,-,-,-,-,-\n", ",$,$,$,$,$,shares\n"])
def test_a_file_about_one_asset_is_named_after_the_file(prices, returns, reads_as, write, units):
    text = quotes(prices["USD"]).to_csv().replace("Volume\n", "Volume\n" + units)
    reads_as(write(text, "USD.csv"), returns[["USD"]])


def test_two_encodings_of_an_accent_name_one_asset(prices, returns, reads_as):
    long = prices.rename(columns={"USD": "Nestlé"}).reset_index().melt("Date", var_name="name")
    long.loc[5, "name"] = "Nestle\u0301"
    reads_as(long.to_csv(index=False), returns.rename(columns={"USD": "Nestlé"}))


def test_row_numbers_may_stand_last_without_a_heading(prices, returns, reads_as):
    reads_as(prices.assign(**{"": range(1, 61)}).to_csv(), returns)


def test_row_numbers_with_a_blank_are_no_asset(prices, returns, reads_as):
    reads_as(
        prices.assign(Lp=["-", *range(2, 61)])
        .reset_index()
        .iloc[:, [4, 0, 1, 2, 3]]
        .to_csv(index=False),
        returns,
    )
