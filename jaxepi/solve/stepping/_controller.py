"""The step-size controller: all that one member does from its start to its last output, one turn at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ...numerics import taken
from ...runtime import STIFF, Status
from . import _error_control as control
from ._curves import Sampling
from ._jets import Jet, value_of, with_value
from ._plan import Plan
from ._step import Attempt, Choice, Point, Stepper
from ._stiffness import spectral_radius
from ._tableaus import tableau_of
from .jumps import NONE, Crossings, Equations, Outlook, Tracking

# The implicit method need not follow closely a component that will underflow before the next output.
_UNDERFLOWING_RTOL = 1e-2
# A step shorter than this fraction of the time since the start is minute: see `squared_error`.
_MINUTE = 1e-9


class Scheme(NamedTuple):
    """Which equations and method a program uses. Members that it does not suit stop with the status `STIFF`."""

    implicit: bool = False
    slides: bool = False


class Progress(NamedTuple):
    """`written` counts the outputs. It jumps to the full number when the member fails."""

    t: Float[Array, ""]
    is_first: Bool[Array, ""]
    h: Float[Array, ""]
    point: Point
    written: Int[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    # When each state, then each bounded function of time, first left its bounds.
    left_bounds: Float[Array, " bounded"]
    tracking: Tracking | None


class Limits(NamedTuple):
    """What changes only at a review. A component within `slack` of its bound counts as on it."""

    floor: Float[Array, " component"]
    slack: Float[Array, " component"]
    first_h: Float[Array, ""]
    sampling: Sampling | None


class Turn(NamedTuple):
    """One attempt at a step. `outputs` is a jet of shape (window, row), to be written as `choice` says."""

    progress: Progress
    choice: Choice
    is_accepted: Bool[Array, ""]
    outputs: Jet


class Verdict(NamedTuple):
    """On an attempt: its squared error, whether to accept it, the next step size, and any gap that is crossed."""

    error: Float[Array, ""]
    is_good: Bool[Array, ""]
    h: Float[Array, ""]
    crossing: Any = None


class Controller:
    """Made from one member's leaves. If it `keeps_slope`, the last stage of a step serves as the first of the next."""

    def __init__(self, plan: Plan, scheme: Scheme, leaves: Sequence[Array], *, keeps_slope: bool) -> None:
        self._leaves = leaves
        self._scheme = scheme
        self._system = plan.system
        self._problem, self._method = plan.unpack(leaves)
        self._outputs = len(self._problem.ts)
        self._span = jnp.maximum(self._problem.ts[-1] - self._problem.t0, 0)
        self._epsilon = float(jnp.finfo(self._span.dtype).eps)
        self._stepper = self.stepper(plan, scheme, self._outputs, keeps_slope=keeps_slope)
        self._crossings = Crossings(self._system.model, self._system.is_conditional, self._span)

    @staticmethod
    def stepper(
        plan: Plan, scheme: Scheme, outputs: int, *, keeps_slope: bool = True, is_adjoint: bool = False
    ) -> Stepper:
        """Writing a fixed window of outputs keeps the lanes together, and longer steps are cut to it.

        A window as long as the method's order suits daily outputs. It is one output for the implicit method, whose
        interpolant is poor, and for rates that may hold a bump, so that they are sampled between any two outputs.
        """
        solver = plan.positions[1].solver
        tableau = None if scheme.implicit else tableau_of(solver)
        window = max(tableau.order, 5) if tableau and plan.system.curves.can_be_surveyed else 1
        return Stepper(plan, tableau, min(window, outputs), keeps_slope=keeps_slope, is_adjoint=is_adjoint)

    def start(self, go: Array) -> tuple[Progress, Limits]:
        problem, system = self._problem, self._system
        point = self._stepper.begin(self._leaves)
        z = value_of(point.z)
        slots = system.sliding_slots if self._scheme.slides else 0
        regime = system.initial_regime(problem, slots) if system.has_jumps else None
        equations = system.equations(problem, regime)
        slope = equations.field(problem.t0, z) if point.slope is None else value_of(point.slope)
        progress = Progress(
            t=problem.t0,
            is_first=jnp.bool_(True),
            h=self._first_step_size(z, slope),
            point=point,
            written=jnp.int32(0),
            steps=jnp.int32(0),
            status=jnp.int32(Status.OK),
            left_bounds=jnp.full(system.states.size + len(system.bounded), jnp.inf, z.dtype),
            tracking=self._crossings.start(equations, regime, problem.t0, z) if regime else None,
        )
        limits = Limits(control.initial_floor(self._method, z), jnp.zeros_like(z), progress.h, system.sampling(problem))
        return self._stopped(progress, ~(problem.valid & go), Status.INVALID_INPUT), self._updated(limits, z)

    def _first_step_size(self, z: Array, slope: Array) -> Array:
        """A tenth of the quickest time scale, and at most a hundredth of the run."""
        decay = (-slope / jnp.where(z == 0, jnp.inf, z)).max()
        rate = jnp.maximum(decay, jnp.abs(slope).max() / jnp.abs(z).max())
        h = jnp.where(rate < jnp.inf, jnp.minimum(0.1 / rate, 0.01 * self._span), 1e-6 * self._span)
        return jnp.maximum(h, 1e-15 * self._span + 1e3 * self._epsilon * jnp.abs(self._problem.t0))

    def _updated(self, limits: Limits, z: Array) -> Limits:
        floor = control.updated_floor(self._method, limits.floor, z)
        slack = jnp.maximum(limits.slack, self._method.rtol * jnp.abs(z) + 10 * floor)
        if self._system.has_jumps:
            # Landing on a crossing can leave a trace of the larger components in an empty one.
            slack = jnp.maximum(slack, 1e-6 * self._method.rtol * jnp.abs(z).sum())
        return limits._replace(floor=floor, slack=slack)

    def _stopped(self, progress: Progress, stops: Array, status: Any) -> Progress:
        stops &= progress.written < self._outputs
        return progress._replace(
            written=jnp.where(stops, self._outputs, progress.written),
            status=jnp.where(stops, jnp.asarray(status, jnp.int32), progress.status),
        )

    def _equations(self, progress: Progress) -> Equations:
        return self._system.equations(self._problem, progress.tracking and progress.tracking.regime)

    def review(self, before: Array, progress: Progress, limits: Limits) -> tuple[Progress, Limits]:
        """The checks that can wait some steps. `before` holds the components at the last review."""
        z = value_of(progress.point.z)
        states = slice(self._system.states.size)
        has_returned = control.returned_from_underflow(before[states], z[states], limits.floor[states])
        progress = self._stopped(progress, has_returned, Status.UNDERFLOW)
        if not self._scheme.implicit:
            progress = self._stopped(progress, self._is_stiff(progress), STIFF)
        return progress, self._updated(limits, z)

    def _is_stiff(self, progress: Progress) -> Array:
        """Whether starting again with the implicit method would be quicker than going on."""
        z = value_of(progress.point.z)
        field = self._equations(progress).field
        # What that would cost, in explicit steps: an implicit one costs about four.
        restart = 1000 + 4 * (progress.steps + self._outputs)
        is_slow = (progress.written < self._outputs) & (self._problem.ts[-1] - progress.t > restart * progress.h)
        radius = spectral_radius(lambda z: field(progress.t, z), z, wanted=is_slow)
        slope = field(progress.t, z) if progress.point.slope is None else value_of(progress.point.slope)
        return is_slow & ((radius * progress.h > 1) | self._will_underflow(progress, slope).any())

    def _will_underflow(self, progress: Progress, slope: Array) -> Array:
        seen = self._stepper.output_times(self._problem.ts, progress.written)[0]
        if progress.tracking:
            seen = jnp.minimum(seen, progress.tracking.horizon)
        return control.will_underflow(value_of(progress.point.z), slope, seen - progress.t, self._span)

    def turn(self, progress: Progress, limits: Limits) -> Turn:
        equations = self._equations(progress)
        choice, outlook = self._choose(equations, progress, limits.sampling)
        attempt = self._stepper.attempt(self._leaves, progress.point, choice)
        clock = self._epsilon * jnp.abs(progress.t)
        is_minute = choice.end - progress.t < _MINUTE * (progress.t - self._problem.t0 + limits.first_h) + 100 * clock
        error = self._error(equations, progress, attempt, limits, is_minute)
        leap = self._system.curves.leap(equations, limits.sampling, progress.t, choice.end)
        if leap is not None:
            # Bounds can be too wide, and must not use up a member's steps.
            is_exempt = is_minute | (progress.steps > self._method.max_steps // 2)
            # A leap grows in proportion to the step, and the controller expects a power of it, squared.
            error = jnp.where(is_exempt, error, jnp.maximum(error, leap ** (2 * self._stepper.order)))
        if outlook is None:
            verdict = Verdict(error, error <= 1, self._next_step_size(progress, choice, error))
        else:
            verdict = self._verdict_with_jumps(equations, progress, choice, outlook, attempt, error, is_minute)
        # On an accelerator, the barriers make the step one kernel and its bookkeeping another.
        results = (attempt.point, attempt.outputs, value_of(attempt.z), verdict, choice)
        point, outputs, reached, verdict, choice = lax.optimization_barrier(results)

        is_accepted = verdict.is_good & (progress.written < self._outputs)
        moved = self._moved(equations, progress, choice, point, limits)
        moved = jax.tree.map(lambda new, old: old if new is old else jnp.where(is_accepted, new, old), moved, progress)
        is_free = is_accepted & (choice.end < progress.t + progress.h)
        if outlook is not None:
            moved = self._after_crossing(equations, progress, moved, outlook, verdict.crossing, is_accepted)
            if self._system.is_conditional.any() or not self._system.model.is_affine.all():
                is_free &= ~outlook.is_correction
        moved = moved._replace(h=verdict.h, steps=progress.steps + ~is_free)
        moved = self._checked(moved, verdict.error, 8 * clock + 1e-20 * limits.first_h)
        return Turn(lax.optimization_barrier(moved), choice, is_accepted, self._cleaned(outputs, reached, limits))

    def _verdict_with_jumps(
        self,
        equations: Equations,
        progress: Progress,
        choice: Choice,
        outlook: Outlook,
        attempt: Attempt,
        error: Array,
        is_minute: Array,
    ) -> Verdict:
        length = choice.end - progress.t
        overshoot = self._crossings.overshoot(equations, outlook, length, value_of(attempt.z), value_of(attempt.slope))
        error = jnp.where(is_minute, error, jnp.maximum(error, overshoot.error))
        # A correction is too short to err, but it and an event can give NaN.
        is_finite = (error < jnp.inf) & jnp.isfinite(value_of(attempt.point.z)).all()
        error = jnp.where(outlook.is_correction, jnp.where(is_finite, 0, jnp.nan), error)
        is_good = (error <= 1) & (overshoot.fraction == 1)
        crossing = jnp.where(is_good, outlook.crossing, jnp.where(error <= 1, overshoot.crossing, NONE))

        h = self._next_step_size(progress, choice, error)
        shortened = overshoot.fraction * length + 32 * self._epsilon * jnp.abs(progress.t)
        h = jnp.where(overshoot.fraction < 1, jnp.minimum(h, shortened), h)
        h = jnp.where(~is_good & (crossing != NONE), progress.h, h)
        h = jnp.where(outlook.is_correction, jnp.where(is_good, progress.h, progress.h / 8), h)
        return Verdict(error, is_good, h, crossing)

    def _choose(
        self, equations: Equations, progress: Progress, sampling: Sampling | None
    ) -> tuple[Choice, Outlook | None]:
        t = progress.t
        times = self._stepper.output_times(self._problem.ts, progress.written)
        h = jnp.minimum(progress.h, self._method.max_step)
        latest = times[-1]
        if sampling:
            h = jnp.minimum(h, sampling.longest_step)
            latest = jnp.where(sampling.is_close, times[0], latest)
        end = jnp.maximum(jnp.minimum(t + h, latest), t)
        if progress.tracking is None:
            covered = (times <= end).sum(dtype=jnp.int32)
            return Choice(t, progress.is_first, end, progress.written, covered, None), None

        z = value_of(progress.point.z)
        outlook = self._crossings.look_ahead(equations, progress.tracking, t, z, progress.h, end)
        # An output at a crossing is taken after it, even if rounding puts it a little before.
        margin = 16 * self._epsilon * jnp.abs(outlook.end)
        is_covered = jnp.where(outlook.ends_on_crossing, times < outlook.end - margin, times <= outlook.end)
        covered = (is_covered | (times < self._problem.t0)).sum(dtype=jnp.int32)
        return Choice(t, progress.is_first, outlook.end, progress.written, covered, outlook.choice), outlook

    def _error(
        self, equations: Equations, progress: Progress, attempt: Attempt, limits: Limits, is_minute: Array
    ) -> Array:
        rtol = self._method.rtol
        floor = limits.floor
        if self._scheme.implicit:
            z = value_of(progress.point.z)
            slope = equations.field(progress.t, z)
            floor = control.floor_while_growing(floor, (z, value_of(attempt.z)), (slope, value_of(attempt.slope)))
            rtol = jnp.where(self._will_underflow(progress, slope), _UNDERFLOWING_RTOL, rtol)
        return control.squared_error(progress.point.z, attempt, rtol, floor, is_minute)

    def _next_step_size(self, progress: Progress, choice: Choice, error: Array) -> Array:
        """A step that was cut short, and went well, is no reason to make the next one shorter."""
        growth = control.step_growth(error, self._stepper.order)
        grown = (choice.end - progress.t) * growth
        was_cut = choice.end < progress.t + progress.h
        return jnp.where(was_cut & (growth > 1), jnp.maximum(progress.h, grown), grown)

    def _moved(
        self, equations: Equations, progress: Progress, choice: Choice, point: Point, limits: Limits
    ) -> Progress:
        """The member as it is if the step is accepted."""
        before = value_of(progress.point.z)
        may_hold = self._system.is_non_negative & (choice.jump.firing == NONE if choice.jump else True)
        z = control.held_above_zero(before, value_of(point.z), limits.floor, may_hold)
        if point.slope is not None:
            slope = control.slope_when_held(value_of(point.slope), value_of(point.z), z)
            point = point._replace(slope=with_value(point.slope, slope))
        when = self._leaving_times(equations, progress.t, choice, before, z, limits)
        return progress._replace(
            t=choice.end,
            is_first=jnp.bool_(False),
            point=point._replace(z=with_value(point.z, z)),
            written=jnp.minimum(progress.written + choice.covered, self._outputs),
            left_bounds=jnp.where(progress.left_bounds == jnp.inf, when, progress.left_bounds),
        )

    def _leaving_times(
        self, equations: Equations, t: Array, choice: Choice, before: Array, after: Array, limits: Limits
    ) -> Array:
        """When in this step each state and bounded function left its bounds, or infinity."""
        system = self._system
        states = slice(system.states.size)
        before, after = before[states], after[states]
        bound = jnp.where(after < system.low, system.low, jnp.where(after > system.high, system.high, after))
        when = t + (choice.end - t) * control.larger((before - bound) / (before - after), 0)
        times = [jnp.where(jnp.abs(after - bound) > limits.slack[states], when, jnp.inf)]
        if system.bounded:
            samples = jnp.stack([(t + choice.end) / 2, choice.end])
            values = jax.vmap(lambda time: equations.output("bounded", time, after))(samples)
            for value, (low, high) in zip(values, system.bounded.values(), strict=True):
                # Enough for the rounding in 1 + cos(t), or in a line that ends on a bound.
                slack = 1e3 * self._epsilon * jnp.maximum(jnp.abs(value).max(), 1)
                is_outside = ((value < low - slack) | (value > high + slack)).reshape(2, -1).any(1)
                times.append(jnp.where(is_outside & (choice.end > t), samples, jnp.inf).min(keepdims=True))
        return jnp.concatenate(times)

    def _after_crossing(
        self,
        equations: Equations,
        before: Progress,
        after: Progress,
        outlook: Outlook,
        crossing: Array,
        is_accepted: Array,
    ) -> Progress:
        assert before.tracking is not None
        z = value_of(after.point.z)
        has_fired = is_accepted & (outlook.choice.firing != NONE)
        unfired = jnp.where(has_fired, value_of(before.point.z), z)
        values = self._system.unlocked_values(self._problem, after.t, z)
        regime = self._crossings.next_regime(equations, values, outlook, crossing, after.t, unfired)
        regime = _chosen(has_fired | (crossing != NONE), regime, before.tracking.regime)
        equations = self._system.equations(self._problem, regime)
        tracking = self._crossings.record(before.tracking, outlook, crossing, equations, after.t, z)
        tracking = _chosen(is_accepted | (crossing != NONE), tracking._replace(regime=regime), before.tracking)
        status = self._crossings.trouble(tracking, outlook)
        return self._stopped(after._replace(tracking=tracking), status != Status.OK.value, status)

    def _checked(self, progress: Progress, error: Array, shortest: Array) -> Progress:
        """Stop the member if it cannot go on. Below `shortest`, a rejected step could round back up for ever."""
        out_of_steps: Any = Status.MAX_STEPS.value if self._scheme.implicit else STIFF
        if progress.tracking and self._system.is_conditional.any():
            # An event on a condition takes some ten steps, so this many have used up most of them.
            is_endless = progress.tracking.total_firings > jnp.maximum(progress.steps // 20, 100)
            out_of_steps = jnp.where(is_endless, Status.ENDLESS_EVENTS.value, out_of_steps)
        has_stalled = progress.h < shortest
        cause = jnp.where(error < jnp.inf, Status.STEP_TOO_SMALL.value, Status.NOT_FINITE.value)
        is_over = has_stalled | (progress.steps >= self._method.max_steps)
        progress = self._stopped(progress, is_over, jnp.where(has_stalled, cause, out_of_steps))
        if not self._system.bounded:
            return progress
        is_outside = (progress.left_bounds[self._system.states.size :] < jnp.inf).any()
        return progress._replace(
            written=jnp.where(is_outside, self._outputs, progress.written),
            status=jnp.where(is_outside, jnp.int32(Status.OUT_OF_BOUNDS), progress.status),
        )

    def _cleaned(self, outputs: Jet, z: Array, limits: Limits) -> Jet:
        """The outputs, with zero for what is negative only by the error allowed."""
        slack = control.larger(limits.slack, self._method.rtol * z)
        slack = taken(jnp.where(self._system.is_non_negative, slack, 0), np.array(self._system.rows))[None]
        values = value_of(outputs)
        return with_value(outputs, jnp.where((values < 0) & (values > -slack), 0, values))


def _chosen(which: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), first, second)
