"""The first time at which a curved function of time alone, such as `sin(t) - c`, leaves its piece."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ....tracing import bounds

# A search that is not done by then goes on in the next step, from the time that it has cleared.
_MOST_ITERATIONS = 100


class _SearchState(NamedTuple):
    """No gap closes before `time`. `gap` is the one that has just closed there, or -1."""

    time: Array
    gap: Array
    width: Array
    least: Array
    values: Array
    iterations: Array


def first_crossing(
    gaps: Callable[[Array], Float[Array, " gap"]], start: Array, end: Array, resolution: Array
) -> tuple[Array, Array]:
    """The time up to which no gap closes, at most `end`, and the gap that closes then, or -1.

    This is the interval Newton method, run from left to right. Over a trial width, a gap is safe if its bounds are
    positive, and otherwise for as long as its steepest possible fall would take to close it.
    """
    rounding = 4 * jnp.finfo(start.dtype).eps

    def with_slopes(t: Array) -> tuple[Array, Array]:
        return jax.jvp(gaps, (t,), (jnp.ones_like(t),))

    def advance(search: _SearchState) -> _SearchState:
        width = jnp.minimum(search.width, end - search.time)
        value, slope = bounds(with_slopes, search.time, search.time + width)
        is_clear = (value.low >= 0) | (slope.low >= 0)
        safe = jnp.where(is_clear, width, jnp.maximum(search.values, 0) / -slope.low)
        safe = jnp.minimum(jnp.where(safe > 0, safe, 0).min(), width)
        # Where a gap is lost in rounding, or cannot be bounded even narrowly, nothing can be shown: creep on, faster.
        is_stuck = (safe < search.least) & (width <= 16 * search.least)
        time = jnp.minimum(search.time + jnp.where(is_stuck, search.least, safe), end)
        time = jnp.where(safe >= end - search.time, end, time)
        values, slopes = with_slopes(time)
        has_closed = (values < 0) & (values < search.values) & (values < -rounding * jnp.abs(time * slopes))
        return _SearchState(
            time=time,
            gap=jnp.where(has_closed.any(), has_closed.argmax().astype(jnp.int32), -1),
            width=jnp.maximum(jnp.maximum(2 * safe, width / 16), 2 * search.least),
            least=jnp.where(is_stuck, 2 * search.least, jnp.where(safe > search.least, resolution, search.least)),
            values=values,
            iterations=search.iterations + 1,
        )

    def goes_on(search: _SearchState) -> Array:
        return (search.time < end) & (search.gap < 0) & (search.iterations < _MOST_ITERATIONS)

    first = _SearchState(start, jnp.int32(-1), end - start, resolution, gaps(start), jnp.int32(0))
    last = lax.while_loop(goes_on, advance, first)
    return last.time, last.gap
