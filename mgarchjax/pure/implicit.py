"""The derivative of a stage's optimum, by the implicit function theorem.

At the optimum the gradient is zero along every direction that keeps to the binding limits. It stays
so when the data or the earlier stages' estimates move, and that fixes how the optimum moves.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from mgarchjax.core.sample import Sample
from mgarchjax.core.traits import SearchHints, trait
from mgarchjax.errors import ModelError
from mgarchjax.estimation.objective import problem_of
from mgarchjax.estimation.search import Search, Window
from mgarchjax.numerics.linalg import Matrix, Vector, diagonal, outer
from mgarchjax.optimisers.quasi_newton import Problem
from mgarchjax.optimisers.region import Region


def _problem(search: Search, sample: Sample, earlier: Vector | None) -> Problem:
    window = Window.of(search, sample, earlier)
    free = jnp.ones(len(window.units), bool)
    return problem_of(
        search.model, window.sample, window.units, free, window.moments, window.scales
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_optimum(search: Search, point: Vector, sample: Sample, earlier: Vector | None) -> Vector:
    """`point`, which the search has found, as a function of what it was given.

    It is in the parameters' units, in which the limits do not move with the data.
    """
    return point


@as_optimum.defjvp
def _moves(search: Search, primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> PyTree:
    # Through `as_optimum` again, so that higher derivatives are right too.
    point, data = as_optimum(search, *primals), primals[1:]
    problem = _problem(search, *data)
    if trait(search.model, SearchHints).jumps_with_mean and np.any(problem.jumpy):
        raise ModelError(
            f"The likelihood of {search.model!r} jumps when a residual changes sign, so the "
            "estimate of its mean has no derivative. Use mean='zero', on demeaned returns."
        )
    curvature = jax.hessian(problem.value)(point)
    slope = jax.jvp(
        lambda *data: jax.grad(_problem(search, *data).value)(point), data, tangents[1:]
    )
    return point, -_inverse_along_limits(curvature, problem.region, point) @ slope[1]


def _inverse_along_limits(curvature: Matrix, region: Region, point: Vector) -> Matrix:
    """The inverse among the moves that keep to the binding limits and that the data can judge."""
    rounding = float(jnp.finfo(point.dtype).eps)
    scales = lax.stop_gradient(lax.rsqrt(jnp.maximum(jnp.abs(diagonal(curvature)), 1e-6)))
    identity = along = jnp.eye(len(point))
    if len(region.floors):
        room = jnp.maximum(1e-9, 4 * rounding * jnp.abs(region.floors))
        normals = region.rows * scales[None]
        normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)
        normals = jnp.where((region.slack(point) < room)[:, None], normals, 0)
        along = identity - jnp.linalg.pinv(normals) @ normals
        # Not even rounding may move an estimate off its bound.
        along *= outer(1.0 * (jnp.abs(along).max(0) > 20 * rounding))
    reduced = along @ (curvature * outer(scales)) @ along + (identity - along)
    inverse = jnp.linalg.pinv(reduced, rtol=max(1e-12, rounding), hermitian=True)
    return along @ inverse @ along * outer(scales)
