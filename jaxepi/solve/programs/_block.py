"""Solving one block of members."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...runtime import Status, member_count
from ...solvers import Dual
from .._problem import Result
from ..stepping import Attempt, MemberState, Plan, Stepper
from ._adjoint import run_adjoint
from ._fusion import fused
from ._loop import Loop, Program
from ._output import Series, dual_of, stacked_parts, without_failures, write_in_turn, write_together


def solve_block(plan: Plan, program: Program, leaves: list[Array]) -> Result:
    """Every leaf and result has a first axis over the lanes. Those that fail are NaN, with derivatives of zero."""
    if plan.adjoint:
        result = _launched(run_adjoint, plan, program, leaves)
        is_ok = result.status == Status.OK.value
        gradients = [jnp.where(jnp.broadcast_to(is_ok, x.shape), x, 0) for x in result.ys]
        return result._replace(ys=[jnp.moveaxis(x, -1, 0) for x in gradients])

    result = _launched(_run, plan, program, leaves)
    times = plan.unpack(leaves)[0].ts.shape[1]
    dual = dual_of(result.ys, plan.direction_counts(leaves), times)
    return result._replace(ys=without_failures(dual, result.status == Status.OK.value))


def solve_block_into(plan: Plan, program: Program, leaves: list[Array], series: Series, first: Array) -> Result:
    """On a CPU: write the lanes' outputs into `series` from the lane `first` on. Those that fail leave rubbish.

    The result's `work` leaves out the time that a lane waits for the others.
    """
    return _launched(_run, plan, program, leaves, series, first)


def series_shape(plan: Plan, program: Program, lanes: int, parts: int, outputs: int) -> tuple[int, ...]:
    window = Stepper(plan, program.scheme, outputs).window
    return lanes, parts, outputs + window, len(plan.system.rows)


def _launched(run: Callable[..., Any], plan: Plan, program: Program, leaves: list[Array], *others: Array) -> Result:
    """`run(plan, program, parts, leaves, go, *others)`, with the lanes moved last."""
    method = plan.positions[1]
    arguments = [*(jnp.moveaxis(leaf, 0, -1) for leaf in leaves), *others]

    def of_arguments(arguments: list[Array], go: Any) -> Any:
        return run(plan, program, plan.dual_size(leaves), arguments[: len(leaves)], go, *arguments[len(leaves) :])

    fuses = program.platform == "cpu" and method.fuses and not method.has_own_solver
    values, status, left_bounds, attempts = fused(of_arguments, arguments) if fuses else of_arguments(arguments, True)
    return Result(values, status, left_bounds.T, jnp.full(status.shape, attempts, left_bounds.dtype))


def _run(
    plan: Plan, program: Program, parts: int, leaves: list[Array], go: Any, series: Series | None = None, first: Any = 0
) -> tuple[Series, Array, Array, Array]:
    loop = Loop(plan, program, leaves, parts)
    write = functools.partial(write_in_turn, first_lane=first) if program.platform == "cpu" else write_together

    def keep(before: MemberState, attempt: Attempt) -> tuple[Array, Array, Array]:
        return stacked_parts(attempt.outputs), attempt.choice.written, attempt.choice.covered

    def store(storage: tuple[Series, Any], kept: tuple[Array, Array, Array], _: Array) -> tuple[Series, Any]:
        series, own_attempts = storage
        windows, written, covered = kept
        if own_attempts is not None:
            own_attempts += written < loop.outputs
        return write(series, windows, written, covered), own_attempts

    own_attempts = None if series is None else jnp.zeros(loop.lanes.count, jnp.int32)
    if series is None:
        series = jnp.zeros(series_shape(plan, program, loop.lanes.count, parts, loop.outputs))
    state, (filled, own_attempts) = lax.while_loop(
        lambda carry: loop.goes_on(carry[0]),
        lambda carry: loop.advance(*carry, keep, store),
        (loop.start(go), (series, own_attempts)),
    )
    attempts = state.attempts if own_attempts is None else own_attempts
    return filled, loop.status(state), loop.lanes.whole(state.member.left_bounds), attempts


def result_shapes(plan: Plan, leaves: list[Any], count: int) -> Result:
    """Those of the result for `count` members. A gradient in a leaf that they share is their sum."""
    problem, _ = plan.unpack(leaves)
    system = plan.system

    def like(*shape: int, dtype: Any = problem.ts.dtype) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    if plan.adjoint:
        ys: Any = [like(*leaves[position].shape) for position in plan.orders[-1]]
    else:
        ys = like(count, problem.ts.shape[1], len(system.rows))
        for directions in plan.direction_counts(leaves):
            ys = Dual(ys, jax.tree.map(lambda x, directions=directions: like(count, directions, *x.shape[1:]), ys))
    bounded = system.states.size + len(system.bounded)
    return Result(ys, like(count, dtype=jnp.int32), like(count, bounded), like(count))


def block_shapes(plan: Plan, leaves: list[Any]) -> Result:
    """Those of `solve_block`'s result, in which each lane has its own gradient."""
    lanes = member_count(leaves)
    shapes = result_shapes(plan, leaves, lanes)
    return jax.tree.map(lambda like: jax.ShapeDtypeStruct((lanes, *like.shape[1:]), like.dtype), shapes)
