"""A portfolio's weights, its risk on each date, and tests of that risk, with labels."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from mgarchjax.data.panel import Table
from mgarchjax.data.wording import label, named, quoted
from mgarchjax.errors import DataError, InputError
from mgarchjax.evaluation import risk
from mgarchjax.evaluation.arrays import as_floats, check_count
from mgarchjax.results.predictions import Predictions, report_left_out
from mgarchjax.results.scenarios import FittedLaw

MINIMUM_VARIANCE = "minimum-variance"
DRAWS = 10_000

#: A number for each column, in order or by name; a row of them for each date; or a rule's name.
Holdings: TypeAlias = Table | Mapping[Any, float] | str | None


def column_position(columns: pd.Index, name: Hashable) -> int:
    for position, column in enumerate(columns):
        if column == name or str(column) == name:
            return position
    raise InputError(f"There is no column {quoted(name)}. The columns are {named(columns)}.")


def holdings_on(predictions: Predictions, weights: Holdings) -> np.ndarray:
    """The weights on each date, (n, d), from any of the forms that `risk` takes."""
    if weights is None:
        return np.full(predictions.mean.shape, 1 / len(predictions.columns))
    if isinstance(weights, str):
        if weights != MINIMUM_VARIANCE:
            raise InputError(f"weights must be numbers or {MINIMUM_VARIANCE!r}, not {weights!r}.")
        return risk.minimum_variance_weights(predictions.usable_covariance)
    return given_holdings(weights, predictions.dates, predictions.columns)


def given_holdings(
    weights: Table | Mapping[Any, float], dates: pd.Index, columns: pd.Index
) -> np.ndarray:
    shape = (len(dates), len(columns))
    if isinstance(weights, pd.DataFrame):
        if len(missing := dates.difference(weights.index)):
            raise DataError(f"weights has no row for {label(missing[0])}. Give one for each date.")
        weights = weights.loc[dates]
    if isinstance(weights, Mapping | pd.Series | pd.DataFrame):
        holdings = np.zeros(shape)
        for name, values in weights.items():
            finite = not isinstance(weights, pd.DataFrame)
            holdings[:, column_position(columns, name)] = as_floats(
                "weights", values, finite=finite
            )
        return holdings
    values = as_floats("weights", weights)
    if values.shape not in (shape, shape[1:]):
        raise DataError(
            f"weights has the shape {values.shape}. Give one for each of the {len(columns)} "
            "columns, or a row of them for each date."
        )
    return np.broadcast_to(values, shape)


def check_risk_options(level: float, draws: int, seed: int) -> None:
    risk.check_level(level)
    check_count("draws", draws)
    check_count("seed", seed, minimum=0)


def closed_form_risk(
    predictions: Predictions, holdings: np.ndarray, level: float, nu: np.ndarray | None
) -> risk.TailRisk:
    moments = risk.portfolio_moments(holdings, predictions.mean, predictions.usable_covariance)
    return risk.tail_risk(*moments, level, nu=nu)


def risk_table(
    predictions: Predictions,
    law: FittedLaw | None,
    weights: Holdings,
    *,
    level: float,
    horizon: int,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    """From one-step predictions. Without a `law` the rows ahead are normal and independent."""
    check_risk_options(level, draws, seed)
    check_count("horizon", horizon)
    count = len(predictions.dates) - horizon + 1
    if count < 1:
        raise DataError(f"horizon={horizon} is longer than the {len(predictions.dates)} dates.")
    holdings = holdings_on(predictions, weights)
    if law is None:
        centre, volatility = risk.portfolio_moments(
            holdings, predictions.mean, predictions.usable_covariance
        )
        figures = risk.tail_risk(horizon * centre, horizon**0.5 * volatility, level)
    elif law.elliptical and horizon == 1:
        figures = closed_form_risk(predictions, holdings, level, law.nu)
    else:
        held = np.where(predictions.usable[:, None], holdings, np.nan)[:count]
        figures = law.tail_risk(held, level, horizon, draws, seed)

    value_at_risk, shortfall = (figure[:count] for figure in figures)
    sums = sliding_window_view(predictions.returns, horizon, axis=0).sum(axis=-1)
    outcomes = np.vecdot(holdings[:count], sums)
    table = {
        "return": outcomes,
        "value_at_risk": value_at_risk,
        "expected_shortfall": shortfall,
        "breach": pd.arrays.BooleanArray(outcomes < -value_at_risk, np.isnan(value_at_risk)),
    }
    return pd.DataFrame(table, index=predictions.dates[horizon - 1 :])


def risk_ahead(
    next_row: Predictions,
    law: FittedLaw,
    weights: Holdings,
    exog: np.ndarray,
    *,
    level: float,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    """The risk of the sums of 1, 2, … rows after a sample, as many as `exog` has."""
    check_risk_options(level, draws, seed)
    holdings, figures = holdings_on(next_row, weights), np.empty((2, len(exog)))
    if len(exog) > 1 or not law.elliptical:
        figures[:] = law.risk_ahead(holdings[0], exog, level, draws, seed)
    if law.elliptical:
        figures[:, :1] = closed_form_risk(next_row, holdings, level, law.nu)
    steps = pd.RangeIndex(1, len(exog) + 1, name="step")
    return pd.DataFrame(figures.T, index=steps, columns=list(risk.TailRisk._fields))


def coverage_tests(table: pd.DataFrame, level: float, horizon: int = 1) -> pd.Series:
    """Test a `risk_table`. The tests need periods that do not overlap, so some are skipped."""
    table = table.iloc[::horizon]
    known = table["breach"].notna().to_numpy()
    report_left_out(known, table.index, stacklevel=4)
    breached = table["breach"][known].to_numpy(dtype=bool)
    tests = {
        "kupiec": risk.kupiec(breached, level),
        "independence": risk.christoffersen_independence(breached),
        "conditional_coverage": risk.christoffersen_coverage(breached, level),
    }
    figures = {
        "dates": len(breached),
        "breaches": breached.sum(),
        "expected": level * len(breached),
    }
    for name, test in tests.items():
        figures |= {f"{name}_statistic": test.statistic, f"{name}_pvalue": test.pvalue}
    return pd.Series(figures, dtype=float)
