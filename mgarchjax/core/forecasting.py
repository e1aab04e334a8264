"""Look ahead from the end of a sample, for any model: filter on, forecast and simulate."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from mgarchjax.core import filtering
from mgarchjax.core.contract import Model
from mgarchjax.core.sample import Rows, Sample
from mgarchjax.core.traits import Observing, State, adopts, trait
from mgarchjax.declarations.description import Description, option
from mgarchjax.declarations.parameters import Params
from mgarchjax.numerics.linalg import Matrix, Vector, matmul
from mgarchjax.runtime.lanes import batched

Matrices = Float[Array, "rows d d"]


class Origin(NamedTuple):
    """All that a model knows just before a row.

    The `offsets` that go with it are the regressors' part of the mean, one row for each row ahead.
    """

    params: Params
    mean_state: State
    state: State


def origin_after(model: Model, theta: Params, sample: Sample) -> Origin:
    params, residuals = filtering.prepare(model, theta, sample)
    state, _ = filtering.scan_states(model, params, residuals, sample.weights)
    first = filtering.first_mean_state(model, sample)
    return Origin(params, _mean_states(model, first, sample, residuals)[0], state)


def _mean_states(
    model: Model, first: State, sample: Sample, residuals: Rows
) -> tuple[State, State]:
    """The mean's state after the last row, and before each."""

    def remember(memory: State, inputs: tuple[Array, ...]) -> tuple[State, State]:
        row, shock, weight = inputs
        later = model.mean_model.step(memory, row, shock)
        return filtering.keep_if(weight > 0, later, memory), memory

    if first is None:
        return None, None
    return lax.scan(remember, first, (sample.returns, residuals, sample.weights))


class Onward(Description):
    """From the end of a sample: forecast `horizon` rows, see the next row, and go on."""

    horizon: int = option(1, positional=True)

    def __call__(
        self, model: Model, theta: Params, sample: Sample, later: Sample
    ) -> dict[str, Array]:
        """The last `horizon` − 1 rows of `later` only give their regressors."""
        count, dim = len(later.returns) - self.horizon + 1, later.returns.shape[1]
        first = origin_after(model, theta, sample)
        params, seen = first.params, jax.tree.map(lambda leaf: leaf[:count], later)
        offsets = filtering.regression_offsets(theta, later.exog, dim)
        shocks = model.mean_model.residuals(params, first.mean_state, seen.returns, offsets[:count])
        mean_states = _mean_states(model, first.mean_state, seen, shocks)[1]

        def outlook(state: State, row: tuple[PyTree, ...]) -> dict[str, Array]:
            mean_state, shock, position = row
            ahead = lax.dynamic_slice_in_dim(offsets, position, self.horizon)
            mean, covariance, _ = forecast(model, Origin(params, mean_state, state), ahead)
            density = model.log_density(params, state, observed(state, shock))
            score = density + model.log_constant(params, dim)
            return {"mean": mean, "covariance": covariance, "log_score": score}

        def one_row(state: State, row: tuple[PyTree, ...]) -> tuple[State, dict[str, Array]]:
            return model.step(params, state, observed(state, row[1])), outlook(state, row)

        observed = partial(trait(model, Observing).observation, params)
        rows = (mean_states, shocks, jnp.arange(count))
        # What a model observes of a row can depend on the state before it.
        if not batched() or adopts(model, Observing):
            return lax.scan(one_row, first.state, rows)[1]
        states = filtering.states_before(model, params, first.state, shocks, seen.weights)
        return jax.vmap(outlook)(states, rows)


def next_mean(model: Model, origin: Origin, offset: Vector) -> Vector:
    return offset + model.mean_model.predict(origin.params, origin.mean_state)


def advance(model: Model, origin: Origin, row: Vector, shock: Vector) -> Origin:
    return Origin(
        origin.params,
        model.mean_model.step(origin.mean_state, row, shock),
        model.step(
            origin.params,
            origin.state,
            trait(model, Observing).observation(origin.params, origin.state, shock),
        ),
    )


def forecast(model: Model, origin: Origin, offsets: Rows) -> tuple[Rows, Matrices, Matrices]:
    """The means ahead, the covariances of their errors, and the covariances of the shocks."""
    params = origin.params

    def ahead(origin: Origin, offset: Vector) -> tuple[Origin, tuple[Vector, Matrix]]:
        mean = next_mean(model, origin, offset)
        later = origin._replace(
            mean_state=model.mean_model.step(origin.mean_state, mean, jnp.zeros_like(mean)),
            state=model.expected_step(params, origin.state),
        )
        return later, (mean, model.covariance(params, origin.state))

    if len(offsets) == 1:
        covariance = model.covariance(params, origin.state)[None]
        return next_mean(model, origin, offsets[0])[None], covariance, covariance
    means, shocks = lax.scan(ahead, origin, offsets)[1]
    if origin.mean_state is None:
        return means, shocks, shocks
    return means, _error_covariances(model, origin, shocks), shocks


def _error_covariances(model: Model, origin: Origin, shocks: Matrices) -> Matrices:
    """Carry the shocks through the mean, whose state-space form comes from differentiating it."""
    memory, unravel = ravel_pytree(origin.mean_state)

    def linear(memory: Array, shock: Vector) -> tuple[Array, Vector]:
        row = model.mean_model.predict(origin.params, unravel(memory)) + shock
        return ravel_pytree(model.mean_model.step(unravel(memory), row, shock))[0], row

    (transition, loading), (readout, _) = jax.jacfwd(linear, (0, 1))(memory, shocks[0, 0])

    def sandwich(outside: Array, inside: Array) -> Array:
        return matmul(matmul(outside, inside), outside.T)

    def ahead(uncertainty: Array, shock: Matrix) -> tuple[Array, Matrix]:
        later = sandwich(transition, uncertainty) + sandwich(loading, shock)
        return later, sandwich(readout, uncertainty) + shock

    return lax.scan(ahead, jnp.zeros_like(transition), shocks)[1]


def simulate(model: Model, origin: Origin, offsets: Rows, key: PRNGKeyArray) -> Rows:
    def ahead(origin: Origin, inputs: tuple[Vector, PRNGKeyArray]) -> tuple[Origin, Vector]:
        offset, key = inputs
        shock = model.draw(origin.params, origin.state, key)
        row = next_mean(model, origin, offset) + shock
        return advance(model, origin, row, shock), row

    return lax.scan(ahead, origin, (offsets, jax.random.split(key, len(offsets))))[1]
