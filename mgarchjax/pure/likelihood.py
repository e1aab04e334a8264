"""The likelihood and its derivatives as pure functions, in the caller's precision."""

from typing import Unpack

import jax
from jaxtyping import Array, Float

from mgarchjax.core import filtering
from mgarchjax.core.contract import Model
from mgarchjax.core.sample import Sample
from mgarchjax.data.panel import Table
from mgarchjax.numerics.linalg import Scalar
from mgarchjax.pure.arguments import Keywords, Theta, arguments, layout_for


def loglik(
    model: Model, theta: Theta, x: Table, *, exog: Table | None = None, **more: Unpack[Keywords]
) -> Scalar:
    """The log-likelihood of the returns `x`, with its constants.

    It works under `jit`, `grad`, `hessian` and `vmap`, in `theta` and in `x`. `theta` is
    `fit.theta`, `fit.params` or their like. Start-up values and targets are computed from `x`.
    """
    return arguments(model, theta, x, exog, **more).run(_total)


def scores(
    model: Model, theta: Theta, x: Table, *, exog: Table | None = None, **more: Unpack[Keywords]
) -> Float[Array, "rows k"]:
    """The gradient of each observation's log-likelihood, in the order of `fit.params`."""
    return arguments(model, theta, x, exog, **more).run(_scores)


def hessian(
    model: Model, theta: Theta, x: Table, *, exog: Table | None = None, **more: Unpack[Keywords]
) -> Float[Array, "k k"]:
    """The second derivatives of `loglik`, in the order of `fit.params`."""
    return arguments(model, theta, x, exog, **more).run(_hessian)


def _rows(model: Model, vector: Array, sample: Sample) -> Array:
    return filtering.row_logliks(model, layout_for(model, sample).unflatten(vector), sample)


def _total(model: Model, vector: Array, sample: Sample) -> Scalar:
    return _rows(model, vector, sample).sum()


_scores = jax.jacfwd(_rows, 1)
_hessian = jax.hessian(_total, 1)
