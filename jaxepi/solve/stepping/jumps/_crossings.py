"""Ending steps on crossings, changing regime there, and firing events.

A step that is *aimed* at a gap has the length that Newton's method gives for closing it. That length is a smooth
function of the inputs, so derivatives include the movement of the crossing. One aimed step is exact for a gap that is
affine in time. For any other, the solver first steps close and then aims at least twice, which is exact to third order.

Gaps that close at one instant are crossed one by one, so that each jump is credited to its own cause. Events see them
as one crossing: triggers are read only when all have been crossed, and then the events fire in their listed order.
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
# A gap's rounding error, in machine epsilons of the size of its terms. Float64 has room for terms that cannot be seen,
# as in (t + 1000) - 1030. In float32 such an allowance would swallow whole days.
_ROUNDING = {"float64": 4096, "float32": 8}
# In float32, two jumps this many roundings of the time apart are neither one instant nor a piece of known length.
_UNRESOLVED = (8, 64)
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
    # The elements that have crossed at this instant. Only a model with events needs to know.
    crossed_here: Bool[Array, " element"] | None
    # When the last crossing was. Only float32 needs to know.
    crossed_at: Float[Array, ""] | None
    # The triggers as they are now, and as they were last read. An event is due when a reading is above the last.
    triggers: Float[Array, " event"]
    last_reading: Float[Array, " event"]
    has_just_risen: Bool[Array, " event"]
    is_due: Bool[Array, " event"]
    total_firings: Int[Array, ""]
    # Since time last moved on.
    standstill_start: Float[Array, ""]
    standstill_firings: Int[Array, " event"]
    standstill_crossings: Int[Array, ""]
    # No switch changes before this time, as far as is known.
    horizon: Float[Array, ""]


class JumpChoice(NamedTuple):
    """What a step must know: the gap to aim at, whether to stay at its start time, and the event to fire there.

    `has_just_risen` marks the events whose time is the start of this step.
    """

    regime: Regime
    aim: Int[Array, ""]
    stays: Bool[Array, ""]
    firing: Int[Array, ""]
    has_just_risen: Bool[Array, " event"]


class NextCrossing(NamedTuple):
    """The view from the start of a step. If it is accepted, the gap `crossing` is crossed, or else slid along."""

    choice: JumpChoice
    end: Float[Array, ""]
    ends_on_crossing: Bool[Array, ""]
    margin: Float[Array, ""] | float
    is_correction: Bool[Array, ""]
    crossing: Int[Array, ""]
    starts_sliding: Bool[Array, ""]
    horizon: Float[Array, ""]
    gaps: Float[Array, " gap"]
    rates: Float[Array, " gap"]
    tolerances: Float[Array, " gap"]
    # Whether gaps remain to be crossed at this instant, and whether the triggers can be read.
    is_settling: Bool[Array, ""]
    reads_triggers: Bool[Array, ""]
    # As in `Regime`, for each gap that is the nearest one in another spelling.
    twins: Float[Array, " gap"] | None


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
        self._rounding = _ROUNDING[span.dtype.name]
        self._is_affine = np.tile(model.is_affine, 2)
        self._is_on_state = np.tile(model.is_on_state, 2)
        self._may_fire_on_state = is_conditional.any() and model.is_on_state.any()

    def start(self, equations: RegimeEquations, regime: Regime, t: Array, y: Components) -> CrossingState:
        events = len(self._is_conditional)
        triggers = _triggers(equations, t, y)
        return CrossingState(
            regime,
            aimed_at=jnp.int32(NONE),
            aims=jnp.int32(0),
            crossed=jnp.int32(NONE),
            crossed_here=jnp.zeros(self._model.size, bool) if events else None,
            crossed_at=jnp.full_like(t, -jnp.inf) if t.dtype == jnp.float32 else None,
            triggers=triggers,
            last_reading=triggers,
            has_just_risen=jnp.zeros(events, bool),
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
        """Decide how a step that would otherwise run to `end` must end. `h` is the controller's step size.

        It does one of four things: runs on to `end`, is aimed at the nearest gap, stays at `t` to cross a gap that has
        closed already, or stays to fire an event. Gaps on the state that are still far off are left to `overshoot`.
        """
        model = self._model
        clock = self._epsilon * jnp.abs(t)
        gaps, rates = equations.gaps_with_rates(t, y, equations.field(t, y))
        scaled = self._under_scaling(equations, t, y)
        sizes = jnp.abs(t * rates) + jnp.abs(scaled)
        tolerances = self._rounding * self._epsilon * jnp.where(sizes < jnp.inf, sizes, 0)

        # How long each gap will take to close, for those where Newton's method can be trusted to say.
        newton = jnp.where(rates < 0, gaps / -rates, jnp.inf)
        reach = np.where(self._is_on_state, _NEAR, _CONVERGED).astype(y.dtype) * h + 64 * clock
        if model.is_on_state.any():
            # `overshoot` lets a step pass a gap by its tolerance. Unless that is aimed at, its derivative is lost.
            reach = jnp.maximum(reach, jnp.where(self._is_on_state & (rates < 0), 2 * tolerances / -rates, 0))
        is_closing = -rates * jnp.maximum(h, 1e-6 * self._span) > np.asarray(self._is_on_state, y.dtype) * tolerances
        can_aim = is_closing & (newton >= -reach) & (self._is_affine | (newton <= reach))
        is_overdue = self._is_affine & (newton < -reach)
        is_overdue |= jnp.tile(equations.is_sliding, 2) & ~(gaps >= -_CONVERGED)
        waits = jnp.where(is_overdue, -jnp.inf, jnp.where(can_aim, newton, jnp.inf))
        if model.is_curved.any():
            resolution = 4 * clock + 4 * self._epsilon * h
            end, found = first_crossing(lambda t: equations.gaps(t, y, model.is_curved), t, end, resolution)
            waits = jnp.where(_one_hot(found, len(waits)) & ~can_aim, end - t, waits)

        is_closed = is_overdue | (can_aim & (gaps <= tolerances))
        waits, is_settling, reads_triggers = self._this_instant_first(state, waits, is_closed)
        if not model.is_affine.all():
            # Among gaps that close together, rounding decides which is nearest. The last one is seen through.
            last = jnp.where(state.aimed_at == NONE, self._opposite(state.crossed), state.aimed_at)
            is_resumed = _one_hot(last, len(waits)) & is_closed & (waits < jnp.inf)
            waits = jnp.where(is_resumed | is_overdue | ~is_resumed.any(), waits, jnp.inf)
        is_due = _due(state, reads_triggers)
        fires = is_due.any() & ~is_settling
        wait = waits.min()
        gap = waits.argmin().astype(jnp.int32)
        chosen = _one_hot(gap, len(waits))
        # How well the crossing's time is known. An event within that of an output comes first.
        margin: Array | float = 0.0
        if self._may_fire_on_state:
            margin = jnp.where(chosen & can_aim & self._is_on_state, 2 * tolerances / -rates, 0).sum()
        is_reached = is_settling | ((t + wait <= end + 8 * clock + margin) & ~fires)
        aims = is_reached & (chosen & can_aim & ~is_overdue).any()
        is_exact = (chosen & self._is_affine).any()
        # A state that is pushed straight back through the gap that it has just crossed must slide along it.
        crosses_back = aims & (chosen & np.tile(model.can_slide, 2)).any() & (gap == self._opposite(state.crossed))
        stays = fires | crosses_back | (wait == -jnp.inf)

        earlier_aims = jnp.where(state.aimed_at == gap, state.aims, 0)
        is_lost_in_rounding = (chosen & (jnp.abs(gaps) * (self._rounding / 8) <= tolerances)).any()
        has_converged = (jnp.abs(wait) <= _CONVERGED * h + 8 * clock) | is_lost_in_rounding
        is_last_aim = is_exact | ((earlier_aims > 0) & has_converged) | (earlier_aims >= _MOST_AIMS)
        crosses = is_reached & jnp.where(aims, is_last_aim | crosses_back, wait <= _CONVERGED * h + 64 * clock)
        firing = jnp.where(fires, _first(is_due), NONE)
        return NextCrossing(
            JumpChoice(state.regime, jnp.where(aims & ~stays, gap, NONE), stays, firing, state.has_just_risen),
            end=jnp.where(stays, t, jnp.where(is_reached, t + wait, end)),
            ends_on_crossing=stays | is_reached,
            margin=margin,
            is_correction=stays | (aims & ~is_exact) | (crosses & (wait <= 64 * clock)) | is_settling,
            crossing=jnp.where(crosses, gap, NONE),
            starts_sliding=crosses_back,
            horizon=t + jnp.maximum(wait, 0) if model.is_affine.all() else t,
            gaps=gaps,
            rates=rates,
            tolerances=tolerances,
            is_settling=is_settling,
            reads_triggers=reads_triggers,
            twins=None if state.regime.twins is None else self._twins(chosen, gaps, rates, scaled, tolerances),
        )

    def _this_instant_first(self, state: CrossingState, waits: Array, is_closed: Array) -> tuple[Array, Array, Array]:
        """The waits, infinite for all that must yield to a gap that is closed now; `is_settling`; `reads_triggers`.

        An instant has two halves. In the first, switches cross or reach zero, and the triggers are then read. In the
        second, those that stopped at zero leave it. None crosses back before the events have had their effect.
        """
        if state.crossed_here is None:
            return waits, jnp.bool_(False), jnp.bool_(False)
        is_at_zero = jnp.tile(self._model.stops_at_zero & (state.regime.modes == 0), 2)
        arriving = is_closed & ~is_at_zero & ~jnp.tile(state.crossed_here, 2)
        is_first = jnp.where(arriving.any(), arriving, is_closed & is_at_zero)
        return jnp.where(is_first | ~is_first.any(), waits, jnp.inf), is_first.any(), ~arriving.any()

    def _under_scaling(self, equations: RegimeEquations, t: Array, y: Components) -> Array | float:
        """How each gap changes as the states grow: the size of its terms. Unequal weights keep them from cancelling."""
        if not self._model.is_on_state.any():
            return 0.0
        weights = (1.5 + np.cos(np.arange(len(y))) / 2).astype(y.dtype)
        return jax.jvp(lambda y: equations.gaps(t, y), (y,), (weights * y,))[1]

    def _twins(self, chosen: Array, gaps: Array, rates: Array, scaled: Array | float, tolerances: Array) -> Array:
        """Two closed gaps are one threshold if they change in the same proportion in two unrelated directions."""
        sides = np.repeat(np.array([1, -1], gaps.dtype), self._model.size)
        ratios = scaled / rates
        ratio, rise = (jnp.where(chosen, x, 0).sum() for x in (ratios, sides * rates))
        is_parallel = jnp.abs(ratios - ratio) <= self._epsilon**0.4 * jnp.abs(ratio)
        is_twin = np.tile(self._model.can_slide, 2) & (jnp.abs(gaps) <= tolerances) & is_parallel & ~chosen
        return jnp.where(is_twin, jnp.sign(sides * rates * rise), 0)

    def _tolerances_at(self, ahead: NextCrossing, t: Array) -> Array:
        """Those of the step's start, or of this later time where that has grown much larger."""
        return jnp.fmax(ahead.tolerances, self._rounding * self._epsilon * jnp.abs(t * ahead.rates))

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
        if self._may_fire_on_state:
            # A gap that closes just as the step ends must be crossed before an output there is written.
            tolerances = self._tolerances_at(ahead, ahead.end)
            just_closes = (fractions == 1) & (gaps <= tolerances) & (ahead.gaps > 2 * tolerances) & (rates < 0)
            room = jnp.maximum(_NEAR * h / 4, 32 * self._epsilon * jnp.abs(ahead.end) + 2 * tolerances / -rates)
            fractions = jnp.where(just_closes, jnp.maximum(1 - room / h, 0.5), fractions)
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
        slots = regime.sliding[:, None] == jnp.arange(model.size, dtype=jnp.int32)[None]
        if ahead.twins is not None and regime.twins is not None:
            # Twins join on the element's lower side, and leave by the side that it does.
            at_lower, at_upper = jnp.where(ahead.starts_sliding, ahead.twins, 0).reshape(2, -1)
            leaving = jnp.where((slots & is_upper[None]).any(1)[:, None], regime.twins, 0).sum(0)
            direction += leaving - jnp.maximum(at_lower, 0) - jnp.minimum(at_upper, 0)
        modes = model.moved(regime.modes, direction.astype(y.dtype))
        tolerances = self._tolerances_at(ahead, t).reshape(2, -1).max(0)
        has_events = len(self._is_conditional) > 0
        modes, is_afresh = model.settled_modes(
            values, modes, is_crossed, equations.arguments(t, y), tolerances, has_events
        )
        if not len(regime.sliding):
            return Regime(modes, regime.sliding)
        sliding = jnp.where((slots & (is_crossed | is_afresh)[None]).any(1), NONE, regime.sliding)
        is_taken = ahead.starts_sliding & _one_hot(_first(sliding == NONE), len(sliding))
        twins = regime.twins
        if twins is not None:
            twins = jnp.where(is_taken[:, None], (at_lower + at_upper)[None], twins * (sliding != NONE)[:, None])
        return Regime(modes, jnp.where(is_taken, _first(is_crossed), sliding), twins)

    def record(
        self,
        state: CrossingState,
        ahead: NextCrossing,
        crossing: Array,
        keep_step: Array,
        equations: RegimeEquations,
        t: Array,
        y: Components,
    ) -> CrossingState:
        """Note a step that was kept or that crossed at its start. `equations` are those that now hold."""
        choice = ahead.choice
        has_fired = _one_hot(choice.firing, len(state.is_due))
        has_fired_on_condition = has_fired & self._is_conditional
        triggers = _triggers(equations, t, y)
        is_on_state = (_one_hot(crossing, len(ahead.gaps)) & self._is_on_state).any()
        is_crossed = _one_hot(crossing, len(ahead.gaps)).reshape(2, -1).any(0)
        stays_here = ahead.is_settling | ~keep_step
        is_still = t - state.standstill_start <= _STANDSTILL * self._span
        return state._replace(
            aimed_at=jnp.where(crossing == NONE, choice.aim, NONE),
            aims=jnp.where(choice.aim == state.aimed_at, state.aims, 0) + 1,
            crossed=jnp.where(ahead.starts_sliding, NONE, crossing),
            crossed_here=None if state.crossed_here is None else is_crossed | (state.crossed_here & stays_here),
            crossed_at=None if state.crossed_at is None else jnp.where(crossing == NONE, state.crossed_at, t),
            triggers=triggers,
            last_reading=jnp.where(ahead.reads_triggers, state.triggers, state.last_reading),
            has_just_risen=(triggers > state.triggers) | (state.has_just_risen & ~keep_step),
            is_due=_due(state, ahead.reads_triggers) & ~has_fired,
            total_firings=state.total_firings + has_fired_on_condition.any(),
            standstill_start=jnp.where(is_still, state.standstill_start, t),
            standstill_firings=jnp.where(is_still, state.standstill_firings, 0) + has_fired_on_condition,
            standstill_crossings=jnp.where(is_still, state.standstill_crossings, 0) + is_on_state,
            horizon=jnp.where(crossing == NONE, ahead.horizon, t),
        )

    def trouble(self, before: CrossingState, state: CrossingState, ahead: NextCrossing) -> Array:
        """The status with which the member must stop, if any."""
        slots = ahead.choice.regime.sliding
        is_endless = state.standstill_crossings > 32 + 8 * int(self._model.is_on_state.sum())
        is_endless |= (state.standstill_firings > _MOST_FIRINGS).any()
        cannot_slide = ahead.starts_sliding & ~(slots == NONE).any()
        status = jnp.where(cannot_slide, Status.ENDLESS_EVENTS.value if len(slots) else STIFF, Status.OK.value)
        if state.crossed_at is not None and before.crossed_at is not None:
            is_in_time = (_one_hot(state.crossed, len(ahead.gaps)) & ~self._is_on_state).any()
            apart = (state.crossed_at - before.crossed_at) / (self._epsilon * jnp.abs(state.crossed_at))
            is_unresolved = is_in_time & (apart > _UNRESOLVED[0]) & (apart < _UNRESOLVED[1])
            status = jnp.where(is_unresolved, Status.STEP_TOO_SMALL.value, status)
        return jnp.where(is_endless, Status.ENDLESS_EVENTS.value, status).astype(jnp.int32)


def _due(state: CrossingState, reads_triggers: Array) -> Bool[Array, " event"]:
    return state.is_due | (reads_triggers & (state.triggers > state.last_reading))


def _triggers(equations: RegimeEquations, t: Array, y: Components) -> Float[Array, " event"]:
    triggers = equations.output("triggers", t, y)
    return jnp.stack(triggers).astype(y.dtype) if triggers else jnp.zeros(0, y.dtype)


def _one_hot(index: Array, size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32) == index


def _first(flags: Array) -> Array:
    return flags.argmax().astype(jnp.int32) if len(flags) else jnp.int32(NONE)
