"""The laws of the innovations, as a model's likelihood and simulation need them."""

import abc
import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import PRNGKeyArray

from mgarchjax.declarations.description import Description
from mgarchjax.declarations.parameters import Parameter, Params
from mgarchjax.distributions import politis
from mgarchjax.numerics.linalg import Scalar, Vector


class Law(Description):
    """An elliptical law. Its log-density is `log_constant + log_kernel(ε′H⁻¹ε) − log|H|/2`."""

    def parameters(self, dim: int) -> dict[str, Parameter]:
        return {}

    @abc.abstractmethod
    def log_constant(self, params: Params, dim: int) -> Scalar | float: ...

    @abc.abstractmethod
    def log_kernel(self, params: Params, quadratic: Scalar, dim: int) -> Scalar: ...

    @abc.abstractmethod
    def draw(self, params: Params, key: PRNGKeyArray, dim: int) -> Vector:
        """One innovation, for H = I."""

    def notes(self, theta: Params) -> list[str]:
        """Sentences for the summary."""
        return []


class Normal(Law):
    def log_constant(self, params: Params, dim: int) -> float:
        return -dim / 2 * math.log(2 * math.pi)

    def log_kernel(self, params: Params, quadratic: Scalar, dim: int) -> Scalar:
        return -quadratic / 2

    def draw(self, params: Params, key: PRNGKeyArray, dim: int) -> Vector:
        return jax.random.normal(key, (dim,))


class StudentT(Law):
    """Student's t with `nu` degrees of freedom, scaled so that H is its covariance."""

    def parameters(self, dim: int) -> dict[str, Parameter]:
        return {"nu": Parameter(start=7.0, lower=2.05, upper=500.0)}

    def log_constant(self, params: Params, dim: int) -> Scalar:
        nu = params["nu"]
        return gammaln((nu + dim) / 2) - gammaln(nu / 2) - dim / 2 * jnp.log(jnp.pi * (nu - 2))

    def log_kernel(self, params: Params, quadratic: Scalar, dim: int) -> Scalar:
        nu = params["nu"]
        return -(nu + dim) / 2 * jnp.log(1 + quadratic * (1 / (nu - 2)))

    def draw(self, params: Params, key: PRNGKeyArray, dim: int) -> Vector:
        normal_key, mixing_key = jax.random.split(key)
        chi_square = jax.random.chisquare(mixing_key, params["nu"])
        return jax.random.normal(normal_key, (dim,)) * jnp.sqrt((params["nu"] - 2) / chi_square)


class PolitisLaw(Law):
    """Politis's law for one column. H is a squared scale, since the variance is infinite."""

    def parameters(self, dim: int) -> dict[str, Parameter]:
        return {"a0": Parameter("column", start=0.05, lower=0.0, upper=5.0, spread=0.03)}

    def log_constant(self, params: Params, dim: int) -> Scalar:
        normalizer = politis.log_normalizer(params["a0"], jnp.ones_like(params["a0"])[None])
        return Normal().log_constant(params, dim) - normalizer

    def log_kernel(self, params: Params, quadratic: Scalar, dim: int) -> Scalar:
        stretch = 1 + params["a0"][0] * quadratic
        return -(quadratic / stretch + 3 * jnp.log(stretch)) / 2

    def draw(self, params: Params, key: PRNGKeyArray, dim: int) -> Vector:
        return politis.sample(key, params["a0"], jnp.ones((1, 1)), 1)[0]

    def notes(self, theta: Params) -> list[str]:
        return [
            "Politis's law has no finite variance: covariance holds the dispersion matrix, and "
            "volatility the scale.",
            "Without fourth moments the estimates may converge slowly, so these standard errors "
            "are in doubt. mg.subsample gives intervals that do not assume a rate.",
        ]


LAWS: dict[str, Law] = {"normal": Normal(), "t": StudentT(), "politis": PolitisLaw()}
