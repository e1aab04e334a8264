"""The results of a rolling run."""

import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from mgarchjax.core.contract import Model
from mgarchjax.core.traits import trait
from mgarchjax.data.appending import extended
from mgarchjax.data.panel import Panel, Table
from mgarchjax.data.regressors import ByAsset, Given, Regressors
from mgarchjax.data.wording import label, quoted
from mgarchjax.errors import ConvergenceWarning, DataWarning, ModelError
from mgarchjax.estimation import status
from mgarchjax.estimation.definiteness import warn_of_forecasts
from mgarchjax.estimation.estimates import Arrays, Estimates
from mgarchjax.estimation.estimator import Staged
from mgarchjax.estimation.plan import Plan
from mgarchjax.estimation.schedule import Schedule
from mgarchjax.execution.cluster import check_client
from mgarchjax.execution.extension import carry_over, check_room, starting_from
from mgarchjax.execution.jobs import Refits
from mgarchjax.execution.ledger import Ledger
from mgarchjax.results.fit import Fit
from mgarchjax.results.forecast import Forecast
from mgarchjax.results.out_of_sample import OutOfSample
from mgarchjax.results.predictions import Predictions
from mgarchjax.results.risk.forecaster import RiskForecaster
from mgarchjax.results.scenarios import FittedLaw, Stretch
from mgarchjax.runtime.lanes import Lanes

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False, repr=False)
class Rolling(OutOfSample):
    """What `mg.rolling` returns.

    `params`, `loglik`, `converged` and `status` have a row for each refit, indexed by the window's
    last date. `dates`, `mean` and `covariance` have a row for each target date. A window that
    failed has NaN in all of them.
    """

    _plan: Plan
    _schedule: Schedule
    _panel: Panel
    _exog: Regressors
    _arrays: Arrays

    def __post_init__(self) -> None:
        # Forecasts are handed out as views, and a change to one would alter every later loss.
        for values in self._arrays.values():
            values.flags.writeable = False

    def __repr__(self) -> str:
        converged = self.converged
        return f"<Rolling {self.model!r}: {len(converged)} refits, {converged.sum()} converged>"

    @property
    def model(self) -> Model:
        return self._plan.model

    @property
    def name(self) -> str:
        plan = self._plan
        usual = plan.method == trait(self.model, Staged).methods[0]
        return repr(self.model) if usual else f"{self.model!r}, {plan.method}"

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
        messages = status.describe(self._plan, self._labels, self._estimates)
        return pd.Series(messages, index=self._refit_dates, name="status")

    @cached_property
    def latest_fit(self) -> Fit:
        """The fit that would forecast the row after the data, refitted first if that is due."""
        schedule, end = self._schedule, int(self._schedule.ends[-1])
        estimates = self._estimates.at(-1)
        if end + schedule.step == schedule.rows:
            end, longer = schedule.rows, replace(schedule, rows=schedule.rows + 1)
            job = starting_from(Refits(self._plan, longer), estimates.theta)
            last = range(schedule.refits, longer.refits)
            chains = longer.cut(self._panel.values, self._exog.values, last)
            estimates = Estimates.of(job.run(Lanes(), chains)).at(0)
        first = 0 if schedule.expanding else end - schedule.window
        panel, exog = self._panel.rows_from(first), self._exog.rows_from(first)
        if end < schedule.rows:
            estimates.loglik = None
        fit = Fit(self._plan, panel, exog, estimates, end - first)
        if not np.isfinite(estimates.theta).all():
            raise ModelError(f"The last window failed, so nothing can be forecast: {fit.status}.")
        if not fit.converged:
            warnings.warn(f"The last window is {fit.status}.", ConvergenceWarning, stacklevel=3)
        return fit

    def forecast(
        self,
        h: int = 1,
        *,
        exog: Table | None = None,
        variance_exog: ByAsset | None = None,
        correlation_exog: Table | None = None,
    ) -> Forecast:
        """Forecasts for the `h` rows after the data, from `latest_fit`."""
        return self.latest_fit.forecast(h, **Given(correlation_exog, variance_exog, exog)._asdict())

    def update(
        self,
        rows: Table,
        *,
        exog: Table | None = None,
        variance_exog: ByAsset | None = None,
        correlation_exog: Table | None = None,
        progress: bool | None = None,
        executor: "Client | None" = None,
        device: Literal["cpu", "gpu"] | None = None,
    ) -> "Rolling":
        """A new run that goes on through later rows. Only the new windows are refitted.

        The other arguments are those of `mg.rolling`.
        """
        panel, regressors = extended(
            self._panel, self._exog, rows, Given(correlation_exog, variance_exog, exog)
        )
        self._plan.check_signs(regressors.values, regressors.names)
        schedule = replace(self._schedule, rows=len(panel.values))
        check_room(schedule, self._plan)
        if executor is not None:
            check_client(executor)
        ledger, known = Ledger(schedule.refits), self._schedule.refits
        ledger.keep(slice(known), self._arrays)
        cut = partial(schedule.cut, panel.values, regressors.values)
        job = Refits(self._plan, schedule, "stderr" in self._arrays, device=device)
        ledger.complete(carry_over(job, ledger, cut, self._schedule.rows), cut, executor, progress)
        updated = Rolling(self._plan, schedule, panel, regressors, ledger.arrays)
        updated._warn_of_faults(known)
        return updated

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results and their data to one file, which `mg.load` opens."""
        from mgarchjax.storage.records import RollingRecord, save_rolling

        save_rolling(
            RollingRecord(self._plan, self._schedule, self._panel, self._exog, self._arrays), path
        )

    def _warn_of_faults(self, first: int = 0) -> None:
        """Once for all the refits from `first` on, and for the caller of the public function."""
        refits = np.arange(first, self._schedule.refits)
        status.warn_of_faults(
            self._plan,
            self._labels,
            self._estimates.at(refits),
            "refits",
            lambda place: f"whose window ends at {self._refit_dates[first + place]}",
        )
        self._warn_of_constant_regressors(refits)
        later = self._by_origin("covariance")[first * self._schedule.step :, 0]
        warn_of_forecasts(self.model, later)

    def _warn_of_constant_regressors(self, refits: np.ndarray) -> None:
        ends = self._schedule.ends[refits]
        firsts = 0 * ends if self._schedule.expanding else ends - self._schedule.window
        for name, use, values in zip(self._exog.names, self._exog.uses, self._exog.values.T, strict=True):
            changes = np.cumsum(np.diff(values, prepend=values[0]) != 0)
            constant = changes[ends - 1] == changes[firsts]
            if constant.any() and use.keyword != "exog":
                warnings.warn(
                    f"The regressor {quoted(name)} is constant in {constant.sum()} of {len(ends)} "
                    f"windows, the first ending at {label(self._panel.index[ends[constant][0] - 1])}. "
                    "Its effect cannot be estimated there, and is set to zero.",
                    DataWarning,
                    stacklevel=4,
                )

    def _ahead(self, steps: int, given: Given = Given()) -> RiskForecaster:
        return self.latest_fit._ahead(steps, given)

    def _predict(self, horizon: int) -> Predictions:
        if horizon > self._schedule.horizon:
            raise ModelError(
                f"This run forecasts {self._schedule.horizon} ahead, not {horizon}. "
                f"Pass horizon={horizon} to mg.rolling."
            )
        origins = (slice(self._schedule.targets - horizon + 1), horizon - 1)
        mean, covariance = (self._by_origin(name)[origins] for name in ("mean", "covariance"))
        return Predictions.of_last_rows(self._panel, mean, covariance)

    @property
    def _log_densities(self) -> np.ndarray:
        return self._by_origin("log_score")

    @cached_property
    def _law(self) -> FittedLaw:
        schedule = self._schedule
        stretches = [
            Stretch(
                theta,
                range(0 if schedule.expanding else end - schedule.window, end),
                range(end, min(end + schedule.step, schedule.rows)),
            )
            for theta, end in zip(self._arrays["theta"], schedule.ends, strict=True)
        ]
        data = (self._panel.values, self._exog.values)
        return FittedLaw(self._plan, *data, schedule.length, stretches)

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
        return Estimates.of(self._arrays)
