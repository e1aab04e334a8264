"""Carry a symmetric state as its upper triangle, which nearly halves the work of each step."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mgarchjax.core.derivatives import Forward
from mgarchjax.core.linear import share_kept
from mgarchjax.core.traits import Observation, State
from mgarchjax.declarations.parameters import Params
from mgarchjax.numerics.linalg import Matrix, Scalar

# Up to here, looking up the entries costs as much as it saves.
_WIDEST_UNFOLDED = 4


def folded(forward: Forward) -> Forward:
    """The same derivatives, for a model that `keeps_constant_share`."""
    (whole,) = forward.start[0]
    dim = len(whole)
    if dim <= _WIDEST_UNFOLDED:
        return forward

    def step(params: Params, state: State, row: Observation) -> State:
        # In this form an entry reads only itself, so XLA updates the state in place.
        of_whole, zero = partial(forward.step, params, row=row), (jnp.zeros_like(whole),)
        return (_fold(of_whole(zero)[0]) + _fold(share_kept(of_whole, zero)) * state[0],)

    def log_density(params: Params, state: State, row: Observation) -> Scalar:
        return forward.log_density(params, (_unfold(dim, state[0]),), row)

    start = jax.tree.map(_fold, forward.start)
    return forward._replace(step=step, log_density=log_density, start=start)


def _places(dim: int) -> np.ndarray:
    """The rows and the columns of the triangle, as rectangles, since XLA vectorises short sums."""
    return np.reshape(np.triu_indices(dim), (2, dim | 1, -1)).astype(np.int32)


def _take(matrices: Array, places: np.ndarray) -> Array:
    flat = matrices.reshape(*matrices.shape[:-2], -1)
    return flat.at[..., places].get(mode="promise_in_bounds")


def _fold(matrices: Array) -> Array:
    rows, columns = _places(dim := matrices.shape[-1])
    return _take(matrices, rows * dim + columns)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _unfold(dim: int, triangle: Array) -> Matrix:
    (rows, columns), places = _places(dim), np.zeros((dim, dim), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size).reshape(rows.shape)
    return _take(triangle, places)


def _fold_slope(dim: int, _: None, slope: Matrix) -> tuple[Array]:
    """For a symmetric slope. JAX's own rule is a scatter, which no kernel takes."""
    rows, columns = _places(dim)
    return (_fold(slope) * np.where(rows == columns, 1, 2).astype(slope.dtype),)


_unfold.defvjp(lambda dim, triangle: (_unfold(dim, triangle), None), _fold_slope)
