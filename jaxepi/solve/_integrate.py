"""The only way into the solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np

from ..runtime import STIFF, forced_program, is_eager, is_traced, on_automatic_axes, platform_of, shared, warn
from ._method import Method
from ._problem import Problem, Result
from .derivatives import solve, solve_through_diffrax
from .programs import is_fusion_wanted, solve_eagerly
from .stepping import FlatSystem, Plan, Timetable

# These differentiate the steps that were taken, as the fast programs do, so there they only choose the mode.
_DIFFERENTIATION: dict[type, Any] = {
    type(None): None,
    diffrax.DirectAdjoint: None,
    diffrax.ForwardMode: "forward",
    diffrax.RecursiveCheckpointAdjoint: "reverse",
}


def integrate(problem: Problem, method: Method) -> Result:
    """Solve every member of `problem`, eagerly or under any of JAX's transformations."""
    program = method.program or forced_program()
    has_own_adjoint = type(method.adjoint) not in _DIFFERENTIATION
    if has_own_adjoint and method.platform:
        raise ValueError(f'An adjoint of your own runs only in program="diffrax", not {program!r}. Leave one out.')
    if program == "diffrax" or has_own_adjoint:
        plan, leaves = _planned(problem, shared(method), with_kinks_on_states=False)
        obstacle = (
            "an event on a condition" if plan.system.is_conditional.any() else Timetable.obstacle(plan.system.model)
        )
        if not obstacle:
            _warn_of_blind_spots(plan, method)
            return solve_through_diffrax(plan, leaves)
        if program == "diffrax":
            raise ValueError(
                f'program="diffrax" must know the times of all jumps at the start, but the model has {obstacle}. '
                "Leave out program, or give the times by jaxepi.piecewise or Event(at=...)."
            )
        warn(
            f"An adjoint of your own runs through diffeqsolve, which cannot follow {obstacle}. The default is used in "
            "its place: leave out adjoint."
        )

    # What these programs do not read is cleared, so that it causes no compilation.
    method = dataclasses.replace(
        method,
        adjoint=None,
        differentiation=_DIFFERENTIATION.get(type(method.adjoint)) or method.differentiation,
        program=program,
        fuses=is_fusion_wanted(),
        steps_between_stops=None,
    )
    plan, leaves = _planned(problem, shared(method))
    _warn_of_blind_spots(plan, method)
    if is_eager(leaves):
        return solve_eagerly(plan, method.platform or platform_of(problem.valid), leaves)
    return on_automatic_axes(solve, (plan,), leaves)


def _planned(problem: Problem, method: Method, *, with_kinks_on_states: bool = True) -> tuple[Plan, list[Any]]:
    leaves, structure = jax.tree.flatten((problem, method))
    system = FlatSystem.of(structure, leaves, with_kinks_on_states=with_kinks_on_states)
    return Plan(structure, system), leaves


def _warn_of_blind_spots(plan: Plan, method: Method) -> None:
    if plan.system.model.unlocated:
        places = " and in ".join(sorted(set(plan.system.model.unlocated)))
        warn(
            f"The model may jump where the solver cannot locate it: in {places}. "
            "A brief pulse there can be stepped over, and derivatives leave out the movement of the jump. Write it "
            "with comparisons and jnp.where, or with jaxepi.piecewise."
        )
    elif plan.system.curves.unbounded and not is_traced(method.max_step) and np.isinf(method.max_step):
        places = " and in ".join(plan.system.curves.unbounded)
        warn(
            f"The model is curved in time where the solver cannot bound it: in {places}. "
            "A narrow bump there can be stepped over. Give max_step, no longer than the narrowest bump, or tabulate "
            "the curve with jaxepi.interpolated."
        )


def with_stiff_fallback(run: Callable[[Method], tuple[Any, Any]], method: Method) -> tuple[Any, Any, Method]:
    """Run a compiled job without the implicit method, and again with it only if a member turns out to be stiff.

    Compiling the implicit method takes as long as the rest of the solver, and most jobs never need it.

    Args:
        run: Given a method, returns its result and an array of the statuses of its solves. It is called eagerly.
        method: The options of the solves. If its `stiff` is "solve" already, that is all that is tried.

    Returns:
        The result, the statuses, and the method that served, to be passed to the next call.
    """
    result, status = run(method)
    if method.stiff == "defer" and (np.asarray(status) == STIFF).any():
        method = dataclasses.replace(method, stiff="solve")
        result, status = run(method)
    return result, status, method
