"""Writing each lane's window of outputs at its own place in its series."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ._jets import Jet, value_of

# With this many rows, it pays to write just the outputs that a step covered, one at a time.
_MANY_ROWS = 16


def empty_series(point: Jet, times: int, rows: int) -> Jet:
    """A jet of shape (lane, *directions, time, row), for a point of shape (*directions, component, lane)."""
    return jax.tree.map(lambda z: jnp.zeros((z.shape[-1], *z.shape[:-2], times, rows), z.dtype), point)


def with_windows(
    series: Jet, windows: Jet, index: Int[Array, " lane"], covered: Int[Array, " lane"], *, is_fused: bool
) -> Jet:
    """What a step did not reach, or a rejected step wrote, is written again later."""
    if not is_fused:
        return _write_together(series, windows, index)
    in_turn = functools.partial(_write_in_turn, covered)
    return lax.platform_dependent(series, windows, index, cpu=in_turn, default=_write_together)


def _write_together(series: Jet, windows: Jet, index: Array) -> Jet:
    def write(whole: Array, window: Float[Array, "*directions window row lane"]) -> Array:
        one_lane = functools.partial(lax.dynamic_update_slice_in_dim, axis=whole.ndim - 3, allow_negative_indices=False)
        return jax.vmap(one_lane)(whole, jnp.moveaxis(window, -1, 0), index)

    return jax.tree.map(write, series, windows)


def _write_in_turn(covered: Array, series: Jet, windows: Jet, index: Array) -> Jet:
    """The same without a scatter, which a fused loop cannot hold."""
    window_length, rows, _ = value_of(windows).shape
    take = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)

    def write_lane(lane: Array, series: Jet) -> Jet:
        def own(x: Array) -> Array:
            return jnp.moveaxis(take(x, lane, 1, x.ndim - 1), -1, 0)

        def write(length: int, first: Any, series: Jet) -> Jet:
            def part(whole: Array, window: Array) -> Array:
                corner = [jnp.int32(i) for i in (lane, *[0] * (whole.ndim - 3), own(index)[0] + first, 0)]
                outputs = own(take(window, first, length, window.ndim - 3))
                return lax.dynamic_update_slice(whole, outputs, corner, allow_negative_indices=False)

            return jax.tree.map(part, series, windows)

        if rows < _MANY_ROWS:
            return write(window_length, 0, series)
        return lax.fori_loop(0, own(covered)[0], functools.partial(write, 1), series)

    return lax.fori_loop(0, len(index), write_lane, series)
