"""Whether a trial step closed a gap that depends on the state, and how far along."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ....numerics import horner

Gaps = Float[Array, " gap"]

_BISECTIONS = 10
# The cubic can misjudge a dip by a little, so one that comes this near zero, relative to its depth, gets a closer look.
_NEAR_MISS = 0.05
# The step is cut just short of the estimate, so that it seldom has to be cut again.
_SHORT_OF_ROOT = 1 - 2e-4


class Roots(NamedTuple):
    """For each gap: the fraction of the step to keep, and whether the gap was closing already at its start."""

    fraction: Gaps
    is_at_start: Array


def first_roots(before: Gaps, rise_before: Gaps, after: Gaps, rise_after: Gaps, tolerance: Gaps) -> Roots:
    """From Hermite's cubic through each gap's values at the two ends, and its slopes there times the step."""
    change = after - before
    cubic = [rise_before + rise_after - 2 * change, 3 * change - 2 * rise_before - rise_after, rise_before, before]

    has_minimum = (rise_before < 0) & (rise_after > 0)
    bottom = _root_between([3 * cubic[0], 2 * cubic[1], cubic[2]], rise_before, rise_after)
    bottom = jnp.where(has_minimum, bottom, 1)
    lowest = jnp.where(has_minimum, horner(cubic, bottom), after)
    has_closed = lowest < jnp.minimum(before, 0) - tolerance
    is_near_miss = (
        has_minimum & (lowest < _NEAR_MISS * (jnp.minimum(before, after) - lowest)) & (abs(bottom - 0.5) < 0.48)
    )

    def bisect(_: Array, bracket: tuple[Gaps, Gaps]) -> tuple[Gaps, Gaps]:
        low, high = bracket
        middle = (low + high) / 2
        is_open = horner(cubic, middle) > 0
        return jnp.where(is_open, middle, low), jnp.where(is_open, high, middle)

    low, high = lax.fori_loop(0, _BISECTIONS, bisect, (jnp.zeros_like(bottom), bottom))
    at_low = horner(cubic, low)
    root = low + (high - low) * at_low / (at_low - horner(cubic, high))
    starts_closed = (low == 0) & (before <= tolerance)
    root = jnp.where(starts_closed | ~(root > 0), high, root)
    fraction = jnp.where(has_closed, root * _SHORT_OF_ROOT, jnp.where(is_near_miss, bottom, 1))
    return Roots(fraction, has_closed & starts_closed & ~(before + rise_before > 2 * tolerance))


def _root_between(quadratic: list[Gaps], at_zero: Gaps, at_one: Gaps) -> Gaps:
    """Where a quadratic that is negative at 0 and positive at 1 is zero, in the form that does not cancel."""
    a, b, c = quadratic
    root = -2 * c / (b + jnp.sqrt(jnp.maximum(b * b - 4 * a * c, 0)))
    return jnp.where((root > 0) & (root < 1), root, at_zero / (at_zero - at_one))


def misfit(before: Gaps, rise_before: Gaps, after: Gaps, rise_after: Gaps) -> Gaps:
    """How poorly the step resolves each gap, where 1 is the most allowed: about a radian of a sine wave."""
    trapezoid_error = jnp.abs(after - before - (rise_before + rise_after) / 2)
    size = jnp.abs(before) + jnp.abs(after) + jnp.abs(rise_before) + jnp.abs(rise_after)
    ratio = trapezoid_error / (0.02 * size)
    return jnp.where(ratio > 0, ratio, 0)
