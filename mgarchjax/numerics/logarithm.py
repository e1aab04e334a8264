"""A logarithm in plain arithmetic. XLA's own is a library call, a third of a GARCH step."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from mgarchjax.numerics.programs import fusing

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52
_BIAS = 1023
_SERIES_TERMS = 10


@jax.custom_jvp
def series_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x in float64, to rounding, from x = 2ᵉm and log m = 2 artanh((m − 1)/(m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    # A product, not a bit mask: inside a scan, second derivatives can bypass the custom rule.
    mantissa = x * lax.bitcast_convert_type((_BIAS - exponent) << _MANTISSA_BITS, jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    series = square * (2 / (2 * _SERIES_TERMS - 1)) + 2 / (2 * _SERIES_TERMS - 3)
    for term in reversed(range(_SERIES_TERMS - 2)):
        series = series * square + 2 / (2 * term + 1)
    return jnp.where(x > 0, ratio * series + exponent * math.log(2), jnp.nan)


series_log.defjvps(lambda tangent, _, x: tangent * (1 / x))


def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log x, and not finite unless 0 < x < ∞."""
    return series_log(x) if fusing() else jnp.log(x)
