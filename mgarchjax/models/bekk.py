"""The BEKK model of Engle and Kroner."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarchjax.models.lagged import LaggedModel, News, as_matrix, lag_names, spread_over_lags
from mgarchjax.numerics import linalg
from mgarchjax.numerics.description import check_choice, option
from mgarchjax.numerics.linalg import Matrix
from mgarchjax.numerics.parameters import Parameter, Params

_COEFFICIENT = {
    "full": Parameter("matrix", unit=(-1, 1)),
    "diagonal": Parameter("column"),
    "scalar": Parameter(),
}
# The sums of the squares of A and of B.
_STARTS = ((0.04, 0.93), (0.015, 0.98), (0.1, 0.75))


def _congruence(coefficient: Array, item: Array) -> Matrix:
    """M′XM, for a full, diagonal or scalar M, and for X = xx′ if `item` is a vector."""
    if item.ndim == 1:
        full = coefficient.ndim == 2
        return as_matrix(linalg.vecmat(item, coefficient) if full else coefficient * item)
    if coefficient.ndim == 2:
        half = lax.optimization_barrier(linalg.matmul(item, coefficient))
        return linalg.matmul(coefficient.T, half)
    return (linalg.outer(coefficient) if coefficient.ndim else coefficient**2) * item


class BEKK(LaggedModel):
    """Hₜ = CC′ + Σᵢ Aᵢ′ εₜ₋ᵢ ε′ₜ₋ᵢ Aᵢ + Σⱼ Bⱼ′ Hₜ₋ⱼ Bⱼ, so that `A1[i,j]` is the effect of i on j.

    Attributes:
        p, q: The numbers of A and of B.
        kind: Whether each A and B is "full", "diagonal" or "scalar".
        targeting: Set CC′ so that the unconditional covariance is the sample's.
    """

    kind: str = option("full")

    def __check_init__(self) -> None:
        check_choice("kind", self.kind, _COEFFICIENT)

    @property
    def entrywise(self) -> bool:
        return self.kind != "full"

    @property
    def _coefficient_names(self) -> list[str]:
        return lag_names("A", self.p) + lag_names("B", self.q)

    def parameters(self, dim: int) -> dict[str, Parameter]:
        # No sign is bounded: optima with a zero on the diagonal of C are common.
        intercept = {} if self.targeting else {"C": Parameter("triangle", unit=(1,))}
        return intercept | dict.fromkeys(self._coefficient_names, _COEFFICIENT[self.kind])

    def start_count(self, dim: int) -> int:
        return 8 if self.kind == "full" else 2 * max(self.p, self.q, 1)

    def starting_points(self, second_moment: Matrix) -> list[Params]:
        dim = len(second_moment)
        root = linalg.cholesky(second_moment)[np.tril_indices(dim)]
        identity = np.eye(dim) if self.kind == "full" else 1.0
        points: list[Params] = []
        for shocks, memory in _STARTS if self.q else ((0.2 * bool(self.p), 0.0),):
            for last in (False, True)[: max(self.p, self.q, 1)]:
                squares = spread_over_lags("A", self.p, shocks, last)
                squares |= spread_over_lags("B", self.q, memory, last)
                point = {name: square**0.5 * identity for name, square in squares.items()}
                points.append({"C": (1 - shocks - memory) ** 0.5 * root, **point})
        return points

    def canonical(self, theta: Params) -> Params:
        theta = dict(theta)
        for name in self._coefficient_names:
            theta[name] = jnp.where(theta[name].ravel()[0] < 0, -theta[name], theta[name])
        if not self.targeting:
            columns = np.tril_indices(_triangle_side(len(theta["C"])))[1]
            diagonal = theta["C"][(columns * (columns + 3)) // 2]
            theta["C"] = jnp.where(diagonal < 0, -theta["C"], theta["C"])
        return theta

    def free_intercept(self, params: Params) -> Matrix:
        root = linalg.lower_triangle(params["C"], len(params["S"]))
        return linalg.matmul(root, root.T)

    def news_term(self, params: Params, lag: int, news: News) -> Matrix:
        return _congruence(params[f"A{lag}"], news[0])

    def memory_term(self, params: Params, lag: int, covariance: Matrix) -> Matrix:
        return _congruence(params[f"B{lag}"], covariance)


def _triangle_side(entries: int) -> int:
    return int((2 * entries) ** 0.5)
