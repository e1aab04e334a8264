"""Models of standardised residuals z, which have zero mean and unit variances."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from mgarchjax.core import filtering
from mgarchjax.core.contract import Model
from mgarchjax.core.linear import affine_states
from mgarchjax.core.sample import Rows, Sample, Weights
from mgarchjax.core.traits import SearchHints, State
from mgarchjax.declarations.description import option
from mgarchjax.declarations.parameters import Constraint, Parameter, Params
from mgarchjax.errors import ModelError
from mgarchjax.models.lagged import (
    LaggedModel,
    News,
    Pending,
    as_matrix,
    lag_names,
    spread_over_lags,
)
from mgarchjax.models.targets import check_shrinkage, target_of
from mgarchjax.models.univariate.garch import MOST_PERSISTENCE
from mgarchjax.numerics import linalg
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector


def correlation_matrix(rho: Vector, dim: int) -> Matrix:
    lower = linalg.lower_triangle(rho, dim, strict=True)
    return lower + lower.T + jnp.eye(dim, dtype=rho.dtype)


def pair_correlations(second_moment: Matrix) -> Vector:
    return linalg.to_correlation(second_moment)[np.tril_indices(len(second_moment), -1)]


class ConstantCorrelation(Model):
    """R does not change. Outside the positive definite matrices the likelihood is not finite."""

    def parameters(self, dim: int) -> dict[str, Parameter]:
        return {"rho": Parameter("pair")}

    def starting_points(self, second_moment: Matrix) -> list[Params]:
        return [{"rho": pair_correlations(second_moment)}]

    def start_count(self, dim: int) -> int:
        return 1

    def moments(self, theta: Params, residuals: Rows, weights: Weights) -> Params:
        return {"ones": jnp.ones(residuals.shape[1], residuals.dtype)}

    def derive(self, params: Params) -> Params:
        correlation = correlation_matrix(params["rho"], len(params["ones"]))
        precision, logdet = linalg.inverse_logdet(correlation)
        return {"R": correlation, "precision": precision, "logdet": logdet}

    def initial_state(self, params: Params) -> State:
        return ()

    def step(self, params: Params, state: State, shock: Vector) -> State:
        return state

    def expected_step(self, params: Params, state: State) -> State:
        return state

    def covariance(self, params: Params, state: State) -> Matrix:
        return params["R"]

    def log_density(self, params: Params, state: State, shock: Vector) -> Scalar:
        quadratic = linalg.inner(linalg.vecmat(shock, params["precision"]), shock)
        return self.law.log_kernel(params, quadratic, len(shock))

    def log_constant(self, params: Params, dim: int) -> Scalar | float:
        return self.law.log_constant(params, dim) - params["logdet"] / 2

    def persistence(self, params: Params) -> Scalar:
        return jnp.zeros(())

    def unconditional_covariance(self, params: Params) -> Matrix:
        return params["R"]


class Uncorrelated(ConstantCorrelation):
    """R is the identity."""

    def parameters(self, dim: int) -> dict[str, Parameter]:
        return {}

    def derive(self, params: Params) -> Params:
        return {"R": jnp.diag(params["ones"]), "logdet": 0.0}

    def log_density(self, params: Params, state: State, shock: Vector) -> Scalar:
        return self.law.log_kernel(params, linalg.inner(shock, shock), len(shock))


class DynamicCorrelation(LaggedModel, SearchHints):
    """Qₜ = (1 − Σa − Σb) Q̄ + Σᵢ aᵢ zₜ₋ᵢ z′ₜ₋ᵢ + Σⱼ bⱼ Qₜ₋ⱼ, and Rₜ is Qₜ with a unit diagonal.

    See `DCC` for the options.
    """

    targeting: bool = option(True)
    asymmetric: bool = option(False)
    centred: bool = option(True)
    corrected: bool = option(False)
    shrinkage: str | None = option(None)

    def __check_init__(self) -> None:
        check_shrinkage(self.shrinkage)
        if self.asymmetric and self.corrected:
            raise ModelError(
                "Aielli's correction is derived for the symmetric model. "
                "Choose asymmetric=True or corrected=True."
            )
        if not self.centred and not self.asymmetric:
            raise ModelError("centred=False applies to the asymmetric term. Add asymmetric=True.")
        if self.asymmetric and not self.p:
            raise ModelError("asymmetric=True adds to the lags of the shocks, so p must not be 0.")

    @property
    def _weights(self) -> list[str]:
        return lag_names("a", self.p) + lag_names("b", self.q)

    def parameters(self, dim: int) -> dict[str, Parameter]:
        return dict.fromkeys(
            self._weights + lag_names("g", self.p * self.asymmetric),
            Parameter(lower=0.0, spread=0.03),
        )

    def constraints(self, dim: int) -> list[Constraint]:
        return [Constraint(dict.fromkeys(self._weights, 1.0), upper=MOST_PERSISTENCE)]

    @property
    def penalised(self) -> bool:
        # How much room g leaves for the intercept depends on the data.
        return self.asymmetric

    def start_count(self, dim: int) -> int:
        return (3 if dim <= 12 else 2) * min(max(self.p, self.q), 2) if self.q else 1

    def starting_points(self, second_moment: Matrix) -> list[Params]:
        # One pair of weights must suit every correlation, so a falls as the panel widens.
        a = 0.05 * len(second_moment) ** -0.7
        starts = ((a, 0.975 - a), (2 * a, 0.55), (a / 2.5, 0.997 - a / 2.5))
        return [
            spread_over_lags("a", self.p, shocks, last)
            | spread_over_lags("b", self.q, memory, last)
            for shocks, memory in starts
            for last in (False, True)[: max(self.p, self.q, 1)]
        ]

    def targeted_count(self, dim: int) -> int:
        return dim * (dim - 1) // 2

    @property
    def moments_use_parameters(self) -> bool:
        return self.corrected

    def moments(self, theta: Params, residuals: Rows, weights: Weights) -> Params:
        if self.corrected:
            start = self.initial_state({**theta, "S": jnp.ones((1, 1), residuals.dtype)})
            first = tuple(leaf[0] * jnp.ones_like(residuals[0]) for leaf in start)
            rescaled = self._rescaled(theta, first, residuals, weights)
            return {"S": linalg.to_correlation(target_of(rescaled, weights, self.shrinkage))}
        moments = {"S": target_of(residuals, weights, self.shrinkage)}
        if self.asymmetric:
            falls = jnp.minimum(residuals, 0)
            moments["falls"] = linalg.second_moment(falls, weights)
            mean = linalg.average(falls, weights) * self.centred
            moments["N"] = moments["falls"] - linalg.outer(mean)
        return moments

    def _rescaled(
        self, theta: Params, diagonals: tuple[Vector, ...], rows: Rows, weights: Weights
    ) -> Rows:
        """√diag(Qₜ) zₜ. With a unit target, an entry of the diagonal needs no other column."""
        params = filtering.with_derived(self, theta, {"S": jnp.ones((1, 1), rows.dtype)})

        def of_column(first: Pending, column: Rows) -> Array:
            return filtering.states_before(self, params, first, column, weights)[0][:, 0, 0]

        firsts = tuple(leaf[:, None, None] for leaf in diagonals)
        return rows * jnp.sqrt(jax.vmap(of_column, (0, 1), 1)(firsts, rows[..., None]))

    def states_at_once(
        self, params: Params, first: Pending, rows: Rows, weights: Weights
    ) -> Pending | None:
        if not self.corrected or rows.shape[1] == 1:
            step = partial(self.step, params)
            return affine_states(step, first, rows, entrywise=True, varying=self.corrected)
        rescaled = self._rescaled(params, tuple(map(linalg.diagonal, first)), rows, weights)
        return affine_states(partial(self._advance, params), first, (rescaled,), entrywise=True)

    def news(self, params: Params, covariance: Matrix, shock: Vector) -> News:
        if self.corrected:
            return (shock * jnp.sqrt(linalg.diagonal(covariance)),)
        return (shock, jnp.minimum(shock, 0))

    def expected_news(self, params: Params, covariance: Matrix) -> News:
        # E zz′ ≈ Q (Engle and Sheppard), which the correction makes exact. Falls are as usual.
        return (covariance, params["falls"]) if self.asymmetric else (covariance,)

    def average_news(self, params: Params) -> News:
        return (params["S"], params["N"]) if self.asymmetric else (params["S"],)

    def nudged_moments(self, theta: Params, sample: Sample, nudges: Weights) -> None:
        # Q is not the covariance of z, so its surprises are not zz′ − Q.
        return None

    def persistence(self, params: Params) -> Scalar:
        return sum((params[name] for name in self._weights), jnp.zeros(()))

    def free_intercept(self, params: Params) -> Matrix:
        raise NotImplementedError("Q̄ is always targeted.")

    def news_term(self, params: Params, lag: int, news: News) -> Matrix:
        term = params[f"a{lag}"] * as_matrix(news[0])
        return term + params[f"g{lag}"] * as_matrix(news[1]) if self.asymmetric else term

    def memory_term(self, params: Params, lag: int, covariance: Matrix) -> Matrix:
        return params[f"b{lag}"] * covariance

    def covariance(self, params: Params, state: Pending) -> Matrix:
        return linalg.to_correlation(state[0])

    def log_density(self, params: Params, state: Pending, shock: Vector) -> Scalar:
        if len(shock) == 2:
            # The composite likelihood spends all its time here.
            rho = state[0][1, 0] * lax.rsqrt(state[0][0, 0] * state[0][1, 1])
            quadratic = (shock[0] ** 2 - 2 * rho * shock[0] * shock[1] + shock[1] ** 2) / (
                1 - rho**2
            )
            return self.law.log_kernel(params, quadratic, 2) - jnp.log(1 - rho**2) / 2
        # Rescaling z, not Q, saves a pass over the matrix and over each of its tangents.
        scales = linalg.diagonal(state[0])
        logdet, quadratic = linalg.logdet_quadratic(state[0], shock * jnp.sqrt(scales))
        logdet = logdet - linalg.log_product(scales)
        return self.law.log_kernel(params, quadratic, len(shock)) - logdet / 2

    def unconditional_covariance(self, params: Params) -> Matrix:
        # Up to a factor, Q's limit is one step from zero with every lag's news at its mean.
        zero = jnp.zeros_like(params["S"])
        terms = self._terms(params, self.expected_news(params, zero), zero)
        return linalg.to_correlation(params["intercept"] + sum(terms))
