"""Regressors from named columns of the input."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from mgarchjax.data.regressors import ByAsset, Given
from mgarchjax.data.wording import counted, named
from mgarchjax.errors import DataError, InputError

_LAG = "L."


def _terms(given: list[str] | None) -> Iterator[tuple[str | None, str]]:
    """Each as its asset, if it is for one alone, and its name."""
    for each in given or ():
        asset, _, name = each.rpartition("=")
        yield asset.strip() or None, name.strip()


@dataclass(frozen=True)
class NamedRegressors:
    """What the flags say, in the order of `Given`."""

    flags: tuple[list[str] | None, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        names = (name for flag in self.flags for _, name in _terms(flag))
        return tuple(dict.fromkeys(name.removeprefix(_LAG) for name in names))

    def table(self, columns: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
        """By name, for the `dates` of the returns and then for any rows that the input has later.

        One row more is added, on which a lagged regressor is known.
        """
        position = columns.index.get_indexer(dates[:1])[0]
        rows = [*range(len(columns))][position - 1 : position] if position > 0 else []
        later = columns[columns.index > dates[-1]]
        parts = (columns.iloc[rows], columns.reindex(dates), later, columns.iloc[:0].reindex([0]))
        values = pd.concat(parts, ignore_index=True)
        terms = {name for flag in self.flags for _, name in _terms(flag)}
        table = {
            name: values[name.removeprefix(_LAG)].shift(int(name.startswith(_LAG)))
            for name in terms
        }
        return pd.DataFrame(table, values.index).iloc[len(rows) :]

    def keywords(self, rows: pd.DataFrame) -> dict[str, ByAsset]:
        """These rows of `table`, as the library takes them."""
        keywords: dict[str, ByAsset] = {}
        for keyword, flag in zip(Given._fields, self.flags, strict=True):
            terms = list(_terms(flag))
            assets = dict.fromkeys(asset for asset, _ in terms)
            if any(assets) and (None in assets or keyword != "variance_exog"):
                raise InputError(
                    "Only --variance-exog takes ASSET=NAME, and then for all of its values."
                )
            tables = {a: rows[[name for asset, name in terms if asset == a]] for a in assets}
            if tables:
                keywords[keyword] = tables.get(None, tables)
        return keywords


def known_rows(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """The first `count` of the rows after the returns."""
    rows = table.iloc[:count].reset_index(drop=True).reindex(range(count))
    if rows.isna().any(axis=None):
        raise DataError(
            f"Looking {counted(count, 'row')} ahead needs {named(rows.columns[rows.isna().any()])} "
            "for those rows. Add them to the file with the returns left blank, or use a shorter "
            "horizon."
        )
    return rows
