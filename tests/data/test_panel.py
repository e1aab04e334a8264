import decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from mgarchjax import datasets
from mgarchjax.data import limits
from mgarchjax.data.panel import as_panel, check_estimable
from mgarchjax.errors import DataError

ROWS = [[1, -2], [3, 4], [-5, 6]]


def check(returns, min_rows=10):
    check_estimable(as_panel(returns), min_rows=min_rows)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.array,
        np.asfortranarray,
        lambda rows: np.array(rows, np.float32),
        lambda rows: jnp.array(rows),
        lambda rows: jnp.array(rows, jnp.bfloat16),
        lambda rows: [[decimal.Decimal(cell) for cell in row] for row in rows],
        lambda rows: pd.DataFrame(rows, columns=["y1", "y2"], dtype="Int64"),
        lambda rows: pd.DataFrame(rows, columns=["y1", "y2"], dtype="float64[pyarrow]"),
        lambda rows: pd.DataFrame(rows, columns=["y1", "y2"], dtype=object),
        lambda rows: pl.DataFrame(rows, schema=["y1", "y2"], orient="row"),
        lambda rows: pl.LazyFrame(rows, schema=["y1", "y2"], orient="row"),
        lambda rows: dict(zip(["y1", "y2"], zip(*rows, strict=True), strict=True)),
    ],
)
def test_every_container_gives_the_same_panel(convert):
    panel = as_panel(convert(ROWS))
    assert panel.values.tolist() == ROWS
    assert panel.values.dtype == np.float64
    assert panel.values.flags.c_contiguous
    assert panel.names == ("y1", "y2")
    assert list(panel.index) == [0, 1, 2]


@pytest.mark.parametrize(
    ("series", "name"),
    [([1.0, 2.0], "y1"), (pd.Series([1, 2], name="DAX"), "DAX"), (pl.Series("SMI", [1, 2]), "SMI")],
)
def test_a_series_is_one_column(series, name):
    panel = as_panel(series)
    assert (panel.values.tolist(), panel.names) == ([[1.0], [2.0]], (name,))


def test_values_are_a_private_copy():
    array = np.ones((3, 2))
    panel = as_panel(array)
    array[:] = 0
    assert panel.values.sum() == 6


def test_frame_restores_the_callers_labels(returns):
    returns.columns = [10, 20, 30]
    panel = as_panel(returns)
    assert panel.names == ("10", "20", "30")
    pd.testing.assert_frame_equal(panel.frame(2 * panel.values), 2 * returns)


DATE_FORMS = {
    "timestamps": lambda dates: dates,
    "dates": lambda dates: dates.date,
    "iso text": lambda dates: dates.strftime("%Y-%m-%d"),
    "german text": lambda dates: dates.strftime("%d.%m.%Y"),
    "integers": lambda dates: dates.strftime("%Y%m%d").astype(int),
}


@pytest.mark.parametrize("form", DATE_FORMS)
def test_a_date_column_becomes_the_index(returns, form):
    frame = returns.reset_index().assign(Date=DATE_FORMS[form](returns.index))
    for each in (frame, pl.from_pandas(frame)):
        panel = as_panel(each)
        assert list(panel.index) == list(returns.index)
        assert np.array_equal(panel.values, returns)


@pytest.mark.parametrize("form", DATE_FORMS)
def test_dates_that_run_backwards_are_refused(returns, form):
    frame = returns.set_axis(pd.Index(DATE_FORMS[form](returns.index), name="Date"))[::-1]
    for each in (frame, frame.reset_index(), pl.from_pandas(frame.reset_index())):
        with pytest.raises(DataError, match=r"backwards, from 2024-03-25 to 2024-01-03.*\[::-1\]"):
            as_panel(each)


def test_labels_that_are_not_dates_may_have_any_order():
    assert list(as_panel(pd.DataFrame(ROWS, index=["c", "a", "b"])).index) == ["c", "a", "b"]
    assert list(as_panel(pd.DataFrame(ROWS)[::-1]).index) == [2, 1, 0]


def with_cell(frame, value):
    frame = frame.astype(object) if isinstance(value, str) else frame.copy()
    frame.iloc[3, 1] = value
    return frame


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: with_cell(r, np.nan), r"'JPY' has a missing value .* 2024-01-08 \(row 3\)"),
        (lambda r: with_cell(r, np.nan).astype("Float64"), "'JPY' has a missing value"),
        (lambda r: with_cell(r, -np.inf).to_numpy(), "'y2' has an infinite value at row 3"),
        (lambda r: np.ma.masked_equal(with_cell(r, 9).to_numpy(), 9), "'y2' has a missing value"),
        (lambda r: with_cell(r, "x"), "'JPY' is not numeric.*'x' at row 2024-01-08"),
        (lambda r: r.assign(up=True), "'up' is not numeric"),
        (lambda r: r.to_numpy() * 1j, "'y1' is not numeric"),
        (lambda r: r.set_axis([1, "1", 2], axis=1), "Duplicate column names: '1'"),
        (lambda r: r.iloc[[0, 1, 1, 2]], "Repeated dates: 2024-01-04"),
        (lambda r: r.iloc[[0, 2, 1, 3]], r"2024-01-04 \(row 2\) follows 2024-01-05"),
        (lambda r: r.set_axis(r.index.where(r.index != "2024-01-05")), "Row 2 has no date"),
        (lambda r: r.iloc[:0], "empty"),
        (lambda r: np.zeros((2, 2, 2)), r"shape \(2, 2, 2\)"),
        (lambda r: None, "NoneType"),
        (lambda r: [[1, 2], [3]], "differ in length"),
        (lambda r: "prices.csv", "read_returns"),
        (lambda r: np.broadcast_to(0.0, (limits.MAX_ROWS + 1, 1)), "limit of 10,000,000"),
        (lambda r: np.zeros((1, limits.MAX_COLUMNS + 1)), "limit of 50,000"),
    ],
)
def test_structural_faults_are_named(returns, spoil, message):
    with pytest.raises(DataError, match=message):
        as_panel(spoil(returns))


@pytest.mark.parametrize("units", [1, 1e-6, 1e6, 1e200, [1e-6, 1, 1e6]])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: r.assign(JPY=0.1), "'JPY' is constant"),
        (lambda r: r.assign(JPY=0.0), "'JPY' is constant"),
        (lambda r: r.assign(KRW=r.USD), "'KRW' is a duplicate or a multiple of 'USD'"),
        (lambda r: r.assign(KRW=r.USD - 2 * r.JPY + 1), "combination of 'USD' and 'JPY'"),
        (lambda r: r.assign(JPY=np.exp(r.JPY.cumsum() / 100)), "'JPY' look like prices"),
        (lambda r: r.iloc[:9], "9 rows .* at least 10"),
        (lambda r: r.iloc[:2], "transposed"),
    ],
)
def test_statistical_faults_are_named_in_any_units(returns, spoil, message, units):
    check(returns * units)
    with pytest.raises(DataError, match=message):
        check(spoil(returns) * units)


def test_unusual_returns_pass(returns):
    check(returns + 100)
    check(returns.where(returns.abs() > 0.85, 0))
    check(returns.assign(KRW=returns.USD + 0.001 * returns.KRW))


@pytest.mark.parametrize(
    ("name", "shape", "first", "label"),
    [
        ("ecb_fx", (6912, 8), 0.00848212, pd.Timestamp("1999-01-05")),
        ("eustocks", (1859, 4), -0.9326550004, 0),
    ],
)
def test_bundled_data(name, shape, first, label):
    returns = datasets.load(name)
    assert name in datasets.names()
    assert (returns.shape, returns.iloc[0, 0], returns.index[0]) == (shape, first, label)
    check(returns)


def test_an_unknown_data_set_lists_the_known_ones():
    with pytest.raises(DataError, match="'ecb_fx' or 'eustocks'"):
        datasets.load("dow")


def labelled_array(returns):
    xarray = pytest.importorskip("xarray")
    coords = {"time": returns.index.to_numpy(), "asset": list(returns), "source": "bank"}
    return xarray.DataArray(returns.to_numpy(), coords, ("time", "asset"))


@pytest.mark.parametrize(
    "convert",
    [
        labelled_array,
        lambda r: labelled_array(r).T,
        lambda r: labelled_array(r).to_dataset("asset"),
        lambda r: labelled_array(r).to_dataset(name="returns"),
        lambda r: labelled_array(r).swap_dims(time="row"),
        pa.Table.from_pandas,
        lambda r: pa.table({"day": r.index.date, **r.to_dict("list")}),
        lambda r: pa.record_batch({**r.to_dict("list"), "when": r.index.to_numpy()}),
        lambda r: r.reset_index(drop=True).assign(stamp=r.index.astype("int64") // 10**6),
        lambda r: r.reset_index(drop=True).assign(tag=(r.index - pd.Timestamp("1899-12-30")).days),
    ],
)
def test_other_containers_keep_their_dates(returns, convert):
    panel = as_panel(convert(returns))
    assert (list(panel.index), panel.names) == (list(returns.index), tuple(returns))
    assert np.array_equal(panel.values, returns)
    with pytest.raises(DataError, match="backwards"):
        as_panel(convert(returns[::-1]))


def test_an_xarray_of_one_or_three_dimensions(returns):
    array = labelled_array(returns)
    panel = as_panel(array.sel(asset="JPY").rename("yen"))
    pd.testing.assert_series_equal(
        panel.frame(panel.values)["yen"], returns["JPY"], check_names=False
    )
    with pytest.raises(DataError, match="'field', 'time' and 'asset'"):
        as_panel(array.expand_dims("field"))


def test_day_numbers_of_doubtful_origin_stay_numbers_and_are_checked(returns):
    frame = returns.reset_index(drop=True).assign(date=15_000 + 7 * np.arange(len(returns)))
    assert list(as_panel(frame).index) == list(frame["date"])
    with pytest.raises(DataError, match="backwards"):
        as_panel(frame[::-1])


def test_a_trend_and_a_volume_stay_regressors(returns):
    frame = pd.DataFrame(
        {"trend": 40_000 + np.arange(59), "volume": 45_000 + returns["USD"] // 0.01}
    )
    assert as_panel(frame.reset_index(drop=True)).names == ("trend", "volume")
