"""From flags to returns, weights and a fit."""

import contextlib
import dataclasses
from pathlib import Path

import pandas as pd

import mgarchjax as mg
from mgarchjax.cli.catalogue import MODELS
from mgarchjax.cli.input_options import Input
from mgarchjax.cli.models import build_one
from mgarchjax.cli.options import Models, Risk
from mgarchjax.cli.terminal import note
from mgarchjax.cli.weights import portfolio_weights
from mgarchjax.data.reading.joining import select_columns
from mgarchjax.data.wording import counted, label, listed
from mgarchjax.errors import InputError
from mgarchjax.report.risk_study import RiskQuestion
from mgarchjax.results.fit import Fit

# Few enough of the bundled data for a first backtest to take seconds.
_DEFAULT_COLUMNS = 4
_DEFAULT_ROWS = 2500
_ABOUT = {"ecb_fx": "ECB exchange rates against the euro", "eustocks": "European stock indices"}


def read(source: Input, flags: Models) -> pd.DataFrame:
    options = dataclasses.asdict(source)
    files, data, last = (options.pop(name) for name in ("files", "data", "last"))
    columns = _column_names(options.pop("columns"))
    if files and data:
        raise InputError("Give a file or --data, not both.")
    if files:
        options["sheet"] = _sheet(options["sheet"], files)
        returns = mg.read_returns(files, columns=columns, **options)
        return returns if last is None else returns.iloc[-last:]

    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} is for reading a file. Name one.")
    data = data or "ecb_fx"
    returns = mg.datasets.load(data).iloc[-(last or _DEFAULT_ROWS) :]
    if columns:
        returns = select_columns(returns, tuple(columns))
    else:
        returns = returns.iloc[:, : 1 if _is_univariate(flags) else _DEFAULT_COLUMNS]
    note(
        f"No file given, so using the bundled {data} ({_ABOUT[data]}): {span(returns)}. "
        "--data, --columns and --last choose others."
    )
    return returns


def span(returns: pd.DataFrame) -> str:
    dates = returns.index
    period = f", {label(dates[0])} to {label(dates[-1])}" if dates.dtype.kind == "M" else ""
    return f"{counted(returns, 'row')} of {listed(returns.columns)}{period}"


def fitted(source: Input, flags: Models, load: Path | None = None) -> Fit:
    if load is None:
        returns = read(source, flags)
        name, model = build_one(flags, returns.shape[1])
        if not flags.model:
            note(f"No --model given, so fitting {name}.")
        return mg.fit(model, returns, method=flags.method)
    if source != Input() or flags != Models():
        raise InputError("A saved fit has its own data and model, so --load takes neither.")
    result = mg.load(load)
    if not isinstance(result, Fit):
        raise InputError(f"{load} holds a rolling run, and --load needs a fit.")
    return result


def risk_question(flags: Risk, horizon: int, seed: int) -> RiskQuestion:
    weights, levels = portfolio_weights(flags.weights), tuple(dict.fromkeys(flags.level or [0.01]))
    return RiskQuestion(weights, levels, horizon, flags.risk_method, flags.draws, seed)


def _column_names(given: list[str] | None) -> list[str]:
    """A lone value is split at its commas. Repeated ones are whole names, which may hold commas."""
    names = given[0].split(",") if given and len(given) == 1 else given or []
    return [name.strip() for name in names if name.strip()]


def _sheet(text: str | None, files: list[Path]) -> str | int | None:
    """Digits are a position, unless a sheet has them as its name, as with a year."""
    if text is None or not text.isdecimal():
        return text
    from python_calamine import CalamineError, CalamineWorkbook

    with contextlib.suppress(CalamineError, OSError):
        if text in CalamineWorkbook.from_path(files[0]).sheet_names:
            return text
    return int(text)


def _is_univariate(flags: Models) -> bool:
    stems = [name.lower().partition("-")[0] for name in flags.model or ()]
    return any(stem in MODELS and MODELS[stem][0] == "GARCH" for stem in stems)
