"""One univariate model a column, side by side."""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from mgarchjax.core import filtering
from mgarchjax.core.contract import Model
from mgarchjax.core.linear import LinearInState
from mgarchjax.core.sample import Rows, Sample, Transform, Weights
from mgarchjax.core.traits import OwnStartUp, OwnVariances, SearchHints, State
from mgarchjax.declarations.parameters import Constraint, Parameter, Params
from mgarchjax.estimation.plan import Stage
from mgarchjax.estimation.stages import LikelihoodStage
from mgarchjax.numerics import linalg
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector

# A margin's `nu` must not collide with that of the joint law.
PREFIX = "margin_"


def _own_parameters(margin: Model) -> dict[str, Parameter]:
    return margin.parameters(1) | margin.law.parameters(1)


class Margins(Model, LinearInState, OwnStartUp, OwnVariances, SearchHints):
    """Independent columns: the first stage of the conditional correlation models.

    `groups` pairs each distinct margin with its columns, and each group runs under one `vmap`.
    """

    groups: tuple[tuple[Model, tuple[int, ...]], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, margins: tuple[Model, ...], outer: Model) -> "Margins":
        columns: dict[Model, list[int]] = {}
        for column, margin in enumerate(margins):
            columns.setdefault(margin, []).append(column)
        groups: dict[Model, tuple[int, ...]] = {}
        for margin, members in columns.items():
            init = "presample" if outer.init == "presample" else margin.init
            dist = "politis" if outer.dist == "politis" else margin.dist
            margin = dataclasses.replace(margin, mean="zero", init=init, dist=dist)
            groups[margin] = tuple(sorted((*groups.get(margin, ()), *members)))
        return cls(groups=tuple(groups.items()), mean=outer.mean)

    def _owners(self) -> dict[str, list[int]]:
        """The columns that have each parameter."""
        owners: dict[str, list[int]] = {}
        for margin, columns in self.groups:
            for name in _own_parameters(margin):
                owners[name] = sorted((*owners.get(name, ()), *columns))
        return owners

    def _collect(self, values: list[Array], columns: list[tuple[int, ...]] | None = None) -> Array:
        """Put the groups' values, one a column, in the order of the columns."""
        order = np.argsort(np.concatenate(columns or [group[1] for group in self.groups]))
        return linalg.take(jnp.concatenate(values), tuple(order.tolist()))

    def _each(self, method: Callable[..., PyTree], *grouped: list[PyTree]) -> list[PyTree]:
        """`method(margin, ...)` for every column, given arguments that are split by group."""
        return [
            jax.vmap(lambda *args, margin=margin: method(margin, *args))(*arguments)
            for (margin, _), *arguments in zip(self.groups, *grouped, strict=True)
        ]

    def _split(self, values: Array) -> list[Array]:
        """Values whose first axis is the columns, by group, each with a last axis of one."""
        return [linalg.take(values, columns)[..., None] for _, columns in self.groups]

    def _thetas(self, theta: Params) -> list[Params]:
        owners = self._owners()
        return [
            {
                name: linalg.take(
                    theta[PREFIX + name], tuple(np.searchsorted(owners[name], columns).tolist())
                ).reshape(len(columns), *parameter.columns(1).shape[:-1])
                for name, parameter in _own_parameters(margin).items()
            }
            for margin, columns in self.groups
        ]

    def parameters(self, dim: int) -> dict[str, Parameter]:
        parameters = {}
        own = [(_own_parameters(margin), columns) for margin, columns in self.groups]
        for name, owners in self._owners().items():
            by_column = {c: each[name] for each, columns in own if name in each for c in columns}
            declared = [by_column[column] for column in owners]
            parameters[PREFIX + name] = Parameter(
                np.array(owners)[:, None],
                start=[np.ravel(each.start)[0] for each in declared],
                lower=[np.ravel(each.lower)[0] for each in declared],
                upper=[np.ravel(each.upper)[0] for each in declared],
                unit=(sum(declared[0].unit),),
                label=declared[0].label or name,
            )
        return parameters

    def constraints(self, dim: int) -> list[Constraint]:
        return [
            dataclasses.replace(
                constraint,
                weights={PREFIX + name: weight for name, weight in constraint.weights.items()},
                column=column,
            )
            for margin, columns in self.groups
            for constraint in margin.constraints(1)
            for column in columns
        ]

    def starting_points(self, second_moment: Matrix) -> list[Params]:
        def complete_points(margin: Model, variance: Vector) -> list[Params]:
            return [
                {
                    name: jnp.ravel(
                        point.get(name, np.asarray(each.start) * variance ** (sum(each.unit) / 2))
                    )
                    for name, each in _own_parameters(margin).items()
                }
                for point in margin.starting_points(variance[None])
            ]

        grouped = self._each(complete_points, self._split(linalg.diagonal(second_moment)))
        points: list[Params] = []
        for index in range(max(map(len, grouped))):
            chosen = [each[index % len(each)] for each in grouped]
            points.append({PREFIX + name: self._gather(name, chosen) for name in self._owners()})
        return points

    def _gather(self, name: str, grouped: list[Params]) -> Array:
        having = [index for index, values in enumerate(grouped) if name in values]
        return self._collect(
            [grouped[index][name].ravel() for index in having],
            [self.groups[index][1] for index in having],
        )

    def start_count(self, dim: int) -> int:
        return max(margin.start_count(1) for margin, _ in self.groups)

    def targeted_count(self, dim: int) -> int:
        return sum(margin.targeted_count(1) * len(columns) for margin, columns in self.groups)

    def first_stages(self) -> list[Stage]:
        """Fit each column alone. A mean that links the columns then needs them all together."""
        separable = self.mean_model.separable
        mean = self.mean if separable else "constant"
        stages: list[Stage] = [
            LikelihoodStage(dataclasses.replace(margin, mean=mean), columns=columns, prefix=PREFIX)
            for margin, columns in self.groups
        ]
        return stages if separable else [*stages, LikelihoodStage(self, seeded=True)]

    def moments(self, theta: Params, residuals: Rows, weights: Weights) -> Params:
        def prepared(margin: Model, own: Params, column: Rows) -> Params:
            return filtering.with_derived(margin, own, margin.moments(own, column, weights))

        return {"margins": self._each(prepared, self._thetas(theta), self._split(residuals.T))}

    @property
    def moments_use_parameters(self) -> bool:
        return True

    def first_state(self, params: Params) -> State:
        return self._each(filtering.first_state, params["margins"])

    def step(self, params: Params, state: State, shock: Vector) -> State:
        return self._each(
            lambda margin, *args: margin.step(*args), params["margins"], state, self._split(shock)
        )

    def states_at_once(self, params: Params, first: State, rows: Rows, weights: Weights) -> State:
        of_column = partial(filtering.states_before, weights=weights)
        by_column = self._each(of_column, params["margins"], first, self._split(rows.T))
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), by_column)

    def expected_step(self, params: Params, state: State) -> State:
        return self._each(
            lambda margin, *args: margin.expected_step(*args), params["margins"], state
        )

    def by_column(
        self, method: Callable[..., Array], params: Params, *grouped: list[PyTree]
    ) -> Vector:
        """The one number that `method(margin, its params, ...)` gives for each column."""
        values = self._each(method, params["margins"], *grouped)
        return self._collect([value.ravel() for value in values])

    def variances(self, params: Params, state: State) -> Vector:
        return self.by_column(filtering.variances_of, params, state)

    def covariance(self, params: Params, state: State) -> Matrix:
        return jnp.diag(self.variances(params, state))

    def log_density(self, params: Params, state: State, shock: Vector) -> Scalar:
        return self.by_column(
            lambda margin, *args: margin.log_density(*args), params, state, self._split(shock)
        ).sum()

    def log_constant(self, params: Params, dim: int) -> Scalar:
        return self.by_column(lambda margin, own: margin.log_constant(own, 1), params).sum()

    def draw(self, params: Params, state: State, key: PRNGKeyArray) -> Vector:
        keys = [
            jax.random.split(jax.random.fold_in(key, index), len(columns))
            for index, (_, columns) in enumerate(self.groups)
        ]
        return self.by_column(lambda margin, *args: margin.draw(*args), params, state, keys)

    def _implied(
        self, method: Callable[[Model, Params], Array | None], params: Params
    ) -> Vector | None:
        values = self._each(method, params["margins"])
        if any(value is None for value in values):
            return None
        return self._collect([value.ravel() for value in values])

    def persistence(self, params: Params) -> Scalar | None:
        each = self._implied(lambda margin, own: margin.persistence(own), params)
        return None if each is None else each.max()

    def unconditional_covariance(self, params: Params) -> Matrix | None:
        each = self._implied(lambda margin, own: margin.unconditional_covariance(own), params)
        return None if each is None else jnp.diag(each)

    def standardise(self, params: Params, residuals: Rows, weights: Weights) -> tuple[Rows, Rows]:
        """The residuals over their volatilities, and the variances."""
        _, variances = filtering.scan_states(
            self, params, residuals, weights, lambda state, _: self.variances(params, state)
        )
        return residuals / jnp.sqrt(variances), variances


class Standardise(Transform):
    """The second stage's data: each residual over its margin's volatility."""

    margins: Margins = eqx.field(static=True)

    def __call__(self, theta: Params, sample: Sample) -> tuple[Sample, Scalar]:
        params, residuals = filtering.prepare(self.margins, theta, sample)
        standardised, variances = self.margins.standardise(params, residuals, sample.weights)
        jacobian = -linalg.inner(jax.vmap(linalg.log_product)(variances), sample.weights) / 2
        return sample._replace(returns=standardised, exog=sample.exog[:, :0]), jacobian
