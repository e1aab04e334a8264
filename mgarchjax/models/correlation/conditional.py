"""CCC and DCC: univariate margins, joined by a model of their standardised residuals."""

import abc
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mgarchjax.core import filtering, one_row
from mgarchjax.core.contract import Model
from mgarchjax.core.inputs import CORRELATION, Inputs, is_per_regressor
from mgarchjax.core.linear import LinearInState
from mgarchjax.core.nesting import Limits
from mgarchjax.core.sample import Rows, Sample, Transform, Weights
from mgarchjax.core.simulation import WholePaths
from mgarchjax.core.traits import (
    Accepts,
    Auxiliary,
    ColumnGarch,
    Commentary,
    Guarantees,
    InMean,
    Observation,
    Observing,
    OwnStartUp,
    OwnVariances,
    Penalised,
    SearchHints,
    SkipsMissing,
    State,
    adopts,
    trait,
)
from mgarchjax.declarations.description import option
from mgarchjax.declarations.parameters import Constraint, Parameter, Params
from mgarchjax.distributions.laws import Law, Normal
from mgarchjax.errors import ModelError
from mgarchjax.estimation.estimator import Staged
from mgarchjax.estimation.plan import Stage
from mgarchjax.estimation.stages import LikelihoodStage, MomentStage
from mgarchjax.models.correlation import paths
from mgarchjax.models.correlation.correlations import (
    ConstantCorrelation,
    DynamicCorrelation,
    Uncorrelated,
    correlation_matrix,
    pair_correlations,
)
from mgarchjax.models.correlation.margins import PREFIX, Margins, Standardise
from mgarchjax.models.correlation.politis import PolitisCorrelation
from mgarchjax.models.pairwise import ListedFirst, Pairwise
from mgarchjax.models.targets import Target, as_target
from mgarchjax.models.univariate.garch import GARCH
from mgarchjax.models.univariate.series import check_mean_with_premium
from mgarchjax.numerics import incomplete, linalg
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector


def _hashable(margins: Model | Sequence[Model]) -> Model | tuple[Model, ...]:
    return tuple(margins) if isinstance(margins, list | tuple) else margins  # type: ignore[return-value]


class ConditionalCorrelation(
    Model,
    Auxiliary,
    ColumnGarch,
    Commentary,
    Guarantees,
    InMean,
    LinearInState,
    OwnStartUp,
    OwnVariances,
    Penalised,
    SearchHints,
    Staged,
    WholePaths,
):
    """Hₜ = Dₜ Rₜ Dₜ, with the volatilities Dₜ from `margins` and Rₜ from `dependence`."""

    margins: Model | tuple[Model, ...] = eqx.field(
        default=GARCH(), static=True, kw_only=True, converter=_hashable
    )

    def __check_init__(self) -> None:
        for margin in self._distinct_margins:
            if not isinstance(margin, Model) or isinstance(margin, ConditionalCorrelation):
                raise ModelError(
                    "margins must be a univariate model such as GARCH(), or a list with one for "
                    f"each column, not {margin!r}."
                )
            if (
                margin.dist != "normal"
                and "politis" in {margin.dist, self.dist}
                and margin.dist != self.dist
            ):
                raise ModelError(
                    "Politis's law describes the margins and their dependence together, so it does "
                    "not mix with another dist. Use CCC(dist='politis')."
                )
            if adopts(margin, Observing):
                raise ModelError(f"{margin!r} cannot be a margin. Use GARCH().")
            for name, parameter in margin.parameters(1).items():
                if (
                    not is_per_regressor(parameter)
                    and math.prod(parameter.columns(1).shape[:-1]) != 1
                ):
                    raise ModelError(
                        f"A margin's parameters must be single numbers: {name} is not."
                    )
        if self.has_premium:
            check_mean_with_premium(self)

    @property
    def _distinct_margins(self) -> set[Model]:
        return set(self.margins) if isinstance(self.margins, tuple) else {self.margins}

    @property
    @abc.abstractmethod
    def dependence(self) -> Model:
        """The model of the standardised residuals."""

    @abc.abstractmethod
    def dependence_stages(self, method: str, standardise: Standardise) -> list[Stage]:
        """The stages that follow those of the margins."""

    def marginal(self, dim: int) -> Margins:
        return _marginal(self, dim)

    def _parts(self, params: Params) -> tuple[Margins, Params]:
        own = (
            {**params["dependence"], CORRELATION: params[CORRELATION]}
            if self._inputs.correlation
            else params["dependence"]
        )
        return self.marginal(len(params["ones"])), own

    @property
    def _dependence_inputs(self) -> Inputs:
        return Inputs(correlation=self._inputs.correlation, holes=self._inputs.holes)

    def parameters(self, dim: int) -> dict[str, Parameter]:
        return self.marginal(dim).parameters(dim) | self.dependence.parameters(dim)

    def constraints(self, dim: int) -> list[Constraint]:
        return self.marginal(dim).constraints(dim) + self.dependence.constraints(dim)

    def starting_points(self, second_moment: Matrix) -> list[Params]:
        margins = self.marginal(len(second_moment)).starting_points(second_moment)
        dependence = self.dependence.starting_points(second_moment)
        return [
            {**margins[index % len(margins)], **dependence[index % len(dependence)]}
            for index in range(max(len(margins), len(dependence)))
        ]

    def start_count(self, dim: int) -> int:
        return self.marginal(dim).start_count(dim) if dim <= 5 else 1

    def targeted_count(self, dim: int) -> int:
        return self.marginal(dim).targeted_count(dim) + self.dependence.targeted_count(dim)

    def auxiliary_parameters(self, dim: int) -> set[str]:
        # Politis's joint law is built from its margins' tail weights.
        laws = [margin.law for margin, _ in self.marginal(dim).groups if margin.dist != "politis"]
        return {PREFIX + name for law in laws for name in law.parameters(1)}

    @property
    def methods(self) -> tuple[str, ...]:
        return ("joint",) if self.dist == "politis" else ("two-step", "joint")

    def stages(self, method: str, dim: int) -> list[Stage]:
        margins = self.marginal(dim)
        stages = margins.first_stages() + self.dependence_stages(method, Standardise(margins))
        if method != "joint":
            return stages
        if any(margin.dist not in ("normal", "politis") for margin, _ in margins.groups):
            raise ModelError(
                "A margin's own dist only steers the first stage of the two-step estimator, so a "
                "joint fit cannot estimate it. Use method='two-step', or normal margins."
            )
        return [*stages, LikelihoodStage(self, seeded=True, complete=True)]

    @property
    def penalised(self) -> bool:
        return trait(self.dependence, Penalised).penalised

    def penalty(self, params: Params) -> Scalar:
        return trait(self.dependence, Penalised).penalty(params["dependence"])

    def moments(self, theta: Params, residuals: Rows, weights: Weights) -> Params:
        dim = residuals.shape[1]
        margins, dependence = self.marginal(dim), self.dependence
        params, residuals = margins.prepared(theta, residuals, weights)
        standardised, _ = margins.standardise(params, residuals, weights)
        own = filtering.with_derived(
            dependence, theta, dependence.moments(theta, standardised, weights)
        )
        ones = jnp.ones(dim, residuals.dtype)
        return {"margins": params["margins"], "dependence": own, "ones": ones}

    @property
    def has_premium(self) -> bool:
        return any(trait(margin, InMean).has_premium for margin in self._distinct_margins)

    def premium(self, params: Params, state: State) -> Vector | float:
        return self._parts(params)[0].premium(params, state[0])

    def bound_reasons(self) -> dict[str, str]:
        each = (trait(margin, Commentary).bound_reasons() for margin in self._distinct_margins)
        return {name: reason for reasons in each for name, reason in reasons.items()}

    @property
    def moments_use_parameters(self) -> bool:
        return True

    def first_state(self, params: Params) -> State:
        margins, own = self._parts(params)
        return margins.first_state(params), filtering.first_state(self.dependence, own)

    def _residuals(self, row: Observation) -> Vector:
        """What the margins see of a row."""
        return row

    def _for_dependence(self, row: Observation, variances: Vector) -> Observation:
        return self.marginal(variances.shape[-1]).scaled(row, variances)

    def step(self, params: Params, state: State, shock: Observation) -> State:
        margins, own = self._parts(params)
        seen = self._for_dependence(shock, self.variances(params, state))
        return (
            margins.step(params, state[0], self._residuals(shock)),
            self.dependence.step(own, state[1], seen),
        )

    def states_at_once(
        self, params: Params, first: State, rows: Observation, weights: Weights
    ) -> State:
        margins, own = self._parts(params)
        shocks, regressors = one_row.shock_of(rows), one_row.regressors_in(rows)
        residuals = one_row.with_shock(rows, self._residuals(shocks))
        states = filtering.states_before(margins, params, first[0], residuals, weights)
        seen = self._for_dependence(shocks, jax.vmap(partial(margins.variances, params))(states))
        if CORRELATION in regressors:
            seen = one_row.joined(seen, {CORRELATION: regressors[CORRELATION]})
        return states, filtering.states_before(self.dependence, own, first[1], seen, weights)

    def expected_step(self, params: Params, state: State) -> State:
        margins, own = self._parts(params)
        return margins.expected_step(params, state[0]), self.dependence.expected_step(own, state[1])

    def variances(self, params: Params, state: State) -> Vector:
        return self._parts(params)[0].variances(params, state[0])

    def covariance(self, params: Params, state: State) -> Matrix:
        correlation = self.dependence.covariance(params["dependence"], state[1])
        return correlation * linalg.outer(jnp.sqrt(self.variances(params, state)))

    def log_density(self, params: Params, state: State, shock: Vector) -> Scalar:
        (margins, own), variances = self._parts(params), self.variances(params, state)
        density = self.dependence.log_density(own, state[1], margins.scaled(shock, variances))
        return density - margins.log_scale(shock, variances)

    def log_constant(self, params: Params, dim: int) -> Scalar | float:
        return self.dependence.log_constant(params["dependence"], dim)

    def draw(self, params: Params, state: State, key: PRNGKeyArray) -> Vector:
        standardised = self.dependence.draw(params["dependence"], state[1], key)
        return standardised * jnp.sqrt(self.variances(params, state))

    def path_width(self, dim: int, steps: int) -> int | None:
        if self._inputs.regressors or self.has_premium:
            return None
        return paths.path_width(self.dependence, dim, steps)

    def path_shocks(self, params: Params, state: State, innovations: Array) -> Rows:
        margins = self._parts(params)[0]
        return paths.path_shocks(margins, self.dependence, params, state, innovations)

    def details(self, params: Params, state: State, shock: Vector) -> dict[str, Array]:
        standardised = shock / jnp.sqrt(self.variances(params, state))
        return self.dependence.details(params["dependence"], state[1], standardised)

    @property
    def checks_stationarity(self) -> bool:
        return any(
            trait(margin, Guarantees).checks_stationarity for margin in self._distinct_margins
        )

    def persistence(self, params: Params) -> Scalar | None:
        margins, own = self._parts(params)
        slowest, joint = margins.persistence(params), self.dependence.persistence(own)
        return None if slowest is None or joint is None else jnp.maximum(slowest, joint)

    @property
    def follows_garch(self) -> bool:
        # A column of the multivariate Politis law does not follow the univariate one.
        return (
            self.dist != "politis"
            and not self._inputs.variance
            and all(
                isinstance(margin, ColumnGarch) and margin.follows_garch
                for margin in self._distinct_margins
            )
        )

    @property
    def garch_lags(self) -> int:
        return max(cast(ColumnGarch, margin).garch_lags for margin in self._distinct_margins)

    def intercept(self, params: Params) -> Matrix:
        margins = self._parts(params)[0]
        return jnp.diag(margins.by_column(lambda margin, own: margin.intercept(own), params))

    def garch_response(self, params: Params, lag: int, shock: int) -> Vector:
        margins = self._parts(params)[0]
        return margins.by_column(lambda margin, own: margin.garch_response(own, lag, shock), params)

    def unconditional_covariance(self, params: Params) -> Matrix | None:
        margins, own = self._parts(params)
        variances = margins.unconditional_covariance(params)
        correlation = self.dependence.unconditional_covariance(own)
        if variances is None or correlation is None:
            return None
        return correlation * linalg.outer(jnp.sqrt(linalg.diagonal(variances)))


@lru_cache(maxsize=256)
def _marginal(model: ConditionalCorrelation, dim: int) -> Margins:
    if dim < 2:
        raise ModelError(
            f"{type(model).__name__} needs at least two columns, and the data have one. "
            "Use GARCH() for one series."
        )
    margins = model.margins if isinstance(model.margins, tuple) else (model.margins,) * dim
    if len(margins) != dim:
        raise ModelError(
            f"There are {len(margins)} margins for {dim} columns. Give one, or one a column."
        )
    return Margins.of(margins, model)


class SampleCorrelation(MomentStage):
    standardise: Standardise = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        return ("rho",)

    def formula(self, theta: Params, sample: Sample) -> Params:
        standardised, holes = self.standardise(theta, sample)[0].returns, self.standardise.holes
        second_moment = incomplete.second_moment if holes else linalg.second_moment
        return {"rho": pair_correlations(second_moment(standardised, sample.moment_weights))}


class Decorrelate(Transform):
    """The standardised residuals with their constant correlation taken out."""

    standardise: Standardise = eqx.field(static=True)

    def __call__(self, theta: Params, sample: Sample) -> tuple[Sample, Scalar]:
        sample, jacobian = self.standardise(theta, sample)
        correlation = correlation_matrix(theta["rho"], sample.returns.shape[1])
        if self.standardise.holes:
            # Each row has its own pattern, and so its own factor.
            def of_row(row: Vector) -> tuple[Vector, Scalar]:
                among = incomplete.among_observed(correlation, ~jnp.isnan(row))
                return incomplete.whitened(correlation, row), linalg.inverse_logdet(among)[1]

            whitened, logdets = lax.map(of_row, sample.returns)
            jacobian -= linalg.inner(logdets, sample.weights) / 2
            return sample._replace(returns=whitened), jacobian
        precision, logdet = linalg.inverse_logdet(correlation)
        whitened = linalg.matmul(sample.returns, linalg.cholesky(precision))
        return sample._replace(returns=whitened), jacobian - sample.weights.sum() * logdet / 2


class CCC(ConditionalCorrelation, Accepts, SkipsMissing):
    """Bollerslev's constant conditional correlation: Hₜ = Dₜ R Dₜ.

    Attributes:
        margins: One univariate model, or one a column. Their own means are ignored.
        diagonal: Hold R at the identity: the pure diagonal model.
    """

    diagonal: bool = option(False)

    takes_politis: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.diagonal and self.dist == "politis":
            raise ModelError(
                "Under dist='politis' uncorrelated columns are independent, so fit "
                "GARCH(dist='politis') to each one."
            )

    @property
    def law(self) -> Law:
        # Politis's tail weights are the margins' parameters, so the joint law adds none.
        return Normal() if self.dist == "politis" else super().law

    @property
    def dependence(self) -> Model:
        if self.dist == "politis":
            return PolitisCorrelation(mean="zero")
        kind = Uncorrelated if self.diagonal else ConstantCorrelation
        return kind(mean="zero", dist=self.dist, _inputs=Inputs(holes=self._inputs.holes))

    def dependence_stages(self, method: str, standardise: Standardise) -> list[Stage]:
        if self.dist == "politis":
            return [SampleCorrelation(standardise)]
        law = LikelihoodStage(
            Uncorrelated(mean="zero", dist=self.dist, _inputs=self.dependence._inputs),
            transform=standardise if self.diagonal else Decorrelate(standardise),
            complete=True,
        )
        return [law] if self.diagonal else [SampleCorrelation(standardise), law]


class DCC(ConditionalCorrelation, Limits, SkipsMissing):
    """Engle's dynamic conditional correlation: Hₜ = Dₜ Rₜ Dₜ, where Rₜ rescales

    Qₜ = (1 − Σa − Σb) Q̄ + Σᵢ aᵢ zₜ₋ᵢ z′ₜ₋ᵢ + Σⱼ bⱼ Qₜ₋ⱼ, with z = D⁻¹ε and Q̄ = z′z/T.

    Attributes:
        p, q: The numbers of a and of b.
        margins: One univariate model, or one a column. Their own means are ignored.
        asymmetric: Add Σᵢ gᵢ (nₜ₋ᵢ n′ₜ₋ᵢ − N̄), with n = min(z, 0).
        centred: Make N̄ the covariance of n, as rmgarch does, which biases g toward zero. By default
            it is n′n/T, as in Cappiello, Engle and Sheppard.
        corrected: Drive Q by diag(Q)^½ z, which makes the target consistent (Aielli).
        shrinkage: Shrink Q̄: `None`, "linear" or "nonlinear" (Engle, Ledoit and Wolf).
        integrated: Make Σa + Σb equal 1, so that Q̄ is only the start-up.
        target: A given Q̄, in the order of the columns, in place of z′z/T.
    """

    p: int = option(1, positional=True)
    q: int = option(1, positional=True)
    asymmetric: bool = option(False)
    centred: bool = option(False)
    corrected: bool = option(False)
    shrinkage: str | None = option(None)
    integrated: bool = option(False)
    target: Target | None = eqx.field(default=None, static=True, kw_only=True, converter=as_target)

    def __post_init__(self) -> None:
        if self.centred is True and not self.asymmetric:
            self.centred = False  # It then has no effect, and equal models must compare equal.

    def __check_init__(self) -> None:
        _ = self.dependence  # Building it checks the options.

    @property
    def methods(self) -> tuple[str, ...]:
        return (*super().methods, "composite")

    @property
    def shrunk(self) -> bool:
        return self.shrinkage is not None

    def tends_to(self, small: Model) -> bool:
        return (
            isinstance(small, CCC)
            and self.init == small.init
            and not (small.diagonal or self.target)
        )

    @property
    @lru_cache(maxsize=256)  # noqa: B019 (a description is small, and equal ones share the entry)
    def dependence(self) -> Model:
        return DynamicCorrelation(
            self.p,
            self.q,
            asymmetric=self.asymmetric,
            centred=self.centred,
            corrected=self.corrected,
            shrinkage=self.shrinkage,
            integrated=self.integrated,
            target=self.target,
            mean="zero",
            dist=self.dist,
            _inputs=self._dependence_inputs,
        )

    def dependence_stages(self, method: str, standardise: Standardise) -> list[Stage]:
        if method == "composite":
            if self.target or self._inputs.correlation:
                raise ModelError(
                    "A given target and correlation_exog belong to the whole matrix, and "
                    "method='composite' sees only pairs. Use method='two-step'."
                )
            data = ListedFirst(standardise) if self._inputs.holes else standardise
            return [LikelihoodStage(Pairwise.of(self.dependence), transform=data)]
        return [LikelihoodStage(self.dependence, transform=standardise, complete=True)]
