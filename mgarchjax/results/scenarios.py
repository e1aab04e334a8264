"""A fitted model's own law of the returns ahead of any row, for risk figures."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from mgarchjax.core import filtering, forecasting
from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Sample
from mgarchjax.core.traits import State
from mgarchjax.declarations.parameters import Params
from mgarchjax.estimation import filter_outputs
from mgarchjax.estimation.plan import Plan
from mgarchjax.estimation.windows import pad_rows
from mgarchjax.evaluation.risk import TailRisk, simulated_tail_risk
from mgarchjax.runtime.programs import Program
from mgarchjax.runtime.threads import parallel_map

_ROWS_AT_ONCE = 32
# Each simulated path carries a state of about d² numbers.
_STATE_ENTRIES_AT_ONCE = 2**20
_DRAWS_FOR_QUANTILES = 200_000


class Stretch(NamedTuple):
    """Estimates, the rows that they were made from, and the rows that they forecast."""

    theta: np.ndarray
    estimated_on: range
    serves: range


class _Knowledge(NamedTuple):
    """A `forecasting.Origin` in arrays alone, so that it can pass between programs."""

    theta: np.ndarray
    moments: Params
    mean_state: State
    state: State


@dataclass(frozen=True, eq=False)
class FittedLaw:
    """A model, its data, and the estimates that serve each row. `length` is a sample's, padded."""

    plan: Plan
    returns: np.ndarray
    exog: np.ndarray
    length: int
    stretches: Sequence[Stretch]

    @property
    def elliptical(self) -> bool:
        return self.plan.model.elliptical

    @property
    def nu(self) -> np.ndarray | None:
        """The degrees of freedom on each row that is served, if the law is a multivariate t."""
        if self.plan.model.dist != "t" or not self.elliptical:
            return None
        (position,) = self.plan.layout.positions("nu")
        values = [stretch.theta[position] for stretch in self.stretches]
        return np.repeat(values, [len(stretch.serves) for stretch in self.stretches])

    def tail_risk(
        self, holdings: np.ndarray, level: float, horizon: int, draws: int, seed: int
    ) -> TailRisk:
        """By simulation, for the sum of `horizon` rows from each of the first rows served."""

        def one_row(
            task: tuple[np.ndarray, tuple[int, _Knowledge | None]],
        ) -> tuple[ArrayLike, ArrayLike]:
            weights, (row, known) = task
            if known is None or not np.isfinite(weights).all():
                return np.nan, np.nan
            exog = self.exog[row : row + horizon]
            sums = self._sums(known, exog, weights, draws, (seed, row))
            return simulated_tail_risk(sums[:, -1], level)

        tasks = zip(holdings, self._walk(), strict=False)
        figures = []
        while block := list(islice(tasks, _ROWS_AT_ONCE)):
            figures += parallel_map(one_row, block)
        return TailRisk(*np.array(figures).T)

    def risk_ahead(
        self, weights: np.ndarray, exog: np.ndarray, level: float, draws: int, seed: int
    ) -> TailRisk:
        """By simulation, for the sums of 1, 2, … rows from the first row served."""
        known = self._before(self.stretches[0])
        sums = self._sums(known, exog, weights, draws, (seed,))
        return simulated_tail_risk(sums.T, level)

    def standard_quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Quantiles (n, d) of each residual over its volatility, under the last estimates."""
        last = next(each for each in reversed(self.stretches) if np.isfinite(each.theta).all())
        draws = _standard_draws(self._static, self._before(last), _key_words((0,)))
        return np.quantile(draws, probabilities, axis=0)

    @property
    def _static(self) -> tuple[Model, int, int]:
        return self.plan.model, self.plan.dim, self.plan.regressors

    def _sums(
        self,
        known: _Knowledge,
        exog: np.ndarray,
        weights: np.ndarray,
        draws: int,
        seed: tuple[int, ...],
    ) -> np.ndarray:
        return _running_sums((self._static, draws), known, exog, weights, _key_words(seed))

    def _before(self, stretch: Stretch) -> _Knowledge:
        first = stretch.estimated_on.start
        seen, estimated = np.ones(stretch.serves.start - first), np.ones(len(stretch.estimated_on))
        rows = slice(first, first + max(len(seen), len(estimated)))
        fields = (self.returns[rows], self.exog[rows], seen, estimated)
        sample = Sample._make(pad_rows(field, self.length) for field in fields)
        states = filter_outputs.evaluate(
            _moments_and_states, self.plan.model, stretch.theta, sample
        )
        return _Knowledge(stretch.theta, *states)

    def _walk(self) -> Iterator[tuple[int, _Knowledge | None]]:
        """Each row served, with what the model knew before it, unless its window failed."""
        for stretch in self.stretches:
            known = self._before(stretch) if np.isfinite(stretch.theta).all() else None
            for row in stretch.serves:
                if known is not None and row > stretch.serves.start:
                    known = _seen(self._static, known, self.returns[row - 1], self.exog[row - 1])
                yield row, known


def _key_words(seed: tuple[int, ...]) -> np.ndarray:
    return np.random.SeedSequence(seed).generate_state(2)


def _moments_and_states(model: Model, theta: Params, sample: Sample) -> tuple[Params, State, State]:
    residuals = filtering.residuals_of(model, theta, sample)
    moments = model.moments(theta, residuals, sample.moment_weights)
    return moments, *forecasting.origin_after(model, theta, sample)[1:]


def _origin(static: tuple[Model, int, int], known: _Knowledge) -> forecasting.Origin:
    params = filtering.with_derived(
        static[0], layout_of(*static).unflatten(known.theta), known.moments
    )
    return forecasting.Origin(params, known.mean_state, known.state)


def _for_each_draw(function: Callable[[Array], Array], words: Array, draws: int, dim: int) -> Array:
    keys = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"), draws)
    batches = -(-draws * dim**2 // _STATE_ENTRIES_AT_ONCE)
    return lax.map(function, keys, batch_size=max(1, draws // batches))


@Program
def _seen(static: tuple[Model, int, int], known: _Knowledge, row: Array, exog: Array) -> _Knowledge:
    (model, dim, _), origin = static, _origin(static, known)
    offset = filtering.regression_offsets(origin.params, exog[None], dim)[0]
    later = forecasting.advance(
        model, origin, row, row - forecasting.next_mean(model, origin, offset)
    )
    return known._replace(mean_state=later.mean_state, state=later.state)


@Program
def _running_sums(
    static: tuple[tuple[Model, int, int], int],
    known: _Knowledge,
    exog: Array,
    weights: Array,
    words: Array,
) -> Array:
    """A portfolio's simulated returns, summed over the rows ahead: (draws, rows)."""
    (model, dim, _), draws = static
    origin = _origin(static[0], known)
    offsets = filtering.regression_offsets(origin.params, exog, dim)

    def one_path(key: Array) -> Array:
        if len(offsets) > 1:
            return jnp.cumsum(forecasting.simulate(model, origin, offsets, key) @ weights, axis=0)
        # One step needs no state of its own for each path.
        shock = model.draw(origin.params, origin.state, key)
        return ((forecasting.next_mean(model, origin, offsets[0]) + shock) @ weights)[None]

    return _for_each_draw(one_path, words, draws, dim)


@Program
def _standard_draws(static: tuple[Model, int, int], known: _Knowledge, words: Array) -> Array:
    (model, dim, _), (params, _, state) = static, _origin(static, known)
    shocks = _for_each_draw(
        lambda key: model.draw(params, state, key), words, _DRAWS_FOR_QUANTILES, dim
    )
    return shocks / jnp.sqrt(filtering.variances_of(model, params, state))
