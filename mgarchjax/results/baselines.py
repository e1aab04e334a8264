"""Forecasts that need no fitting, in the form of a rolling run."""

import math
from dataclasses import dataclass

import numpy as np

from mgarchjax.data.panel import Panel, Table, as_panel, check_estimable
from mgarchjax.errors import DataError, InputError
from mgarchjax.evaluation.arrays import check_choice
from mgarchjax.evaluation.baselines import ewma_forecast, sample_covariance_forecast
from mgarchjax.evaluation.losses import loss_series
from mgarchjax.results.out_of_sample import OutOfSample
from mgarchjax.results.predictions import Predictions

BASELINES = ("ewma", "sample")


@dataclass(frozen=True, eq=False, repr=False)
class Baseline(OutOfSample):
    """What `mg.baseline` returns. Its law is normal, and its forecast the same at every horizon."""

    _name: str
    _panel: Panel
    _mean: np.ndarray
    _covariance: np.ndarray

    def __repr__(self) -> str:
        return f"<Baseline {self.name}: {len(self._mean)} forecasts>"

    @property
    def name(self) -> str:
        return self._name

    def _predict(self, horizon: int) -> Predictions:
        count = len(self._mean) - horizon + 1
        if count < 1:
            raise DataError(f"horizon={horizon} is longer than the {len(self._mean)} dates.")
        return Predictions.of_last_rows(self._panel, self._mean[:count], self._covariance[:count])

    @property
    def _log_densities(self) -> np.ndarray:
        qlike = loss_series("QLIKE", self._one_step.usable_covariance, self._one_step.residuals)
        return -(qlike + len(self._panel.names) * math.log(2 * math.pi)) / 2

    @property
    def _law(self) -> None:
        return None


def baseline(
    name: str, returns: Table, *, window: int, expanding: bool = False, decay: float | None = None
) -> Baseline:
    """A forecast for a model to beat, on the dates of `mg.rolling` with the same `window`.

    Args:
        name: "sample" is the covariance of each window. "ewma" is the RiskMetrics recursion
            Hₜ₊₁ = λHₜ + (1 − λ)εₜεₜ′. Both forecast the mean by the window's.
        decay: λ, by default 0.94.
    """
    check_choice("The baseline", name, BASELINES)
    panel = as_panel(returns)
    check_estimable(panel, min_rows=3)
    if name == "ewma":
        rate = 0.94 if decay is None else decay
        made = ewma_forecast(panel.values, window=window, expanding=expanding, decay=rate)
        return Baseline(f"EWMA({rate:g})", panel, made.mean, made.covariance)
    if decay is not None:
        raise InputError("The sample covariance has no decay. Use the baseline 'ewma'.")
    made = sample_covariance_forecast(panel.values, window=window, expanding=expanding)
    return Baseline("Sample covariance", panel, made.mean, made.covariance)
