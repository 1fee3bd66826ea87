"""The body of the solver's loop, for one member: choose where a step ends, take it, judge it, and cross any jump.

It does the job of the loop in `diffeqsolve`, and drives a solver and a controller through the same interfaces.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from ... import solvers
from ...numerics import taken
from ...runtime import STIFF, Status
from ...solvers import ControllerState, Duals, RelativeController, value_of, with_value
from ._curves import Sampling
from ._plan import Plan
from ._step import CandidateStep, Choice, Scheme, Stepper, StepStart
from .jumps import NONE, Components, Crossings, CrossingState, NextCrossing, Overshoot, RegimeEquations

# The implicit method need not follow closely a component that will underflow before the next output.
_UNDERFLOWING_RTOL = 1e-2
_POWER_ITERATIONS = 8


class MemberState(NamedTuple):
    """`written` counts the outputs. It jumps to the full number when the member fails, which ends its loop."""

    t: Float[Array, ""]
    is_first: Bool[Array, ""]
    h: Float[Array, ""]
    point: StepStart
    written: Int[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    # When each state, then each bounded function of time, first left its bounds.
    left_bounds: Float[Array, " bounded"]
    crossing_state: CrossingState | None


class Limits(NamedTuple):
    """What changes only at a `check`, so that the inner loop need not carry it.

    A component within `slack` of its bound counts as on it.
    """

    atol: Components
    slack: Components
    first_h: Float[Array, ""]
    sampling: Sampling | None


class Attempt(NamedTuple):
    """A step, kept or rejected, and the member after it. `outputs` are to be written as `choice` says."""

    member: MemberState
    choice: Choice
    keep_step: Bool[Array, ""]
    outputs: Duals


class _StepVerdict(NamedTuple):
    """On a candidate: its squared error, whether it is good, the next step size, and any gap that is crossed."""

    error: Float[Array, ""]
    is_good: Bool[Array, ""]
    h: Float[Array, ""]
    crossing: Int[Array, ""] | None = None


class _ModelController(RelativeController):
    """Its `args` revise the solver's error by what the stages cannot show, such as a bump that lies between them."""

    def _squared_error(
        self, t0: Array, t1: Array, y0: Duals, y1: Duals, args: PyTree, y_error: Duals, state: ControllerState
    ) -> Float[Array, ""]:
        return args(super()._squared_error(t0, t1, y0, y1, None, y_error, state), solvers.is_tiny_step(t0, t1, state))


class Integrator:
    """Made from one member's leaves. No method branches on a value, so all the lanes of a block run the same code."""

    def __init__(self, plan: Plan, scheme: Scheme, leaves: Sequence[Array], *, keeps_slope: bool) -> None:
        self._leaves = leaves
        self._scheme = scheme
        self._system = plan.system
        self._problem, self._method = plan.unpack(leaves)
        self._outputs = len(self._problem.ts)
        self._span = jnp.maximum(self._problem.ts[-1] - self._problem.t0, 0)
        self._epsilon = float(jnp.finfo(self._span.dtype).eps)
        self._stepper = Stepper(plan, scheme, self._outputs, keeps_slope=keeps_slope)
        self._controller = RelativeController(self._method.rtol, self._method.atol)
        self._crossings = Crossings(self._system.model, self._system.is_conditional, self._span)

    def start(self, go: Array) -> tuple[MemberState, Limits]:
        problem, system = self._problem, self._system
        point = self._stepper.begin(self._leaves)
        y = value_of(point.y)
        slots = system.sliding_slots if self._scheme.slides else 0
        regime = system.initial_regime(problem, slots) if system.has_jumps else None
        equations = system.equations(problem, regime)
        slope = equations.field(problem.t0, y) if point.slope is None else value_of(point.slope)
        order = self._stepper.error_order
        _, control = self._controller.init(None, problem.t0, problem.ts[-1], y, None, None, lambda *_: slope, order)
        member = MemberState(
            t=problem.t0,
            is_first=jnp.bool_(True),
            h=control.h,
            point=point,
            written=jnp.int32(0),
            steps=jnp.int32(0),
            status=jnp.int32(Status.OK),
            left_bounds=jnp.full(system.states.size + len(system.bounded), jnp.inf, y.dtype),
            crossing_state=self._crossings.start(equations, regime, problem.t0, y) if regime else None,
        )
        limits = Limits(control.atol, jnp.zeros_like(y), control.h, system.sampling(problem))
        return self._stopped(member, ~(problem.valid & go), Status.INVALID_INPUT), self._updated(limits, y)

    def attempt(self, member: MemberState, limits: Limits) -> Attempt:
        """Try one step. Whatever happens, `member.point` stays the solution at `member.t`, in the member's regime.

        A rejected step changes only the step size, unless it shows that a gap had closed at its very start: that gap is
        then crossed. A member that has finished goes on attempting, since its block does, but keeps nothing.
        """
        equations = self._equations(member)
        choice, ahead = self._choose(equations, member, limits.sampling)
        candidate = self._stepper.step(self._leaves, member.point, choice)
        verdict = self._judge(equations, member, limits, choice, ahead, candidate)
        # On an accelerator, the barriers make the step one kernel and its bookkeeping another.
        results = (candidate.point, candidate.outputs, value_of(candidate.y), verdict, choice)
        point, outputs, reached, verdict, choice = lax.optimization_barrier(results)

        keep_step = verdict.is_good & (member.written < self._outputs)
        moved = self._moved(equations, member, choice, point, limits)
        moved = jax.tree.map(lambda new, old: old if new is old else jnp.where(keep_step, new, old), moved, member)
        # A step that an output or a known time cut short is not the model's fault, so it does not count.
        is_free = keep_step & (choice.end < member.t + member.h)
        if ahead is not None:
            moved = self._after_crossing(equations, member, moved, ahead, verdict.crossing, keep_step)
            if self._system.is_conditional.any() or not self._system.model.is_affine.all():
                is_free &= ~ahead.is_correction
        steps = member.steps + ~is_free
        if self._method.has_own_solver:
            # Such a solver may be of low order, so its limit is for each interval between outputs.
            steps = jnp.where(moved.written > member.written, 0, steps)
        moved = moved._replace(h=verdict.h, steps=steps)
        moved = self._stopped_if_stuck(moved, verdict.error, solvers.shortest_step(member.t, limits.first_h))
        return Attempt(lax.optimization_barrier(moved), choice, keep_step, self._cleaned(outputs, reached, limits))

    def check(self, before: Components, member: MemberState, limits: Limits) -> tuple[MemberState, Limits]:
        """The checks that can wait some steps. `before` holds the components at the last check."""
        y = value_of(member.point.y)
        states = slice(self._system.states.size)
        has_returned = solvers.returned_from_underflow(before[states], y[states], limits.atol[states]).any()
        member = self._stopped(member, has_returned, Status.UNDERFLOW)
        if not self._scheme.implicit:
            member = self._stopped(member, self._is_stiff(member), STIFF)
        return member, self._updated(limits, y)

    def _equations(self, member: MemberState) -> RegimeEquations:
        return self._system.equations(self._problem, member.crossing_state and member.crossing_state.regime)

    def _choose(
        self, equations: RegimeEquations, member: MemberState, sampling: Sampling | None
    ) -> tuple[Choice, NextCrossing | None]:
        """The step is the controller's, cut short at the last output of its window and at the next crossing."""
        t = member.t
        times = self._stepper.output_times(self._problem.ts, member.written)
        h = jnp.minimum(member.h, self._method.max_step)
        latest = times[-1]
        if sampling:
            h = jnp.minimum(h, sampling.longest_step)
            latest = jnp.where(sampling.is_close, times[0], latest)
        end = jnp.maximum(jnp.minimum(t + h, latest), t)
        if member.crossing_state is None:
            covered = (times <= end).sum(dtype=jnp.int32)
            return Choice(t, member.is_first, end, member.written, covered, None), None

        y = value_of(member.point.y)
        ahead = self._crossings.next_crossing(equations, member.crossing_state, t, y, member.h, end)
        # An output at a crossing is taken after it, even if rounding puts it a little before.
        margin = 16 * self._epsilon * jnp.abs(ahead.end) + ahead.margin
        is_covered = jnp.where(ahead.ends_on_crossing, times < ahead.end - margin, times <= ahead.end)
        is_covered &= ~ahead.is_settling
        covered = (is_covered | (times < self._problem.t0)).sum(dtype=jnp.int32)
        return Choice(t, member.is_first, ahead.end, member.written, covered, ahead.choice), ahead

    def _judge(
        self,
        equations: RegimeEquations,
        member: MemberState,
        limits: Limits,
        choice: Choice,
        ahead: NextCrossing | None,
        candidate: CandidateStep,
    ) -> _StepVerdict:
        """Ask the controller. A step that it would keep is still refused if it ran past a crossing on the state."""
        y0, y1, slope = value_of(member.point.y), value_of(candidate.y), value_of(candidate.slope)
        overshoot = ahead and self._crossings.overshoot(equations, ahead, choice.end - member.t, y1, slope)
        order = self._stepper.error_order

        def revised(error: Array, is_tiny: Array) -> Array:
            bump = self._system.curves.squared_error(equations, limits.sampling, y0, member.t, choice.end, order)
            if bump is not None:
                # Bounds can be too wide, and must not use up a member's steps.
                is_exempt = is_tiny | (member.steps > self._method.max_steps // 2)
                error = jnp.where(is_exempt, error, jnp.maximum(error, bump))
            if ahead is None or overshoot is None:
                return error
            error = jnp.where(is_tiny, error, jnp.maximum(error, overshoot.error))
            # A correction is too short to err, but it and an event can give NaN.
            is_finite = (error < jnp.inf) & jnp.isfinite(value_of(candidate.point.y)).all()
            return jnp.where(ahead.is_correction, jnp.where(is_finite, 0, jnp.nan), error)

        rtol, atol = self._method.rtol, limits.atol
        if self._scheme.implicit:
            first_slope = equations.field(member.t, y0)
            atol = solvers.atol_while_growing(atol, (y0, y1), (first_slope, slope))
            rtol = jnp.where(self._will_underflow(member, first_slope), _UNDERFLOWING_RTOL, rtol)
        control = ControllerState(member.h, atol, self._problem.t0, limits.first_h)
        keep_step, _, _, _, control, _ = _ModelController(rtol, self._method.atol).adapt_step_size(
            member.t, choice.end, member.point.y, candidate.y, revised, candidate.y_error, order, control
        )
        verdict = _StepVerdict(control.squared_error, keep_step, control.h)
        return verdict if ahead is None or overshoot is None else self._at_crossing(verdict, member, ahead, overshoot)

    def _at_crossing(
        self, verdict: _StepVerdict, member: MemberState, ahead: NextCrossing, overshoot: Overshoot
    ) -> _StepVerdict:
        """Landing on a crossing says nothing of the step size that the model needs, so that is kept for afterwards."""
        is_good = verdict.is_good & (overshoot.fraction == 1)
        crossing = jnp.where(is_good, ahead.crossing, jnp.where(verdict.is_good, overshoot.crossing, NONE))
        # A gap that is nearer than the least of these is within reach of Newton's method.
        shortened = jnp.maximum(overshoot.fraction * (ahead.end - member.t), 32 * self._epsilon * jnp.abs(member.t))
        h = jnp.where(overshoot.fraction < 1, jnp.minimum(verdict.h, shortened), verdict.h)
        h = jnp.where(~is_good & (crossing != NONE), member.h, h)
        h = jnp.where(ahead.is_correction, jnp.where(is_good, member.h, member.h / 8), h)
        return _StepVerdict(verdict.error, is_good, h, crossing)

    def _moved(
        self, equations: RegimeEquations, member: MemberState, choice: Choice, point: StepStart, limits: Limits
    ) -> MemberState:
        """The member as it is if the step is kept."""
        before = value_of(member.point.y)
        # An event may really empty a state.
        may_hold = self._system.is_non_negative & (choice.jump.firing == NONE if choice.jump else True)
        y = solvers.held_above_zero(before, value_of(point.y), limits.atol, may_hold)
        if point.slope is not None:
            slope = solvers.slope_when_held(value_of(point.slope), value_of(point.y), y)
            point = point._replace(slope=with_value(point.slope, slope))
        when = self._system.leaving_times(equations, (member.t, choice.end), (before, y), limits.slack)
        return member._replace(
            t=choice.end,
            is_first=jnp.bool_(False),
            point=point._replace(y=with_value(point.y, y)),
            written=jnp.minimum(member.written + choice.covered, self._outputs),
            left_bounds=jnp.where(member.left_bounds == jnp.inf, when, member.left_bounds),
        )

    def _after_crossing(
        self,
        equations: RegimeEquations,
        before: MemberState,
        after: MemberState,
        ahead: NextCrossing,
        crossing: Array,
        keep_step: Array,
    ) -> MemberState:
        """Change regime if a gap was crossed or an event fired, and note the events that this makes due."""
        old = before.crossing_state
        assert old is not None
        y = value_of(after.point.y)
        has_fired = keep_step & (ahead.choice.firing != NONE)
        unfired = jnp.where(has_fired, value_of(before.point.y), y)
        values = self._system.unlocked_values(self._problem, after.t, y)
        regime = self._crossings.next_regime(equations, values, ahead, crossing, after.t, unfired)
        regime = _chosen(has_fired | (crossing != NONE), regime, old.regime)
        equations = self._system.equations(self._problem, regime)
        new = self._crossings.record(old, ahead, crossing, keep_step, equations, after.t, y)
        new = _chosen(keep_step | (crossing != NONE), new._replace(regime=regime), old)
        status = self._crossings.trouble(old, new, ahead)
        return self._stopped(after._replace(crossing_state=new), status != Status.OK.value, status)

    def _stopped_if_stuck(self, member: MemberState, error: Array, shortest: Array) -> MemberState:
        """If its steps have shrunk to nothing or run out, or a function of time has left its bounds."""
        out_of_steps: Array | int = Status.MAX_STEPS.value if self._scheme.implicit else STIFF
        if member.crossing_state and self._system.is_conditional.any():
            # An event on a condition takes some ten steps, so this many have used up most of them.
            is_endless = member.crossing_state.total_firings > jnp.maximum(member.steps // 20, 100)
            out_of_steps = jnp.where(is_endless, Status.ENDLESS_EVENTS.value, out_of_steps)
        has_stalled = member.h < shortest
        cause = jnp.where(error < jnp.inf, Status.STEP_TOO_SMALL.value, Status.NOT_FINITE.value)
        is_over = has_stalled | (member.steps >= self._method.max_steps)
        member = self._stopped(member, is_over, jnp.where(has_stalled, cause, out_of_steps))
        if not self._system.bounded:
            return member
        is_outside = (member.left_bounds[self._system.states.size :] < jnp.inf).any()
        return member._replace(
            written=jnp.where(is_outside, self._outputs, member.written),
            status=jnp.where(is_outside, jnp.int32(Status.OUT_OF_BOUNDS), member.status),
        )

    def _stopped(self, member: MemberState, stops: Array, status: Array | int) -> MemberState:
        stops &= member.written < self._outputs
        return member._replace(
            written=jnp.where(stops, self._outputs, member.written),
            status=jnp.where(stops, jnp.asarray(status, jnp.int32), member.status),
        )

    def _cleaned(self, outputs: Duals, y: Components, limits: Limits) -> Duals:
        """The outputs, with zero for what is negative only by the error allowed."""
        allowed = self._method.rtol * y
        # One instruction, where jnp.maximum is four.
        slack = jnp.where(limits.slack > allowed, limits.slack, allowed)
        slack = taken(jnp.where(self._system.is_non_negative, slack, 0), np.array(self._system.rows))[None]
        values = value_of(outputs)
        return with_value(outputs, jnp.where((values < 0) & (values > -slack), 0, values))

    def _updated(self, limits: Limits, y: Components) -> Limits:
        atol = solvers.updated_atol(self._controller, limits.atol, y)
        slack = jnp.maximum(limits.slack, self._system.slack(self._method.rtol, atol, y))
        return limits._replace(atol=atol, slack=slack)

    def _is_stiff(self, member: MemberState) -> Array:
        """Whether starting again with the implicit method would be quicker than going on."""
        y = value_of(member.point.y)
        field = self._equations(member).field
        # What that would cost, in explicit steps: an implicit one costs about four.
        restart = 1000 + 4 * (member.steps + self._outputs)
        is_slow = (member.written < self._outputs) & (self._problem.ts[-1] - member.t > restart * member.h)
        radius = _spectral_radius(lambda y: field(member.t, y), y, wanted=is_slow)
        slope = field(member.t, y) if member.point.slope is None else value_of(member.point.slope)
        return is_slow & ((radius * member.h > 1) | self._will_underflow(member, slope).any())

    def _will_underflow(self, member: MemberState, slope: Components) -> Array:
        seen = self._stepper.output_times(self._problem.ts, member.written)[0]
        if member.crossing_state:
            seen = jnp.minimum(seen, member.crossing_state.horizon)
        return solvers.will_underflow(value_of(member.point.y), slope, seen - member.t, self._span)


def _spectral_radius(field: Callable[[Components], Components], y: Components, wanted: Bool[Array, ""]) -> Array:
    """Roughly the largest modulus among the Jacobian's eigenvalues, by power iteration. Costs nothing unless wanted."""

    def iterate(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, log_growth = carry
        vector = jax.jvp(field, (y,), (vector,))[1]
        growth = jnp.abs(vector).max()
        # The first iterations only find the direction. The rest are averaged, since a complex pair makes them swing.
        return vector / growth, log_growth + jnp.where(i < _POWER_ITERATIONS, 0, jnp.log(growth) / _POWER_ITERATIONS)

    start = jnp.asarray(np.cos(1 + np.arange(len(y))), y.dtype)
    return jnp.exp(lax.fori_loop(0, 2 * _POWER_ITERATIONS * wanted, iterate, (start, jnp.zeros((), y.dtype)))[1])


def _chosen(which: Array, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), first, second)
