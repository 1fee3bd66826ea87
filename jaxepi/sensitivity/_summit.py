"""The highest point of one member's curve, from its values alone.

A first look on a grid finds the highest few local maxima. The intervals around them are cut at the jumps of the
parameters into panels, on which the curve is smooth. A second look, at each panel's Chebyshev points, gives a
polynomial as accurate as the solver, so no trace of the grid is left in the maximum or its derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from numpy.polynomial import chebyshev

# More than one, since a grid can misjudge which of several similar waves is the highest.
_CANDIDATES = 3
_NODES = chebyshev.chebpts1(10)
_TO_POWERS = np.linalg.inv(np.vander(_NODES))
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TRIALS = np.linspace(-1, 1, 65)
_LARGEST_ERROR = 1e-3


class Panels(NamedTuple):
    edges: Array
    is_searched: Array
    times: Array


class Summit(NamedTuple):
    size: Array
    time: Array
    is_resolved: Array
    is_at_end: Array


def panels_around_maxima(grid: Array, values: Array, jumps: Array) -> Panels:
    padded = jnp.pad(values, 1, constant_values=-jnp.inf)
    heights = jnp.where((values > padded[:-2]) & (values >= padded[2:]), values, -jnp.inf)
    best: list[Array] = []
    for _ in range(_CANDIDATES):
        best.append(jnp.where(jnp.isfinite(heights.max()), heights.argmax(), best[0] if best else 0))
        heights = jnp.where(jnp.arange(len(grid)) == best[-1], -jnp.inf, heights)
    index = jnp.stack(best)
    low, high = grid[jnp.maximum(index - 1, 0)], grid[jnp.minimum(index + 1, len(grid) - 1)]
    inside = (jumps > grid[0]) & (jumps < grid[-1])
    edges = jnp.sort(jnp.concatenate([low, high, jnp.where(inside, jumps, low[0])]))

    middle, half = _middle_and_half(edges)
    in_window = (low <= middle[:, None]) & (middle[:, None] <= high) & (half[:, None] > 1e-6 * (high - low))
    times = (middle[:, None] + half[:, None] * _NODES).ravel()
    return Panels(edges, in_window.any(1), times)


def _middle_and_half(edges: Array) -> tuple[Array, Array]:
    edges = stop_gradient(edges)
    return (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2


def summit(grid: Array, on_grid: Array, panels: Panels, on_panels: Array, tolerance: Array) -> Summit:
    """The maximum of a curve known to the relative `tolerance`. It is NaN if either look failed."""
    ok = jnp.isfinite(on_grid).all() & jnp.isfinite(on_panels).all()
    values = jnp.where(ok, on_panels, 0).reshape(-1, len(_NODES))
    levels = stop_gradient(values).mean(1, keepdims=True)
    polynomials = jnp.matmul(values - levels, _TO_POWERS.T, precision="highest").at[:, -1:].add(levels)
    places, heights = jax.vmap(_highest)(stop_gradient(polynomials))
    best = jnp.where(panels.is_searched, heights, -jnp.inf).argmax()
    polynomial, place = polynomials[best], places[best]
    middle, half = (x[best] for x in _middle_and_half(panels.edges))

    # At a turning point, Newton steps from the answer carry its derivatives. At an edge, it moves with the edge.
    turning = _newton(polynomial, _newton(polynomial, place))
    edge = panels.edges[best + (place > 0)]
    time = jnp.where(abs(place) < 1, middle + half * turning, edge)
    size = jnp.polyval(polynomial, (time - middle) / half)

    # On a plateau the highest point is the solver's noise, so take the end of the span that it reaches.
    is_level = on_grid >= size - 10 * tolerance * abs(size)
    time = jnp.where(is_level[:2].all(), grid[0], jnp.where(is_level[-2:].all(), grid[-1], time))

    errors = abs(jnp.matmul(values, _TO_CHEBYSHEV[-2:].T, precision="highest")).sum(1)
    is_resolved = ~(panels.is_searched & (errors > jnp.maximum(_LARGEST_ERROR, 10 * tolerance) * abs(size))).any()
    is_resolved = (is_resolved & ok) | ~jnp.isfinite(on_grid).all()
    size, time = (jnp.where(ok & is_resolved, x, jnp.nan) for x in (size, time))
    return Summit(size, time, is_resolved, time == grid[-1])


def _highest(polynomial: Array) -> tuple[Array, Array]:
    place = jnp.asarray(_TRIALS)[jnp.polyval(polynomial, _TRIALS).argmax()]
    reach = _TRIALS[1] - _TRIALS[0]
    low, high = jnp.maximum(place - reach, -1), jnp.minimum(place + reach, 1)
    place = jax.lax.fori_loop(0, 4, lambda _, x: jnp.clip(_newton(polynomial, x), low, high), place)
    return place, jnp.polyval(polynomial, place)


def _newton(polynomial: Array, place: Array) -> Array:
    slope, bend = (jnp.polyval(jnp.polyder(polynomial, order), place) for order in (1, 2))
    # The bound keeps the step, and its derivatives, finite where the curve is straight.
    is_concave = bend < -1e-6 * abs(slope) - 1e-30 * abs(polynomial[-1])
    return jnp.where(is_concave, place - slope / jnp.where(is_concave, bend, -1), place)
