"""The states of a recursion that is linear in its state, for all rows at once."""

import abc
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mgarchjax.core.sample import Weights
from mgarchjax.core.traits import Observation, State
from mgarchjax.declarations.parameters import Params
from mgarchjax.numerics.recurrences import solve_recurrence


class LinearInState(abc.ABC):
    """A trait of a recursion that needs no loop over rows, as it or each of its parts is affine."""

    @abc.abstractmethod
    def states_at_once(
        self, params: Params, first: State, rows: Observation, weights: Weights
    ) -> State | None:
        """The state before each row, or `None` if under these options a loop is needed."""

    def state_after(
        self, params: Params, first: State, rows: Observation, weights: Weights
    ) -> State | None:
        """The state after the last row, if that is cheaper without those before it."""
        return None

    def widened(
        self, params: Params, first: State, rows: Observation
    ) -> tuple[Params, State, Observation]:
        """The same likelihood, with idle columns that fill the last SIMD register of each row."""
        return params, first, rows

    def affine_size(self, dim: int) -> int | None:
        """The entries of the state, if a step is a constant linear map of it plus a term that no
        state enters. The search then cuts the sample into segments, so `None` also declines that.
        """
        return None

    @property
    def keeps_constant_share(self) -> bool:
        """Whether, further, the state is one symmetric matrix, and that map only scales each entry.
        Past four columns, the density's slope in that matrix must be symmetric too.
        """
        return False

    @staticmethod
    def holds_for(model: object) -> bool:
        # A user's subclass may have changed the step.
        return isinstance(model, LinearInState) and type(model).__module__.startswith("mgarchjax.")


def keeps_constant_share(model: object) -> bool:
    return LinearInState.holds_for(model) and cast(LinearInState, model).keeps_constant_share


def share_kept(step: Callable[[State], State], state: State) -> Array:
    """Of each entry, by one step of a model that `keeps_constant_share`."""
    return jax.jvp(step, (state,), (jax.tree.map(jnp.ones_like, state),))[1][0]


def affine_states(
    step: Callable[[State, Observation], State],
    first: State,
    rows: Observation,
    *,
    entrywise: bool,
    varying: bool = False,
) -> State:
    """The state before each row, for a `step` that is affine in it. Its leaves have one shape.

    Args:
        entrywise: Each entry of a leaf depends only on that entry of the leaves.
        varying: The slopes depend on the row.
    """
    leaves, structure = jax.tree.flatten(first)
    shape = (len(leaves), -1) if entrywise else (-1, 1)

    def packed(state: State) -> Array:
        return jnp.stack(jax.tree.leaves(state)).reshape(shape)

    def unpacked(values: Array) -> State:
        return jax.tree.unflatten(structure, list(values.reshape(len(leaves), *leaves[0].shape)))

    def moved(values: Array, row: Observation) -> Array:
        return packed(step(unpacked(values), row))

    start = packed(first)
    ones = jnp.ones_like(start)

    def slopes_at(row: Observation) -> Array:
        linear = jax.linearize(lambda values: moved(values, row), ones)[1]
        return jax.vmap(linear, out_axes=1)(jnp.eye(len(ones), dtype=ones.dtype)[..., None] * ones)

    # Row t moves the state before row t + 1, and the first state stands in the place of none.
    earlier = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf[:-1]]), rows)
    inputs = jax.vmap(lambda row: moved(jnp.zeros_like(start), row))(earlier)
    inputs = jnp.where(jnp.arange(len(inputs))[:, None, None] == 0, start, inputs)
    slopes = jax.vmap(slopes_at)(earlier if varying else jax.tree.map(lambda leaf: leaf[:1], rows))
    return jax.vmap(unpacked)(solve_recurrence(slopes, inputs))
