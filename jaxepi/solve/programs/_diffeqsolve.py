"""The program "diffrax": `vmap` of `diffeqsolve`, from each stop to the next.

A stop is an output, an event or a jump in time, so all of them must be known at the start: see `Timetable`. This
uses none of the other programs' lanes, fused loop or primitives, so it is their fallback and a second opinion.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from ... import solvers
from ...runtime import Status, detach_unless, map_members
from ...solvers import SUCCESSFUL, ControllerState, Duals, RelativeController, Scalar, value_of, with_value
from .._method import Method
from .._problem import Problem, Result
from ..stepping import NONE, Components, Plan, Regime, RegimeEquations, Sampling
from ._output import without_failures


class _Stops(NamedTuple):
    """In order of time: the event that each fires, or -1; whether it is an output; and the modes that lead up to it."""

    times: Duals
    # A stop before the start or after the last output is passed over.
    is_in_run: Bool[Array, " stop"]
    firing: Int[Array, " stop"]
    is_output: Bool[Array, " stop"]
    modes: Float[Array, "stop element"]


class _Interval(NamedTuple):
    """The `args` of one solve. It runs from 0 to 1, so that the interval's ends are differentiated like parameters."""

    leaves: Sequence[Array]
    start: Duals
    end: Duals
    modes: Float[Array, " element"]
    # An inflow far below any tolerance, so that a state in a trough does not reach exactly zero.
    inflow: Components
    sampling: Sampling | None


class _Carry(NamedTuple):
    t: Duals
    y: Duals
    h: Float[Array, ""]
    status: Int[Array, ""]
    slack: Components
    left_bounds: Float[Array, " bounded"]
    steps: Int[Array, ""]


def _equations(plan: Plan, leaves: Sequence[Array], modes: Array) -> RegimeEquations:
    return plan.system.equations(plan.unpack(leaves)[0], Regime.without_sliding(modes))


def _field(plan: Plan, fraction: Array, y: Duals, interval: _Interval) -> Duals:
    """Steps give it plain arrays. Only Diffrax's check of shapes gives it duals."""
    start, end = value_of(interval.start), value_of(interval.end)
    slope = _equations(plan, interval.leaves, interval.modes).field(start + fraction * (end - start), value_of(y))
    return with_value(y, (end - start) * (slope + interval.inflow))


class _DualSolver(diffrax.AbstractAdaptiveSolver):
    """The method's solver, with each step differentiated as the plan asks, so the controller sees that error too."""

    plan: Plan = eqx.field(static=True)
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def error_order(self, terms: diffrax.AbstractTerm) -> Scalar:
        return self.plan.positions[1].error_order

    def func(self, terms: diffrax.AbstractTerm, t0: Scalar, y0: Duals, args: _Interval) -> Duals:
        return terms.vf(t0, y0, args)

    def init(self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: Duals, args: _Interval) -> None:
        return None

    def step(
        self, terms: PyTree, t0: Scalar, t1: Scalar, y0: Duals, args: _Interval, solver_state: None, made_jump: Scalar
    ) -> tuple[Duals, Duals, dict[str, Duals], None, diffrax.RESULTS]:
        def plain(problem: Problem, method: Method, y: Components, start: Array, end: Array, _: None) -> list[Array]:
            own = args._replace(leaves=jax.tree.leaves((problem, method)), start=start, end=end)
            solver = method.diffrax_solver()
            return list(solver.step(terms, t0, t1, y, own, solver.init(terms, t0, t1, y, own), False)[:2])

        y1, y_error = self.plan.on_duals(plain)(args.leaves, [y0, args.start, args.end], None)
        return y1, y_error, {"y0": y0, "y1": y1}, None, SUCCESSFUL


class _IntervalController(RelativeController):
    """Starts with the step size that the last interval left, and refuses a step that may hold a narrow bump."""

    plan: Plan = eqx.field(static=True, kw_only=True)
    first_h: Array = eqx.field(kw_only=True)

    def init(
        self, terms: PyTree, t0: Scalar, t1: Scalar, y0: Duals, dt0: None, *others: PyTree
    ) -> tuple[Array, ControllerState]:
        # Given to diffeqsolve, dt0 would be checked by a call back to the host.
        return super().init(terms, t0, t1, y0, self.first_h, *others)

    def _squared_error(
        self, t0: Array, t1: Array, y0: Duals, y1: Duals, args: _Interval, y_error: Duals, state: ControllerState
    ) -> Float[Array, ""]:
        error = super()._squared_error(t0, t1, y0, y1, None, y_error, state)
        args = lax.stop_gradient(args)
        start, length = value_of(args.start), value_of(args.end) - value_of(args.start)
        order = self.plan.positions[1].error_order
        equations = _equations(self.plan, args.leaves, args.modes)
        ends = (start + t0 * length, start + t1 * length)
        bump = self.plan.system.curves.squared_error(equations, args.sampling, value_of(y0), *ends, order)
        return (
            error if bump is None else jnp.where(solvers.is_tiny_step(t0, t1, state), error, jnp.maximum(error, bump))
        )


@functools.partial(jax.jit, static_argnums=(0, 2))
def solve_with_diffrax(plan: Plan, leaves: list[Array], adjoint: diffrax.AbstractAdjoint | None = None) -> Result:
    """Without an `adjoint` it is not to be differentiated: the plan's `orders` give the derivatives."""
    result = map_members(functools.partial(_solve_member, plan, adjoint or diffrax.ForwardMode()), leaves)
    return result._replace(ys=without_failures(result.ys, result.status == Status.OK.value))


def _solve_member(plan: Plan, adjoint: diffrax.AbstractAdjoint, leaves: Sequence[Array]) -> Result:
    system = plan.system
    leaves = detach_unless(leaves[plan.valid_position], list(leaves))
    problem, method = plan.unpack(lax.stop_gradient(leaves))
    span = jnp.maximum(problem.ts[-1] - problem.t0, 0)
    sampling = system.sampling(problem)
    longest_step = jnp.minimum(method.max_step, sampling.longest_step if sampling else jnp.inf)
    is_state = np.arange(system.size) < system.states.size

    def at_stop(problem: Problem, _: Method, t: Array, y: Components, stop: _Stops) -> list[Array]:
        y = system.after_event(problem, stop.firing, t, y)
        return [y[np.array(system.rows)], jnp.where(stop.is_output & ~is_state, 0, y)]

    def to_stop(carry: _Carry, stop: _Stops) -> tuple[_Carry, Duals]:
        start, end, before = lax.stop_gradient((value_of(carry.t), value_of(stop.times), value_of(carry.y)))
        length = jnp.where(end > start, end - start, 1)
        inflow = jnp.where(is_state & system.is_non_negative & (method.atol == 0), solvers.trickle(before, span), 0)
        first_h, dtmax = (jnp.where(end > start, jnp.minimum(h / length, 1), 1) for h in (carry.h, longest_step))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(functools.partial(_field, plan)),
            _DualSolver(plan),
            t0=0.0,
            t1=jnp.where((carry.status == Status.OK.value) & stop.is_in_run, 1.0, 0.0),
            dt0=None,
            y0=carry.y,
            args=_Interval(leaves, carry.t, stop.times, stop.modes, inflow, sampling),
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=_IntervalController(method.rtol, method.atol, dtmax=dtmax, plan=plan, first_h=first_h),
            adjoint=adjoint,
            max_steps=method.steps_between_stops,
            throw=False,
        )
        reached = jax.tree.map(lambda saved: saved[0], solution.ys)
        outputs, y = plan.on_duals(at_stop)(leaves, [stop.times, reached], stop._replace(times=None))

        control, after = lax.stop_gradient((solution.controller_state, value_of(y)))
        slack = jnp.maximum(carry.slack, system.slack(method.rtol, control.atol, after))
        equations = _equations(plan, lax.stop_gradient(leaves), stop.modes)
        when = system.leaving_times(equations, (start, end), (before, after), slack)
        status = _status(solution.result, control, after, when[system.states.size :])
        carry = _Carry(
            t=stop.times,
            y=y,
            # A step that crossed a whole interval, however short, is no reason to make the next one shorter.
            h=jnp.where(
                solution.stats["num_steps"] > 1, control.h * length, jnp.maximum(carry.h, control.h * (end - start))
            ),
            status=jnp.where(carry.status == Status.OK.value, status, carry.status),
            slack=slack,
            left_bounds=jnp.where(
                carry.status == Status.OK.value, jnp.minimum(carry.left_bounds, when), carry.left_bounds
            ),
            steps=carry.steps + solution.stats["num_steps"].astype(jnp.int32),
        )
        return carry, outputs

    t0, y0 = plan.on_duals(lambda problem, *_: [problem.t0, system.initial(problem)])(leaves, [], None)
    stops, output_positions = _stops(plan, leaves)
    first = _Carry(
        t=t0,
        y=y0,
        h=1e-3 * span,
        status=jnp.where(problem.valid, Status.OK.value, Status.INVALID_INPUT.value).astype(jnp.int32),
        slack=method.rtol * jnp.abs(system.initial(problem)),
        left_bounds=jnp.full(system.states.size + len(system.bounded), jnp.inf),
        steps=jnp.int32(0),
    )
    last, outputs = lax.scan(to_stop, first, stops)
    ys = jax.tree.map(lambda part: jnp.moveaxis(part[output_positions], 0, -2), outputs)
    return Result(ys, last.status, last.left_bounds, last.steps.astype(span.dtype))


def _stops(plan: Plan, leaves: Sequence[Array]) -> tuple[_Stops, Int[Array, " time"]]:
    """The stops, and where the outputs are among them. At one time, jumps come first, then events, then outputs."""

    def times_of(problem: Problem, *_: PyTree) -> list[Array]:
        times = jnp.concatenate([plan.system.timetable(problem).times, *problem.event_times, problem.ts])
        last = jnp.where(problem.ts[-1] > problem.t0, problem.ts[-1], problem.t0)
        return [
            lax.stop_gradient(times),
            jnp.where(times < problem.t0, problem.t0, jnp.where(times > last, last, times)),
        ]

    problem, _ = plan.unpack(lax.stop_gradient(leaves))
    timetable = plan.system.timetable(problem)
    times, within_run = plan.on_duals(times_of)(leaves, [], None)
    times = value_of(times)
    order = jnp.argsort(times, stable=True)
    rank = jnp.argsort(order)
    jumps, outputs = len(timetable.times), len(problem.ts)
    events = [np.full(len(own), position) for position, own in enumerate(problem.event_times)]
    firing = np.concatenate([np.full(jumps, NONE), *events, np.full(outputs, NONE)])
    is_in_run = (times >= problem.t0) & (times <= problem.ts[-1])
    stops = _Stops(
        times=jax.tree.map(lambda part: jnp.moveaxis(part[..., order], -1, 0), within_run),
        is_in_run=is_in_run[order],
        firing=jnp.where(is_in_run, firing, NONE)[order],
        is_output=order >= len(order) - outputs,
        modes=jax.vmap(lambda stop: timetable.modes(rank[:jumps] < stop))(jnp.arange(len(order))),
    )
    return stops, rank[len(order) - outputs :]


def _status(result: diffrax.RESULTS, control: ControllerState, y: Components, functions_left: Array) -> Array:
    is_finite = jnp.isfinite(y).all() & (control.squared_error < jnp.inf)
    causes = {
        Status.OUT_OF_BOUNDS: (functions_left < jnp.inf).any(),
        Status.UNDERFLOW: control.has_returned,
        Status.MAX_STEPS: result == diffrax.RESULTS.max_steps_reached,
        Status.NOT_FINITE: ~is_finite,
        Status.STEP_TOO_SMALL: result != diffrax.RESULTS.successful,
    }
    return jnp.select(list(causes.values()), [status.value for status in causes], Status.OK.value).astype(jnp.int32)
