"""A model's parameters as one vector with no limits, for samplers and plain gradient descent."""

from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import scales_of
from mgarchjax.data.panel import Table
from mgarchjax.declarations.description import check_count
from mgarchjax.declarations.parameters import Params
from mgarchjax.errors import ModelError
from mgarchjax.numerics.linalg import Scalar
from mgarchjax.optimisers.interior import Interior
from mgarchjax.optimisers.region import Region
from mgarchjax.pure.arguments import Arguments, Theta, arguments, as_vector
from mgarchjax.runtime.unstable import is_traced


class Unconstrained:
    """What `mg.unconstrained` returns. Its methods work under `jit`, `grad` and `vmap`.

    Attributes:
        size: The length of `u`, which is that of `fit.params`.
    """

    def __init__(self, given: Arguments, scales: np.ndarray | Array) -> None:
        self._model, self._layout, self._names = given.model, given.layout, given.names
        self._units, self.size = jnp.asarray(self._layout.units(scales)), self._layout.size
        if not _has_an_inside(self._layout.region):
            raise ModelError(
                f"The bounds and constraints of {self._model!r} leave no inside to map onto. In "
                "place of an equality, leave one parameter out and compute it in `derive`."
            )
        self._inward = jax.jit(lambda u: Interior(self._layout.region).inward(u))
        self._outward = jax.jit(lambda point: Interior(self._layout.region).outward(point))

    def __repr__(self) -> str:
        return f"<{self.size} unconstrained parameters of {self._model!r}>"

    def to_theta(self, u: ArrayLike) -> Params:
        """The parameters, as in `fit.theta`, of any vector."""
        return self._layout.unflatten(self._inward(self._checked(u))[0] * self._units)

    def log_jacobian(self, u: ArrayLike) -> Scalar:
        """log |det ∂theta/∂u|. Add it to a log-density of theta to get that of `u`."""
        return self._inward(self._checked(u))[1] + jnp.log(self._units).sum()

    def from_theta(self, theta: Theta, *, inward: float = 0.0) -> Float[Array, " size"]:
        """The inverse of `to_theta`, for parameters strictly inside their limits.

        Args:
            inward: First move this share of the way to the parameters of u = 0, such as 0.001, to
                start from an estimate that is on a bound.
        """
        if not 0 <= inward <= 1:
            raise ModelError(f"inward must be a share from 0 to 1, not {inward!r}.")
        point = as_vector(self._model, self._layout, theta, self._names) / self._units
        if inward:
            centre = self._inward(jnp.zeros_like(point))[0]
            point += inward * (centre - point) * self._layout.region.rows.any(0)
        u = self._outward(point)
        if not is_traced(u) and self._layout.limits and not jnp.isfinite(u).all():
            limit = self._layout.limits[self._layout.slack(np.asarray(point)).argmin()]
            raise ModelError(
                f"{limit.expression(self._layout.labels(self._names))} is not strictly within its "
                f"{limit.side} bound, so no u gives it. To start near it, pass inward=0.001."
            )
        return u

    def _checked(self, u: ArrayLike) -> Array:
        if np.shape(u) != (self.size,):
            raise ModelError(
                f"u must have shape ({self.size},), not {np.shape(u)}. For many, use jax.vmap."
            )
        return jnp.asarray(u, float)


def unconstrained(model: Model, d: int | Table, *, exog: Table | None = None) -> Unconstrained:
    """A smooth bijection from all vectors `u` onto the inside of the bounds and linear constraints.

    It has `to_theta(u)`, `from_theta(theta)`, `log_jacobian(u)` and `size`.

    Args:
        d: The number of columns, whose standard deviations are then taken to be 1. Or the returns,
            so that the bounds are exactly those of a fit and `u` does not depend on the units.
        exog: The regressors, if the model is to have them.
    """
    if not np.ndim(d) or isinstance(d, Integral):
        check_count("d, unless it is the returns,", d, least=1)
        rows = 1 if exog is None else len(exog)  # type: ignore[arg-type]
        given = arguments(model, None, np.zeros((rows, d)), exog)  # type: ignore[arg-type]
        return Unconstrained(given, np.ones(len(given.names)))
    given = arguments(model, None, d, exog)
    return Unconstrained(given, scales_of(jax.tree.map(jnp.asarray, given.sample)))


def _has_an_inside(region: Region) -> bool:
    """Whether every slack can be positive at once."""
    rows = region.rows[:, region.rows.any(0)]
    widest = linprog(
        np.r_[np.zeros(rows.shape[1]), -1],
        np.c_[-rows, np.ones(len(rows))],
        -region.floors,
        bounds=[*[(None, None)] * rows.shape[1], (None, 1)],
    )
    return widest.success and widest.x[-1] > 0
