"""A model and a sample as a problem for an optimiser."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from mgarchjax.core import batched_derivatives, derivatives, filtering, segment_derivatives
from mgarchjax.core.contract import Model
from mgarchjax.core.layouts import layout_of, rescaled
from mgarchjax.core.linear import LinearInState, keeps_constant_share
from mgarchjax.core.sample import Rows, Sample
from mgarchjax.core.traits import Penalised, SearchHints, trait
from mgarchjax.declarations.parameters import Params
from mgarchjax.numerics.linalg import Scalar, Vector, outer, wide_sweeps
from mgarchjax.optimisers.quasi_newton import Evaluation, Problem
from mgarchjax.runtime.blocks import MOST_COLUMNS_IN_SIMD, Blocks
from mgarchjax.runtime.fusion import fusing, one_kernel
from mgarchjax.runtime.lanes import batched, batching, lane_by_lane, when

#: Up to this many parameters, carrying a tangent of each matrix beats storing every row's.
MOST_FORWARD = 4
_MOST_FORWARD_IN_SEGMENTS = 6
# Of a state. In reverse mode, joining the segments costs the cube of their number.
_MOST_ENTRIES_IN_SEGMENTS = 36


def constant_moments(model: Model, sample: Sample) -> Params | None:
    """The model's moments, if no parameter moves them."""
    if not (
        derivatives.mean_moves(model, sample) or trait(model, SearchHints).moments_use_parameters
    ):
        # Moments that read a parameter after all are recomputed at each evaluation.
        with contextlib.suppress(KeyError):
            return filtering.moments_of(model, {}, sample, sample.returns)
    return None


class _Frame(NamedTuple):
    """What turns a point of the search into parameters. Only `OwnUnits` needs the last two."""

    units: Vector
    scales: Vector | None
    free: Array

    def theta(self, model: Model, sample: Sample, point: Vector) -> Params:
        layout = layout_of(model, sample.returns.shape[1], sample.exog.shape[1])
        vector = point * self.units
        if self.scales is not None:
            vector = rescaled(model, layout, vector, self.scales, self.free)
        return layout.unflatten(vector)


def _prepared(
    model: Model, sample: Sample, frame: _Frame, moments: Params | None, point: Vector
) -> tuple[Params, Rows]:
    return filtering.prepare(model, frame.theta(model, sample, point), sample, moments)


def forward_in_segments(model: Model, dim: int, size: int) -> bool:
    small = dim <= MOST_COLUMNS_IN_SIMD and size <= _MOST_FORWARD_IN_SEGMENTS
    return small and fusing() and keeps_constant_share(model)


def _reverse_in_segments(model: Model, dim: int) -> bool:
    """Where a step only scales each entry, it is so cheap that blocks do as well."""
    if not (fusing() and LinearInState.holds_for(model)) or keeps_constant_share(model):
        return False
    entries = cast(LinearInState, model).affine_size(dim)
    return entries is not None and entries <= _MOST_ENTRIES_IN_SEGMENTS


def _along_rows(model: Model, sample: Sample, size: int, *, scores: bool) -> Callable[..., PyTree]:
    """The quickest way for a CPU to the gradient, with the `scores`' outer product or without."""
    rows, dim = sample.returns.shape
    if forward_in_segments(model, dim, size) if scores else _reverse_in_segments(model, dim):
        returns = None if batched() else segment_derivatives.returns_by_place(model, sample)
        if scores:
            return partial(segment_derivatives.loglik_and_scores, returns=returns)
        return partial(segment_derivatives.loglik_and_gradient, returns=returns)
    # Where the recursions cost the most, blocks would only slow compilation.
    cheap = size <= MOST_FORWARD if scores else keeps_constant_share(model)
    blocks = Blocks.of(rows, dim) if dim == 1 or cheap else Blocks.of_one_row(rows)
    function = derivatives.loglik_and_scores if scores else derivatives.loglik_and_gradient
    # Such a step has no product of matrices, which would break up the kernel.
    return wide_sweeps(fusing() and keeps_constant_share(model))(partial(function, blocks=blocks))


def problem_of(
    model: Model,
    sample: Sample,
    units: Vector,
    free: Array,
    moments: Params | None = None,
    scales: Vector | None = None,
) -> Problem:
    """The negative log-likelihood, as a function of the parameters over their units."""
    dim = sample.returns.shape[1]
    layout = layout_of(model, dim, sample.exog.shape[1])
    hints, limit = trait(model, SearchHints), trait(model, Penalised)
    frame = _Frame(units, scales, free)

    def value(point: Vector) -> Scalar:
        loglik = filtering.total_loglik(model, frame.theta(model, sample, point), sample, moments)
        return penalty(point) - loglik if limit.penalised else -loglik

    def penalty(point: Vector) -> Scalar:
        return limit.penalty(prepare(point)[0])

    prepare = partial(_prepared, model, sample, frame, moments)
    forward_only = dim > 1 and layout.size <= MOST_FORWARD
    forward_only |= forward_in_segments(model, dim, layout.size)
    if batched():
        # Some lane nearly always wants the information.
        forward_only = layout.size <= batched_derivatives.TANGENTS_AT_ONCE

    # What these prepare serves every evaluation.
    ways = {each: _along_rows(model, sample, layout.size, scores=each) for each in (True, False)}

    def differentiated(point: Vector, wanted: Array, *, scores: bool) -> PyTree:
        along_rows = ways[scores]
        if not batched():
            return one_kernel(along_rows, model, prepare, sample, point)
        rows_at_once = (
            batched_derivatives.loglik_and_scores
            if scores
            else batched_derivatives.loglik_and_gradient
        )

        def of_lane(point: Vector, sample: Sample, *more: PyTree) -> tuple[Array, ...]:
            prepare = partial(_prepared, model, sample, *more)
            if not fusing():
                return rows_at_once(model, prepare, sample, point)
            # A CPU takes one lane at a time and pays nothing for a loop, so the scan is quicker.
            with batching(False):
                return along_rows(model, prepare, sample, point)

        needed = (sample.weights[0] > 0) & (forward_only | (wanted == scores))
        return lane_by_lane(of_lane, needed, point, sample, frame, moments)

    def evaluate(point: Vector, wanted: Array) -> Evaluation:
        forward, backward = (
            partial(differentiated, point, wanted, scores=scores) for scores in (True, False)
        )
        if forward_only:
            loglik, gradient, information = forward()
        else:
            blank = (jnp.zeros(()), jnp.zeros_like(point), jnp.zeros((layout.size,) * 2))
            loglik, gradient, information = when(wanted, forward, blank)
            loglik, gradient = when(~wanted, backward, (loglik, gradient))
        if limit.penalised:
            excess, slope = jax.value_and_grad(penalty)(point)
            # A penalty is a sum of squares, so this is its Gauss-Newton curvature.
            information = information + outer(slope) / jnp.where(excess > 0, 2 * excess, 1)
            loglik, gradient = loglik - excess, gradient - slope
        return Evaluation(-loglik, -gradient, information)

    jumpy = np.zeros(layout.size, bool)
    if hints.jumps_with_mean or hints.cusps_with_mean:
        for name in {*model.mean_model.parameters(dim), "delta"} & set(layout.slices):
            jumpy[layout.slices[name]] = True
    return Problem(evaluate, value, layout.region, free, sample.weights.sum(), jumpy)
