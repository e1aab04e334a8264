"""How a model describes an estimator: a list of stages, each of which sets some parameters."""

import abc
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from mgarchjax.numerics.description import Description, option
from mgarchjax.numerics.linalg import Scalar
from mgarchjax.numerics.parameters import Params

if TYPE_CHECKING:
    from mgarchjax.models.contract import Model


class Sample(NamedTuple):
    """Returns and regressors, padded at the end to a length that has been compiled.

    `weights` is 1 on real rows. `moment_weights` is 1 on the rows that give the start-up values
    and the targets; these are the same rows, except when a fit is filtered on through later ones.
    """

    returns: Float[Array, "rows d"]
    exog: Float[Array, "rows m"]
    weights: Float[Array, " rows"]
    moment_weights: Float[Array, " rows"]

    @classmethod
    def of(cls, returns: Array, exog: Array, count: Array | int) -> "Sample":
        """The sample whose first `count` rows are real."""
        real = jnp.arange(len(returns)) < count
        weights = real.astype(returns.dtype)
        return cls(
            jnp.where(real[:, None], returns, 0),
            jnp.where(real[:, None], exog, 0),
            weights,
            weights,
        )


class Transform(Description):
    """The data that a later stage sees, given the estimates of the earlier ones."""

    @abc.abstractmethod
    def __call__(self, theta: Params, sample: Sample) -> tuple[Sample, Scalar]:
        """The new sample, and the log-Jacobian that turns its likelihood into the returns'."""


class Stage(Description):
    """One step of an estimator. `estimation.estimator` knows how to run each kind."""


class LikelihoodStage(Stage):
    """Maximise the likelihood of `model`, which is the whole model or a part of it.

    Attributes:
        columns: Fit the univariate `model` to each of these columns separately.
        transform: Fit `model` to transformed data.
        prefix: What the whole model puts before the names of this model's parameters.
        seeded: Make the values of earlier stages the first starting point.
        complete: The maximum, with the transform's Jacobian, is the whole model's likelihood.
    """

    model: "Model" = eqx.field(static=True)
    _: KW_ONLY
    columns: tuple[int, ...] | None = option(None)
    transform: Transform | None = option(None)
    prefix: str = option("")
    seeded: bool = option(False)
    complete: bool = option(False)


class MomentStage(Stage):
    """Set some parameters by a formula in averages over `moment_weights`."""

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @abc.abstractmethod
    def __call__(self, theta: Params, sample: Sample) -> Params: ...

    def vector(self, theta: Params, sample: Sample) -> Array:
        values = self(theta, sample)
        return jnp.concatenate([jnp.ravel(values[name]) for name in self.names])
