"""Ending steps on crossings, changing regime there, and firing events.

A step that is *aimed* at a gap has the length that Newton's method gives for closing it. That length is a smooth
function of the inputs, so derivatives include the movement of the crossing. One aimed step is exact for a gap that is
affine in time. For any other, the solver first steps close and then aims at least twice, which is exact to third order.
Crossings at one time are taken one by one, so that each jump is credited to its own cause.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ....runtime import STIFF, Status
from ._locked import LockedModel, Regime
from ._overshoot import first_roots, misfit
from ._search import first_crossing
from ._sliding import Components, RegimeEquations

NONE = -1

# Newton's method takes over within this fraction of a step from a crossing on a state, and stops at the second.
_NEAR = 1e-3
_CONVERGED = 1e-7
# Enough for a crossing that only grazes, where each step just halves the distance.
_MOST_AIMS = 30
# A gap's rounding error, in machine epsilons of the size of its terms.
_ROUNDING = 4096
# Time stands still if it moves by less than this fraction of the run. Meanwhile an event may fire this many times.
_STANDSTILL = 1e-7
_MOST_FIRINGS = 4


class CrossingState(NamedTuple):
    """What a member remembers of its switches and events between steps."""

    regime: Regime
    # The gap at which the last `aims` steps were aimed, and the one that the last step crossed.
    aimed_at: Int[Array, ""]
    aims: Int[Array, ""]
    crossed: Int[Array, ""]
    # An event is due when its trigger has risen.
    triggers: Float[Array, " event"]
    is_due: Bool[Array, " event"]
    total_firings: Int[Array, ""]
    # Since time last moved on.
    standstill_start: Float[Array, ""]
    standstill_firings: Int[Array, " event"]
    standstill_crossings: Int[Array, ""]
    # No switch changes before this time, as far as is known.
    horizon: Float[Array, ""]


class JumpChoice(NamedTuple):
    """What a step must know: the gap to aim at, whether to stay at its start time, and the event to fire there."""

    regime: Regime
    aim: Int[Array, ""]
    stays: Bool[Array, ""]
    firing: Int[Array, ""]


class NextCrossing(NamedTuple):
    """The view from the start of a step. If it is accepted, the gap `crossing` is crossed, or else slid along."""

    choice: JumpChoice
    end: Float[Array, ""]
    ends_on_crossing: Bool[Array, ""]
    is_correction: Bool[Array, ""]
    crossing: Int[Array, ""]
    starts_sliding: Bool[Array, ""]
    horizon: Float[Array, ""]
    gaps: Float[Array, " gap"]
    rates: Float[Array, " gap"]
    tolerances: Float[Array, " gap"]


class Overshoot(NamedTuple):
    """On a trial step: the fraction of it to keep, a gap to cross before it, and a squared error from resolution."""

    fraction: Any
    crossing: Any
    error: Any


class Crossings:
    """The decisions about one member's switches. `is_conditional` marks the events that fire on a condition."""

    def __init__(self, model: LockedModel, is_conditional: np.ndarray, span: Array) -> None:
        self._model = model
        self._is_conditional = is_conditional
        self._span = span
        self._epsilon = float(jnp.finfo(span.dtype).eps)
        self._is_affine = np.tile(model.is_affine, 2)
        self._is_on_state = np.tile(model.is_on_state, 2)

    def start(self, equations: RegimeEquations, regime: Regime, t: Array, y: Components) -> CrossingState:
        events = len(self._is_conditional)
        return CrossingState(
            regime,
            aimed_at=jnp.int32(NONE),
            aims=jnp.int32(0),
            crossed=jnp.int32(NONE),
            triggers=_triggers(equations, t, y),
            is_due=jnp.zeros(events, bool),
            total_firings=jnp.int32(0),
            standstill_start=t,
            standstill_firings=jnp.zeros(events, jnp.int32),
            standstill_crossings=jnp.int32(0),
            horizon=t,
        )

    def next_crossing(
        self, equations: RegimeEquations, state: CrossingState, t: Array, y: Components, h: Array, end: Array
    ) -> NextCrossing:
        """Decide how a step that would otherwise run to `end` must end. `h` is the controller's step size."""
        model = self._model
        clock = self._epsilon * jnp.abs(t)
        gaps, rates = equations.gaps_with_rates(t, y, equations.field(t, y))
        tolerances = _ROUNDING * self._epsilon * self._sizes(equations, t, y, rates)

        newton = jnp.where(rates < 0, gaps / -rates, jnp.inf)
        reach = np.where(self._is_on_state, _NEAR, _CONVERGED).astype(y.dtype) * h + 64 * clock
        is_closing = -rates * jnp.maximum(h, 1e-6 * self._span) > np.asarray(self._is_on_state, y.dtype) * tolerances
        can_aim = is_closing & (newton >= -reach) & (self._is_affine | (newton <= reach))
        is_overdue = self._is_affine & (newton < -reach)
        is_overdue |= jnp.tile(equations.is_sliding, 2) & ~(gaps >= -_CONVERGED)
        waits = jnp.where(is_overdue, -jnp.inf, jnp.where(can_aim, newton, jnp.inf))
        if model.is_curved.any():
            resolution = 4 * clock + 4 * self._epsilon * h
            end, found = first_crossing(lambda t: equations.gaps(t, y, model.is_curved), t, end, resolution)
            waits = jnp.where(_one_hot(found, len(waits)) & ~can_aim, end - t, waits)

        wait = waits.min()
        gap = waits.argmin().astype(jnp.int32)
        chosen = _one_hot(gap, len(waits))
        has_event = state.is_due.any()
        is_reached = (t + wait <= end + 8 * clock) & ~has_event
        aims = is_reached & (chosen & can_aim & ~is_overdue).any()
        is_exact = (chosen & self._is_affine).any()
        crosses_back = aims & (chosen & np.tile(model.can_slide, 2)).any() & (gap == self._opposite(state.crossed))
        stays = has_event | crosses_back | (wait == -jnp.inf)

        earlier_aims = jnp.where(state.aimed_at == gap, state.aims, 0)
        is_lost_in_rounding = (chosen & (jnp.abs(gaps) * (_ROUNDING / 8) <= tolerances)).any()
        has_converged = (jnp.abs(wait) <= _CONVERGED * h + 8 * clock) | is_lost_in_rounding
        is_last_aim = is_exact | ((earlier_aims > 0) & has_converged) | (earlier_aims >= _MOST_AIMS)
        crosses = is_reached & jnp.where(aims, is_last_aim | crosses_back, wait <= _CONVERGED * h + 64 * clock)
        firing = jnp.where(has_event, _first(state.is_due), NONE)
        return NextCrossing(
            JumpChoice(state.regime, jnp.where(aims & ~stays, gap, NONE), stays, firing),
            end=jnp.where(stays, t, jnp.where(is_reached, t + wait, end)),
            ends_on_crossing=stays | is_reached,
            is_correction=stays | (aims & ~is_exact) | (crosses & (wait <= 64 * clock)),
            crossing=jnp.where(crosses, gap, NONE),
            starts_sliding=crosses_back,
            horizon=t + jnp.maximum(wait, 0) if model.is_affine.all() else t,
            gaps=gaps,
            rates=rates,
            tolerances=tolerances,
        )

    def _sizes(self, equations: RegimeEquations, t: Array, y: Components, rates: Array) -> Array:
        """Roughly how large the terms of each gap are. Unequal weights keep them from cancelling."""
        sizes = jnp.abs(t * rates)
        if self._model.is_on_state.any():
            weights = (1.5 + np.cos(np.arange(len(y))) / 2).astype(y.dtype)
            sizes += jnp.abs(jax.jvp(lambda y: equations.gaps(t, y), (y,), (weights * y,))[1])
        return jnp.where(sizes < jnp.inf, sizes, 0)

    def _opposite(self, gap: Array) -> Array:
        size = self._model.size
        return jnp.where(gap == NONE, NONE, jnp.where(gap < size, gap + size, gap - size))

    def overshoot(
        self, equations: RegimeEquations, ahead: NextCrossing, h: Array, y: Components, slope: Components
    ) -> Overshoot:
        """Check a trial step of length `h`, which ended at `y` with this `slope`, for crossings on the state."""
        if not self._model.is_on_state.any():
            return Overshoot(1.0, NONE, 0.0)
        gaps, rates = equations.gaps_with_rates(ahead.end, y, slope)
        ends = (ahead.gaps, h * ahead.rates, gaps, h * rates)
        fractions, is_at_start = first_roots(*ends, ahead.tolerances)
        is_watched = self._is_on_state & ~ahead.is_correction
        is_at_start &= is_watched
        swings = np.tile(self._model.swings_in_time, 2)
        # The misfit grows as the square of the step, and the controller expects a fifth power, squared.
        error = jnp.where(is_watched & swings, misfit(*ends), 0).max() ** 4 if swings.any() else 0.0
        crossing = jnp.where(is_at_start.any(), _first(is_at_start), NONE)
        return Overshoot(jnp.where(is_watched, fractions, 1).min(), crossing, error)

    def next_regime(
        self, equations: RegimeEquations, values: Any, ahead: NextCrossing, crossing: Array, t: Array, y: Components
    ) -> Regime:
        """The regime after `crossing`, or after an event. `y` is from before the event, and `values` from after."""
        model = self._model
        regime = ahead.choice.regime
        is_lower, is_upper = _one_hot(crossing, 2 * model.size).reshape(2, -1)
        is_crossed = is_lower | is_upper
        # A sliding element has its lower mode, so it needs no change to start from there, or to leave that way.
        was_sliding = equations.is_sliding
        direction = jnp.where(is_upper & ~ahead.starts_sliding, 1.0, jnp.where(is_lower & ~was_sliding, -1.0, 0.0))
        modes = model.moved(regime.modes, direction.astype(y.dtype))
        tolerances = ahead.tolerances.reshape(2, -1).max(0)
        has_events = len(self._is_conditional) > 0
        modes, is_afresh = model.settled_modes(
            values, modes, is_crossed, equations.arguments(t, y), tolerances, has_events
        )
        if not len(regime.sliding):
            return Regime(modes, regime.sliding)
        slots = regime.sliding[:, None] == jnp.arange(model.size, dtype=jnp.int32)[None]
        sliding = jnp.where((slots & (is_crossed | is_afresh)[None]).any(1), NONE, regime.sliding)
        is_taken = ahead.starts_sliding & _one_hot(_first(sliding == NONE), len(sliding))
        return Regime(modes, jnp.where(is_taken, _first(is_crossed), sliding))

    def record(
        self,
        state: CrossingState,
        ahead: NextCrossing,
        crossing: Array,
        equations: RegimeEquations,
        t: Array,
        y: Components,
    ) -> CrossingState:
        """Note a step that was accepted or that crossed at its start. `equations` are those that now hold."""
        choice = ahead.choice
        has_fired = _one_hot(choice.firing, len(state.is_due))
        has_fired_on_condition = has_fired & self._is_conditional
        triggers = _triggers(equations, t, y)
        is_on_state = (_one_hot(crossing, len(ahead.gaps)) & self._is_on_state).any()
        is_still = t - state.standstill_start <= _STANDSTILL * self._span
        return state._replace(
            aimed_at=jnp.where(crossing == NONE, choice.aim, NONE),
            aims=jnp.where(choice.aim == state.aimed_at, state.aims, 0) + 1,
            crossed=jnp.where(ahead.starts_sliding, NONE, crossing),
            triggers=triggers,
            is_due=(state.is_due & ~has_fired) | (triggers > state.triggers),
            total_firings=state.total_firings + has_fired_on_condition.any(),
            standstill_start=jnp.where(is_still, state.standstill_start, t),
            standstill_firings=jnp.where(is_still, state.standstill_firings, 0) + has_fired_on_condition,
            standstill_crossings=jnp.where(is_still, state.standstill_crossings, 0) + is_on_state,
            horizon=jnp.where(crossing == NONE, ahead.horizon, t),
        )

    def trouble(self, state: CrossingState, ahead: NextCrossing) -> Array:
        """The status with which the member must stop, if any."""
        slots = ahead.choice.regime.sliding
        is_endless = state.standstill_crossings > 32 + 8 * int(self._model.is_on_state.sum())
        is_endless |= (state.standstill_firings > _MOST_FIRINGS).any()
        cannot_slide = ahead.starts_sliding & ~(slots == NONE).any()
        status = jnp.where(cannot_slide, Status.ENDLESS_EVENTS.value if len(slots) else STIFF, Status.OK.value)
        return jnp.where(is_endless, Status.ENDLESS_EVENTS.value, status).astype(jnp.int32)


def _triggers(equations: RegimeEquations, t: Array, y: Components) -> Float[Array, " event"]:
    triggers = equations.output("triggers", t, y)
    return jnp.stack(triggers).astype(y.dtype) if triggers else jnp.zeros(0, y.dtype)


def _one_hot(index: Array, size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32) == index


def _first(flags: Array) -> Array:
    return flags.argmax().astype(jnp.int32) if len(flags) else jnp.int32(NONE)
