"""From --weights to what `risk` takes."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from mgarchjax.data.wording import named, quoted
from mgarchjax.errors import DataError
from mgarchjax.evaluation.allocation import RULES
from mgarchjax.results.risk.holdings import Holdings

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# A number such as a stock's code, which no weight would be.
_CODE = re.compile(r"\d{3,}")
_LAYOUTS = (
    "Give a line 'name,weight' for each asset, or a line of names above a line of weights, or "
    "lines of weights that begin with dates such as 2024-01-31."
)


def portfolio_weights(text: str | None) -> Holdings:
    """From '0.6,0.4', 'USD=1,JPY=-1', a rule's name or a CSV file."""
    if text is None or text in RULES:
        return text
    items = [item.rsplit("=", 1) for item in text.split(",")]
    if all(len(item) == 1 and _is_number(item[0]) for item in items):
        return [float(number) for (number,) in items]
    if all(len(item) == 2 and _is_number(item[1]) for item in items):
        return _by_name(items)
    if not Path(text).exists():
        raise DataError(
            f"--weights must be like '0.6,0.4' or 'USD=1,JPY=-1', one of {named(RULES)}, or a "
            f"file. There is no file {quoted(text)}."
        )
    try:
        return _from_lines(_lines(Path(text)))
    except (DataError, UnicodeError, csv.Error) as error:
        reason = error if isinstance(error, DataError) else "Save it as CSV, in UTF-8."
        raise DataError(f"--weights cannot use {text}. {reason}") from None


def _lines(path: Path) -> list[list[str]]:
    text = path.read_text(encoding="utf-8-sig")
    separator = max(";\t,", key=text.lstrip().partition("\n")[0].__contains__)
    lines = [
        [cell.strip() for cell in line]
        for line in csv.reader(io.StringIO(text), delimiter=separator)
    ]
    if separator == ";":
        lines = [[re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", cell) for cell in line] for line in lines]
    lines = [line for line in lines if any(line)]
    if len({len(line) for line in lines}) != 1:
        raise DataError(f"Its lines are missing, or differ in length. {_LAYOUTS}")
    return lines


def _from_lines(lines: list[list[str]]) -> Holdings:
    heading, *rest = lines
    if rest and len(heading) > 1 and (heading[0] == "row" or _ISO_DATE.match(rest[0][0])):
        labels = [line[0] for line in rest]
        try:
            index = (
                list(map(int, labels))
                if heading[0] == "row"
                else pd.to_datetime(labels, format="ISO8601")
            )
        except ValueError:
            raise DataError(f"Not every line begins with a date. {_LAYOUTS}") from None
        return pd.DataFrame(
            [_by_name(zip(heading[1:], line[1:], strict=True)) for line in rest], index
        )
    if (
        len(rest) == 1
        and _is_number(rest[0][0])
        and not (len(heading) == 2 and _CODE.fullmatch(rest[0][0]))
    ):
        return _by_name(zip(heading, rest[0], strict=True))
    if len(heading) != 2:
        raise DataError(_LAYOUTS)
    return _by_name(rest if rest and not any(map(str.isdigit, heading[1])) else lines)


def _by_name(pairs: Iterable[Sequence[str]]) -> dict[str, float]:
    weights: dict[str, float] = {}
    for name, number in pairs:
        if name.strip() in weights:
            raise DataError(f"The weights name {quoted(name.strip())} twice. Give each once.")
        if not _is_number(number):
            raise DataError(f"The weight of {quoted(name)} is {quoted(number)}. Give a number.")
        weights[name.strip()] = float(number)
    return weights


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
