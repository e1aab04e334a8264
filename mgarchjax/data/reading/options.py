"""The caller's choices, checked once."""

from collections.abc import Iterable
from dataclasses import dataclass

from mgarchjax.data.date_numbers import ORIGINS
from mgarchjax.data.wording import named, option, quoted
from mgarchjax.errors import DataError

_CHOICES = {
    "kind": ("prices", "returns", "levels"),
    "missing": ("drop", "fill", "keep"),
    "date_origin": tuple(ORIGINS),
    "decimal": (".", ","),
    "dayfirst": (True, False),
}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_returns`. None leaves the choice to the data."""

    columns: tuple[str, ...]
    field: str | None
    asset_column: str | None
    kind: str | None
    missing: str | None
    na_values: tuple[str, ...]
    dayfirst: bool | None
    date_format: str | None
    date_origin: str | None
    decimal: str | None
    separator: str | None
    encoding: str | None
    sheet: str | int | None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value is not None and value not in choices:
                raise DataError(
                    f"{option(name)} must be {' or '.join(map(repr, choices))}, not {value!r}."
                )
        separator = self.separator
        if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n\0'):
            raise DataError(
                f"{option('separator')} must be one character, such as ';', not {separator!r}."
            )

    def asks_for(self, name: str) -> bool:
        """Whether `columns` holds this name, in any case."""
        return name.casefold() in map(str.casefold, self.columns)

    def unknown_field(self, offered: Iterable[str]) -> DataError:
        return DataError(
            f"There is no field {quoted(self.field)}. Pass one of {named(offered)} as "
            f"{option('field')}."
        )
