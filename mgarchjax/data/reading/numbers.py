"""Turning columns of cells into floats, under the decimal mark that the table shows."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mgarchjax.data.reading.cells import (
    NUMBER_REWRITES,
    is_missing,
    is_text,
    number_pattern,
    to_mask,
)
from mgarchjax.data.reading.options import Options
from mgarchjax.data.reading.table import Table
from mgarchjax.data.wording import listed, named, option, quoted
from mgarchjax.errors import DataError

_MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)
_EITHER_MARK = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_PROBE_CELLS = 50


def parse_numbers(
    table: Table, columns: dict[str, int], options: Options, notes: list[str]
) -> dict[str, np.ndarray]:
    """The values of each named column, with NaN where one is missing."""
    values: dict[str, np.ndarray] = {}
    texts: dict[str, pa.Array] = {}
    for name, position in columns.items():
        cells = table.columns[position]
        plain = _plain_numbers(cells, options)
        if plain is None:
            texts[name] = _bare_numbers(table, name, cells, options.na_values)
        else:
            values[name] = plain
    marks = {name: options.decimal or _decimal_mark(cells) for name, cells in texts.items()}
    for name, cells in texts.items():
        mark = marks[name] or _borrowed_mark(table, name, cells, set(marks.values()), bool(values))
        values[name] = _convert(table, name, cells, mark)
    for name, position in columns.items():
        if (infinite := np.isinf(values[name])).any():
            raise _bad_cell(table, name, table.columns[position], infinite, "is not finite")
    return _without_codes({name: values[name] for name in columns}, options, notes)


def _to_floats(cells: pa.Array) -> np.ndarray:
    if not pa.types.is_float64(cells.type):
        cells = cells.cast(pa.float64(), safe=False)
    return np.asarray(cells.to_numpy(zero_copy_only=False))


def _plain_numbers(cells: pa.Array, options: Options) -> np.ndarray | None:
    """The fast path: cells that are floats as they stand, and that cannot mean thousands."""
    if not is_text(cells):
        return _to_floats(cells)
    if options.decimal == ",":
        return None
    with suppress(pa.ArrowInvalid):
        # A cast that fails is slow, so a few cells go first.
        probe = cells[:_PROBE_CELLS]
        _to_floats(probe)
        if any(map(proves_point, probe.to_pylist())):
            return _to_floats(cells)
    return None


def proves_point(cell: str) -> bool:
    """Whether a float has a point that cannot stand between thousands."""
    whole, point, fraction = cell.lstrip("+-").partition(".")
    return bool(point) and (len(fraction) != 3 or whole in ("", "0") or len(whole) > 3)


def _bare_numbers(table: Table, name: str, cells: pa.Array, markers: tuple[str, ...]) -> pa.Array:
    """The cells with nulls for missing values, and without units and other ornaments."""
    cells = pc.if_else(is_missing(cells, markers), None, pc.utf8_trim_whitespace(cells))
    if not pc.any(pc.match_substring_regex(cells, r"[^0-9.,eE+-]|-$")).as_py():
        return cells
    cells = pc.utf8_normalize(cells, "NFKC")
    percent = to_mask(pc.match_substring(cells, "%"))
    if percent.any():
        bare = to_mask(pc.match_substring_regex(cells, r"^[0-9.,eE+-]*[1-9][0-9.,eE+-]*$"))
        if bare.any():
            odd = min(percent, bare, key=np.count_nonzero)
            raise DataError(
                f"Column {quoted(name)} has values with and without a percent sign, such as "
                f"{quoted(cells[odd.argmax()])} on {table.place(int(odd.argmax()))}. "
                "Write them all in one unit."
            )
    for pattern, replacement in NUMBER_REWRITES:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _decimal_mark(cells: pa.Array) -> str | None:
    """The mark under which more cells are numbers, or None if the column does not tell."""
    point, comma = (
        pc.sum(pc.match_substring_regex(cells, number_pattern(mark)), min_count=0).as_py()
        for mark in ".,"
    )
    return None if point == comma else "." if point > comma else ","


def _borrowed_mark(
    table: Table, name: str, cells: pa.Array, marks: set[str | None], has_plain: bool
) -> str:
    """The mark for a column that holds only the likes of 1.234 and 12."""
    shown = {mark for mark in marks if mark} | ({"."} if has_plain else set())
    if len(shown) == 1:
        return shown.pop()
    unclear = to_mask(pc.match_substring_regex(cells, _EITHER_MARK))
    if not unclear.any():
        return "."
    row = int(unclear.argmax())
    example = cells[row].as_py()
    # A point is a decimal point unless the file has the signs of a decimal-comma locale.
    all_unclear = unclear.sum() == len(cells) - cells.null_count
    usual_point = table.separator == "," or (table.separator != ";" and all_unclear)
    if "." in example and not shown and usual_point:
        return "."
    raise DataError(
        f"In column {quoted(name)}, {quoted(example)} on {table.place(row)} may have decimals or "
        f"thousands, and no other value settles it. Pass {option('decimal', '.')} or "
        f"{option('decimal', ',')}."
    )


def _convert(table: Table, name: str, cells: pa.Array, mark: str) -> np.ndarray:
    malformed = to_mask(pc.invert(pc.match_substring_regex(cells, number_pattern(mark))))
    if malformed.any():
        has_digits = any(map(str.isdigit, cells[malformed.argmax()].as_py()))
        fault = "is not a number" + f" with the decimal mark {mark!r}" * has_digits
        raise _bad_cell(table, name, cells, malformed, fault)
    digits = pc.replace_substring(
        pc.replace_substring(cells, "_", ""), "." if mark == "," else ",", ""
    )
    scientific = pc.match_substring(cells, "e", ignore_case=True)
    return _to_floats(pc.replace_substring(pc.if_else(scientific, cells, digits), ",", "."))


def _bad_cell(table: Table, name: str, cells: pa.Array, bad: np.ndarray, fault: str) -> DataError:
    row = int(bad.argmax())
    return DataError(
        f"In column {quoted(name)}, {quoted(cells[row])} on {table.place(row)} {fault}. Correct "
        f"it or, if it marks a missing value, pass it in {option('na_values')}."
    )


def _without_codes(
    values: dict[str, np.ndarray], options: Options, notes: list[str]
) -> dict[str, np.ndarray]:
    """Blank the numbers that stand for a missing value."""
    given = []
    for marker in options.na_values:
        with suppress(ValueError):
            given.append(float(marker.replace(",", ".")))
    found: dict[str, np.ndarray] = {}
    for name, column in values.items():
        codes = given
        low = column[column <= _MISSING_CODES[0]]
        # Among other values as low, as in basis points, -99.99 is a number like the rest.
        if len(low) and np.isin(low, [*_MISSING_CODES, *given]).all():
            found[name] = np.unique(low)
            codes = [*given, *found[name]]
        if codes:
            values[name] = np.where(np.isin(column, codes), np.nan, column)
    if found:
        seen = np.unique(np.concatenate(list(found.values())))
        notes.append(f"took {listed(f'{code:g}' for code in seen)} as missing in {named(found)}")
    return values
