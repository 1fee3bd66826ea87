"""The program for a Diffrax solver or adjoint that ours cannot stand in for: `diffeqsolve` from stop to stop.

A stop is an output or a crossing, so the model's crossings must all be known at the start: see `Timetable`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import Status, detach_unless, map_members
from .._problem import Problem, Result
from ..stepping import Plan, Regime, Sampling, System, initial_floor, updated_floor

# Diffrax takes one atol for all components, and flows start empty, so it follows the smallest state.
_ATOL_OF_SMALLEST = 1e-3
# A step that is shorter than this fraction of its interval can hardly shrink further.
_MINUTE = 1e-9


class _Interval(NamedTuple):
    """From one stop to the next. It is mapped to [0, 1], so that its ends are differentiated like any parameter."""

    start: Array
    length: Array
    problem: Problem
    modes: Array
    sampling: Sampling | None


class _RefusingLeaps(diffrax.PIDController):
    """Also refuses a step in which a curve may leap, as our own controller does: see `Curves`.

    Bounds can be too wide, so that lasts only for the first `watched_steps`.
    """

    leap: Callable[[Array, Array, _Interval], Array | None] = dataclasses.field(kw_only=True)
    watched_steps: int = dataclasses.field(kw_only=True)

    def init(self, *args: Any, **options: Any) -> Any:
        end, state = super().init(*args, **options)
        return end, (state, jnp.int32(0))

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1_candidate: Any, args: Any, y_error: Any, error_order: Any, state: Any
    ) -> Any:
        state, steps = state
        leap = self.leap(*lax.stop_gradient((t0, t1, args)))
        if leap is not None:
            is_watched = (steps < self.watched_steps) & (t1 - t0 > _MINUTE)
            # A leap grows in proportion to the step, and the controller expects a power of it.
            least = jnp.where(is_watched, leap**error_order, 0)
            allowed = self.atol + self.rtol * jnp.maximum(jnp.abs(y0), jnp.abs(y1_candidate))
            y_error = lax.stop_gradient(jnp.maximum(jnp.abs(y_error), least * allowed))
        *verdict, state, result = super().adapt_step_size(t0, t1, y0, y1_candidate, args, y_error, error_order, state)
        return *verdict, (state, steps + 1), result


@functools.partial(jax.jit, static_argnums=0)
def solve_with_diffrax(plan: Plan, leaves: list[Any]) -> Result:
    return map_members(functools.partial(_solve_member, plan), leaves)


def _solve_member(plan: Plan, leaves: Sequence[Array]) -> Result:
    problem, method = plan.unpack(detach_unless(leaves[plan.valid_position], leaves))
    method = lax.stop_gradient(method)
    system = plan.system
    t0, ts = problem.t0, problem.ts
    states = system.states.size
    timetable = system.timetable(problem)
    stops = jnp.concatenate([ts, jnp.where(timetable.times < ts[-1], jnp.maximum(timetable.times, t0), ts[-1])])
    order = jnp.argsort(stops, stable=True)
    rank = jnp.argsort(order)
    sampling = system.sampling(lax.stop_gradient(problem))
    longest_step = jnp.minimum(method.max_step, sampling.longest_step if sampling else jnp.inf)

    def field(s: Any, z: Array, args: Any) -> Array:
        start, length, problem, modes, _ = args
        return length * system.equations(problem, Regime.without_sliding(modes)).field(start + s * length, z)

    def leap(first: Array, last: Array, args: _Interval) -> Array | None:
        start, length, problem, modes, sampling = args
        equations = system.equations(problem, Regime.without_sliding(modes))
        return system.curves.leap(equations, sampling, start + first * length, start + last * length)

    def interval(carry: Any, position: Array) -> tuple[Any, Array]:
        start, z, floor, status = carry
        end = stops[order[position]]
        modes = timetable.modes((rank[len(ts) :] < position) | (timetable.times <= t0))
        length = lax.stop_gradient(end - start)
        longest = jnp.where(length > longest_step, longest_step / length, 1)
        atol = floor[:states].max() + _ATOL_OF_SMALLEST * method.rtol * _smallest(lax.stop_gradient(z[:states]))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            method.solver or diffrax.Tsit5(),
            t0=0.0,
            t1=jnp.where(status == Status.OK.value, 1.0, 0.0),
            dt0=longest,
            y0=z,
            args=_Interval(start, end - start, problem, lax.stop_gradient(modes), sampling),
            stepsize_controller=_RefusingLeaps(
                method.rtol, atol, dtmax=longest, leap=leap, watched_steps=(method.steps_between_stops or 0) // 2
            ),
            # DirectAdjoint is the one that can be differentiated in both modes.
            adjoint=method.adjoint or diffrax.DirectAdjoint(),
            max_steps=method.steps_between_stops,
            throw=False,
        )
        z = solution.ys[0]
        is_out_of_steps = solution.result == diffrax.RESULTS.max_steps_reached
        is_solved = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(z).all()
        outcome = jnp.where(is_out_of_steps, Status.MAX_STEPS.value, Status.NOT_FINITE.value * ~is_solved)
        status = jnp.where(status == Status.OK.value, outcome.astype(jnp.int32), status)
        is_reported = (order[position] < len(ts)) & (np.arange(len(z)) >= states)
        return (end, jnp.where(is_reported, 0, z), updated_floor(method, floor, lax.stop_gradient(z)), status), z

    z0 = system.initial(problem)
    status = jnp.where(problem.valid, Status.OK.value, Status.INVALID_INPUT.value).astype(jnp.int32)
    first = (t0, z0, initial_floor(method, lax.stop_gradient(z0)), status)
    last, zs = lax.scan(interval, first, jnp.arange(len(stops)))
    status = last[-1]
    zs = zs[rank[: len(ts)]]
    left_bounds = _left_bounds(system, *lax.stop_gradient((problem, stops, zs[:, :states])), method.rtol)
    status = jnp.where((left_bounds[states:] < jnp.inf).any(), jnp.int32(Status.OUT_OF_BOUNDS), status)
    ys = jnp.where(status == Status.OK.value, zs[:, np.array(system.rows)], jnp.nan)
    return Result(ys, status, left_bounds, jnp.zeros(()))


def _smallest(y: Array) -> Array:
    smallest = jnp.where(y == 0, jnp.inf, jnp.abs(y)).min()
    return jnp.where(smallest < jnp.inf, smallest, 0)


def _left_bounds(system: System, problem: Any, stops: Array, ys: Array, rtol: Array) -> Array:
    """Seen only at the outputs, and for functions of time at every stop."""

    def first_outside(times: Array, values: Array, low: Any, high: Any) -> Array:
        is_outside = jnp.abs(values - jnp.clip(values, low, high)) > rtol * jnp.abs(values).max(0, keepdims=True)
        return jnp.where(is_outside, times[:, None], jnp.inf).min(0)

    found = [first_outside(problem.ts, ys, system.low[None], system.high[None])]
    for name, (low, high) in system.bounded.items():
        values = jax.vmap(problem.params[name].__call__)(stops).reshape(len(stops), -1)
        found.append(first_outside(stops, values, low, high).min(keepdims=True))
    return jnp.concatenate(found)
