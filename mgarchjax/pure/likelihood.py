"""The likelihood and its derivatives as pure functions, in the caller's precision."""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from mgarchjax.core import filtering
from mgarchjax.core.contract import Model, check_model
from mgarchjax.core.layouts import layout_of
from mgarchjax.core.sample import Sample
from mgarchjax.declarations.parameters import Params
from mgarchjax.errors import DataError, ModelError
from mgarchjax.numerics.linalg import Scalar
from mgarchjax.runtime import revisions


def loglik(model: Model, theta: Params, x: ArrayLike, *, exog: ArrayLike | None = None) -> Scalar:
    """The log-likelihood of the returns `x`, with its constants.

    It works under `jit`, `grad`, `hessian` and `vmap`, in `theta` and in `x`. `theta` is a
    dictionary such as `fit.theta`. Start-up values and targets are computed from `x`.
    """
    return _call(_total, model, theta, x, exog)


def scores(
    model: Model, theta: Params, x: ArrayLike, *, exog: ArrayLike | None = None
) -> Float[Array, "rows k"]:
    """The gradient of each row's log-likelihood, in the order of `fit.params`."""
    return _call(_scores, model, theta, x, exog)


def hessian(
    model: Model, theta: Params, x: ArrayLike, *, exog: ArrayLike | None = None
) -> Float[Array, "k k"]:
    """The second derivatives of `loglik`, in the order of `fit.params`."""
    return _call(_hessian, model, theta, x, exog)


def _rows(model: Model, vector: Array, sample: Sample) -> Array:
    layout = layout_of(model, sample.returns.shape[1], sample.exog.shape[1])
    return filtering.row_logliks(model, layout.unflatten(vector), sample)


def _total(model: Model, vector: Array, sample: Sample) -> Scalar:
    return _rows(model, vector, sample).sum()


_scores = jax.jacfwd(_rows, 1)
_hessian = jax.hessian(_total, 1)


def _call(
    function: Callable[..., Array],
    model: Model,
    theta: Params,
    x: ArrayLike,
    exog: ArrayLike | None,
) -> Array:
    vector, returns, regressors = _as_arrays(model, theta, x, exog)
    return _compiled(function, model, returns.shape, regressors.shape)(vector, returns, regressors)


# The shapes are in the key so that this limit also holds for a loop over many lengths.
@lru_cache(maxsize=48)
def _compiled(
    function: Callable[..., Array], model: Model, *shapes: tuple[int, ...]
) -> Callable[..., Array]:
    """Compiled, or each call outside the caller's `jit` would trace and compile its scans again.

    A static argument would not do: JAX may match it by equality alone, which an edit leaves true.
    """

    def of_model(vector: Array, returns: Array, exog: Array) -> Array:
        with revisions.own_traces(model):
            return function(model, vector, Sample.of(returns, exog, len(returns)))

    return jax.jit(of_model)


def _as_arrays(
    model: Model, theta: Params, x: ArrayLike, exog: ArrayLike | None
) -> tuple[Array, Array, Array]:
    check_model(model)
    returns = _as_columns(x, "x")
    regressors = _as_columns(np.zeros((len(returns), 0)) if exog is None else exog, "exog")
    if len(regressors) != len(returns):
        raise DataError(f"exog has {len(regressors)} rows and x has {len(returns)}.")
    layout = layout_of(model, returns.shape[1], regressors.shape[1])
    given = {name: jnp.shape(value) for name, value in theta.items()}
    if given != layout.shapes:
        raise ModelError(
            f"For {returns.shape[1]} columns, theta of {model!r} must hold arrays of shapes "
            f"{layout.shapes}, not {given}."
        )
    vector = layout.flatten(theta).astype(returns.dtype)
    return vector, returns, regressors


def _as_columns(values: ArrayLike, name: str) -> Array:
    """Each JAX operation here would compile, and keep, a small program for every length."""
    if hasattr(values, "to_numpy"):
        values = values.to_numpy()
    array = values.astype(float) if isinstance(values, np.ndarray) else jnp.asarray(values, float)
    if array.ndim not in (1, 2):
        raise DataError(f"{name} must have one row a date, and has shape {array.shape}.")
    return jax.device_put(array[:, None] if array.ndim == 1 else array)
