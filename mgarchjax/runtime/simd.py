"""`vmap` with the batch kept as the last axis throughout, so that a CPU runs it in SIMD registers.

XLA vectorises only a long innermost loop. JAX's own `vmap` moves the batch to the front at the
first broadcast, which leaves the short axes of a matrix innermost.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from mgarchjax.runtime import unstable
from mgarchjax.runtime.fusion import computed_once

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
_ELEMENTWISE = frozenset(
    """
    abs add add_any and div eq exp ge gt integer_pow le lt max min mul ne neg not or rsqrt select_n
    sqrt square sub
    """.split()  # noqa: SIM905
)
# The bits of the float64 values 1 and √½, and those of a mantissa.
_ONE, _ROOT_HALF, _MANTISSA = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 2**52 - 1

_in_simd: ContextVar[bool] = ContextVar("in_simd", default=False)


def in_simd() -> bool:
    """Whether the code being traced is for `side_by_side`, where a barrier does stop fusion."""
    return _in_simd.get()


def side_by_side(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Map `function` over the last axis of every argument. Only forward mode differentiates it."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), args)
    token = _in_simd.set(True)
    try:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    finally:
        _in_simd.reset(token)
    results = _mapped(closed.jaxpr, list(closed.consts), jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mapped(jaxpr: "Jaxpr", constants: list[Array], leaves: list[Array]) -> list[Array]:
    width = leaves[0].shape[-1]
    results = _evaluate(jaxpr, constants, [_Value(leaf, True) for leaf in leaves], width)
    return [each.spread(width) for each in results]


@partial(_mapped.defjvp, symbolic_zeros=True)
def _mapped_jvp(jaxpr: "Jaxpr", primals: PyTree, tangents: PyTree) -> PyTree:
    """Differentiate one lane and map that, since the mapped code has bit tricks and barriers."""
    changes = jax.tree.map(lambda each: None if isinstance(each, SymbolicZero) else each, tangents)

    def of_lane(leaves: list[Array], leaf_changes: list[Array | None]) -> PyTree:
        return eqx.filter_jvp(
            lambda constants, leaves: unstable.evaluate_jaxpr(jaxpr, constants, *leaves),
            (primals[0], leaves),
            (changes[0], leaf_changes),
        )

    results, moved = side_by_side(of_lane, primals[1], changes[1])
    pairs = zip(results, moved, strict=True)
    return results, [jnp.zeros_like(result) if own is None else own for result, own in pairs]


class _Value(NamedTuple):
    array: Array
    batched: bool

    def broadcast(self, shape: tuple[int, ...]) -> Array:
        own = range(jnp.ndim(self.array) - self.batched)
        return lax.broadcast_in_dim(self.array, shape, (*own, *[len(shape) - 1] * self.batched))

    def spread(self, width: int) -> Array:
        return self.array if self.batched else self.broadcast((*jnp.shape(self.array), width))


def _evaluate(
    jaxpr: "Jaxpr", shared: Sequence[Array], inputs: Sequence[_Value], width: int
) -> list[_Value]:
    constants = [_Value(each, False) for each in shared]
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

    def read(atom: Any) -> _Value:
        return _Value(atom.val, False) if unstable.is_literal(atom) else values[atom]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        if not any(each.batched for each in operands):
            arrays = unstable.apply_equation(equation, *(each.array for each in operands))
            results = [_Value(each, False) for each in arrays]
        elif name in _CALLS:
            called = equation.params[_CALLS[name]]
            results = _evaluate(called.jaxpr, called.consts, operands, width)
        else:
            results = [_Value(each, True) for each in _batched(equation, operands, width)]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _batched(equation: "JaxprEqn", operands: list[_Value], width: int) -> list[Array]:
    name, options, first = equation.primitive.name, equation.params, operands[0].array
    shapes = [(*each.aval.shape, width) for each in equation.outvars]  # type: ignore[attr-defined]
    if name in _ELEMENTWISE:
        return unstable.apply_equation(equation, *(each.broadcast(shapes[0]) for each in operands))
    if name == "broadcast_in_dim":
        axes = (*options["broadcast_dimensions"], len(shapes[0]) - 1)
        return [lax.broadcast_in_dim(first, shapes[0], axes)]
    if name == "squeeze" or (name == "reshape" and options["dimensions"] is None):
        return [lax.reshape(first, shapes[0])]
    if name == "concatenate":
        return [lax.concatenate([each.spread(width) for each in operands], options["dimension"])]
    if name == "pad" and not operands[1].batched:
        return [lax.pad(first, operands[1].array, (*options["padding_config"], (0, 0, 0)))]
    if name == "dynamic_update_slice" and not any(each.batched for each in operands[2:]):
        corner = [each.array for each in operands[2:]]
        arrays = (each.spread(width) for each in operands[:2])
        return unstable.apply_equation(equation, *arrays, *corner, jnp.zeros_like(corner[0]))
    if name == "optimization_barrier":
        return [computed_once(each.spread(width)) for each in operands]
    if name == "log" and first.dtype == jnp.float64:
        return [_log(first)]
    in_axes = [-1 if each.batched else None for each in operands]
    return jax.vmap(partial(unstable.apply_equation, equation), in_axes, -1)(
        *(each.array for each in operands)
    )


def _log(x: Array) -> Array:
    """The logarithm in arithmetic alone, since XLA's calls the C library for each element."""
    # x = 2ᵉ m with m within a factor √2 of 1, and log m = 2 artanh((m − 1)/(m + 1)).
    shifted = lax.bitcast_convert_type(x, jnp.int64) + (_ONE - _ROOT_HALF)
    exponent = ((shifted >> 52) - 1023).astype(jnp.int32).astype(x.dtype)
    mantissa = lax.bitcast_convert_type((shifted & _MANTISSA) + _ROOT_HALF, x.dtype)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, jnp.full_like(x, 2 / 21)
    for odd in range(19, 0, -2):
        series = series * square + 2 / odd
    value = jnp.where(x < np.inf, exponent * np.log(2) + ratio * series, x)
    return jnp.where(x > 0, value, jnp.where(x == 0, -np.inf, np.nan))
