"""A table written in a random dialect reads back to the same returns."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\u00a0")]
DATES = ["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%y", "%b %d, %Y", "%Y-%m-%dT17:30:00+01:00"]
NAMES = ["DAX", "S&P 500", "Nestlé", "BRK.B", "Gold, spot", "^N225", "EUR/USD"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_table(rng):
    """The values to write, with holes if they are prices, and the returns to expect."""
    rows, names = rng.integers(35, 90), rng.permutation(NAMES)[: rng.integers(1, 6)].tolist()
    start = pd.Timestamp("1995-01-01") + pd.Timedelta(days=rng.integers(10_000))
    dates = pd.DatetimeIndex(pd.bdate_range(start, periods=rows, unit="us"), freq=None, name="Date")
    steps = pd.DataFrame(rng.standard_t(5, (rows, len(names))), dates, names)
    if rng.random() < 0.4:
        return steps.round(4), steps.round(4)
    prices = (10 ** rng.uniform(0, 6, len(names)) * np.exp(steps.cumsum() / 100)).round(4)
    prices = prices.mask(rng.random(prices.shape) < pick(rng, [0, 0.03]))
    return prices, 100 * np.log(prices.dropna()).diff().iloc[1:]


def random_rows(rng, table):
    decimal, thousands = pick(rng, MARKS)
    marks = str.maketrans({".": decimal, ",": thousands})
    missing = pick(rng, ["", "N/A", ".", "null", "#N/A", f"-99{decimal}99"])
    unit, padding = pick(rng, ["", "", "%"]) * bool(table.min().min() < 0), pick(rng, ["", " "])
    spelling = pick(rng, DATES)
    rows = [
        [date.strftime(spelling)]
        + [padding + (missing if np.isnan(v) else f"{v:,.4f}".translate(marks) + unit) for v in row]
        for date, row in zip(table.index, table.to_numpy(), strict=True)
    ][:: pick(rng, [1, -1])]
    heading = pick(rng, ["Date", "DATE ", "Datum", ""])
    if rng.random() < 0.7:
        return [[heading, *(name + padding for name in table)], *rows]
    long = [[row[0], name, row[n + 1]] for n, name in enumerate(table) for row in rows]
    return [[heading, "Ticker", "Value"], *long]


def random_file(rng, rows):
    left, right = [""] * rng.integers(2), [""] * rng.integers(3)
    rows = [left + row + right for row in rows]
    if rng.random() < 0.3:
        rows.insert(rng.integers(2, len(rows)), pick(rng, [[], [""] * len(rows[0])]))
    title = pick(rng, [[], [["Marché; 2024, daily"], []], [["Exported", "2025-01-31"], []]])
    footer = pick(rng, [[], [[], ["Source: a vendor, 2025"]], [[], []]])
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=pick(rng, ",;\t|"),
        lineterminator=pick(rng, ["\n", "\r\n", "\r"]),
        quoting=pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows(title + rows + footer)
    return text.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


@pytest.mark.parametrize("seed", range(150))
def test_a_random_dialect_reads_back(reads_as, seed):
    rng = np.random.default_rng(seed)
    table, expected = random_table(rng)
    reads_as(random_file(rng, random_rows(rng, table)), expected)
