"""States that fall to the end of floating point.

At exactly zero, an infection could never return, and nobody would know that it should have. So a vanishing state is
held just above zero. If it grows back by itself, the time of its return is unknown, and the solve fails.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from ._base import Vector

Pair = tuple[Vector, Vector]

# Sizes as powers of the smallest float, which is 2e-308 in float64. From the smallest: where a vanishing state is held;
# what counts as underflow; the least absolute tolerance; what a `trickle` adds up to; and the band that a held state
# passes through if it grows back by itself.
_HELD = 0.95
_UNDERFLOW = 0.9
_LEAST_ATOL = 0.85
_TRICKLE = 0.82
_RETURNING = (0.8, 0.55)
# Enough to follow the growth of a held state, whose size is not known anyway.
_GROWING_RTOL = 1e-4


def _tiny(exponent: float, like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) ** exponent


def least_atol(y: Array) -> float:
    return _tiny(_LEAST_ATOL, y)


def held_above_zero(before: Vector, after: Vector, atol: Vector, may_hold: Array | np.ndarray) -> Vector:
    """The end of a step, with each vanishing state kept just positive."""
    lowest = _tiny(_HELD, after)
    is_vanishing = may_hold & (before >= 0) & (after < lowest) & (after > -10 * atol)
    held = jnp.where(is_vanishing, jnp.where(before < lowest, before, lowest), after)
    # Under the least tolerance a step may be unstable. Such noise is mirrored, so that its slope stays known.
    is_negative_noise = (after < -lowest) & (after > -_tiny(_RETURNING[0], after))
    return jnp.where(may_hold & (before > 0) & is_negative_noise, -after, held)


def slope_when_held(slope: Vector, reached: Vector, held: Vector) -> Vector:
    """Mirrored with its state. Otherwise it would drive that state below zero again, and hide its return."""
    is_noise = jnp.abs(slope) < _tiny(_RETURNING[1], slope)
    return jnp.where((held == -reached) & (reached < 0) & is_noise, -slope, slope)


def trickle(y: Vector, span: Array) -> Vector:
    """An inflow that holds positive states above zero, for a loop that cannot change them between steps."""
    return jnp.where(y > 0, _tiny(_TRICKLE, y) / jnp.where(span > 0, span, 1), 0)


def atol_while_growing(atol: Vector, ends: Pair, slopes: Pair) -> Vector:
    """Below the least tolerance for a held state that grows at either end of a step.

    A long implicit step would damp that growth, and the state's return would go unseen.
    """
    before, after = ends
    is_growing = (slopes[0] > 0) | (jnp.sign(slopes[1]) * jnp.sign(after) > 0)
    is_held = (before > 0) & (atol <= least_atol(atol))
    size = jnp.maximum(jnp.maximum(before, jnp.abs(after)), _tiny(_HELD, after))
    return jnp.where(is_held & is_growing, jnp.minimum(atol, _GROWING_RTOL * size), atol)


def returned_from_underflow(before: Vector, after: Vector, atol: Vector) -> Bool[Array, " component"]:
    """Whether a state is growing by itself out of the range where it was held. A refill jumps far past that range."""
    low, high = (_tiny(exponent, after) for exponent in _RETURNING)
    return (before > 0) & (before < low) & (after >= low) & (after < high) & (atol <= least_atol(atol))


def will_underflow(y: Vector, slope: Vector, wait: Array, span: Array) -> Bool[Array, " component"]:
    """Whether a component is falling so fast that it will underflow in the `wait` before anyone sees it.

    Only one that would fall by 50,000 e-folds in the run counts: a slower one is cheap enough to follow.
    """
    rate = -slope / jnp.where(y > 0, y, jnp.inf)
    return (rate * wait > -np.log(_tiny(_UNDERFLOW, y))) & (rate * span > 5e4)
