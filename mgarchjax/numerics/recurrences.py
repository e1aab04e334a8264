"""Solve xₜ = Bₜ xₜ₋₁ + uₜ with no loop over t, and its derivatives in the same way.

Eight rows make one row of a recurrence of the same kind, so a thousand rows take three levels.
Only earlier rows reach a row: a later one is never multiplied by zero, and may be NaN.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

#: Each of the `entries` is a system of its own, with m unknowns.
Terms = Float[Array, "rows m entries"]
#: One matrix for each row, or a single one for them all.
Slopes = Float[Array, "#rows m m entries"]

_RADIX = 8


def solve_recurrence(slopes: Slopes, inputs: Terms) -> Terms:
    """Every xₜ, from x₀ = u₀."""

    def residual(solution: Terms) -> Terms:
        return solution - _applied(slopes, _delayed(solution))

    def backward(_: object, inputs: Terms) -> Terms:
        flipped = jnp.roll(slopes[::-1], 1, 0).swapaxes(1, 2)
        return _solved(flipped, inputs[::-1])[::-1]

    return lax.custom_linear_solve(
        residual, inputs, lambda _, inputs: _solved(slopes, inputs), backward
    )


def _applied(slopes: Slopes, terms: Terms) -> Terms:
    return (slopes * terms[:, None]).sum(2)


def _delayed(terms: Terms) -> Terms:
    return lax.pad(terms, terms.dtype.type(0), [(1, -1, 0), (0, 0, 0), (0, 0, 0)])


def _by_place(values: Array, radix: int) -> list[Array]:
    """The first row of each block of `radix` rows, then the second, and so on."""
    padded = jnp.pad(values, [(0, -len(values) % radix)] + [(0, 0)] * (values.ndim - 1))
    return list(jnp.unstack(padded.reshape(-1, radix, *values.shape[1:]), axis=1))


def _solved(slopes: Slopes, inputs: Terms) -> Terms:
    radix = min(_RADIX, len(inputs))
    terms = _by_place(inputs, radix)
    factors = _by_place(slopes, radix) if len(slopes) > 1 else [slopes] * radix
    solution = [terms[0]]
    if len(inputs) > radix:
        total, product = terms[0], factors[0]
        for factor, term in zip(factors[1:], terms[1:], strict=True):
            total = _applied(factor, total) + term
            product = (factor[:, :, :, None] * product[:, None]).sum(2)
        solution = [_applied(factors[0], _delayed(_solved(product, total))) + terms[0]]
    for factor, term in zip(factors[1:], terms[1:], strict=True):
        solution.append(_applied(factor, solution[-1]) + term)
    return jnp.stack(solution, 1).reshape(-1, *inputs.shape[1:])[: len(inputs)]
