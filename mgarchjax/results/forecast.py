"""The rows after a sample: their moments, and simulated paths."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mgarchjax.core.simulation import nothing
from mgarchjax.data.panel import Panel, Table, as_panel
from mgarchjax.data.regressors import in_column_order
from mgarchjax.errors import DataError
from mgarchjax.estimation import definiteness, origins
from mgarchjax.evaluation.arrays import as_floats
from mgarchjax.results.noise import Given, Keys, Noise
from mgarchjax.results.predictions import correlations_of, volatilities_of
from mgarchjax.results.scenarios import FittedLaw, Simulation

# Up to here a model's own `draw` is quick enough, and a seed's first paths do not depend on how
# many are asked for.
_MOST_COLUMNS_WITHOUT_SHORTCUT = 10


@dataclass(frozen=True, eq=False)
class Forecast:
    """Row j is for j + 1 steps past the end of the sample.

    Attributes:
        mean: The expected returns, (h, d).
        covariance: The covariance of the returns about `mean`, (h, d, d).
        shock_covariance: The expected conditional covariance. It differs from `covariance` only
            where the mean has lags, which carry earlier shocks forward.
    """

    mean: np.ndarray
    covariance: np.ndarray
    shock_covariance: np.ndarray
    _cumulative_covariance: np.ndarray | None = None

    @property
    def volatility(self) -> np.ndarray:
        return volatilities_of(self.covariance)

    @property
    def correlation(self) -> np.ndarray:
        return correlations_of(self.covariance)

    @property
    def cumulative_mean(self) -> np.ndarray:
        """The mean of the sum of the next 1, 2, … h returns, (h, d)."""
        return self.mean.cumsum(axis=0)

    @property
    def cumulative_covariance(self) -> np.ndarray:
        """The covariance of that sum, (h, d, d). If the mean has lags, the returns are correlated
        in time, and this is not the sum of `covariance`.
        """
        known = self._cumulative_covariance
        return self.covariance.cumsum(axis=0) if known is None else known

    def _placed(self, members: np.ndarray) -> "Forecast":
        """Among more assets, of which these are the `members`. The others have NaN."""

        def placed(values: np.ndarray) -> np.ndarray:
            whole = np.full((len(values), *[len(members)] * (values.ndim - 1)), np.nan)
            whole[np.ix_(np.arange(len(values)), *[members] * (values.ndim - 1))] = values
            return whole

        fields = (self.mean, self.covariance, self.shock_covariance, self.cumulative_covariance)
        return self if members.all() else Forecast(*map(placed, fields))


class SimulatedPaths(NamedTuple):
    """Returns, and the conditional volatility that each had, both (paths, n, d)."""

    returns: np.ndarray
    volatility: np.ndarray


def simulated_forecast(law: FittedLaw, mean: np.ndarray, simulation: Simulation) -> Forecast:
    """Average the paths' conditional covariances, which vary far less than their squares do."""
    steps, dim = mean.shape
    shocks, sums = np.zeros((steps, dim, dim)), []
    for returns, covariances in law.paths(
        law.noise([0], simulation), simulation, origins.covariance
    ):
        shocks += covariances.sum(axis=0) / simulation.draws
        sums.append(returns.sum(axis=2, keepdims=True))
    definiteness.check_simulations(law.plan.model, np.concatenate(sums))
    covariance, cumulative = origins.carried(law.shape, law.first_known, law.exog[-steps:], shocks)
    return Forecast(mean, covariance.copy(), shocks, cumulative.copy())


def simulated_paths(
    law: FittedLaw, simulation: Simulation, shocks: np.ndarray | None, volatility: bool
) -> np.ndarray | SimulatedPaths:
    steps, paths, dim = simulation.steps, simulation.draws, law.plan.dim
    noise: Noise
    if shocks is not None:
        noise = Given([shocks])
    elif simulation.historical or dim > _MOST_COLUMNS_WITHOUT_SHORTCUT:
        noise = law.noise([0], simulation)
    else:
        noise = Keys.seeded([(simulation.seed,)], paths)
    results = [np.empty((paths, steps, dim)) for _ in range(1 + volatility)]
    done = 0
    for made in law.paths(noise, simulation, origins.volatility if volatility else nothing):
        for whole, part in zip(results, made, strict=False):
            whole[done : done + len(part)] = part
        done += len(made[0])
    definiteness.check_simulations(law.plan.model, results[0])
    return SimulatedPaths(*results) if volatility else results[0]


def given_shocks(shocks: Table, steps: int, paths: int, panel: Panel) -> np.ndarray:
    """A caller's innovations as (paths, steps, d)."""
    dim = len(panel.names)
    if isinstance(shocks, pd.DataFrame):
        shocks = in_column_order(
            as_panel(shocks.reset_index(drop=True)), panel.names, True, "shocks"
        )
    values = given = as_floats("shocks", shocks)
    if dim == 1 and values.shape == (steps,):
        values = values[:, None]
    if values.ndim == 2:
        values = values[None]
    if values.shape[1:] != (steps, dim) or paths not in (1, len(values)):
        raise DataError(
            f"shocks has the shape {given.shape}. Give {(paths, steps, dim)}: for each path, a row "
            "of standardised innovations for each step."
        )
    return values
