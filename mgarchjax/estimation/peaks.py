"""The local optima that a search has found in one window."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarchjax.numerics.linalg import Scalar, Vector
from mgarchjax.optimisers.quasi_newton import Solution, Status

KEPT = 4
# In log-likelihood: two peaks this close are one.
_SAME_PEAK = 2e-3
# A search this close below a known peak, and heading for it, has nothing new to find.
_MERGE = 0.3


class Peaks(NamedTuple):
    """A few local optima. An empty place has an infinite value."""

    points: Array
    inverse_curvatures: Array
    values: Array
    statuses: Array

    @classmethod
    def none(cls, size: int) -> "Peaks":
        return cls(
            jnp.zeros((KEPT, size)),
            jnp.zeros((KEPT, size, size)),
            jnp.full(KEPT, jnp.inf, float),
            jnp.full(KEPT, Status.NOT_FINITE, int),
        )

    def best(self) -> "Peaks":
        place = jnp.argmin(ranking(self.values, self.statuses))
        return jax.tree.map(lambda leaf: leaf[place], self)

    def with_solution(self, solution: Solution, copy_of: Array) -> "Peaks":
        """Add a solution, in the place of its twin or else of the worst, if it beats that one."""
        twins = copy_of | (jnp.abs(self.values - solution.value) < _SAME_PEAK)
        ranks = ranking(self.values, self.statuses)
        place = jnp.where(twins.any(), jnp.argmax(twins), jnp.argmax(ranks))
        beaten = ranking(solution.value, solution.status) < ranks
        replaced = (jnp.arange(KEPT) == place) & beaten
        new = (solution.point, solution.inverse_curvature, solution.value, solution.status)
        return Peaks(
            *(
                jnp.where(jnp.expand_dims(replaced, range(1, old.ndim)), value, old)
                for value, old in zip(new, self, strict=True)
            )
        )

    def best_among(self, places: Array) -> "Peaks":
        """The best distinct peaks at these places, in a list of any length."""
        values, order = self.values[places], jnp.arange(len(places))
        ranks = jnp.asarray(ranking(values, self.statuses[places]))
        ahead = (ranks < ranks[:, None]) | ((ranks == ranks[:, None]) & (order < order[:, None]))
        repeated = (ahead & (jnp.abs(values - values[:, None]) < _SAME_PEAK)).any(1)
        chosen = jnp.argsort(jnp.where(repeated, jnp.inf, ranks))[:KEPT]
        kept = jax.tree.map(lambda leaf: leaf[places[chosen]], self)
        return kept._replace(values=jnp.where(repeated[chosen], jnp.inf, kept.values))

    def leads_to(self, point: Vector, value: Scalar, gradient: Vector) -> Array:
        """Which peaks lie just uphill of a point, at the top of the parabola through it."""
        height = value - self.values
        predicted = ((point - self.points) * gradient).sum(1) / 2
        return (height > 0) & (height < _MERGE) & (jnp.abs(predicted - height) < 0.3 * height)


def ranking(value: np.ndarray | Array, status: np.ndarray | Array) -> np.ndarray | Array:
    """Lower is better. Among equal likelihoods, a search that converged wins."""
    return value + _SAME_PEAK * (status != Status.CONVERGED)
