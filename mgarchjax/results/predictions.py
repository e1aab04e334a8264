"""Forecasts lined up with the rows that they were made for, and their losses."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mgarchjax.data.panel import Panel, Table
from mgarchjax.data.wording import label
from mgarchjax.errors import DataError, DataWarning, InputError
from mgarchjax.evaluation.arrays import as_floats, positive_definite
from mgarchjax.evaluation.losses import LOSSES, loss_series

LOG_SCORE = "LogScore"
LOSS_NAMES = (*LOSSES, LOG_SCORE)


def volatilities_of(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))


def correlations_of(covariance: np.ndarray) -> np.ndarray:
    volatility = volatilities_of(covariance)
    return covariance / (volatility[..., :, None] * volatility[..., None, :])


@dataclass(frozen=True, eq=False, repr=False)
class Predictions:
    """Row t holds the forecast for `dates[t]`, and the returns that followed.

    Attributes:
        mean: (n, d).
        covariance: The covariance of the returns about `mean`, (n, d, d).
        returns: (n, d).
    """

    dates: pd.Index
    columns: pd.Index
    mean: np.ndarray
    covariance: np.ndarray
    returns: np.ndarray

    @classmethod
    def of_last_rows(cls, panel: Panel, mean: np.ndarray, covariance: np.ndarray) -> "Predictions":
        first = len(panel.values) - len(mean)
        return cls(panel.index[first:], panel.columns, mean, covariance, panel.values[first:])

    def __repr__(self) -> str:
        return f"<Forecasts of {len(self.columns)} columns for {len(self.dates)} dates>"

    @property
    def residuals(self) -> np.ndarray:
        return self.returns - self.mean

    @cached_property
    def usable(self) -> np.ndarray:
        """Whether each date has a forecast, with a positive definite covariance."""
        return positive_definite(self.covariance) & np.isfinite(self.mean).all(axis=1)

    @property
    def usable_covariance(self) -> np.ndarray:
        """`covariance`, with NaN on the dates that are not `usable`."""
        if self.usable.all():
            return self.covariance
        return np.where(self.usable[:, None, None], self.covariance, np.nan)

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, index=self.dates, columns=self.columns)


def loss_name(loss: object, names: tuple[str, ...] = LOSS_NAMES) -> str:
    """The loss's own spelling, given one in any case."""
    for name in names:
        if name.casefold() == str(loss).casefold().replace("-", "").replace("_", ""):
            return name
    raise InputError(f"The loss must be one of {', '.join(names)}, not {loss!r}.")


def loss_table(
    predictions: Predictions, log_densities: np.ndarray | None, proxy: np.ndarray | None
) -> pd.DataFrame:
    covariance, residuals = predictions.usable_covariance, predictions.residuals
    table = {name: loss_series(name, covariance, residuals, realized=proxy) for name in LOSSES}
    if log_densities is not None:
        table[LOG_SCORE] = np.where(np.isnan(table["MAE"]), np.nan, -log_densities)
    return pd.DataFrame(table, index=predictions.dates)


def realized_on(
    predictions: Predictions, realized: Table | None, lengths: set[int]
) -> np.ndarray | None:
    """The realised covariances of the dates. An array must end on the last, as the data do."""
    if realized is None:
        return None
    dates, columns = predictions.dates, predictions.columns
    shape = (len(dates), len(columns), len(columns))
    if isinstance(realized, pd.DataFrame) and realized.index.nlevels == 2:
        try:
            realized = realized.loc[pd.MultiIndex.from_product([dates, columns]), columns]
        except KeyError:
            raise DataError(
                "realized must have a row for each date and column of the forecasts, from "
                f"{label(dates[0])} to {label(dates[-1])}, and the same columns."
            ) from None
        return as_floats("realized", realized, finite=False).reshape(shape)
    matrices = as_floats("realized", realized, finite=False)
    if len(columns) == 1 and matrices.ndim in (1, 2) and matrices.size == len(matrices):
        matrices = matrices.reshape(-1, 1, 1)
    if matrices.shape[1:] != shape[1:] or len(matrices) not in lengths | {len(dates)}:
        raise DataError(
            f"realized has the shape {matrices.shape}. Give a matrix for each row of the data, "
            f"{(max(lengths), *shape[1:])}, or for each date that is forecast, {shape}."
        )
    return matrices[-len(dates) :]


def report_left_out(kept: np.ndarray, dates: pd.Index, *, stacklevel: int = 3) -> None:
    """Say which dates a total does not cover."""
    if kept.all():
        return
    cause = "a window failed, or a covariance is missing or not positive definite"
    if not kept.any():
        raise DataError(f"No date can be scored: on each of them {cause}. See .status.")
    warnings.warn(
        f"{np.sum(~kept):,} of {len(kept):,} dates are left out, the first being "
        f"{label(dates[kept.argmin()])}: {cause}.",
        DataWarning,
        stacklevel=stacklevel,
    )
