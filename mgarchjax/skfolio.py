"""A covariance estimator in scikit-learn's style, for skfolio. It needs the `skfolio` extra."""

from typing import Self

import numpy as np
import pandas as pd

from mgarchjax.core.contract import Model
from mgarchjax.data.panel import Missing, Table
from mgarchjax.declarations.description import check_count
from mgarchjax.methods.options import Method
from mgarchjax.models.correlation.dcc import DCC
from mgarchjax.runs import fitting

try:
    from skfolio.moments import BaseCovariance
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError(
        'mgarchjax.skfolio needs skfolio. In the checkout, run: pip install ".[skfolio]"'
    ) from error

__all__ = ["GARCHCovariance"]


class GARCHCovariance(BaseCovariance):
    """The covariance that a model forecasts for the period after the returns it was fitted to.

    Args:
        model: Any multivariate model. `None` is `DCC()`.
        horizon: How many periods the portfolio is held. The covariance is that of their sum,
            divided by `horizon`, so that it stays in the units of one period.
        method, missing: As for `mg.fit`.

    Attributes:
        covariance_: The forecast, (d, d).
        location_: The forecast of the mean return of one period, (d,).
        fit_: The whole `mg.Fit`.
    """

    def __init__(
        self,
        model: Model | None = None,
        *,
        horizon: int = 1,
        method: Method = None,
        missing: Missing = None,
    ) -> None:
        super().__init__()
        self.model, self.horizon, self.method, self.missing = model, horizon, method, missing

    def fit(self, X: Table, y: None = None, **_: object) -> Self:
        """`X` has the returns, oldest first. `y` is not used."""
        check_count("horizon", self.horizon, least=1)
        values = validate_data(self, X, dtype=np.float64, ensure_all_finite=False)
        self.fit_ = fitting.fit(
            DCC() if self.model is None else self.model,
            # A frame's labels make the messages name the asset and the date.
            X if isinstance(X, pd.DataFrame) else values,
            method=self.method,
            missing=self.missing,
        )
        forecast = self.fit_.forecast(self.horizon)
        self.location_ = forecast.mean.mean(axis=0)
        self._set_covariance(forecast.cumulative_covariance[-1] / self.horizon)
        return self
