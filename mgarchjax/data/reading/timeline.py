"""Which columns of a table hold its dates, and what they say."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mgarchjax.data.date_spellings import clock_reading
from mgarchjax.data.dates import (
    Moments,
    UnreadableDateError,
    dates_from_numbers,
    parse_dates,
)
from mgarchjax.data.reading.cells import (
    Content,
    bare_floats,
    is_missing,
    is_text,
    sample,
    to_mask,
    trimmed_text,
)
from mgarchjax.data.reading.options import Options
from mgarchjax.data.reading.table import Table
from mgarchjax.data.vocabulary import CLOCK_HEADINGS, DATE_HEADINGS, keyword
from mgarchjax.data.wording import option
from mgarchjax.errors import DataError


@dataclass(frozen=True)
class Timeline:
    """One column of dates, with the columns that went into it and the rows that have a date."""

    columns: list[int]
    rows: np.ndarray
    moments: Moments

    def index(self, assets: np.ndarray | None = None) -> pd.DatetimeIndex:
        """Local days for daily data, so that markets in different zones line up; else instants."""
        days, instants = self.moments.days(), self.moments.instants()
        if assets is None:
            is_daily = _count_distinct(days) == _count_distinct(instants)
        else:
            rows = pd.DataFrame({"asset": assets, "day": days, "instant": instants})
            is_daily = not rows.drop_duplicates().duplicated(["asset", "day"]).any()
        return days if is_daily else instants


def _count_distinct(dates: pd.DatetimeIndex) -> int:
    """Faster than hashing, because dates come nearly sorted."""
    return 1 + int(np.count_nonzero(np.diff(np.sort(dates.asi8, kind="stable"))))


def find_timelines(table: Table, contents: list[Content], options: Options) -> list[Timeline]:
    """Usually one or none; several where each asset has its own dates beside it."""
    words = [set(map(keyword, table.headings(column))) for column in range(len(contents))]
    if timeline := _from_calendar_columns(table, words):
        return [timeline]
    titled = [column for column, word in enumerate(words) if word & DATE_HEADINGS]
    dated = [column for column, content in enumerate(contents) if content is Content.DATE]
    if dated:
        first = next((column for column in dated if column in titled), dated[0])
        twins = [c for c in dated if c == first or _starts_block(contents, c, first)]
        return [_from_text(table, column, words, options) for column in twins]
    for column in [*titled, 0]:
        if contents[column] is Content.EMPTY:
            continue
        if contents[column] is Content.NUMBER and options.date_format is None:
            if timeline := _from_numbers(table, column, counts=column in titled):
                return [timeline]
        elif options.date_format or _seems_meant_as_dates(table, column, column in titled):
            return [_from_text(table, column, words, options)]
    return []


def _starts_block(contents: list[Content], column: int, first: int) -> bool:
    """Whether a further column of dates stands between two groups of numbers."""
    return Content.NUMBER in contents[first:column] and contents[column + 1 : column + 2] == [
        Content.NUMBER
    ]


def _seems_meant_as_dates(table: Table, column: int, is_titled: bool) -> bool:
    """Leaving such a column out would leave the order of the rows unchecked."""
    pattern = r"\d" if is_titled else r"\d+\D+\d+\D+\d|(19|20)\d\d\D+\d"
    cells = table.columns[column]
    return not _holds_clocks(cells) and pc.all(pc.match_substring_regex(cells, pattern)).as_py()


def _holds_clocks(cells: pa.Array) -> bool:
    return is_text(cells) and all(
        ":" in cell and clock_reading(cell) is not None for cell in sample(cells)
    )


def _from_calendar_columns(table: Table, words: list[set[str]]) -> Timeline | None:
    parts = {
        part: column
        for column, word in enumerate(words)
        for part in word & {"year", "month", "day"}
    }
    if not {"year", "month"} <= parts.keys() or any("date" in word for word in words):
        return None
    pieces = [trimmed_text(table.columns[parts[p]]) for p in ("year", "month", "day") if p in parts]
    rows = np.arange(len(table))
    texts = pc.binary_join_element_wise(*pieces, "-")
    return Timeline(list(parts.values()), rows, _parse(table, rows, texts, None, None))


def _from_numbers(table: Table, column: int, *, counts: bool) -> Timeline | None:
    numbers = bare_floats(table.columns[column])
    moments = None if numbers is None else dates_from_numbers(numbers, counts=counts)
    return None if moments is None else Timeline([column], np.arange(len(table)), moments)


def _from_text(table: Table, column: int, words: list[set[str]], options: Options) -> Timeline:
    cells, columns = table.columns[column], [column]
    rows = np.flatnonzero(~to_mask(is_missing(cells)))
    if pa.types.is_timestamp(cells.type):
        return Timeline(columns, rows, Moments.of(pd.DatetimeIndex(cells.take(rows).to_pandas())))
    texts = trimmed_text(cells)
    if column + 1 < len(words) and options.date_format is None:
        neighbour = table.columns[column + 1]
        if words[column + 1] & CLOCK_HEADINGS or _holds_clocks(neighbour):
            joined = pc.binary_join_element_wise(texts, trimmed_text(neighbour), " ")
            texts, columns = pc.utf8_trim_whitespace(joined), [column, column + 1]
    moments = _parse(table, rows, texts.take(rows), options.dayfirst, options.date_format)
    return Timeline(columns, rows, moments)


def _parse(
    table: Table, rows: np.ndarray, texts: pa.Array, dayfirst: bool | None, date_format: str | None
) -> Moments:
    try:
        return parse_dates(texts, dayfirst=dayfirst, date_format=date_format)
    except UnreadableDateError as error:
        raise DataError(
            f"On {table.place(rows[error.row])}, {error}. Correct or remove it, or give the "
            f"spelling of the dates as in {option('date_format', '%d.%m.%Y')}."
        ) from None
