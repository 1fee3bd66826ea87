"""The logarithm and exponential in plain arithmetic, which XLA vectorises on a CPU where it does not its own.

Each ends in a division, because XLA stores a quotient but computes a sum again for each of its uses.
"""

import functools
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MANTISSA_BITS = 52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# With a whole number in its mantissa, this is that number plus 2^52.
_WHOLE_NUMBER_BITS = int(np.float64(2.0**_MANTISSA_BITS).view(np.int64))
# Added to a whole number, this leaves its biased exponent in the lowest bits.
_EXPONENT_OFFSET = 2.0**_MANTISSA_BITS + 1023


def horner(coefficients: Iterable[Any], x: Array) -> Array:
    """The polynomial with these coefficients, highest power first, unrolled."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients)


@jax.custom_jvp
def log(x: Array) -> Array:
    """Of positive `x`. A CPU takes subnormal numbers for zero, but a GPU keeps them, so they can come here."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # A subnormal is its bits, read as a whole number, times 2^-1074. That number is a normal float, whose exponent is
    # then lowered as an integer, where it cannot underflow.
    count = lax.bitcast_convert_type(jnp.maximum(bits, 1) | _WHOLE_NUMBER_BITS, jnp.float64) - 2.0**_MANTISSA_BITS
    normalised = lax.bitcast_convert_type(count, jnp.int64) - (1074 << _MANTISSA_BITS)
    return _log_from_bits(x, jnp.where(bits < 1 << _MANTISSA_BITS, normalised, bits))


@jax.custom_jvp
def log_of_normal(x: Array) -> Array:
    """`log` with fewer operations, for `x` that is known not to be subnormal."""
    return _log_from_bits(x, lax.bitcast_convert_type(x, jnp.int64)) if x.dtype == jnp.float64 else jnp.log(x)


def _log_from_bits(x: Array, bits: Array) -> Array:
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    whole = jnp.where(x < jnp.inf, exponent.astype(jnp.int32).astype(x.dtype), x)
    above, below = (horner(part, mantissa - 1) for part in _pade_of_log1p())
    return (above + whole * math.log(2) * below) / below


def _pade_of_log1p(degree: int = 7) -> tuple[list[float], list[float]]:
    """Numerator and denominator, highest power first. Good to rounding error within a factor sqrt(2) of 1."""
    below = [math.comb(degree, k) * math.comb(degree + k, k) for k in range(degree + 1)]
    above = [sum(c * Fraction((-1) ** j, j + 1) for j, c in enumerate(below[k + 1 :])) for k in range(degree + 1)]
    return [*map(float, above)], [*map(float, below)]


def exp(x: Array) -> Array:
    """Not to be differentiated. On every device it underflows to 0 near the least normal number."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.where(x < -709, -709, jnp.where(x > 709.7, 709.7, x))
    whole = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    bits = lax.bitcast_convert_type(whole + _EXPONENT_OFFSET, jnp.int64) << _MANTISSA_BITS
    # The Pade approximant of degree 6, in its even and odd parts.
    rest = x - whole * math.log(2)
    even = horner([1 / 665280, 1 / 792, 5 / 44, 1], rest * rest)
    odd = rest * horner([1 / 15840, 1 / 66, 1 / 2], rest * rest)
    return lax.bitcast_convert_type(bits, jnp.float64) * (even + odd) / (even - odd)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    return 1 / x


log.defjvps(lambda dx, _, x: dx * reciprocal(x))
log_of_normal.defjvps(lambda dx, _, x: dx * reciprocal(x))
# In this order, because 1 / x**2 overflows in a deep trough.
reciprocal.defjvps(lambda dx, _, x: -(dx * reciprocal(x)) * reciprocal(x))
