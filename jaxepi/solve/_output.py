"""Writing each lane's window of outputs at its own place in its series."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ._jets import Jet


def empty_series(point: Jet, times: int, rows: int) -> Jet:
    """A jet of shape (lane, *directions, time, row), for a point of shape (*directions, component, lane)."""
    return jax.tree.map(lambda z: jnp.zeros((z.shape[-1], *z.shape[:-2], times, rows), z.dtype), point)


def with_windows(series: Jet, windows: Jet, index: Int[Array, " lane"], *, is_fused: bool) -> Jet:
    """What a step did not reach, or a rejected step wrote, is written again later."""
    if not is_fused:
        return _write_together(series, windows, index)
    return lax.platform_dependent(series, windows, index, cpu=_write_in_turn, default=_write_together)


def _write_together(series: Jet, windows: Jet, index: Array) -> Jet:
    def write(whole: Array, window: Float[Array, "*directions window row lane"]) -> Array:
        one_lane = functools.partial(lax.dynamic_update_slice_in_dim, axis=whole.ndim - 3, allow_negative_indices=False)
        return jax.vmap(one_lane)(whole, jnp.moveaxis(window, -1, 0), index)

    return jax.tree.map(write, series, windows)


def _write_in_turn(series: Jet, windows: Jet, index: Array) -> Jet:
    """The same without a scatter, which a fused loop cannot hold."""

    def write_lane(lane: Array, series: Jet) -> Jet:
        def own(x: Array) -> Array:
            return jnp.moveaxis(lax.dynamic_slice_in_dim(x, lane, 1, x.ndim - 1, allow_negative_indices=False), -1, 0)

        def write(whole: Array, window: Array) -> Array:
            zero = np.int32(0)
            corner: list[Any] = [lane.astype(index.dtype), *[zero] * (whole.ndim - 3), own(index)[0], zero]
            return lax.dynamic_update_slice(whole, own(window), corner, allow_negative_indices=False)

        return jax.tree.map(write, series, windows)

    return lax.fori_loop(0, len(index), write_lane, series)
