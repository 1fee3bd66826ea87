"""How much error a step may make.

Every component is held to `rtol` of its own size, however small, so that troughs and tails come out right. The
exceptions are all here.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._problem import Problem
from ._step import Attempt, value_of

Block = Float[Array, "component lane"]

# A component that starts empty grows like a high power of t, which no step can follow in relative terms. Until it has
# filled, it may err by this fraction of the smallest initial value.
_FILLING = 1e-20
# The size, relative to the state, below which a derivative with respect to log(input) is not worth a smaller step.
_NEGLIGIBLE_DERIVATIVE = 1e-6
_NEGLIGIBLE_AT_REST = 1e-9


def _tiny(exponent: float) -> float:
    """A power of the smallest float: `_tiny(1)` is 2e-308 in float64."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** exponent


class Allowance(NamedTuple):
    """`floor` is the absolute error allowed. A component within `slack` of its bound counts as on it."""

    floor: Block
    slack: Block


def initial_allowance(problem: Problem, z: Block) -> Allowance:
    smallest = jnp.where(z == 0, jnp.inf, jnp.abs(z)).min(0, keepdims=True)
    filling = jnp.where(z == 0, _FILLING * jnp.where(smallest < jnp.inf, smallest, 1), 0)
    floor = jnp.maximum(jnp.where(problem.atol[None] > 0, problem.atol[None], filling), _tiny(0.85))
    return updated_allowance(problem, Allowance(floor, jnp.zeros_like(z)), z)


def updated_allowance(problem: Problem, allowance: Allowance, z: Block) -> Allowance:
    relative = problem.rtol[None] * jnp.abs(z)
    has_filled = (relative > allowance.floor) & (problem.atol[None] == 0)
    floor = jnp.where(has_filled, _tiny(0.85), allowance.floor)
    return Allowance(floor, jnp.maximum(allowance.slack, relative + 10 * floor))


def error_ratio(start: Array, attempt: Attempt, rtol: Block, floor: Block, cornered: Bool[Array, " lane"]) -> Array:
    """Each lane's largest error over what is allowed.

    A lane is `cornered` when its step has become minute, as at an unannounced jump in the rate into an empty state.
    Errors are then measured against its largest component.
    """
    size = jnp.maximum(jnp.abs(value_of(start)), value_of(attempt.size))
    largest = size.max(0, keepdims=True)
    ratio = _worst(jnp.abs(value_of(attempt.error)) / (rtol * jnp.where(cornered[None], largest, size) + floor))
    if start.ndim == 2:
        return ratio
    # Derivatives need their own control: at an equilibrium the state alone would allow any step.
    before, after, errors = (jnp.abs(x.reshape(-1, *size.shape)[1:]) for x in (start, attempt.size, attempt.error))
    sizes = jnp.maximum(before, after)
    norms = sizes.max(1, keepdims=True)
    scales = jnp.where(
        size[None] == 0, sizes + _NEGLIGIBLE_AT_REST * norms, norms + _NEGLIGIBLE_DERIVATIVE * largest[None]
    )
    in_derivatives = _worst((errors / (rtol[None] * scales + _tiny(0.85))).reshape(-1, size.shape[1]))
    return jnp.where(cornered & (in_derivatives < jnp.inf), ratio, jnp.maximum(ratio, in_derivatives))


def _worst(ratios: Array) -> Array:
    return jnp.where(ratios < jnp.inf, ratios, jnp.inf).max(0)


def held_above_zero(before: Block, after: Block, floor: Block, non_negative: np.ndarray) -> Block:
    """Keep a vanishing state just positive. At exactly zero it could never return, and nobody would know."""
    vanishing = non_negative & (before >= 0) & (after < _tiny(0.95)) & (after > -10 * floor)
    return jnp.where(vanishing, jnp.minimum(before, _tiny(0.95)), after)


def returned_from_underflow(before: Block, after: Block, floor: Block) -> Bool[Array, " lane"]:
    """Whether a state is growing by itself out of the range where it was held. A refill jumps far past that range."""
    crossed = (before > 0) & (before < _tiny(0.8)) & (after >= _tiny(0.8)) & (after < _tiny(0.55))
    return (crossed & (floor <= _tiny(0.85))).any(0)


def is_doomed(z: Block, slope: Block, to_next_output: Array, span: Array) -> Bool[Array, "component lane"]:
    """Whether a component is falling so fast that it will underflow before anyone sees it."""
    rate = -slope / jnp.where(z > 0, z, jnp.inf)
    return (rate * to_next_output[None] > -np.log(_tiny(0.9))) & (rate * span[None] > 5e4)
