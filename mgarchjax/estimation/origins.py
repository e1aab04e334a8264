"""What a model knows before a row, and the compiled programs that look ahead from there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.core import filtering, forecasting
from mgarchjax.core.accumulation import return_covariances
from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Rows, Sample
from mgarchjax.core.simulation import Observer, PathMaker
from mgarchjax.core.traits import Observing, State, trait
from mgarchjax.declarations.parameters import Params
from mgarchjax.numerics import linalg
from mgarchjax.runtime.mapping import safe_map
from mgarchjax.runtime.programs import Program

#: A model, with its numbers of columns and of regressors.
Shape = tuple[Model, int, int]


class Knowledge(NamedTuple):
    """A `forecasting.Origin` in arrays alone, so that it can pass between programs."""

    theta: np.ndarray
    moments: Params
    mean_state: State
    state: State


def moments_and_states(model: Model, theta: Params, sample: Sample) -> tuple[Params, State, State]:
    residuals = filtering.residuals_of(model, theta, sample)
    moments = model.moments(theta, residuals, sample.moment_weights)
    return moments, *forecasting.origin_after(model, theta, sample)[1:]


def whitened_residuals(model: Model, theta: Params, sample: Sample) -> Rows:
    """L⁻¹ε on each row of the estimation sample, with L the Cholesky factor of its covariance."""
    sample = sample._replace(weights=sample.moment_weights)
    params, residuals = filtering.prepare(model, theta, sample)
    rows = trait(model, Observing).observations(params, residuals, sample.weights)

    def one_row(state: State, row: tuple[Array, PyTree]) -> tuple[State, Array]:
        covariance = model.covariance(params, state)
        weighted = linalg.matvec(linalg.inverse_logdet(covariance)[0], row[0])
        whitened = linalg.vecmat(weighted, linalg.cholesky(covariance))
        return model.step(params, state, row[1]), whitened

    return lax.scan(one_row, filtering.first_state(model, params), (residuals, rows))[1]


def _origin(shape: Shape, known: Knowledge, exog: Array) -> tuple[forecasting.Origin, Rows]:
    """The origin, and the regressors' part of the mean on the rows ahead."""
    params = filtering.with_derived(
        shape[0], layout_of(*shape).unflatten(known.theta), known.moments
    )
    offsets = filtering.regression_offsets(params, exog, shape[1])
    return forecasting.Origin(params, known.mean_state, known.state), offsets


@Program
def seen(shape: Shape, known: Knowledge, row: Array, exog: Array) -> Knowledge:
    model, (origin, offsets) = shape[0], _origin(shape, known, exog[None])
    shock = row - forecasting.next_mean(model, origin, offsets[0])
    later = forecasting.advance(model, origin, row, shock)
    return known._replace(mean_state=later.mean_state, state=later.state)


@Program
def next_moments(shape: Shape, known: Knowledge, exog: Array) -> tuple[Array, Array]:
    return forecasting.forecast(shape[0], *_origin(shape, known, exog[:1]))[:2]


@Program
def carried(shape: Shape, known: Knowledge, exog: Array, shocks: Array) -> tuple[Array, Array]:
    return return_covariances(shape[0], _origin(shape, known, exog)[0], shocks)


def volatility(model: Model, params: Params, state: State) -> Array:
    return jnp.sqrt(filtering.variances_of(model, params, state))


def covariance(model: Model, params: Params, state: State) -> Array:
    return model.covariance(params, state)


@Program
def paths(
    static: tuple[Shape, PathMaker, Observer],
    known: Knowledge,
    exog: Array,
    noise: PyTree,
    weights: Array | None,
) -> tuple[Array, PyTree]:
    """For each path of the noise: its returns, or a portfolio's, and what was observed."""
    shape, make_path, observe = static
    origin, offsets = _origin(shape, known, exog)
    rows, observed = safe_map(lambda own: make_path(shape[0], origin, offsets, own, observe), noise)
    return rows if weights is None else rows @ weights, observed
