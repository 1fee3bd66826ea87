"""The highest point of one member's curve, from its values alone.

A coarse grid finds the highest few local maxima, and a fine grid is laid round them. There the curve is interpolated
by essentially non-oscillatory (ENO) polynomials: of the stencils that cover a point, the smoothest is used. Where a
jump or an event breaks the curve, the polynomials from its two sides are extended until they meet, which is Harten's
subcell resolution. So no trace of either grid is left in the maximum or in its derivatives, and nothing here needs to
know how the jump was written.

Polynomials are coefficients along the first axis, highest power first, in units of the fine grid's spacing.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from ..numerics import Correction, horner, implicit_root, newton

# More than one, since a grid can misjudge which of several similar waves is the highest.
_CANDIDATES = 3
# Fine cells in each interval of the coarse grid.
_REFINEMENT = 20
# Points in a stencil. Degree 5 leaves the second derivatives of the peak's time as accurate as the solver's output.
_STENCIL = 6
# A window spans two coarse intervals, with room on each side for a whole stencil.
_HALF_WINDOW = _REFINEMENT + _STENCIL + 1
_WINDOW = 2 * _HALF_WINDOW + 1
_FINE_POINTS = _CANDIDATES * _WINDOW
# The fine grid is shifted by this share of a cell, so that no point falls on a jump at a round time.
_SHIFT = 0.381966
# A break makes every stencil across it at least this many times rougher than those beside it.
_BREAK_RATIO = 10
# The largest fifth difference, as a share of the peak. A smooth curve is then interpolated to about 1e-5.
_MOST_ROUGHNESS = 1e-3
# Where a polynomial is sampled before Newton's method polishes the highest sample.
_TRIAL_SHARES = np.linspace(0, 1, 17)
_NEWTON_STEPS = 5


class FineGrid(NamedTuple):
    times: Array
    is_searched: Array  # false for the points that only serve stencils


class Peak(NamedTuple):
    size: Array
    time: Array
    is_resolved: Array
    is_at_end: Array


def fine_grid(grid: Array, values: Array) -> FineGrid:
    """Increasing times round the highest local maxima of a curve that has these `values` on the coarse `grid`."""
    centres = jnp.sort(_highest_local_maxima(values)) * _REFINEMENT
    last = _REFINEMENT * (len(grid) - 1)
    # Windows that would overlap, or pass an end of the span, are moved along until they fit.
    offsets = np.arange(_CANDIDATES) * _WINDOW
    slack = jax.lax.cummax(jnp.maximum(centres - _HALF_WINDOW - offsets, 0))
    firsts = jnp.minimum(slack, last + 1 - _FINE_POINTS) + offsets
    points = (firsts[:, None] + np.arange(_WINDOW)).ravel()

    interval = jnp.minimum(points // _REFINEMENT, len(grid) - 2)
    share = (points % _REFINEMENT + jnp.where(points > 0, _SHIFT, 0)).astype(grid.dtype) / _REFINEMENT
    times = grid[interval] + share * (grid[interval + 1] - grid[interval])
    is_searched = (abs(points[:, None] - centres) <= _REFINEMENT).any(axis=1)
    return FineGrid(jnp.where(points == last, grid[-1], times), is_searched)


def find_peak(grid: Array, on_grid: Array, fine: FineGrid, series: Array, rtol: Array) -> Peak:
    """The maximum of a curve that is known to the relative tolerance `rtol`. It is NaN if either solve failed.

    `series` has a row for each fine time. Its first column is the curve. Any others are states, whose corners give
    the time of a jump at which the curve itself is discontinuous.
    """
    is_solved = jnp.isfinite(on_grid).all() & jnp.isfinite(series).all()
    series = jnp.where(is_solved, series, 0)
    points = _highest_local_maxima(jnp.where(fine.is_searched, stop_gradient(series[:, 0]), -jnp.inf))
    sizes, times, errors = jax.vmap(_maximum_near, (0, None, None, None))(points, fine.times, series, rtol)
    size = sizes[sizes.argmax()]
    time = times[sizes.argmax()]

    # On a plateau the highest point is the solver's noise, so take the end of the span that the plateau reaches.
    is_level = on_grid >= size - 10 * rtol * abs(size)
    time = jnp.where(is_level[:2].all(), grid[0], jnp.where(is_level[-2:].all(), grid[-1], time))

    is_rough = errors > jnp.maximum(_MOST_ROUGHNESS, 100 * rtol) * abs(size)
    ok = is_solved & ~(is_rough & (sizes + errors >= size)).any()
    size = jnp.where(ok, size, jnp.nan)
    time = jnp.where(ok, time, jnp.nan)
    # The solver has already reported a member whose first solve failed.
    return Peak(size, time, ok | ~jnp.isfinite(on_grid).all(), time == grid[-1])


def _highest_local_maxima(values: Array) -> Array:
    """Their indices, highest first. The highest is repeated if there are too few."""
    padded = jnp.pad(values, 1, constant_values=-jnp.inf)
    heights = jnp.where((values > padded[:-2]) & (values >= padded[2:]), values, -jnp.inf)
    found = [heights.argmax()]
    for _ in range(_CANDIDATES - 1):
        heights = jnp.where(jnp.arange(len(values)) == found[-1], -jnp.inf, heights)
        found.append(jnp.where(jnp.isfinite(heights.max()), heights.argmax(), found[0]))
    return jnp.stack(found)


def _maximum_near(point: Array, times: Array, series: Array, rtol: Array) -> tuple[Array, Array, Array]:
    """The size and time of the maximum between the neighbours of this `point`, and the roughness of the curve there."""
    before = times[jnp.maximum(point - 1, 0)]
    after = times[jnp.minimum(point + 1, len(times) - 1)]
    origin = stop_gradient(times[point])
    spacing = stop_gradient(after - before) / 2
    low = (before - origin) / spacing
    high = (after - origin) / spacing

    # One stencil ends on the point before, one starts on the point after, and the others cover all three.
    firsts = point + np.array([-_STENCIL, 1, *range(2 - _STENCIL, 0)])
    stencils = jnp.clip(firsts, 0, len(times) - _STENCIL)[:, None] + np.arange(_STENCIL)
    levels = stop_gradient(series[point])
    polynomials = jax.vmap(_interpolate)((times[stencils] - origin) / spacing, series[stencils] - levels)
    roughness = math.factorial(_STENCIL - 1) * abs(stop_gradient(polynomials[:, 0]))
    smoothest = 2 + roughness[2:, 0].argmin()

    has_both_sides = (point >= _STENCIL) & (point + _STENCIL < len(times))
    contrast = roughness[2:].min(axis=0) / (roughness[0] + roughness[1] + rtol * abs(levels) + _tiny(levels))
    corner, is_broken = _corner(polynomials[0] - polynomials[1], jnp.where(has_both_sides, contrast, 0), low, high)

    sides = jnp.where(is_broken, np.array([0, 1]), smoothest)
    pieces = polynomials[sides, :, 0]
    places, heights = jax.vmap(_maximise)(pieces, jnp.stack([low, corner]), jnp.stack([corner, high]))
    place = places[heights.argmax()]
    # The ends exactly, so that the end of the span can be recognised.
    time = jnp.where(place <= low, before, jnp.where(place >= high, after, origin + spacing * place))
    # One fifth difference can vanish by chance, so the smoother side has a say too.
    error = jnp.maximum(roughness[sides, 0].max(), roughness[:2, 0].min())
    return levels[0] + heights[heights.argmax()], time, error


def _interpolate(nodes: Array, values: Array) -> Array:
    """The polynomial through each column of `values`, by Newton's divided differences."""
    leading = [values[0]]
    for order in range(1, len(nodes)):
        values = (values[1:] - values[:-1]) / (nodes[order:] - nodes[:-order])[:, None]
        leading.append(values[0])
    polynomial = leading[-1][None]
    for order in reversed(range(len(nodes) - 1)):
        raised = jnp.concatenate([polynomial, leading[order][None]])
        polynomial = raised - nodes[order] * jnp.pad(polynomial, ((1, 0), (0, 0)))
    return polynomial


def _corner(gaps: Array, contrast: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Where the two sides of a break meet, and whether there is one. Without one, the place is `high`.

    `gaps` is the left polynomial less the right one, for each series. The series with the clearest corner is used.
    """
    at_low = stop_gradient(horner(gaps, low))
    at_high = stop_gradient(horner(gaps, high))
    contrast = jnp.where(jnp.sign(at_low) * jnp.sign(at_high) < 0, contrast, 0)
    # A state is preferred to the curve, which may jump, so that its two sides meet somewhere else.
    clearest = contrast.at[0].min(1.001 * _BREAK_RATIO).argmax()
    is_broken = contrast[clearest] > _BREAK_RATIO
    # In units of its fall, the gap is nearly a straight line that falls by 1.
    gap = gaps[:, clearest] / jnp.where(is_broken, (at_low - at_high)[clearest], jnp.inf)
    return jnp.where(is_broken, _falling_root(gap, (low + high) / 2, low, high), high), is_broken


def _maximise(polynomial: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The place and height of the maximum on an interval. At an end of the interval, it moves with that end."""
    fixed, first, last = stop_gradient((polynomial, low, high))
    shares = _TRIAL_SHARES.astype(polynomial.dtype)
    trials = first * (1 - shares) + last * shares
    place = trials[horner(fixed, trials).argmax()]
    reach = (last - first) * shares[1]
    least = jnp.maximum(place - reach, first)
    most = jnp.minimum(place + reach, last)
    place = _falling_root(_derivative(polynomial), place, least, most)
    place = jnp.where(place <= first, low, jnp.where(place >= last, high, place))
    return place, horner(polynomial, place)


def _falling_root(polynomial: Array, start: Array, low: Array, high: Array) -> Array:
    """Where `polynomial` falls through zero, within an interval. The search stops where it is not falling."""
    fixed, start, low, high = stop_gradient((polynomial, start, low, high))

    def correct(place: Array) -> Correction:
        value = horner(fixed, place)
        slope = horner(_derivative(fixed), place)
        # The bound keeps the step, and the root's derivatives, finite where the polynomial is flat.
        is_falling = slope < -1e-6 * abs(value) - _tiny(value)
        return Correction(jnp.where(is_falling, -value / slope, 0), False, has_failed=~is_falling)

    def damp(place: Array, correction: Correction) -> Array:
        return jnp.clip(place + correction.change, low, high)

    root = newton(correct, start, damp=damp, max_steps=_NEWTON_STEPS).y
    # Where there is no root, a fixed straight line stands in, so that the place has no derivatives.
    line = np.eye(len(fixed), dtype=fixed.dtype)[-2]
    return implicit_root(horner, jnp.where(correct(root).has_failed, line, polynomial), root[None])[0]


def _derivative(polynomial: Array) -> Array:
    return polynomial[:-1] * np.arange(len(polynomial) - 1, 0, -1, dtype=polynomial.dtype)


def _tiny(like: Array) -> float:
    """A number whose cube does not underflow, as the second derivative of a quotient needs."""
    return float(jnp.finfo(like.dtype).tiny) ** (1 / 3)
