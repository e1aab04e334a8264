"""The base of models, means and laws: immutable, comparable, and free of data."""

import dataclasses
from collections.abc import Collection
from functools import cache
from numbers import Integral
from typing import Any

import equinox as eqx
import numpy as np

from mgarchjax.errors import ModelError


def option(default: object, *, positional: bool = False) -> Any:
    """A field of a description. It is static, so that the description can pass through `jit`."""
    return eqx.field(default=default, static=True, kw_only=not positional, converter=_plain)


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def _values(description: "Description") -> tuple[object, ...]:
    return tuple(getattr(description, name) for name in _field_names(type(description)))


@cache
def _field_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


class Description(eqx.Module):
    """Equal descriptions share their compiled programs, so comparing them must be quick."""

    # Equinox makes every bound method a pytree, which is slow, and needless without array leaves.
    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(field.default, bool) and value not in (True, False):
                raise ModelError(f"{field.name} must be True or False, not {value!r}.")

    def __hash__(self) -> int:
        try:
            return hash((type(self), _values(self)))
        except TypeError as error:
            raise ModelError(
                f"The fields of {type(self).__name__} must be hashable, such as numbers, text and "
                f"tuples ({error}). Arrays to be estimated belong in `parameters`."
            ) from None

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _values(self) == _values(other)

    def __repr__(self) -> str:
        fields = sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
        shown = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in fields
            if getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def check_count(name: str, value: object, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
