"""The likelihood's first derivatives, with autodiff applied to one row at a time.

Differentiating a whole scan stores every intermediate of every row, and runs all of them in
sequence. Here only the recursions do: those of the states and of their derivatives. The density,
which costs the most, is taken across a block of rows at once.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from mgarchjax.core import filtering, one_row
from mgarchjax.core.contract import Model
from mgarchjax.core.linear import LinearInState
from mgarchjax.core.sample import Rows, Sample
from mgarchjax.core.traits import InMean, Observation, Observing, State, adopts, trait
from mgarchjax.declarations.parameters import Params
from mgarchjax.errors import ModelError
from mgarchjax.numerics.linalg import Matrix, Scalar, Vector, outer
from mgarchjax.runtime.blocks import MOST_COLUMNS_IN_SIMD, Blocks
from mgarchjax.runtime.fusion import computed_once, fusing, leaves_read_by
from mgarchjax.runtime.lanes import batched

# From a vector of parameters to the model's `params` and the residuals.
Preparation = Callable[[Vector], tuple[Params, Rows]]
# A model's step or its log-density, given the params, a state and a `row`.
OfRow = Callable[..., PyTree]


def before_the_rows(
    model: Model, prepare: Preparation, sample: Sample
) -> Callable[[Vector], tuple[PyTree, ...]]:
    def inputs(point: Vector) -> tuple[Params, State, Observation, Scalar]:
        params, residuals = prepare(point)
        first = filtering.first_state(model, params)
        if not all(
            jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            for leaf in jax.tree.leaves((params, first))
        ):
            raise ModelError(f"The state and moments of {model!r} must be floats, not integers.")
        constant = one_row.log_constant(model, params, residuals.shape[1])
        constant = jnp.asarray(constant, residuals.dtype)
        seen = trait(model, Observing).observations(params, residuals, sample.weights)
        params, rows = filtering.with_regressors(params, seen)
        if fusing() and not batched() and LinearInState.holds_for(model):
            params, first, rows = cast(LinearInState, model).widened(params, first, rows)
        return params, first, rows, constant

    return inputs


def shocks_move(model: Model, sample: Sample) -> bool:
    """Whether what the model sees of a row depends on the parameters."""
    return mean_moves(model, sample) or transforms_residuals(model)


def transforms_residuals(model: Model) -> bool:
    return trait(model, InMean).has_premium or adopts(model, Observing)


def mean_moves(model: Model, sample: Sample) -> bool:
    return sample.exog.shape[1] > model._inputs.regressors or bool(model.mean_model.parameters(1))


def step_and_density(model: Model) -> tuple[OfRow, OfRow]:
    return partial(one_row.step, model), partial(one_row.log_density, model)


def _recursion(step: OfRow, params: Params, first: State) -> Callable[..., tuple[State, State]]:
    """Padding comes last, so it may move the state. Its own rows get one that is surely valid."""
    return lambda state, row: (
        step(params, state, row[0]),
        filtering.keep_if(row[1] > 0, state, first),
    )


def density_and_slopes(
    density: OfRow, params: Params, state: State, shock: Observation, weight: Scalar | float
) -> PyTree:
    """A row's log-density, and its slopes in the params, the state and the shock."""
    weighted = jax.value_and_grad(lambda *args: weight * density(*args), (0, 1, 2))
    return weighted(params, state, shock)


def add_trees(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, first, second)


def loglik_and_gradient(
    model: Model, prepare: Preparation, sample: Sample, point: Vector, blocks: Blocks
) -> tuple[Scalar, Vector]:
    """Reverse mode: one pass forward for the states, and one back for everything else."""
    (params, first, shocks, constant), pull_back = jax.vjp(
        before_the_rows(model, prepare, sample), point
    )
    rows = (blocks.cut(shocks), blocks.cut(sample.weights, "constant"))
    step, log_density = step_and_density(model)

    def of_density(*row: PyTree) -> tuple[PyTree, PyTree]:
        density, (params_slope, *row_slopes) = density_and_slopes(log_density, params, *row)
        return (density, params_slope), row_slopes

    def of_state(later: State, row: tuple[PyTree, ...]) -> tuple[State, State]:
        state, shock, own = row
        earlier = jax.vjp(lambda state: step(params, state, shock), state)[1](later)[0]
        return add_trees(earlier, own), later

    def of_step(state: State, shock: Observation, later: State) -> tuple[Params, PyTree]:
        pull = jax.vjp(lambda params, shock: step(params, state, shock), params, shock)[1]
        return pull(later)

    def backward(carry: tuple[PyTree, State], block: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        (sums, state_slope), (state, (shock, weight)) = carry, block
        (density, direct), (own, shock_slope) = blocks.across(of_density, state, shock, weight)
        state_slope, later = blocks.along(of_state, state_slope, (state, shock, own), reverse=True)
        indirect, more = blocks.across(of_step, state, shock, later)
        return (add_trees(sums, (density, add_trees(direct, indirect))), state_slope), add_trees(
            shock_slope, more
        )

    count, recursion = sample.real_rows, partial(blocks.along, _recursion(step, params, first))
    states = blocks.each(recursion, first, rows, count)[1]
    zeros = jax.tree.map(jnp.zeros_like, ((constant, params), first))
    ((total, params_slope), state_slope), shock_slopes = blocks.each(
        backward, zeros, (states, rows), count, reverse=True
    )
    shock_slopes = blocks.joined(shock_slopes, len(sample.weights))
    gradient = pull_back((params_slope, state_slope, shock_slopes, count.astype(point.dtype)))[0]
    return total + count * constant, gradient


def loglik_and_scores(
    model: Model, prepare: Preparation, sample: Sample, point: Vector, blocks: Blocks
) -> tuple[Scalar, Vector, Matrix]:
    """Forward mode: the log-likelihood, the sum of the scores, and that of their outer products."""
    forward, rows = Forward.at(model, prepare, sample, point)
    turns_matrices = blocks.width > 1 and sample.returns.shape[1] > 1
    one_block = partial(_in_two_passes if turns_matrices else _in_one_pass, forward, blocks)

    def add_block(
        carry: tuple[PyTree, PyTree], block: tuple[PyTree, ...]
    ) -> tuple[tuple[PyTree, PyTree], None]:
        carried, sums = one_block(carry[0], *block)
        return (carried, add_trees(carry[1], sums)), None

    zeros = jax.tree.map(jnp.zeros_like, (forward.constant, point, outer(point)))
    rows = (*blocks.cut(rows), blocks.cut(sample.weights, "constant"))
    sums = blocks.each(add_block, (forward.start, zeros), rows, sample.real_rows)[0][1]
    return sums[0] + sample.real_rows * forward.constant, *sums[1:]


class Forward(NamedTuple):
    """What forward mode needs in every row. `start` is the first state and its changes.

    A change is the derivative in each parameter, along the first axis. The shocks' may be `None`.
    """

    step: OfRow
    log_density: OfRow
    params: Params
    start: tuple[State, State]
    constant: Scalar
    params_change: Params
    constant_change: Vector

    @classmethod
    def at(
        cls, model: Model, prepare: Preparation, sample: Sample, point: Vector
    ) -> tuple["Forward", tuple[Observation, PyTree]]:
        """It comes with the shocks and their changes."""
        (params, first, shocks, constant), linear = jax.linearize(
            before_the_rows(model, prepare, sample), point
        )
        params_change, first_change, shock_changes, constant_change = jax.vmap(
            linear, out_axes=(0, 0, 1, 0)
        )(jnp.eye(len(point)))
        forward = cls(
            *step_and_density(model),
            params,
            (first, first_change),
            constant,
            params_change,
            constant_change,
        )
        return forward, (shocks, shock_changes if shocks_move(model, sample) else None)

    def stepped(self, carried: PyTree, shock: Observation, change: PyTree) -> tuple[State, State]:
        """A state and its changes, one row on."""

        def moved(params: Params, state: State, moving: PyTree) -> State:
            return self.step(params, state, shock if moving is None else moving)

        state, state_change = carried
        value, linear = jax.linearize(moved, self.params, state, None if change is None else shock)
        return value, jax.vmap(linear)(self.params_change, state_change, change)

    def density_and_slopes(
        self, state: State, shock: Observation, change: PyTree, weight: Scalar | float
    ) -> tuple[Scalar, tuple[State, Vector]]:
        """The density, its slope in the state, and the part of the score that bypasses that."""
        row = (self.log_density, self.params, state, shock)
        density, (params_slope, own, shock_slope) = density_and_slopes(*row, weight)
        # XLA would go on multiplying the zero slopes of those that are not read.
        read = leaves_read_by(*row)
        direct = self.score(
            list(compress(jax.tree.leaves(self.params_change), read)),
            list(compress(jax.tree.leaves(params_slope), read)),
            jnp.zeros_like(self.constant_change),
        )
        return density, (own, direct if change is None else self.score(change, shock_slope, direct))

    @staticmethod
    def score(changes: PyTree, slopes: PyTree, start: Vector) -> Vector:
        """`start` plus the inner product of the slopes with each parameter's changes."""
        for slope, change in zip(jax.tree.leaves(slopes), jax.tree.leaves(changes), strict=True):
            slope = computed_once(slope)
            if slope.size > MOST_COLUMNS_IN_SIMD**2:
                # One long sum. Without the barriers, XLA would index it row by row again.
                slope = computed_once(slope.ravel())
                change = computed_once(change.reshape(len(change), -1))
            terms = slope * change
            if terms.ndim > 2 and terms.shape[1] > 1:
                # A sum of middling length would be neither unrolled nor vectorised.
                terms = computed_once(terms.sum(1))
            start = start + terms.sum(range(1, terms.ndim))
        return start

    def products(self, score: Vector, weight: Array) -> tuple[Vector, Matrix]:
        score = lax.optimization_barrier(jnp.where(weight > 0, score + self.constant_change, 0))
        return score, outer(score)


def _in_one_pass(
    forward: Forward, blocks: Blocks, carried: PyTree, *block: PyTree
) -> tuple[PyTree, PyTree]:
    """Take a state and its changes through one block, and sum the densities and the scores."""

    def of_step(carried: PyTree, row: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
        later = forward.stepped(carried, *row[:2])
        return filtering.keep_if(row[2] > 0, later, carried), carried

    def of_density(
        carried: PyTree, shock: Observation, change: PyTree, weight: Scalar
    ) -> tuple[PyTree, None]:
        density, slopes = forward.density_and_slopes(carried[0], shock, change, weight)
        return (density, *forward.products(forward.score(carried[1], *slopes), weight)), None

    carried, each = blocks.along(of_step, carried, block)
    return carried, blocks.across(of_density, each, *block)[0]


def _in_two_passes(
    forward: Forward, blocks: Blocks, carried: PyTree, *block: PyTree
) -> tuple[PyTree, PyTree]:
    """The changes meet the density's slope in a second pass, and so are never stored."""
    shock, change, weight = block

    def of_step(state_change: State, row: tuple[PyTree, ...]) -> tuple[State, Vector]:
        state, shock, change, *slopes = row
        later_change = forward.stepped((state, state_change), shock, change)[1]
        return later_change, forward.score(state_change, *slopes)

    recursion = _recursion(forward.step, forward.params, forward.start[0])
    state, states = blocks.along(recursion, carried[0], (shock, weight))
    density, slopes = blocks.across(forward.density_and_slopes, states, *block)
    state_change, scores = blocks.along(of_step, carried[1], (states, shock, change, *slopes))
    sums = blocks.across(lambda *row: (forward.products(*row), None), scores, weight)[0]
    return (state, state_change), (density, *sums)
