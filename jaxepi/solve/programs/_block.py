"""Solving one block of members."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...runtime import Status, member_count
from .._problem import Result
from ..stepping import Controller, Plan, Progress, Turn
from ._adjoint import run_adjoint
from ._fusion import fused
from ._loop import Loop, Program
from ._output import Series, jet_of, stacked_parts, without_failures, write_in_turn, write_together


def solve_block(plan: Plan, program: Program, leaves: list[Array]) -> Result:
    """Every leaf and result has a first axis over the lanes. Those that fail are NaN, with derivatives of zero."""
    if plan.adjoint:
        result = _launched(functools.partial(run_adjoint, plan, program, plan.jet_size(leaves)), program, leaves)
        is_ok = result.status == Status.OK.value
        gradients = [jnp.where(jnp.broadcast_to(is_ok, x.shape), x, 0) for x in result.ys]
        return result._replace(ys=[jnp.moveaxis(x, -1, 0) for x in gradients])

    result = _launched(functools.partial(_run, plan, program, plan.jet_size(leaves)), program, leaves)
    times = plan.unpack(leaves)[0].ts.shape[1]
    jet = jet_of(result.ys, plan.direction_counts(leaves), times)
    return result._replace(ys=without_failures(jet, result.status == Status.OK.value))


def solve_block_into(plan: Plan, program: Program, leaves: list[Array], series: Series, first: Array) -> Result:
    """On a CPU: write the lanes' outputs into `series` from the lane `first` on. Those that fail leave rubbish.

    The result's `work` leaves out the time that a lane waits for the others.
    """
    return _launched(functools.partial(_run, plan, program, plan.jet_size(leaves)), program, leaves, series, first)


def series_shape(plan: Plan, program: Program, lanes: int, parts: int, outputs: int) -> tuple[int, ...]:
    window = Controller.stepper(plan, program.scheme, outputs).window
    return lanes, parts, outputs + window, len(plan.system.rows)


def _launched(run: Callable[..., Any], program: Program, leaves: list[Array], *others: Array) -> Result:
    """`run(leaves, go, *others)`, with the lanes moved last."""
    arguments = [*(jnp.moveaxis(leaf, 0, -1) for leaf in leaves), *others]

    def of_arguments(arguments: list[Array], go: Any) -> Any:
        return run(arguments[: len(leaves)], go, *arguments[len(leaves) :])

    results = fused(of_arguments, arguments) if program.platform == "cpu" else of_arguments(arguments, True)
    values, status, left_bounds, turns = results
    return Result(values, status, left_bounds.T, jnp.full(status.shape, turns, left_bounds.dtype))


def _run(
    plan: Plan, program: Program, parts: int, leaves: list[Array], go: Any, series: Series | None = None, first: Any = 0
) -> tuple[Series, Array, Array, Array]:
    loop = Loop(plan, program, leaves, parts)
    write = functools.partial(write_in_turn, first_lane=first) if program.platform == "cpu" else write_together

    def keep(before: Progress, turn: Turn) -> tuple[Array, Array, Array]:
        return stacked_parts(turn.outputs), turn.choice.written, turn.choice.covered

    def store(storage: tuple[Series, Any], kept: tuple[Array, Array, Array], _: Array) -> tuple[Series, Any]:
        series, own_turns = storage
        windows, written, covered = kept
        if own_turns is not None:
            own_turns += written < loop.outputs
        return write(series, windows, written, covered), own_turns

    own_turns = None if series is None else jnp.zeros(loop.lanes.count, jnp.int32)
    if series is None:
        series = jnp.zeros(series_shape(plan, program, loop.lanes.count, parts, loop.outputs))
    state, (filled, own_turns) = lax.while_loop(
        lambda carry: loop.goes_on(carry[0]),
        lambda carry: loop.stretch(*carry, keep, store),
        (loop.start(go), (series, own_turns)),
    )
    turns = state.turns if own_turns is None else own_turns
    return filled, loop.status(state), loop.lanes.whole(state.progress.left_bounds), turns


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
            ys = (ys, jax.tree.map(lambda x, directions=directions: like(count, directions, *x.shape[1:]), ys))
    bounded = system.states.size + len(system.bounded)
    return Result(ys, like(count, dtype=jnp.int32), like(count, bounded), like(count))


def block_shapes(plan: Plan, leaves: list[Any]) -> Result:
    """Those of `solve_block`'s result, in which each lane has its own gradient."""
    lanes = member_count(leaves)
    shapes = result_shapes(plan, leaves, lanes)
    return jax.tree.map(lambda like: jax.ShapeDtypeStruct((lanes, *like.shape[1:]), like.dtype), shapes)
