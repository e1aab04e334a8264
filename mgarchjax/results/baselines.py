"""Forecasts that need no fitting, in the form of a rolling run."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mgarchjax.data.panel import Panel, Table, as_panel, check_estimable
from mgarchjax.data.regressors import Regressors, regressors_for
from mgarchjax.errors import DataError, InputError
from mgarchjax.evaluation.arrays import check_choice, positive_definite
from mgarchjax.evaluation.baselines import check_window, ewma_forecast, sample_covariance_forecast
from mgarchjax.evaluation.losses import loss_series
from mgarchjax.results.out_of_sample import OutOfSample
from mgarchjax.results.predictions import Predictions
from mgarchjax.results.scenarios import Scenarios, Simulation

BASELINES = ("ewma", "sample")


@dataclass(frozen=True, eq=False)
class _BaselineLaw(Scenarios):
    """Independent rows with each date's mean and covariance, and then those of the row after.

    `decay` is `None` for the sample covariance. The dates begin `first` rows after the window.
    """

    panel: Panel
    mean: np.ndarray
    covariance: np.ndarray
    expanding: bool
    decay: float | None
    first: int = 0

    def has_closed_form(self, steps: int) -> bool:
        return True

    def innovations(self, date: int) -> np.ndarray:
        date += self.first
        rows = slice(0 if self.expanding else date, self._window + date)
        if self.decay is None:
            root = np.linalg.cholesky(self.covariance[date])
            return np.linalg.solve(root, (self.panel.values[rows] - self.mean[date]).T).T
        whitened = self._ewma_innovations[rows]
        return whitened[np.isfinite(whitened[:, 0])]

    def portfolio_paths(
        self, dates: Sequence[int], holdings: np.ndarray, simulation: Simulation
    ) -> Iterator[np.ndarray]:
        """Only historical simulation needs paths."""
        for date in dates:
            row = self.first + date
            returns = self.replayed(date, holdings[date], self.mean[row], self.covariance[row])
            random = np.random.default_rng((simulation.seed, self._window + row))
            yield random.choice(returns, (simulation.draws, simulation.steps))

    def onward(self, exog: np.ndarray) -> tuple[Scenarios, np.ndarray, np.ndarray]:
        return replace(self, first=len(self.mean) - 1), self.mean[-1:], self.covariance[-1:]

    @property
    def _window(self) -> int:
        return len(self.panel.values) - len(self.mean) + 1

    @cached_property
    def _ewma_innovations(self) -> np.ndarray:
        """Each row's residual, whitened by the covariance that the recursion had before it."""
        assert self.decay is not None
        residuals = self.panel.values - np.pad(self.mean[:-1], [(self._window, 0), (0, 0)], "edge")
        whitened, opening = np.full(residuals.shape, np.nan), residuals[: self._window]
        covariance = opening.T @ opening / len(opening)
        for row, shock in enumerate(residuals):
            if positive_definite(covariance[None])[0]:
                whitened[row] = np.linalg.solve(np.linalg.cholesky(covariance), shock)
            covariance = self.decay * covariance + (1 - self.decay) * np.outer(shock, shock)
        return whitened


@dataclass(frozen=True, eq=False, repr=False)
class Baseline(OutOfSample):
    """What `mg.baseline` returns. Its law is normal, and its forecast the same at every horizon."""

    _panel: Panel
    _exog: Regressors
    _forecasts: _BaselineLaw

    def __repr__(self) -> str:
        return f"<Baseline {self.name}: {len(self.dates)} forecasts>"

    @property
    def name(self) -> str:
        decay = self._law.decay
        return "Sample covariance" if decay is None else f"EWMA({decay:g})"

    def _predict(self, horizon: int) -> Predictions:
        mean, covariance = self._law.mean, self._law.covariance
        if horizon >= len(mean):
            raise DataError(f"horizon={horizon} is longer than the {len(mean) - 1} dates.")
        return Predictions.of_last_rows(self._panel, mean[:-horizon], covariance[:-horizon])

    @property
    def _log_densities(self) -> np.ndarray:
        qlike = loss_series("QLIKE", self._one_step.usable_covariance, self._one_step.residuals)
        return -(qlike + len(self._panel.names) * math.log(2 * math.pi)) / 2

    @property
    def _law(self) -> _BaselineLaw:
        return self._forecasts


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
    check_window(len(panel.values), window)
    # No forecast reads its target, so a blank row brings the one for the row after the data.
    rows = np.pad(panel.values, [(0, 1), (0, 0)])
    if name == "ewma":
        decay = 0.94 if decay is None else decay
        made = ewma_forecast(rows, window=window, expanding=expanding, decay=decay)
    elif decay is None:
        made = sample_covariance_forecast(rows, window=window, expanding=expanding)
    else:
        raise InputError("The sample covariance has no decay. Use the baseline 'ewma'.")
    law = _BaselineLaw(panel, made.mean, made.covariance, expanding, decay)
    return Baseline(panel, regressors_for(panel), law)
