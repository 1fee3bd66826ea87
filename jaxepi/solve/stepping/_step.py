"""One step of a Diffrax solver, as a smooth function of the inputs once the integrator has made its choices.

All derivatives, forward and reverse, are derivatives of this function.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from ...numerics import taken
from ...solvers import AbstractStepper, Duals, Scalar
from .._method import ANY_TERM, Method
from .._problem import Problem
from ._plan import Plan
from .jumps import NONE, Components, CrossingState, JumpChoice, RegimeEquations


class Scheme(NamedTuple):
    """Which solver and equations a program uses. Members that it does not suit stop with the status `STIFF`.

    An `implicit` scheme is the last resort, and hands no member on. It runs Rodas4, or the user's own solver.
    """

    implicit: bool = False
    slides: bool = False


class Choice(NamedTuple):
    """The integrator's decisions. The step passes `covered` outputs, after those already `written`."""

    start: Float[Array, ""]
    is_first: Bool[Array, ""]
    end: Float[Array, ""]
    written: Int[Array, ""]
    covered: Int[Array, ""]
    jump: JumpChoice | None

    @classmethod
    def blank(cls, t: Array, crossing_state: CrossingState | None) -> "Choice":
        """One of the right shapes and types."""
        index = jnp.int32(0)
        no = jnp.bool_(False)
        jump = crossing_state and JumpChoice(crossing_state.regime, index, no, index, crossing_state.has_just_risen)
        return cls(t, no, t, index, index, jump)


class StepStart(NamedTuple):
    """The time has derivatives only in a model with jumps, and the solver's state is kept only in one without."""

    t: Duals | None
    y: Duals
    slope: Duals | None
    # When each event last fell due. Other jumps may be crossed before it fires, and each moves with its own cause.
    due_at: Duals | None


class CandidateStep(NamedTuple):
    """A step that is yet to be judged. `point.y` is `y` after any event, less the flows that `outputs` has reported."""

    point: StepStart
    y: Duals
    slope: Duals
    y_error: Duals
    # Of shape (window, row).
    outputs: Duals


class Stepper:
    """Takes steps that each give a fixed `window` of outputs, so that the lanes of a block stay together.

    If it `keeps_slope`, the last stage of a step serves as the first of the next.
    """

    def __init__(
        self, plan: Plan, scheme: Scheme, outputs: int, *, keeps_slope: bool = True, is_adjoint: bool = False
    ) -> None:
        self._plan = plan
        self._system = plan.system
        self._scheme = scheme
        self._keeps_slope = keeps_slope and not scheme.implicit and not plan.system.has_jumps
        self._is_adjoint = is_adjoint
        self.error_order: Scalar = self._solver(plan.positions[1]).error_order(ANY_TERM) or 1
        # A window as long as the method's order suits daily outputs. It is one output for a solver whose interpolant is
        # poor, and for rates that may hold a bump, so that they are sampled between any two outputs.
        interpolates = not scheme.implicit and plan.system.curves.can_be_bounded
        self.window = min(max(int(self.error_order), 5) if interpolates else 1, outputs)

    def _solver(self, method: Method) -> AbstractStepper:
        return method.last_resort() if self._scheme.implicit else method.fused_solver(for_reverse_mode=self._is_adjoint)

    def begin(self, leaves: Sequence[Array]) -> StepStart:
        return StepStart(*self._plan.on_duals(self._begin)(leaves, [], None))

    def step(self, leaves: Sequence[Array], point: StepStart, choice: Choice) -> CandidateStep:
        t, y, slope, due_at, *rest = self._plan.on_duals(self._step)(leaves, list(point), choice)
        return CandidateStep(StepStart(t, y, slope, due_at), *rest)

    def output_positions(self, written: Int[Array, ""], outputs: int) -> Int[Array, " window"]:
        """Those of the next outputs. The last one repeats."""
        return jnp.minimum(written + jnp.arange(self.window, dtype=written.dtype), outputs - 1)

    def output_times(self, ts: Float[Array, " time"], written: Int[Array, ""]) -> Float[Array, " window"]:
        return ts.at[self.output_positions(written, len(ts))].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def _begin(self, problem: Problem, method: Method, _: None) -> list[Array | None]:
        y = self._system.initial(problem)
        slope = None
        if self._keeps_slope:
            slope = self._solver(method).init(self._system.equations(problem).term, problem.t0, problem.t0, y, None)
        events = len(problem.event_times) if self._system.has_jumps else 0
        return [problem.t0 if self._system.has_jumps else None, y, slope, jnp.zeros(events) if events else None]

    def _step(
        self,
        problem: Problem,
        method: Method,
        t: Array,
        y: Components,
        slope: Components,
        due_at: Array,
        choice: Choice,
    ) -> list[Array | None]:
        jump = choice.jump
        solver = self._solver(method)
        equations = self._system.equations(problem, jump and jump.regime)
        t0 = t if jump else jnp.where(choice.is_first, problem.t0, choice.start)
        if not self._keeps_slope:
            slope = solver.init(equations.term, t0, choice.end, y, None)
        if jump and due_at is not None:
            due_at = jnp.where(jump.has_just_risen, t0, due_at)
        t1 = _end_time(equations, t0, y, slope, due_at, choice.end, jump) if jump else choice.end
        # The regime is held, so there is no jump within a step, and `slope` is from after any jump at its start.
        y1, y_error, dense_info, slope, _ = solver.step(equations.term, t0, t1, y, None, slope, made_jump=False)

        def interpolate(times: Array, components: Sequence[int]) -> Float[Array, "time component"]:
            chosen: PyTree = jax.tree.map(lambda x: taken(x, np.array(components))[None], dense_info)
            return solver.interpolation_cls(t0=t0, t1=t1, **chosen).evaluate(times[:, None])

        positions = jnp.arange(self.window, dtype=choice.covered.dtype)
        times = self.output_times(problem.ts, choice.written)
        # Outputs before the run starts hold the initial state. Those past the step are not used, but must not overflow.
        times = jnp.where((times < problem.t0) | (positions >= choice.covered), t0, times)
        outputs = interpolate(times, self._system.rows)
        y_next = y1
        states = self._system.states.size
        if self._system.size > states:
            # A flow's component holds the amount since the last output, so that a tail is not lost beside the total.
            is_flow = (np.array(self._system.rows) >= states)[None]
            outputs -= jnp.where(is_flow, jnp.concatenate([jnp.zeros_like(outputs[:1]), outputs[:-1]]), 0)
            last = jnp.where(positions == choice.covered - 1, times, 0).sum()
            ends = jnp.stack([jnp.where(choice.covered > 0, last, t0), t1])
            at_last, at_end = interpolate(ends, range(states, len(y)))
            y_next = jnp.concatenate([y1[:states], jnp.where(choice.covered > 0, at_end - at_last, y1[states:])])
        if jump:
            y_next = self._system.after_event(problem, jump.firing, t1, y_next)
        return [t1 if jump else None, y_next, slope if self._keeps_slope else None, due_at, y1, slope, y_error, outputs]


def _end_time(
    equations: RegimeEquations,
    t: Array,
    y: Components,
    slope: Components,
    due_at: Array | None,
    end: Array,
    jump: JumpChoice,
) -> Array:
    """`end`, with the derivatives of the crossing that it is aimed at, or of the event that it fires.

    This is how a derivative learns that a jump moves: the step before the jump changes in length. Any other step
    that stays where it starts has the derivatives of its start.
    """
    gaps, rates = equations.gaps_with_rates(t, y, slope)
    is_aim = jnp.arange(len(gaps), dtype=jump.aim.dtype) == jump.aim
    aims = jump.aim != NONE
    newton = t - jnp.where(is_aim, gaps, 0).sum() / jnp.where(aims, jnp.where(is_aim, rates, 0).sum(), 1)
    moving = jnp.where(aims | jump.stays, newton, 0)
    if due_at is not None:
        is_firing = jnp.arange(len(due_at), dtype=jump.firing.dtype) == jump.firing
        moving = jnp.where(jump.firing == NONE, moving, jnp.where(is_firing, due_at, 0).sum())
    return end + (moving - lax.stop_gradient(moving))
