import datetime as dt
import io
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest

import mgarchjax as mg
from mgarchjax.storage import archive
from mgarchjax.storage.labels import decode_index, encode_index

DAYS = pd.date_range("2021-10-30", periods=3, name="day")
# These hours include the one that is repeated when the clocks go back.
HOURS = pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Berlin", unit="ns")
INDEXES = {
    "range": pd.RangeIndex(5, 20, 3, name="row"),
    "integers": pd.Index([3, 2**62, -1]),
    "small integers": pd.Index([3, 1], dtype="uint8"),
    "floats": pd.Index([0.1, np.nan, np.inf]),
    "booleans": pd.Index([True, False]),
    "nullable": pd.Index([1, None], dtype="Int64"),
    "text": pd.Index(["<b>", "=1+1", "$\\alpha", "日経", "", None, "$array"]),
    "empty": pd.Index([]),
    "days": DAYS,
    "seconds": DAYS.as_unit("s"),
    "business days": pd.bdate_range("2020-01-01", periods=9),
    "missing dates": DAYS.append(pd.DatetimeIndex([pd.NaT], name="day")),
    "zone": HOURS,
    "days in a zone": DAYS.tz_localize("Europe/London").insert(3, pd.NaT),
    "utc": HOURS.tz_convert("UTC"),
    "offset": HOURS.tz_convert(dt.timezone(dt.timedelta(hours=-3, minutes=-30))),
    "arrow dates": DAYS.tz_localize("Asia/Tokyo").astype("timestamp[us, tz=Asia/Tokyo][pyarrow]"),
    "months": pd.period_range("2020-01", periods=3, freq="M").insert(3, pd.NaT),
    "fiscal quarters": pd.period_range("2020Q1", periods=3, freq="Q-MAR"),
    "durations": pd.timedelta_range("1s", periods=3, freq="5min"),
    "categories": pd.CategoricalIndex(["b", "a", None], categories=["b", "c", "a"], ordered=True),
    "intervals": pd.interval_range(0, 3, closed="left"),
    "levels": pd.MultiIndex.from_arrays([DAYS, ["a", None, "a"], [1, 2, 3]], names=["d", None, 7]),
    "tuples": pd.Index([("a", 1), ("b", (2, 3))], tupleize_cols=False, name=("x", 1)),
    "calendar dates": pd.Index([dt.date(2020, 1, 1), dt.date(2020, 1, 2)]),
    "mixed": pd.Index(
        [
            *(1, "1", 1.5, np.inf, None, pd.NaT, pd.NA, True, b"\xff", Decimal("1.10")),
            *(HOURS[3], DAYS[0], pd.Period("2020-03"), pd.Timedelta(1), dt.time(9), UUID(int=5)),
        ],
        dtype=object,
    ),
}


def through_a_file(index):
    file = io.BytesIO()
    archive.write_document(file, "test", encode_index(index))
    return decode_index(archive.read_document(file))


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_an_index_comes_back_as_it_was(index):
    loaded = through_a_file(index)
    pd.testing.assert_index_equal(loaded, index, exact=True)
    assert list(map(repr, loaded)) == list(map(repr, index))
    assert getattr(loaded, "freq", None) == getattr(index, "freq", None)


def test_dates_keep_a_zone_from_dateutil():
    loaded = through_a_file(HOURS.tz_convert("dateutil/America/New_York"))
    pd.testing.assert_index_equal(loaded, HOURS.tz_convert("America/New_York"))


def test_dates_with_their_own_holidays_are_kept():
    index = pd.bdate_range("2020-12-21", periods=9, freq="C", holidays=["2020-12-25"])
    assert list(through_a_file(index)) == list(index)


def test_a_label_of_an_unknown_type_becomes_text_with_a_warning():
    with pytest.warns(mg.DataWarning, match="frozenset"):
        assert list(through_a_file(pd.Index([frozenset([1]), "a"]))) == ["frozenset({1})", "a"]
