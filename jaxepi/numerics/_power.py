"""Powers that vectorise well and stay finite at zero."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._elementary import exp, log_of_normal, reciprocal

_JUST_BELOW_ZERO = -1e-20


def power(x: ArrayLike, p: ArrayLike) -> Array:
    """`x**p`, fast, with a finite value and finite derivatives at and below zero.

    A solver may step a hair below zero, where a fractional power is NaN: here it is 0. At `x = 0` the slope of a
    power below 1 is infinite: here it is 0. Whole powers keep their usual values and slopes. A subnormal `x`, below
    2e-308 in float64, counts as zero on every device, as it does in all of a CPU's arithmetic.

    >>> float(power(-1e-12, 0.9))
    0.0
    """
    dtype = jnp.result_type(float, x, p)
    return _power(*jnp.broadcast_arrays(jnp.asarray(x, dtype), jnp.asarray(p, dtype)))


@jax.custom_jvp
def _power(x: Array, p: Array) -> Array:
    half = p / 2
    below_zero = jnp.where(half == jnp.floor(half), 1, jnp.where(p == jnp.floor(p), -1, 0)).astype(x.dtype)
    factor = jnp.where(_is_zero(x), (p == 0).astype(x.dtype), jnp.where(x < 0, below_zero, 1))
    return factor * exp(p * _log_magnitude(x))


def _is_zero(x: Array) -> Array:
    """Or subnormal. A GPU keeps such numbers, but their reciprocals overflow, which would make every slope infinite."""
    return jnp.abs(x) < float(jnp.finfo(x.dtype).tiny)


def _log_magnitude(x: Array) -> Array:
    return log_of_normal(jnp.where(_is_zero(x), 1, jnp.abs(x)))


def _slope(x: Array, p: Array, value: Array) -> Array:
    # At zero, written as a polynomial so that the second derivative is exact too.
    at_zero = jnp.where(p == 2, 2 * x, (p == 1).astype(x.dtype))
    return jnp.where(_is_zero(x), at_zero, p * value * reciprocal(jnp.where(_is_zero(x), 1, x)))


_power.defjvps(
    lambda dx, value, x, p: dx * _slope(x, p, value),
    lambda dp, value, x, p: dp * (value * _log_magnitude(x)),
)


def strict_power(x: Array, p: Array) -> Array:
    """Stands in for `**` in a model: like `power`, but NaN or infinite wherever `**` really is."""
    x, p = jnp.broadcast_arrays(x, p.astype(x.dtype))
    undefined = (x < _JUST_BELOW_ZERO) & (p != jnp.floor(p))
    return power(x, p) + jnp.where(undefined, jnp.nan, jnp.where(_is_zero(x) & (p < 0), jnp.inf, 0)).astype(x.dtype)


def strict_sqrt(x: Array) -> Array:
    """Stands in for `sqrt` in a model: the same, but flat at and just below zero."""
    is_zero = (x <= 0) & (x >= _JUST_BELOW_ZERO)
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, x)))
