"""Reading a column of dates. The order of day, month and year is decided from all of it."""

import datetime
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mgarchjax.data.date_spellings import DAY_AND_CLOCK, ORDERS, Day, clock_reading, day_readings
from mgarchjax.data.wording import option, quoted
from mgarchjax.errors import DataError

_MICROSECONDS = "datetime64[us]"


class UnreadableDateError(DataError):
    """One cell is no date. The caller knows where `row` is in the user's terms."""

    def __init__(self, text: str, row: int = 0) -> None:
        super().__init__(text)
        self.row = row


class AmbiguousDatesError(DataError):
    """Day-first and month-first both fit."""


@dataclass(frozen=True)
class Moments:
    """Times as the local clock showed them, and each one's offset from UTC where all have one."""

    local: np.ndarray
    offsets: np.ndarray | None = None

    def instants(self) -> pd.DatetimeIndex:
        if self.offsets is None:
            return pd.DatetimeIndex(self.local)
        return pd.DatetimeIndex(self.local - self.offsets, tz="UTC")

    def days(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.local, copy=False).normalize()

    @staticmethod
    def of(dates: pd.DatetimeIndex) -> "Moments":
        local = dates.tz_localize(None).to_numpy(_MICROSECONDS)
        if dates.tz is None:
            return Moments(local)
        return Moments(local, local - dates.tz_convert(None).to_numpy(_MICROSECONDS))


def parse_dates(
    texts: pa.Array, *, dayfirst: bool | None = None, date_format: str | None = None
) -> Moments:
    """Read an Arrow array of text without nulls."""
    if date_format is not None:
        return _parse_with_format(texts, date_format)
    # A cast that fails is slow, so a few cells go first.
    with suppress(pa.ArrowInvalid):
        texts[:20].cast(pa.timestamp("us"))
        return Moments(texts.cast(pa.timestamp("us")).to_numpy())
    parts = pc.extract_regex(pc.replace_substring_regex(texts, r"\s+", " "), DAY_AND_CLOCK)
    days = _parse_days(parts.field("day").dictionary_encode(), dayfirst)
    clocks = parts.field("clock").dictionary_encode()
    readings = [clock_reading(clock) for clock in clocks.dictionary.to_pylist()]
    codes = clocks.indices.to_numpy()
    if None in readings:
        row = int(np.argmax(codes == readings.index(None)))
        raise UnreadableDateError(f"{quoted(texts[row])} has no valid time of day", row)
    seconds, offsets = np.array(readings)[codes].T
    zoned = not np.isnan(offsets).any()
    return Moments(days + duration(seconds), duration(offsets) if zoned else None)


def duration(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def _parse_with_format(texts: pa.Array, date_format: str) -> Moments:
    try:
        dates = pd.to_datetime(
            texts.to_pandas(), format=date_format, errors="coerce", utc="%z" in date_format
        )
    except ValueError as error:
        raise DataError(f"{option('date_format')} is not a strptime format: {error}.") from None
    if dates.hasnans:
        row = int(dates.isna().argmax())
        raise UnreadableDateError(f"{quoted(texts[row])} does not fit {date_format!r}", row)
    return Moments.of(pd.DatetimeIndex(dates))


def _parse_days(days: pa.DictionaryArray, dayfirst: bool | None) -> np.ndarray:
    """Each distinct spelling is read once, which keeps long and intraday tables fast."""
    texts, codes = days.dictionary.to_pylist(), days.indices.to_numpy()
    readings = [day_readings(text) for text in texts]
    orders = {None: ORDERS, True: ("dmy",), False: ("mdy",)}[dayfirst]
    candidates = {
        order: np.array([_calendar_day(each.get(order)) for each in readings], "datetime64[D]")
        for order in orders
    }
    fitting = {order: dates for order, dates in candidates.items() if not np.isnat(dates).any()}
    if not fitting:
        order = min(candidates, key=lambda order: np.isnat(candidates[order]).sum())
        culprit = int(np.isnat(candidates[order]).argmax())
        has_orders = len(set(readings[culprit].values())) > 1
        how = f" when the {'day' if order == 'dmy' else 'month'} comes first" if has_orders else ""
        raise UnreadableDateError(
            f"{quoted(texts[culprit])} is not a date{how}", int(np.argmax(codes == culprit))
        )
    return _choose_order(fitting, texts)[codes].astype(_MICROSECONDS)


def _calendar_day(day: Day | None) -> datetime.date | None:
    try:
        return datetime.date(*day) if day else None
    except ValueError:
        return None


def _choose_order(fitting: dict[str, np.ndarray], texts: list[str]) -> np.ndarray:
    # With two-digit years, the wrong end for the year makes the dates leap by a year a row.
    best = min(fitting, key=lambda order: np.abs(np.diff(fitting[order])).sum())
    if best != "ymd" and "dmy" in fitting and "mdy" in fitting:
        differing = np.flatnonzero(fitting["dmy"] != fitting["mdy"])
        if len(differing):
            first = differing[0]
            raise AmbiguousDatesError(
                f"The dates fit both day-first and month-first order: {quoted(texts[first])} is "
                f"{fitting['dmy'][first]} or {fitting['mdy'][first]}. Pass "
                f"{option('dayfirst', True)} or {option('dayfirst', False)}."
            )
    return fitting[best]
