"""Moving points of a box into the region within it, or onto one of its faces."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._functions import Values
from ._region import Region, slopes

_MAX_STEPS = 30
# An element that may be negative has to be able to cross zero.
_LEAST_SIGNED_SIZE = 1e-3
ON_FACE = 16  # In units of rounding.


@functools.partial(jax.jit, static_argnames="on_faces")
def settle(
    region: Region, values: Values, inner: Array, points: Array, directions: Array, targets: Array, *, on_faces: bool
) -> tuple[Array, Array, Array]:
    """Whole states near `points`, their derivatives along `directions`, and which of them are in the region.

    `inner` holds the bounds of each point. With `on_faces` the region includes its boundary, and the margin that
    `targets` numbers, if there is such a one, is brought to zero.
    """

    def one(bounds: Array, point: Array, direction: Array, target: Array) -> tuple[Array, Array, Array]:
        return jax.jvp(lambda x: _settle(region, values, bounds, x, target, on_faces), (point,), (direction,), True)

    return jax.vmap(one)(inner, points, directions, targets)


def _settle(
    region: Region, values: Values, bounds: Array, start: Array, target: Array, on_faces: bool
) -> tuple[Array, Array]:
    low, high = bounds
    eps = jnp.finfo(start.dtype).eps

    def margins(x: Array) -> Array:
        return region.margins(region.complete(x, values), values)

    def newton_step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, _ = carry
        margin, slope = margins(x), slopes(margins, x)
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        rounding = lax.stop_gradient(eps * (jnp.abs(slope) @ jnp.abs(x)))
        if on_faces:
            is_target = jnp.arange(margin.size) == target
            wrong = (margin < -ON_FACE * rounding) | (is_target & (margin > ON_FACE * rounding))
            inside, shortfall = ~wrong.any() & ~jnp.isnan(margin).any(), -margin
        else:
            # Aiming a little inside satisfies a strict inequality; aiming at the edge in turn satisfies an equality.
            wrong, shortfall = margin <= 0, jnp.where(count % 2 == 0, 2 * rounding, 0) - margin
            inside = region.contains(region.complete(x, values), values)
        wrong &= jnp.isfinite(margin)
        # Each element moves in proportion to its own size, so that small ones stay small.
        can_move = jnp.where(slope * shortfall[:, None] > 0, (x < high)[None], (x > low)[None])
        own_size = jnp.where(low < 0, jnp.abs(x) + _LEAST_SIGNED_SIZE, x)
        weight = jnp.where(can_move & wrong[:, None], slope * own_size[None], 0)
        gain = (weight * slope).sum(axis=1)
        steps = weight * jnp.where(gain > 0, shortfall / jnp.where(gain > 0, gain, 1), 0)[:, None]
        moved = x + steps.sum(axis=0) / jnp.maximum((weight != 0).sum(axis=0), 1)
        stuck = ~(gain > 0).any()
        return jnp.where(stuck, _MAX_STEPS, count + 1), jnp.where(inside, x, jnp.clip(moved, low, high)), inside

    _, x, inside = lax.while_loop(
        lambda carry: (carry[0] < _MAX_STEPS) & ~carry[2], newton_step, (jnp.array(0), start, jnp.array(False))
    )
    return region.complete(x, values), inside
