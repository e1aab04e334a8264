"""From a wide or a long table to a frame with one column for each asset."""

import unicodedata
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from mgarchjax.data.limits import check_shape
from mgarchjax.data.reading.cells import (
    Content,
    bare_floats,
    column_content,
    is_missing,
    to_mask,
    trimmed_text,
)
from mgarchjax.data.reading.headings import (
    choose_field,
    is_field,
    name_assets,
    title,
)
from mgarchjax.data.reading.layout import NoTableError
from mgarchjax.data.reading.numbers import parse_numbers
from mgarchjax.data.reading.options import Options
from mgarchjax.data.reading.table import Table
from mgarchjax.data.reading.timeline import Timeline, find_timelines
from mgarchjax.data.vocabulary import (
    ASSET_HEADINGS,
    COUNTER_HEADINGS,
    DATE_HEADINGS,
    VAGUE_ASSET_HEADINGS,
    VOLUME_FIELDS,
    keyword,
)
from mgarchjax.data.wording import label, listed, named, option, quoted
from mgarchjax.errors import DataError, DataWarning


def to_assets(table: Table, file_stem: str, options: Options, notes: list[str]) -> pd.DataFrame:
    """Values with NaN where missing, indexed by ascending dates if the table has any."""
    contents = [column_content(column) for column in table.columns]
    table = _with_header_aligned(table, contents)
    timelines = find_timelines(table, contents, options)
    spent = {column for timeline in timelines for column in timeline.columns}
    free = [column for column in range(len(contents)) if column not in spent]
    numeric = [column for column in free if contents[column] is Content.NUMBER]
    _check_header_covers(table, numeric)
    key = _asset_column(table, contents, free, timelines)
    counters = [column for column in numeric if column != key and _is_counter(table, column)]
    numeric = [column for column in numeric if column != key and column not in counters]
    if not numeric:
        raise NoTableError
    if counters:
        notes.append(f"left out {_titles(table, counters)}, which numbers the rows")
    wordy = [c for c in free if c != key and contents[c] in (Content.TEXT, Content.DATE)]
    if key is None:
        # A column that the caller asks for is read, so that the error shows the faulty cell.
        asked = [column for column in wordy if options.asks_for(title(table, column))]
        wordy = [column for column in wordy if column not in asked]
        dead = [c for c in free if contents[c] is Content.EMPTY and table.headings(c)]
        dead = [column for column in dead if not is_field(title(table, column))]
        frame = _from_wide(
            table, sorted(numeric + asked + dead), timelines, file_stem, options, notes
        )
    else:
        frame = _from_long(table, key, numeric, timelines[0], options, notes)
    if not timelines and any(_counts_down(table, column) for column in counters):
        notes.append("the rows were numbered newest first, and are now oldest first")
        frame = frame[::-1]
    if wordy:
        notes.append(f"left out {_titles(table, wordy)}, as not numbers")
    return frame


def _titles(table: Table, columns: list[int]) -> str:
    return named(title(table, column) for column in columns)


def _with_header_aligned(table: Table, contents: list[Content]) -> Table:
    """NumPy writes a # before the first heading, and R writes nothing over its row names."""
    if table.separator == " " and [row[0] for row in table.header[-1:]] == ["#"]:
        return replace(table, header=([*table.header[-1][1:], ""],))
    if len(table.header) != 1 or table.header[0][-1] or contents[-1] is not Content.NUMBER:
        return table
    shifted = replace(table, header=(["", *table.header[0][:-1]],))
    has_row_names = contents[0] is not Content.NUMBER or _is_counter(shifted, 0)
    first = keyword(table.header[0][0])
    is_titled = not first or (first in DATE_HEADINGS and contents[1] is not Content.DATE)
    return shifted if has_row_names and not is_titled else table


def _check_header_covers(table: Table, numeric: list[int]) -> None:
    """Numbers beyond the last heading mean that a separator has split some cell in two."""
    if not table.header or table.separator is None:
        return
    last_titled = max((c for row in table.header for c, cell in enumerate(row) if cell), default=0)
    if len(table.header) == 1 and (beyond := [c for c in numeric if c > last_titled]):
        row = int(to_mask(is_missing(table.columns[beyond[0]])).argmin())
        raise DataError(
            f"There are more values on {table.place(row)} than names in the header. Put quotes "
            f"round numbers that hold {table.separator!r}, or complete the header."
        )


def _is_counter(table: Table, column: int) -> bool:
    heading = keyword("".join(table.headings(column)[-1:]))
    if heading not in COUNTER_HEADINGS | DATE_HEADINGS or (column > 0 and not heading):
        return False
    numbers = bare_floats(table.columns[column])
    if numbers is None:
        return False
    steps = np.diff(numbers if numbers[0] < numbers[-1] else numbers[::-1])
    is_whole = bool(np.all(numbers % 1 == 0))
    if heading in DATE_HEADINGS:
        return is_whole or bool(np.all(steps > 0))
    if table.header and not heading:
        return is_whole
    is_count = len(steps) > 1 and np.all(steps >= 1) and np.median(steps) == 1
    return bool(is_count and (heading or numbers.min() in (0, 1)))


def _counts_down(table: Table, column: int) -> bool:
    """An index without a heading tells nothing: pandas keeps it when a frame is reversed."""
    numbers = bare_floats(table.columns[column])
    is_titled = keyword("".join(table.headings(column))) not in ("", "unnamed0", "index")
    return is_titled and numbers is not None and bool(np.all(np.diff(numbers) < 0))


def _asset_column(
    table: Table, contents: list[Content], free: list[int], timelines: list[Timeline]
) -> int | None:
    """The column that names each row's asset, if the table is a long one."""
    words = {keyword(heading): column for column in free for heading in table.headings(column)}
    sure = [words[word] for word in ASSET_HEADINGS if word in words]
    sure = [column for column in sure if contents[column] is not Content.EMPTY]
    wordy = [column for column in free if contents[column] is Content.TEXT]
    sure_and_wordy = [column for column in sure if column in wordy]
    if not timelines:
        if sure_and_wordy and len(table.columns[sure_and_wordy[0]].unique()) > 1:
            raise DataError(
                f"The column {_titles(table, sure_and_wordy[:1])} names several assets, but no "
                "column holds dates to line them up. Add the dates."
            )
        return None
    vague = [words[word] for word in VAGUE_ASSET_HEADINGS if word in words]
    if len(timelines) > 1 or not (sure or vague or wordy):
        return None
    days, rows = timelines[0].moments.days(), timelines[0].rows
    repeats = len(days) - days.nunique()
    for column in dict.fromkeys(sure + vague + wordy):
        names = trimmed_text(table.columns[column]).take(rows).dictionary_encode()
        pairs = pd.DataFrame({"asset": names.indices, "moment": timelines[0].moments.local})
        is_shared = len(names.dictionary) > 1 and (
            timelines[0].moments.instants().duplicated().sum() > len(rows) / 10 or column in sure
        )
        is_repeated = 2 * len(names.dictionary) <= len(rows)
        if is_shared and is_repeated and pairs.duplicated().sum() < repeats / 2:
            return column
    has_fields = any(is_field(word) for word in words)
    return sure_and_wordy[0] if sure_and_wordy and has_fields else None


def _from_wide(
    table: Table,
    columns: list[int],
    timelines: list[Timeline],
    file_stem: str,
    options: Options,
    notes: list[str],
) -> pd.DataFrame:
    assets = name_assets(table, columns, file_stem, options, notes)
    if len(assets) == 1:
        unread = []
    elif options.columns:
        unread = [name for name in assets if not options.asks_for(name)]
    elif unread := [name for name in assets if keyword(name) in VOLUME_FIELDS]:
        notes.append(f"left out {named(unread)}, as not a price or a return")
    wanted = dict(assets)
    for name in unread:
        del wanted[name]
    values = parse_numbers(table, wanted, options, notes)
    if not timelines:
        frame = pd.DataFrame(values, index=pd.Index(table.positions, name=table.unit))
    else:
        starts = [timeline.columns[0] for timeline in timelines]
        blocks: list[dict[str, np.ndarray]] = [{} for _ in timelines]
        for name, column in wanted.items():
            blocks[max(int(np.searchsorted(starts, column)) - 1, 0)][name] = values[name]
        frames = [
            _dated(table, timeline, block, notes)
            for timeline, block in zip(timelines, blocks, strict=True)
        ]
        frame = frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, sort=True)
    # The names that were not asked for stay on offer, for the message about a misspelt one.
    return frame.reindex(columns=list(assets)) if options.columns else frame


def _dated(
    table: Table, timeline: Timeline, values: dict[str, np.ndarray], notes: list[str]
) -> pd.DataFrame:
    frame = _rows_with_dates(table, timeline, pd.DataFrame(values, index=range(len(table))))
    frame = frame.set_axis(timeline.index())
    if not frame.index.is_unique:
        frame = frame[~_repeats(table, timeline, frame, frame.index)]
    if frame.index.is_monotonic_increasing:
        return frame
    order = "newest first" if frame.index.is_monotonic_decreasing else "out of order"
    notes.append(f"the rows were {order}, and are now oldest first")
    return frame.sort_index()


def _rows_with_dates(table: Table, timeline: Timeline, frame: pd.DataFrame) -> pd.DataFrame:
    if len(timeline.rows) == len(frame):
        return frame
    orphans = frame.drop(index=timeline.rows).dropna(how="all")
    if not orphans.empty:
        raise DataError(
            f"There are values but no date on {table.place(orphans.index[0])}. Add the date or "
            "remove the row."
        )
    return frame.iloc[timeline.rows]


def _repeats(table: Table, timeline: Timeline, frame: pd.DataFrame, keys: pd.Index) -> np.ndarray:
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
    warnings.warn(
        f"Repeated dates with the same values: {describe(repeated)}. Each is used once.",
        DataWarning,
        stacklevel=2,
    )
    return np.asarray(repeated)


def _from_long(
    table: Table,
    key: int,
    numeric: list[int],
    timeline: Timeline,
    options: Options,
    notes: list[str],
) -> pd.DataFrame:
    fields = {title(table, column): column for column in numeric}
    field = choose_field(fields, options) or next(iter(fields))
    if len(fields) > 1:
        if options.field is None and not is_field(field):
            raise DataError(
                f"Each asset has the fields {named(fields)}. Choose one with {option('field')}."
            )
        unused = [name for name in fields if name != field]
        notes.append(f"read {quoted(field)}, not {named(unused)}; {option('field')} picks another")
    values = pd.DataFrame(parse_numbers(table, {field: fields[field]}, options, notes))
    values = _rows_with_dates(table, timeline, values)
    encoded = trimmed_text(table.columns[key]).take(timeline.rows).dictionary_encode()
    names, assets = _merge_spellings(encoded.dictionary.to_pylist(), encoded.indices.to_numpy())
    if "" in names:
        place = table.place(timeline.rows[np.argmax(assets == names.index(""))])
        raise DataError(f"There is no {_titles(table, [key])} on {place}. Name the asset there.")
    rows, dates = timeline.index(assets).factorize(sort=True)
    check_shape(len(dates), len(names))
    keys = pd.MultiIndex([dates, names], [rows, assets])
    if not keys.is_unique:
        _repeats(table, timeline, values, keys)
    wide = np.full((len(dates), len(names)), np.nan)
    wide[rows, assets] = values[field]
    return pd.DataFrame(wide, index=dates, columns=names)


def _merge_spellings(names: list[str], codes: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Names that differ only in spaces or in how Unicode composes a letter are one asset."""
    plain = pd.Index([" ".join(unicodedata.normalize("NFKC", name).split()) for name in names])
    return pd.Index(names)[~plain.duplicated()].tolist(), plain.factorize()[0][codes]
