"""Writing each lane's window of outputs at its own place in its series.

A series has an axis for the parts of a dual: the value, then each derivative. What a step did not reach, or a rejected
step wrote, is written again later, and a window's worth of spare times at the end takes what overhangs.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...solvers import Dual, Duals, with_value

Series = Float[Array, "lane part time row"]
Windows = Float[Array, "part window row lane"]

# With this many numbers in an output, it pays to write just those that a step covered, one at a time.
_MANY_NUMBERS = 16


def stacked_parts(dual: Duals) -> Float[Array, "part window row"]:
    return jnp.concatenate([leaf.reshape(-1, *leaf.shape[-2:]) for leaf in jax.tree.leaves(dual)])


def dual_of(series: Any, directions: list[int], times: int) -> Duals:
    """The series, in JAX or NumPy, as a dual of shape (lane, *directions, time, row)."""
    shapes: Any = jax.ShapeDtypeStruct((), series.dtype)
    for count in directions:
        shapes = Dual(
            shapes, jax.tree.map(lambda x, count=count: jax.ShapeDtypeStruct((count, *x.shape), x.dtype), shapes)
        )
    end = 0

    def part(like: jax.ShapeDtypeStruct) -> Any:
        nonlocal end
        start = end
        end += math.prod(like.shape)
        return series[:, start:end, :times].reshape(len(series), *like.shape, times, series.shape[-1])

    return jax.tree.map(part, shapes)


def failed_dual(like: Duals) -> Duals:
    """What a member that failed is given: NaN, with derivatives of zero."""
    return with_value(jax.tree.map(lambda _: 0.0, like), math.nan)


def without_failures(dual: Duals, is_ok: Bool[Array, " lane"]) -> Duals:
    def kept(part: Array, filler: float) -> Array:
        return jnp.where(is_ok.reshape(-1, *[1] * (part.ndim - 1)), part, filler)

    return jax.tree.map(kept, dual, failed_dual(dual))


def write_together(series: Series, windows: Windows, index: Int[Array, " lane"], covered: Array) -> Series:
    """By one scatter, which suits an accelerator."""
    one_lane = functools.partial(lax.dynamic_update_slice_in_dim, axis=1, allow_negative_indices=False)
    return jax.vmap(one_lane)(series, jnp.moveaxis(windows, -1, 0), index)


def write_in_turn(
    series: Series, windows: Windows, index: Int[Array, " lane"], covered: Array, *, first_lane: Any
) -> Series:
    """Lane by lane, since a fused loop cannot hold a scatter."""
    parts, window, rows, lanes = windows.shape
    take = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)

    def write_lane(lane: Any, series: Series) -> Series:
        def own(x: Array) -> Array:
            return jnp.moveaxis(take(x, lane, 1, x.ndim - 1), -1, 0)

        def write(length: int, first: Any, series: Series) -> Series:
            corner = [jnp.int32(i) for i in (first_lane + lane, 0, own(index)[0] + first, 0)]
            return lax.dynamic_update_slice(
                series, own(take(windows, first, length, 1)), corner, allow_negative_indices=False
            )

        if parts * rows < _MANY_NUMBERS or window == 1:
            return write(window, 0, series)
        return lax.fori_loop(0, own(covered)[0], functools.partial(write, 1), series)

    return write_lane(0, series) if lanes == 1 else lax.fori_loop(0, lanes, write_lane, series)
