"""Opening a file of any supported format. The content decides the format, not the name."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from mgarchjax.data import limits
from mgarchjax.data.reading.bulk import read_regular
from mgarchjax.data.reading.decoding import to_utf8
from mgarchjax.data.reading.delimited import split_text
from mgarchjax.data.reading.layout import NoTableError, find_table
from mgarchjax.data.reading.options import Options
from mgarchjax.data.reading.table import Table
from mgarchjax.data.wording import named, option, quoted
from mgarchjax.errors import DataError

_GZIP, _ZIP, _XLS, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
# A sheet this many times shorter than the longest is taken to hold notes.
_NOTES_SHEET_RATIO = 10


def read_table(path: Path, options: Options, notes: list[str]) -> Table:
    """The header and the rows of data in a file."""
    data = _unpack(_read_bytes(path))
    if data.startswith(_PARQUET):
        return _read_parquet(data)
    if data.startswith((_ZIP, _XLS)):
        return _read_workbook(data, options.sheet, notes)
    text = to_utf8(data, options.encoding, notes)
    if not text or text.isspace():
        raise DataError("The file is empty. Export or download it again.")
    if text[:200].lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml", b"{", b"[{")):
        raise DataError("This is a web page, XML or JSON, not a table. Export the data as CSV.")
    table = read_regular(text, options, notes)
    return find_table(split_text(text, options.separator), notes) if table is None else table


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError("This is a folder, not a file. Name the files in it.")
        limits.check_file_size(path.stat().st_size)
        with path.open("rb") as file:
            return file.read() if path.is_file() else _read_stream(file)
    except FileNotFoundError:
        raise DataError("There is no such file. Check the path.") from None
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}.") from None


def _read_stream(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    """Read a pipe or a compressed file, whose size is not known beforehand."""
    buffer = io.BytesIO()
    while block := stream.read(1 << 24):
        buffer.write(block)
        limits.check_file_size(buffer.tell())
    return buffer.getvalue()


def _unpack(data: bytes) -> bytes:
    try:
        if data.startswith(_GZIP):
            return _read_stream(gzip.GzipFile(fileobj=io.BytesIO(data)))
        if not data.startswith(_ZIP):
            return data
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_file_size(sum(member.file_size for member in archive.infolist()))
            names = [name for name in archive.namelist() if not name.endswith("/")]
            if _WORKBOOK_MEMBERS.intersection(names):
                return data
            names = [name for name in names if not name.startswith("__MACOSX/")]
            if len(names) != 1:
                raise DataError(f"The archive holds {len(names)} files. Unpack it and name them.")
            return archive.read(names[0])
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise _damaged("workbook or archive") from None


def _damaged(kind: str) -> DataError:
    return DataError(f"The {kind} is damaged, cut short or locked. Export or download it again.")


def _read_parquet(data: bytes) -> Table:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError):
        raise _damaged("Parquet file") from None
    if frame.empty:
        raise NoTableError
    index = [] if isinstance(frame.index, pd.RangeIndex) else list(frame.index.names)
    series = [frame.index.get_level_values(level) for level in range(len(index))]
    series += [column for _, column in frame.items()]
    header = tuple(
        [str(name or "") for name in index]
        + [str(name).strip() for name in frame.columns.get_level_values(level)]
        for level in range(frame.columns.nlevels)
    )
    columns = [_typed_column(pd.Series(column)) for column in series]
    return Table(columns, np.arange(1, len(frame) + 1), "row", header=header)


def _typed_column(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "fiuM":
        cells = pa.array(column)
    else:
        cells = pa.array(column.astype(str), pa.string()).fill_null("")
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _read_workbook(data: bytes, sheet: str | int | None, notes: list[str]) -> Table:
    tables: dict[str, tuple[Table, list[str]]] = {}
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in _sheets_to_read(workbook.sheet_names, sheet):
            rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            cells = Table.of_rows([list(map(_cell_text, row)) for row in rows], "row")
            sheet_notes: list[str] = []
            try:
                tables[name] = find_table(cells, sheet_notes), sheet_notes
            except NoTableError:
                continue
    except CalamineError:
        raise _damaged("workbook") from None
    if not tables:
        raise NoTableError
    longest = max(len(table) for table, _ in tables.values())
    names = [
        name for name, (table, _) in tables.items() if len(table) * _NOTES_SHEET_RATIO > longest
    ]
    if len(names) > 1:
        raise DataError(f"The sheets {named(names)} each hold a table. Pass {option('sheet')}.")
    table, sheet_notes = tables[names[0]]
    if sheet is None and len(workbook.sheet_names) > 1:
        notes.append(f"read the sheet {quoted(names[0])}; {option('sheet')} picks another")
    notes.extend(sheet_notes)
    return table


def _sheets_to_read(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    for position, name in enumerate(names):
        if sheet == position or str(sheet).strip().casefold() == name.strip().casefold():
            return [name]
    raise DataError(
        f"There is no sheet {sheet!r}. Pass one of {named(names)} as {option('sheet')}."
    )


def _cell_text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer():
        return str(int(cell))
    # The exponent keeps a true number such as 1.234 from being read as thousands.
    return repr(cell) if "e" in repr(cell) else f"{cell!r}e0"
