"""The largest inputs that are accepted."""

from mgarchjax.errors import DataError

MAX_ROWS = 10_000_000
MAX_COLUMNS = 50_000
MAX_FILE_BYTES = 2 * 1024**3


def check_shape(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise DataError(
            f"The data have {rows:,} rows, over the limit of {MAX_ROWS:,}. Use a shorter period."
        )
    if columns > MAX_COLUMNS:
        raise DataError(
            f"The data have {columns:,} columns, over the limit of {MAX_COLUMNS:,}. "
            "Use fewer assets, and check that rows are time."
        )


def check_file_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"The file holds {size / 1024**3:.1f} GiB, over the limit of "
            f"{MAX_FILE_BYTES / 1024**3:.0f} GiB. Keep only the assets and dates that you need."
        )
