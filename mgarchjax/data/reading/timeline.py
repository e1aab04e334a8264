"""Which columns of a table hold its dates, and what they say."""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mgarchjax.data.date_numbers import DoubtfulOriginError, dates_from_numbers, is_whole
from mgarchjax.data.date_spellings import clock_reading, month_number
from mgarchjax.data.dates import Moments, UnreadableDateError, parse_dates
from mgarchjax.data.reading.cells import (
    Content,
    bare_floats,
    blanked,
    is_missing,
    is_text,
    sample,
    to_mask,
    trimmed_text,
)
from mgarchjax.data.reading.headings import title
from mgarchjax.data.reading.options import Options
from mgarchjax.data.reading.table import Table
from mgarchjax.data.vocabulary import CLOCK_HEADINGS, DATE_HEADINGS, keyword
from mgarchjax.data.wording import label, listed, named, option, quoted
from mgarchjax.errors import DataError, DataWarning, warn

# Dates without a known heading are looked for in this many columns at either side.
_OUTER_COLUMNS = 12
_GROUPED = "^[1-9][0-9]{0,2}([,. '\u00a0\u202f][0-9]{3})+$"


@dataclass(frozen=True)
class Timeline:
    """One column of dates, with the columns that went into it and the rows that have a date."""

    columns: list[int]
    rows: np.ndarray
    moments: Moments

    def index(self, assets: np.ndarray | None = None) -> pd.DatetimeIndex:
        """Local days for daily data, so that markets in different zones line up; else instants."""
        days, instants = self.moments.days(), self.moments.instants()
        if assets is None or days.equals(instants):
            is_daily = days.equals(instants) or _count_distinct(days) == _count_distinct(instants)
        else:
            rows = pd.DataFrame({"asset": assets, "day": days, "instant": instants})
            is_daily = not rows.drop_duplicates().duplicated(["asset", "day"]).any()
        return days if is_daily else instants

    def repeated_share(self) -> float:
        return 1 - _count_distinct(self.moments.instants()) / len(self.rows)

    def rows_in_order(self) -> np.ndarray:
        return self.rows[np.argsort(self.moments.local, kind="stable")]

    def days_a_row(self) -> float:
        steps = np.diff(np.unique(self.moments.local[:10_000])) / np.timedelta64(1, "D")
        return float(np.median(steps)) if len(steps) else 1.0


def _count_distinct(dates: pd.DatetimeIndex) -> int:
    """Faster than hashing, because dates come nearly sorted."""
    return 1 + int(np.count_nonzero(np.diff(np.sort(dates.asi8, kind="stable"))))


def find_timelines(
    table: Table, contents: list[Content], options: Options, notes: list[str]
) -> list[Timeline]:
    """Usually one or none; several where each asset has its own dates beside it."""
    words = [set(map(keyword, table.headings(column))) for column in range(len(contents))]
    titled = [column for column, word in enumerate(words) if word & DATE_HEADINGS]
    dated = [column for column, content in enumerate(contents) if content is Content.DATE]
    headed = set().union(*words)
    if {"year", "month"} <= headed and "date" not in headed:
        parts = [c for part in ("year", "month", "day") for c in titled if part in words[c]]
        return [_from_parts(table, parts)]
    if dated:
        first = next((column for column in dated if column in titled), dated[0])
        twins = [c for c in dated if c == first or _starts_block(contents, c, first)]
        return [_from_text(table, column, words, options) for column in twins]
    numbers = _outer_numbers(table, contents, titled)
    if "date" not in headed and (parts := _calendar_columns(numbers, titled)):
        notes.append(f"took the dates from {named(title(table, column) for column in parts)}")
        return [_from_parts(table, parts)]
    for column in [*titled, 0]:
        is_wordy = contents[column] in (Content.TEXT, Content.DATE)
        if (options.date_format and contents[column] is not Content.EMPTY) or (
            is_wordy and _seems_meant_as_dates(table, column, column in titled)
        ):
            return [_from_text(table, column, words, options)]
    timelines = _from_numbers(table, numbers, titled, options, notes)
    first = timelines[0].columns[0] if timelines else 0
    return timelines[:1] + [
        t for t in timelines[1:] if _starts_block(contents, t.columns[0], first)
    ]


def _starts_block(contents: list[Content], column: int, first: int) -> bool:
    """Whether a further column of dates stands between two groups of numbers."""
    return Content.NUMBER in contents[first + 1 : column] and contents[column + 1 : column + 2] == [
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


def _outer_numbers(
    table: Table, contents: list[Content], titled: list[int]
) -> dict[int, np.ndarray]:
    """The columns that may be dates as numbers, with NaN in their empty cells."""
    numbers = {}
    columns = range(len(contents))
    for column in sorted({*titled, *columns[:_OUTER_COLUMNS], *columns[-_OUTER_COLUMNS:]}):
        cells = table.columns[column]
        if contents[column] is Content.TEXT and month_number(cells[0].as_py()) > 0:
            names = cells.dictionary_encode()
            months = np.array(list(map(month_number, names.dictionary.to_pylist())))
            numbers[column] = months[names.indices]
        if contents[column] is not Content.NUMBER:
            continue
        cells = blanked(cells, is_missing(cells))
        # A spreadsheet may have written them with marks between the thousands.
        grouped = _GROUPED.replace(".", "") if table.separator == "," else _GROUPED
        if is_text(cells) and pc.all(pc.match_substring_regex(cells, grouped)).as_py():
            cells = pc.replace_substring_regex(cells, r"\D", "")
        values = bare_floats(cells)
        if values is not None and (column in [0, *titled] or is_whole(values[~np.isnan(values)])):
            numbers[column] = values
    return numbers


def _calendar_columns(numbers: dict[int, np.ndarray], titled: list[int]) -> list[int]:
    """The year, the month and perhaps the day: neighbours under which time runs one way."""

    def within(low: int, high: int) -> list[int]:
        return [c for c, v in numbers.items() if low <= v.min() and v.max() <= high and is_whole(v)]

    years = within(1800, 2199) or [column for column in within(0, 99) if column in titled]
    small = within(1, 31)
    for count in (2, 1):
        for year, rest in product(years, permutations(small, count)):
            parts = [year, *rest]
            is_run = sorted(parts) in (
                [*range(year, year + count + 1)],
                [*range(year - count, year + 1)],
            )
            if not is_run or numbers[rest[0]].max() > 12:
                continue
            # A few small codes beside the month are no days.
            if count == 2 and 1 < numbers[rest[1]].max() < min(13, len(numbers[year])):
                continue
            moves = np.diff(sum(numbers[part] * 100.0**-n for n, part in enumerate(parts)))
            if max(np.sum(moves > 0), np.sum(moves < 0)) > max(0.97 * np.count_nonzero(moves), 3):
                return parts
    return []


def _from_parts(table: Table, parts: list[int]) -> Timeline:
    pieces = [trimmed_text(table.columns[part]) for part in parts]
    months = bare_floats(pieces[1])
    is_quarters = len(parts) == 2 and months is not None and months.max() == 4 < len(months)
    is_quarters = is_quarters and len(pieces[0].unique()) > 1
    rows = np.arange(len(table))
    texts = pc.binary_join_element_wise(*pieces, "q" if is_quarters else "-")
    return Timeline(parts, rows, _parse(table, rows, texts, None, None))


def _from_numbers(
    table: Table,
    numbers: dict[int, np.ndarray],
    titled: list[int],
    options: Options,
    notes: list[str],
) -> list[Timeline]:
    """The likeliest column of dates, and in a wide table the others that are written as it is."""
    readings: list[tuple[tuple[int, ...], str, Timeline | DoubtfulOriginError]] = []
    for column, values in numbers.items():
        rows = np.flatnonzero(~np.isnan(values))
        is_titled, values = column in titled, values[rows]
        is_numbering = not is_titled and bool(np.all(np.abs(np.diff(values)) == 1))
        origin = None if is_numbering and values.min() <= 1 else options.date_origin
        try:
            reading = dates_from_numbers(values, is_titled=is_titled, origin=origin)
        except DoubtfulOriginError as doubt:
            if is_numbering:
                # They may be row numbers from the middle of a larger table.
                name = quoted(title(table, column))
                notes.append(f"{name} may count days; {option('date_origin')} would date the rows")
            else:
                readings.append(((is_titled, False, True, len(np.unique(values))), "", doubt))
            continue
        if reading is not None:
            # Stock codes and row numbers can pass for days or years, but for nothing else.
            is_sure = not reading[1].startswith(("days", "years"))
            rank = (is_titled, is_sure, not is_numbering, len(np.unique(values)))
            readings.append((rank, reading[1], Timeline([column], rows, reading[0])))
    if not readings:
        return []
    top, meaning, best = max(readings, key=lambda each: each[0])
    if isinstance(best, DoubtfulOriginError):
        raise best
    alike = [
        timeline
        for rank, each, timeline in readings
        if (rank[:-1], each) == (top[:-1], meaning) and isinstance(timeline, Timeline)
    ]
    alike = [best] if best.repeated_share() > 0.1 else alike
    notes.append(f"took the numbers of {quoted(title(table, alike[0].columns[0]))} for {meaning}")
    return alike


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


def rows_with_dates(table: Table, timeline: Timeline, frame: pd.DataFrame) -> pd.DataFrame:
    if len(timeline.rows) == len(frame):
        return frame
    orphans = frame.drop(index=timeline.rows).dropna(how="all")
    if not orphans.empty:
        raise DataError(
            f"There are values but no date on {table.place(orphans.index[0])}. Add the date or "
            "remove the row."
        )
    return frame.iloc[timeline.rows]


def repeated_rows(
    table: Table, timeline: Timeline, frame: pd.DataFrame, keys: pd.Index
) -> np.ndarray:
    """Mark the rows that repeat an earlier one, and refuse those that contradict one."""

    def describe(rows: np.ndarray) -> str:
        return listed(
            " for ".join(map(label, key)) if isinstance(key, tuple) else key
            for key in keys[rows].unique()
        )

    repeated = keys.duplicated()
    codes = keys.factorize()[0]
    values = frame.to_numpy()
    firsts = np.flatnonzero(~repeated)[codes]
    same = (values == values[firsts]) | (np.isnan(values) & np.isnan(values[firsts]))
    conflicts = repeated & ~same.all(axis=1)
    if conflicts.any():
        row = conflicts.argmax()
        raise DataError(
            f"Repeated dates with different values: {describe(conflicts)} (first on "
            f"{table.place(timeline.rows[firsts[row]])} and {table.place(timeline.rows[row])}). "
            "Keep one row for each date."
        )
    warn(
        f"Repeated dates with the same values: {describe(repeated)}. Each is used once.",
        DataWarning,
    )
    return np.asarray(repeated)
