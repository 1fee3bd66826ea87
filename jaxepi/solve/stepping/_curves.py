"""How often a model that is curved in time must be sampled.

A smooth bump in a rate shows only where it is sampled, so error control alone can step over it. Each nonlinear function
of time in the model is a *curve*. Before the first step, the run is cut into pieces, and interval arithmetic bounds
every curve on each. If none can pass through its whole range within a few pieces, there is no narrow bump, and steps
may be long. Otherwise steps are short, and each is refused if bounds show that a curve may vary too much within it.

A *mixed* curve depends on the state too, as a network's output may. It is bounded as if the state stood still.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ...tracing import bounds
from .jumps import Components, InTime, LockedModel, RegimeEquations

# The steps in a run that may hold a narrow bump, and in any run whose curves depend on the state too.
_CLOSE_STEPS = 256
_MIXED_STEPS = 32
_FIRST_PIECES = 16
_REFINEMENT = 4
# A sheer rise on the border between two pieces seems to take both.
_PIECES_OF_A_SHEER_RISE = 2
# Functions such as exp, tanh and cosh make their bumps at values of about 1, whatever the model's units. A curve may
# vary in a step by the first of these, not counting what lies further from zero than the second.
_MOST_VARIATION = 0.75
_VARIATION_RANGE = 2.0
# More elements than this are worth a branch to skip them, though a branch makes an accelerator wait.
_FEW_ELEMENTS = 16


class Sampling(NamedTuple):
    """Sampling `is_close` where there may be a narrow bump. A step then ends at the next output."""

    longest_step: Float[Array, ""]
    is_close: Bool[Array, ""]


class _Extent(NamedTuple):
    """Of each element of the curves: levels that it surely rises and falls to, and the most it moves in a piece."""

    rises_to: Array
    falls_to: Array
    most_change: Array


class TimeCurves:
    """Those in the rates of this model, and in its conditions on the state. `unbounded` names any without bounds."""

    def __init__(self, model: LockedModel) -> None:
        conditions = [atom for switch in model.switches if switch.dependence.on_state for atom in switch.operands]
        nonlinearities = model.nonlinearities_before([*model.outputs["rates"], *conditions])
        self._curves = nonlinearities[InTime.CURVED]
        mixed = nonlinearities[InTime.MIXED]
        obstacles = {curve: model.beyond_bounds(curve) for curve in [*self._curves, *mixed]}
        self.unbounded = sorted({name for names in obstacles.values() for name in names})
        self._boundable = [curve for curve, names in obstacles.items() if not names]
        self._mixed = [curve for curve in mixed if not obstacles[curve]]
        self._least_steps = _MIXED_STEPS if mixed else 1
        # Bounds taken before the first step say nothing of the regimes to come.
        self._mixed_change = bool(model.dependence_of(self._mixed).switches)
        dependence = model.dependence_of(self._curves)
        is_smooth = not model.unlocated and not dependence.switches and not dependence.on_state
        self.can_be_bounded = is_smooth and not any(obstacles[curve] for curve in self._curves)

    def sampling(
        self, equations: RegimeEquations, start: Array, y: Components, span: Array, outputs: int, is_valid: Array
    ) -> Sampling | None:
        """For one member, or None if any step will do."""
        closely = span / _CLOSE_STEPS
        if not self.can_be_bounded:
            return Sampling(closely, jnp.bool_(True))
        if not self._curves and self._least_steps == 1:
            return None
        longest = span / self._least_steps
        is_close = jnp.bool_(False)
        if self._curves:
            fraction = self._broadest_fraction(equations, start, y, span, outputs, is_valid)
            longest, is_close = jnp.minimum(fraction * span, longest), fraction == 0
        if self._mixed and not self._mixed_change:
            is_close |= self._mixed_vary(equations, start, y, span)
        return Sampling(jnp.where(is_close, closely, longest), is_close)

    def _mixed_vary(self, equations: RegimeEquations, start: Array, y: Components, span: Array) -> Array:
        """Whether a mixed curve may vary too much in even the longest step that is allowed it."""

        def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            done, width = carry
            is_calm = _variation(equations, self._mixed, y, start + done * span, start + (done + width) * span) <= 1
            return jnp.where(is_calm, done + width, done), jnp.where(is_calm, width, width / 2)

        first = (jnp.zeros_like(span), jnp.ones_like(span))
        return lax.while_loop(lambda carry: (carry[0] < 1) & (carry[1] >= 1 / _MIXED_STEPS), advance, first)[0] < 1

    def _broadest_fraction(
        self, equations: RegimeEquations, start: Array, y: Components, span: Array, outputs: int, is_valid: Array
    ) -> Array:
        """The part of the run that every curve is sure to need to pass through its range, or zero."""
        # Finer pieces would save no steps.
        most_pieces = max(_CLOSE_STEPS, outputs)
        curves = functools.partial(equations.in_time, self._curves, y)

        def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            pieces, _ = carry
            rise = self._quickest_rise(curves, start, span / pieces, pieces) - _PIECES_OF_A_SHEER_RISE
            return pieces * _REFINEMENT, jnp.where(rise >= 1, jnp.minimum(rise / pieces, 1), 0)

        _, fraction = lax.while_loop(
            lambda carry: (carry[0] <= most_pieces) & (carry[1] == 0) & is_valid,
            refine,
            (jnp.int32(_FIRST_PIECES), jnp.zeros_like(span)),
        )
        return fraction

    def squared_error(
        self,
        equations: RegimeEquations,
        sampling: Sampling | None,
        y: Components,
        start: Array,
        end: Array,
        order: float,
    ) -> Array | None:
        """How much the curves may vary in this step, as the error of a method of this `order`. None without curves."""
        if sampling is None or not self._boundable:
            return None

        def largest(_: Any = None, zero: Array | float = 0.0) -> Array:
            # Unless this depends on what a loop carries, XLA moves it out, and so runs it even if the loop does not.
            return _variation(equations, self._boundable, y, start + zero, end + zero)

        if self._mixed_change:
            variation = largest()
        elif sum(curve.aval.size for curve in self._boundable) <= _FEW_ELEMENTS:
            variation = jnp.where(sampling.is_close, largest(), 0)
        else:
            variation = lax.fori_loop(jnp.int32(0), sampling.is_close.astype(jnp.int32), largest, jnp.zeros_like(end))
        # It grows in proportion to the step, where the controller expects a power of the step.
        return variation ** (2 * order)

    def _quickest_rise(self, curves: Callable[[Array], Any], start: Array, width: Array, pieces: Array) -> Array:
        """The fewest pieces in which any curve could pass through its range. Zero if one has no finite bounds."""

        def add_piece(piece: Array, extents: list[_Extent]) -> list[_Extent]:
            intervals = bounds(curves, start + piece * width, start + (piece + 1) * width)
            return [_widened(extent, *interval) for extent, interval in zip(extents, intervals, strict=True)]

        blanks = (jnp.zeros(curve.aval.shape, width.dtype) for curve in self._curves)
        extents = [_Extent(blank - jnp.inf, blank + jnp.inf, blank) for blank in blanks]
        rises = [
            jnp.where(most_change == 0, jnp.inf, (rises_to - falls_to) / most_change)
            for rises_to, falls_to, most_change in lax.fori_loop(jnp.int32(0), pieces, add_piece, extents)
        ]
        return jnp.stack([jnp.where(rise > 0, rise, 0).min() for rise in rises]).min()


def _variation(equations: RegimeEquations, curves: list[Any], y: Components, start: Array, end: Array) -> Array:
    """The most that one of the curves may vary between these times, where 1 is the most allowed in a step."""
    intervals = bounds(functools.partial(equations.in_time, curves, y), start, end)
    moves = (jnp.minimum(high, _VARIATION_RANGE) - jnp.maximum(low, -_VARIATION_RANGE) for low, high in intervals)
    return jnp.stack([jnp.where(move > 0, move, 0).max() for move in moves]).max().astype(end.dtype) / _MOST_VARIATION


def _widened(extent: _Extent, low: Array, high: Array) -> _Extent:
    return _Extent(
        jnp.maximum(extent.rises_to, low),
        jnp.minimum(extent.falls_to, high),
        jnp.maximum(extent.most_change, high - low),
    )
