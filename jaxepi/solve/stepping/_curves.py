"""How often a model that is curved in time must be sampled.

A smooth bump in a rate shows only where it is sampled, so error control alone can step over it. Each nonlinear function
of time in the model is a *curve*. A *survey* cuts the run into pieces and bounds every curve on each. If none of them
can pass through its whole range within a few pieces, there is no narrow bump, and steps may be long.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from .jumps import InTime, LockedModel, bounds

# The steps in a run that a survey cannot vouch for.
_LEAST_STEPS = {InTime.MIXED: 32, InTime.CURVED: 256}
_FIRST_PIECES = 16
_REFINEMENT = 4
# A sheer rise on the border between two pieces seems to take both.
_PIECES_OF_A_SHEER_RISE = 2


class Sampling(NamedTuple):
    longest_step: Float[Array, ""]
    stops_at_outputs: Bool[Array, ""]


class _Extent(NamedTuple):
    """Of each element of the curves: levels that it surely rises and falls to, and the most it moves in a piece."""

    rises_to: Array
    falls_to: Array
    most_change: Array


class Curves:
    """Those in the rates of this model, and in its conditions on the state."""

    def __init__(self, model: LockedModel) -> None:
        self._model = model
        watched = [atom for switch in model.switches if switch.dependence.on_state for atom in switch.operands]
        bends = model.bends_before([*model.outputs["rates"], *watched])
        self._curves = bends[InTime.CURVED]
        self._least_steps = _LEAST_STEPS[InTime.MIXED] if bends[InTime.MIXED] else 1
        self.may_hide_a_bump = bool(model.unlocated) or not model.can_bound_in_time(self._curves)

    def sampling(self, constants: Any, start: Array, span: Array, outputs: int, is_valid: Array) -> Sampling | None:
        """For one member, or None if any step will do."""
        closely = span / _LEAST_STEPS[InTime.CURVED]
        if self.may_hide_a_bump:
            return Sampling(closely, jnp.bool_(True))
        longest = span / self._least_steps
        if not self._curves:
            return Sampling(longest, jnp.bool_(False)) if self._least_steps > 1 else None

        # A finer survey would save no steps.
        most_pieces = max(_LEAST_STEPS[InTime.CURVED], outputs)
        held = self._model.holding(constants)

        def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            pieces, _ = carry
            rise = self._quickest_rise(held, start, span / pieces, pieces) - _PIECES_OF_A_SHEER_RISE
            return pieces * _REFINEMENT, jnp.where(rise >= 1, jnp.minimum(rise / pieces, 1), 0)

        _, fraction = lax.while_loop(
            lambda carry: (carry[0] <= most_pieces) & (carry[1] == 0) & is_valid,
            refine,
            (jnp.int32(_FIRST_PIECES), jnp.zeros_like(span)),
        )
        return Sampling(jnp.where(fraction > 0, jnp.minimum(fraction * span, longest), closely), fraction == 0)

    def _quickest_rise(self, held: Any, start: Array, width: Array, pieces: Array) -> Array:
        """The fewest pieces in which any curve could pass through its range. Zero if one has no finite bounds."""

        def curves(t: Array) -> list[Array]:
            return self._model.compute(self._curves, self._model.at(held, t, []), for_arguments=True)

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


def _widened(extent: _Extent, low: Array, high: Array) -> _Extent:
    return _Extent(
        jnp.maximum(extent.rises_to, low),
        jnp.minimum(extent.falls_to, high),
        jnp.maximum(extent.most_change, high - low),
    )
