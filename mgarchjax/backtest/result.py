"""The results of a rolling run."""

import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mgarchjax.backtest.chunks import Arrays
from mgarchjax.backtest.schedule import Schedule
from mgarchjax.data.panel import Panel
from mgarchjax.errors import ModelError
from mgarchjax.estimation import status
from mgarchjax.estimation.estimator import Estimates
from mgarchjax.estimation.plan import Plan
from mgarchjax.estimation.result import correlations_of
from mgarchjax.evaluation.losses import loss_series
from mgarchjax.models.contract import Model


@dataclass(frozen=True, eq=False, repr=False)
class Rolling:
    """What `mg.rolling` returns.

    `params`, `loglik`, `converged` and `status` have a row for each refit, indexed by the window's
    last date. `dates`, `mean` and `covariance` have a row for each target date. A window that
    failed has NaN in all of them.
    """

    _plan: Plan
    _schedule: Schedule
    _panel: Panel
    _exog: Panel
    _arrays: Arrays

    def __repr__(self) -> str:
        converged = self.converged
        return f"<Rolling {self.model!r}: {len(converged)} refits, {converged.sum()} converged>"

    @property
    def model(self) -> Model:
        return self._plan.model

    @property
    def params(self) -> pd.DataFrame:
        return pd.DataFrame(self._arrays["theta"], index=self._refit_dates, columns=self._labels)

    @property
    def stderr(self) -> pd.DataFrame:
        """Robust standard errors, NaN where a parameter is fixed, on a bound or not identified."""
        if "stderr" not in self._arrays:
            raise ModelError("This run has no standard errors. Pass stderr=True to mg.rolling.")
        return pd.DataFrame(self._arrays["stderr"], index=self._refit_dates, columns=self._labels)

    @property
    def loglik(self) -> pd.Series:
        return pd.Series(self._arrays["loglik"], index=self._refit_dates, name="loglik")

    @property
    def converged(self) -> pd.Series:
        return pd.Series(
            status.is_converged(self._estimates), index=self._refit_dates, name="converged"
        )

    @cached_property
    def status(self) -> pd.Series:
        messages = status.describe(
            self._plan.layout, self._labels, self._estimates, self._plan.fixed
        )
        return pd.Series(messages, index=self._refit_dates, name="status")

    @property
    def dates(self) -> pd.Index:
        return self._panel.index[self._schedule.window :]

    @property
    def mean(self) -> np.ndarray:
        """(T − window, d), one step ahead."""
        return self._by_origin("mean")[:, 0]

    @property
    def covariance(self) -> np.ndarray:
        """(T − window, d, d), one step ahead."""
        return self._by_origin("covariance")[:, 0]

    @property
    def correlation(self) -> np.ndarray:
        return correlations_of(self.covariance)

    def losses(self) -> pd.Series:
        residuals = self._panel.values[self._schedule.window :] - self.mean
        names = ("MAE", "MSE", "HMSE", "QLIKE")
        return pd.Series(
            {name: np.nanmean(loss_series(name, self.covariance, residuals)) for name in names}
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results and their data to one file, which `mg.load` opens."""
        from mgarchjax.backtest.storage import save_rolling

        save_rolling(self, path)

    def _by_origin(self, name: str) -> np.ndarray:
        values = self._arrays[name]
        return values.reshape(-1, *values.shape[2:])[: self._schedule.targets]

    @cached_property
    def _refit_dates(self) -> pd.Index:
        return self._panel.index[self._schedule.ends - 1]

    @cached_property
    def _labels(self) -> list[str]:
        return self._plan.layout.labels(self._panel.names + self._exog.names)

    @property
    def _estimates(self) -> Estimates:
        return Estimates(
            *(self._arrays[name] for name in ("theta", "units", "status", "evaluations"))
        )
