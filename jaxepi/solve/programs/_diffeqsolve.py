"""The program for a Diffrax solver or adjoint that ours cannot stand in for: `diffeqsolve` from stop to stop.

A stop is an output or a crossing, so the model's crossings must all be known at the start: see `Timetable`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...runtime import Status, detach_unless, map_members
from .._problem import Result
from ..stepping import Plan, Regime, initial_floor, updated_floor

# Diffrax takes one atol for all components, and flows start empty, so it follows the smallest state.
_ATOL_OF_SMALLEST = 1e-3


@functools.partial(jax.jit, static_argnums=0)
def solve_with_diffrax(plan: Plan, leaves: list[Any]) -> Result:
    """The outputs and statuses alone."""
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

    # Each interval is mapped to [0, 1], so that its ends are differentiated like any other parameter.
    def field(s: Any, z: Array, args: Any) -> Array:
        start, length, problem, modes = args
        return length * system.equations(problem, Regime.without_sliding(modes)).field(start + s * length, z)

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
            args=(start, end - start, problem, lax.stop_gradient(modes)),
            stepsize_controller=diffrax.PIDController(method.rtol, atol, dtmax=longest),
            # Without an adjoint this solve is not differentiated, and ForwardMode's loop is the plainest.
            adjoint=method.adjoint or diffrax.ForwardMode(),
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
    ys = jnp.where(status == Status.OK.value, zs[:, np.array(system.rows)], jnp.nan)
    return Result(ys, status, None, None)


def _smallest(y: Array) -> Array:
    smallest = jnp.where(y == 0, jnp.inf, jnp.abs(y)).min()
    return jnp.where(smallest < jnp.inf, smallest, 0)
