"""Powers that vectorise well and stay finite at zero."""

import functools
import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_MANTISSA_BITS = 52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_JUST_BELOW_ZERO = -1e-20


def power(x: ArrayLike, p: ArrayLike) -> Array:
    """`x**p`, fast, with a finite value and finite derivatives at and below zero.

    A solver may step a hair below zero, where a fractional power is NaN: here it is 0. At `x = 0` the slope of a
    power below 1 is infinite: here it is 0. Whole powers keep their usual values and slopes.

    >>> float(power(-1e-12, 0.9))
    0.0
    """
    dtype = jnp.result_type(float, x, p)
    return _power(*jnp.broadcast_arrays(jnp.asarray(x, dtype), jnp.asarray(p, dtype)))


@jax.custom_jvp
def _power(x: Array, p: Array) -> Array:
    half = p / 2
    below_zero = jnp.where(half == jnp.floor(half), 1, jnp.where(p == jnp.floor(p), -1, 0)).astype(x.dtype)
    factor = jnp.where(x > 0, 1, jnp.where(x < 0, below_zero, (p == 0).astype(x.dtype)))
    return factor * jnp.exp(p * _log_magnitude(x))


def _log_magnitude(x: Array) -> Array:
    return log(jnp.where(x == 0, 1, jnp.abs(x)))


def _slope(x: Array, p: Array, value: Array) -> Array:
    # At zero, written as a polynomial so that the second derivative is exact too.
    at_zero = jnp.where(p == 2, 2 * x, (p == 1).astype(x.dtype))
    return jnp.where(x == 0, at_zero, p * value * _reciprocal(jnp.where(x == 0, 1, x)))


_power.defjvps(
    lambda dx, value, x, p: dx * _slope(x, p, value),
    lambda dp, value, x, p: dp * (value * _log_magnitude(x)),
)


def strict_power(x: Array, p: Array) -> Array:
    """Stands in for `**` in a model: like `power`, but NaN or infinite wherever `**` really is."""
    x, p = jnp.broadcast_arrays(x, p.astype(x.dtype))
    undefined = (x < _JUST_BELOW_ZERO) & (p != jnp.floor(p))
    return power(x, p) + jnp.where(undefined, jnp.nan, jnp.where((x == 0) & (p < 0), jnp.inf, 0)).astype(x.dtype)


def strict_sqrt(x: Array) -> Array:
    """Stands in for `sqrt` in a model: the same, but flat at and just below zero."""
    is_zero = (x <= 0) & (x >= _JUST_BELOW_ZERO)
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, x)))


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of positive `x`, in plain arithmetic: XLA's float64 `log` is not vectorised on CPUs."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    excess, whole = mantissa - 1, jnp.where(x < jnp.inf, exponent.astype(jnp.int32).astype(x.dtype), x)
    above, below = (horner(part, excess) for part in _pade_of_log1p())
    # The division comes last because XLA stores a quotient, but computes a sum again for each of its uses.
    return (above + whole * math.log(2) * below) / below


def horner(coefficients: Iterable[Any], x: Array) -> Array:
    """The polynomial with these coefficients, highest power first, unrolled."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients)


def _pade_of_log1p(degree: int = 7) -> tuple[list[float], list[float]]:
    """Numerator and denominator, highest power first. Good to rounding error within a factor sqrt(2) of 1."""
    below = [math.comb(degree, k) * math.comb(degree + k, k) for k in range(degree + 1)]
    above = [sum(c * Fraction((-1) ** j, j + 1) for j, c in enumerate(below[k + 1 :])) for k in range(degree + 1)]
    return [*map(float, above)], [*map(float, below)]


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return 1 / x


log.defjvps(lambda dx, _, x: dx * _reciprocal(x))
# In this order, because 1 / x**2 overflows in a deep trough.
_reciprocal.defjvps(lambda dx, _, x: -(dx * _reciprocal(x)) * _reciprocal(x))
