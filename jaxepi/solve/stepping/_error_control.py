"""How much error a step may make.

Every component is held to `rtol` of its own size, however small, so that troughs and tails come out right. The
exceptions are all here. The *floor* is the absolute error that is allowed as well.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .._method import Method
from ._jets import Jet, derivatives_of, value_of
from ._step import Attempt

Components = Float[Array, " component"]
Pair = tuple[Components, Components]

# A component that starts empty grows like a high power of t, which no step can follow in relative terms. Until it has
# filled, it may err by this fraction of the smallest initial value.
_FILLING = 1e-20
# The size, relative to the state, below which a derivative with respect to log(input) is not worth a smaller step.
_NEGLIGIBLE_DERIVATIVE = 1e-6
# The same for the derivative of an empty component, relative to that of the others.
_NEGLIGIBLE_AT_REST = 1e-9
_FEW_COMPONENTS = 4
# Enough to follow the growth of a held state, whose size is not known anyway.
_GROWING_RTOL = 1e-4

# Sizes near the end of floating point, as powers of the smallest float, which is 2e-308 in float64. From the smallest:
# where a vanishing state is held; what counts as underflow; the least floor; and the band that a held state passes
# through if it grows back by itself.
_HELD = 0.95
_UNDERFLOW = 0.9
_LEAST_FLOOR = 0.85
_RETURNING = (0.8, 0.55)


def _tiny(exponent: float) -> float:
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** exponent


def initial_floor(method: Method, z: Components) -> Components:
    smallest = jnp.where(z == 0, jnp.inf, jnp.abs(z)).min()
    filling = jnp.where(z == 0, _FILLING * jnp.where(smallest < jnp.inf, smallest, 1), 0)
    floor = jnp.maximum(jnp.where(method.atol > 0, method.atol, filling), _tiny(_LEAST_FLOOR))
    return updated_floor(method, floor, z)


def updated_floor(method: Method, floor: Components, z: Components) -> Components:
    has_filled = (method.rtol * jnp.abs(z) > floor) & (method.atol == 0)
    return jnp.where(has_filled, _tiny(_LEAST_FLOOR), floor)


def floor_while_growing(floor: Components, ends: Pair, slopes: Pair) -> Components:
    """Lower than the least floor for a held state that grows at either end of a step.

    A long implicit step would damp that growth, and the state's return would go unseen.
    """
    before, after = ends
    is_growing = (slopes[0] > 0) | (jnp.sign(slopes[1]) * jnp.sign(after) > 0)
    is_held = (before > 0) & (floor <= _tiny(_LEAST_FLOOR))
    size = jnp.maximum(jnp.maximum(before, jnp.abs(after)), _tiny(_HELD))
    return jnp.where(is_held & is_growing, jnp.minimum(floor, _GROWING_RTOL * size), floor)


def squared_error(start: Jet, attempt: Attempt, rtol: Array, floor: Components, is_minute: Bool[Array, ""]) -> Array:
    """The step's error, squared, where 1 is the most allowed.

    A step `is_minute` when it can hardly shrink further, as when an empty state starts to fill. Errors are then
    measured against the whole state.
    """
    size = jnp.maximum(jnp.abs(value_of(start)), jnp.abs(value_of(attempt.z)))
    total = size.sum()
    error = _squared_norm(value_of(attempt.error) / (rtol * jnp.where(is_minute, total, size) + floor))
    # Derivatives need their own control: at an equilibrium the state alone would allow any step.
    for jets in zip(derivatives_of(start), derivatives_of(attempt.z), derivatives_of(attempt.error), strict=True):
        before, after, errors = (x.reshape(-1, len(size)) for x in jets)
        sizes = jnp.maximum(jnp.abs(before), jnp.abs(after))
        norms = sizes.sum(1, keepdims=True)
        at_rest = sizes + _NEGLIGIBLE_AT_REST * norms
        moving = norms + _NEGLIGIBLE_DERIVATIVE * total
        allowed = jnp.reshape(rtol, (1, -1)) * jnp.where(size[None] == 0, at_rest, moving) + _tiny(_LEAST_FLOOR)
        worst = _squared_norm(errors / allowed).max()
        error = jnp.where(is_minute & (worst < jnp.inf), error, jnp.maximum(error, worst))
    return error


def _squared_norm(ratios: Array) -> Array:
    """The mean square of a small model's components.

    In a large model, many quiet components do not dilute it, and many busy ones count for no more than the worst.
    """
    squares = ratios * ratios
    if squares.shape[-1] <= _FEW_COMPONENTS:
        return squares.mean(-1)
    return jnp.minimum(squares.sum(-1) / _FEW_COMPONENTS, squares.max(-1))


def step_growth(squared_error: Array, order: int) -> Array:
    """About 0.9 error^(-1 / order), between 0.2 and 8. A NaN error gives the least."""
    # A float's bits, read as an integer, are its logarithm to within a few per cent: plenty for a step size.
    bits = lax.bitcast_convert_type(squared_error.astype(jnp.float32), jnp.int32) & (2**31 - 1)
    exponent = (bits.astype(squared_error.dtype) * 2.0**-23 - 126.95) * (-math.log(2) / (2 * order))
    # (1 + x / 8)^8 stands in for exp(x).
    return 0.9 * (1 + jnp.where(exponent < -1.4, -1.4, jnp.where(exponent > 2.5, 2.5, exponent)) / 8) ** 8


def larger(a: Array, b: Array | float) -> Array:
    """`jnp.maximum` in one instruction rather than four. NaN comes through from `b` only."""
    return jnp.where(a > b, a, b)


def held_above_zero(before: Components, after: Components, floor: Components, may_hold: Array | np.ndarray) -> Array:
    """Keep a vanishing state just positive. At exactly zero it could never return, and nobody would know."""
    is_vanishing = may_hold & (before >= 0) & (after < _tiny(_HELD)) & (after > -10 * floor)
    held = jnp.where(is_vanishing, jnp.where(before < _tiny(_HELD), before, _tiny(_HELD)), after)
    return jnp.where(may_hold & (before > 0) & _is_negative_noise(after), -after, held)


def _is_negative_noise(z: Components) -> Bool[Array, " component"]:
    """Under the least floor a step may be unstable. Such noise is mirrored, so that its slope stays known."""
    return (z < -_tiny(_HELD)) & (z > -_tiny(_RETURNING[0]))


def slope_when_held(slope: Components, reached: Components, held: Components) -> Components:
    """Mirrored with its state. Otherwise it would drive that state below zero again, and hide its return."""
    is_noise = jnp.abs(slope) < _tiny(_RETURNING[1])
    return jnp.where((held == -reached) & (reached < 0) & is_noise, -slope, slope)


def returned_from_underflow(before: Components, after: Components, floor: Components) -> Bool[Array, ""]:
    """Whether a state is growing by itself out of the range where it was held. A refill jumps far past that range."""
    low, high = map(_tiny, _RETURNING)
    is_returning = (before > 0) & (before < low) & (after >= low) & (after < high)
    return (is_returning & (floor <= _tiny(_LEAST_FLOOR))).any()


def will_underflow(z: Components, slope: Components, wait: Array, span: Array) -> Bool[Array, " component"]:
    """Whether a component is falling so fast that it will underflow in the `wait` before anyone sees it.

    Only one that would fall by 50,000 e-folds in the run counts: a slower one is cheap enough to follow.
    """
    rate = -slope / jnp.where(z > 0, z, jnp.inf)
    return (rate * wait > -np.log(_tiny(_UNDERFLOW))) & (rate * span > 5e4)
