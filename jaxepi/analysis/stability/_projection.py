"""Moving points of a box into the region within it, or onto one of its faces.

The method is Cimmino's simultaneous projection: a Newton step for each margin that is wrong, averaged in each element
over the margins that move it.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics import Correction, newton
from ._functions import Values
from ._region import Region, jacobian

# A point that is still outside after this many steps is left out of the search.
_MOST_STEPS = 30
# An element that may be negative has to be able to cross zero.
_LEAST_SIGNED_SIZE = 1e-3
# A margin within this many rounding errors of zero is on its face.
ON_FACE = 16


@functools.partial(jax.jit, static_argnames="on_faces")
def project(
    region: Region, values: Values, bounds: Array, points: Array, directions: Array, targets: Array, on_faces: bool
) -> tuple[Array, Array, Array]:
    """Whole states near `points`, their derivatives along `directions`, and which of them are in the region.

    `bounds` holds those of each point. With `on_faces` the region includes its boundary, and the margin that `targets`
    numbers, if there is such a one, is brought to zero.
    """

    def for_point(bounds: Array, point: Array, direction: Array, target: Array) -> tuple[Array, Array, Array]:
        projection = functools.partial(_project, region, values, bounds, target, on_faces)
        return jax.jvp(projection, (point,), (direction,), has_aux=True)

    return jax.vmap(for_point)(bounds, points, directions, targets)


def _project(
    region: Region, values: Values, bounds: Array, target: Array, on_faces: bool, start: Array
) -> tuple[Array, Array]:
    low, high = bounds
    eps = jnp.finfo(start.dtype).eps

    def margins(x: Array) -> Array:
        return region.margins(region.complete(x, values), values)

    def correct(iterate: tuple[Array, Array]) -> Correction:
        x, aims_inside = iterate
        margin = margins(x)
        slopes = jacobian(margins, x)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        rounding = lax.stop_gradient(eps * (jnp.abs(slopes) @ jnp.abs(x)))
        if on_faces:
            is_target = jnp.arange(margin.size) == target
            is_wrong = (margin < -ON_FACE * rounding) | (is_target & (margin > ON_FACE * rounding))
            shortfall = -margin
            inside = ~is_wrong.any() & ~jnp.isnan(margin).any()
        else:
            is_wrong = margin <= 0
            # Aiming a little inside satisfies a strict inequality; aiming at the edge in turn satisfies an equality.
            shortfall = jnp.where(aims_inside, 2 * rounding, 0) - margin
            inside = region.contains(region.complete(x, values), values)
        is_wrong &= jnp.isfinite(margin)

        # Each element moves in proportion to its own size, so that small ones stay small.
        can_move = jnp.where(slopes * shortfall[:, None] > 0, (x < high)[None], (x > low)[None])
        sizes = jnp.where(low < 0, jnp.abs(x) + _LEAST_SIGNED_SIZE, x)
        directions = jnp.where(can_move & is_wrong[:, None], slopes * sizes[None], 0)
        gains = (directions * slopes).sum(axis=1)
        moves = directions * jnp.where(gains > 0, shortfall / jnp.where(gains > 0, gains, 1), 0)[:, None]
        change = moves.sum(axis=0) / jnp.maximum((directions != 0).sum(axis=0), 1)
        return Correction(jnp.where(inside, 0, change), inside, has_failed=~(gains > 0).any())

    def damp(iterate: tuple[Array, Array], correction: Correction) -> tuple[Array, Array]:
        x, aims_inside = iterate
        # Clipping a point that is on a bound would halve its derivative.
        return jnp.where(correction.is_converged, x, jnp.clip(x + correction.change, low, high)), ~aims_inside

    end = newton(correct, (start, jnp.array(True)), damp=damp, max_steps=_MOST_STEPS)
    return region.complete(end.y[0], values), end.is_converged
