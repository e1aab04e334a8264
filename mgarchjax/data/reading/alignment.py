"""Bringing the assets onto the same dates, and prices into returns."""

import warnings

import numpy as np
import pandas as pd

from mgarchjax.data.wording import counted, label, listed, named, option, quoted
from mgarchjax.errors import DataError, DataWarning


def without_empty_columns(frame: pd.DataFrame, asked_for: bool, notes: list[str]) -> pd.DataFrame:
    empty = frame.isna().all().to_numpy()
    if not empty.any():
        return frame
    if asked_for or empty.all():
        raise DataError(f"There are no values in {named(frame.columns[empty])}. Choose others.")
    notes.append(f"left out {named(frame.columns[empty])}, for having no values")
    return frame.loc[:, ~empty]


def align(frame: pd.DataFrame, kind: str, missing: str | None, notes: list[str]) -> pd.DataFrame:
    """A frame without missing values, over the period that all assets cover."""
    present = frame.notna().to_numpy()
    if present.all():
        return frame
    starts, ends = present.argmax(axis=0), len(frame) - present[::-1].argmax(axis=0)
    start, end = starts.max(), ends.min()
    latest, earliest = frame.columns[starts == start], frame.columns[ends == end]
    if start >= end:
        raise DataError(
            f"The assets share no period: {quoted(earliest[0])} ends at {_place(frame, end - 1)} "
            f"and {quoted(latest[0])} starts at {_place(frame, start)}. Choose among them with "
            f"{option('columns')}."
        )
    if start > 0:
        notes.append(
            f"left out {counted(start, 'row')} before {_place(frame, start)}, the first value of "
            f"{named(latest)}"
        )
    if end < len(frame):
        notes.append(
            f"left out {counted(len(frame) - end, 'row')} after {_place(frame, end - 1)}, the last "
            f"value of {named(earliest)}"
        )
    aligned = _close_gaps(frame, slice(start, end), kind, missing, notes)
    _check_cost(frame.columns, present, len(aligned))
    return aligned


def to_log_returns(prices: pd.DataFrame) -> pd.DataFrame:
    """Percent log returns. The prices are overwritten."""
    values = prices.to_numpy()
    if values.min() <= 0:
        rows, columns = np.nonzero(values <= 0)
        culprits = [
            f"{quoted(prices.columns[column])} is {values[row, column]:g} at {_place(prices, row)}"
            for row, column in zip(rows[:3], columns[:3], strict=True)
        ]
        others = [f"{len(rows) - 3:,} more"] * (len(rows) > 3)
        raise DataError(
            f"Prices at or below zero have no log return: {listed(culprits + others)}. Correct "
            f"them, mark them as missing with {option('na_values')} or, if these are returns, "
            f"pass {option('kind', 'returns')}."
        )
    if len(prices) < 2:
        raise DataError("There is only one row of prices, and a return needs two. Add more dates.")
    # In place, because fresh memory for a large table costs more than the logarithms do.
    values.flags.writeable = True
    logs = np.empty(len(values))
    for series in values.T:
        np.log(series, out=logs)
        np.subtract(logs[1:], logs[:-1], out=series[1:])
        series *= 100
    return pd.DataFrame(values[1:], index=prices.index[1:], columns=prices.columns, copy=False)


def _place(frame: pd.DataFrame, row: int) -> str:
    """A date or, where there are none, the line of the file."""
    is_dated = isinstance(frame.index, pd.DatetimeIndex)
    return label(frame.index[row]) if is_dated else f"{frame.index.name} {frame.index[row]}"


def _close_gaps(
    frame: pd.DataFrame, period: slice, kind: str, missing: str | None, notes: list[str]
) -> pd.DataFrame:
    shared = frame.iloc[period]
    holes = shared.isna().to_numpy()
    rows = np.flatnonzero(holes.any(axis=1))
    if not len(rows):
        return shared
    gaps = (
        f"{counted(rows, 'row')} with no value for {named(frame.columns[holes.any(axis=0)])} "
        f"({', '.join(_place(shared, row) for row in rows[:6])}{', ...' * (len(rows) > 6)})"
    )
    if missing == "fill":
        filler = "the last price" if kind == "prices" else "a return of zero"
        notes.append(f"filled with {filler} {gaps}")
        return frame.ffill().iloc[period] if kind == "prices" else shared.fillna(0.0)
    if kind == "returns" and missing is None:
        raise DataError(
            f"The returns have gaps: {gaps}. Pass {option('missing', 'drop')} to leave out those "
            f"rows, or {option('missing', 'fill')} to take the missing returns as zero."
        )
    if len(rows) == len(shared):
        raise DataError(
            f"No date has a value for every asset: there are {gaps}. Choose fewer assets with "
            f"{option('columns')}, or pass {option('missing', 'fill')}."
        )
    notes.append(f"left out {gaps}")
    return shared[~holes.any(axis=1)]


def _check_cost(names: pd.Index, present: np.ndarray, kept: int) -> None:
    counts = present.sum(axis=0)
    if 2 * kept < counts.max():
        warnings.warn(
            f"Only {kept:,} of {counts.max():,} rows have a value for every asset. The shortest "
            f"column is {quoted(names[counts.argmin()])}, with {counted(counts.min(), 'value')}: "
            f"leave it out with {option('columns')} to keep more.",
            DataWarning,
            stacklevel=4,
        )
