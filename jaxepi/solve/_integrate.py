"""The only way into the solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np

from ..runtime import STIFF, array_module, forced_platform, is_eager, on_automatic_axes, platform_of, shared, warn
from ._cross_check import cross_checked
from ._method import DEFAULT_MAX_STEPS, Method
from ._problem import Problem, Result
from .derivatives import solve
from .programs import solve_eagerly, solve_with_diffrax
from .stepping import Plan, System, Timetable, tableau_of

# These differentiate the steps that were taken, as we do, so our programs stand in for them.
_DIFFERENTIATION: dict[type, Any] = {
    type(None): None,
    diffrax.DirectAdjoint: None,
    diffrax.ForwardMode: "forward",
    diffrax.RecursiveCheckpointAdjoint: "reverse",
}


def integrate(problem: Problem, method: Method) -> Result:
    """Solve every member of `problem`, eagerly or under any of JAX's transformations."""
    method = shared(method)
    if forced := forced_platform():
        method = dataclasses.replace(method, platform=method.platform or forced)
    if method.solver is None and method.adjoint is None:
        return _by_our_programs(problem, method)

    has_own_adjoint = type(method.adjoint) not in _DIFFERENTIATION
    if tableau_of(method.solver) is None or has_own_adjoint:
        plan, leaves = _planned(problem, method, with_kinks_on_states=False)
        if Timetable.suits(plan.system.model) and not problem.dynamics.events:
            theirs = solve_with_diffrax(plan, leaves if has_own_adjoint else jax.lax.stop_gradient(leaves))
            # There the limit on steps is for each interval, so it may be too few for the whole run.
            max_steps = array_module(method.max_steps).maximum(method.max_steps, DEFAULT_MAX_STEPS)
            ours = _by_our_programs(problem, dataclasses.replace(_for_our_programs(method), max_steps=max_steps))
            return cross_checked(theirs, ours, method, keeps_their_derivatives=has_own_adjoint)
        warn(
            "This solver or adjoint runs through diffeqsolve, which cannot follow the model's jumps or events, so "
            "jaxepi's own methods are used in its place. They handle stiff members too. Leave out solver and "
            "adjoint, or choose an explicit Runge-Kutta solver."
        )
    return _by_our_programs(problem, _for_our_programs(method))


def _by_our_programs(problem: Problem, method: Method) -> Result:
    plan, leaves = _planned(problem, method)
    if plan.system.model.unlocated:
        places = " and in ".join(sorted(set(plan.system.model.unlocated)))
        warn(
            f"The model may jump where the solver cannot locate it: in {places}. "
            "A brief pulse there can be stepped over, and derivatives leave out the movement of the jump. Write it "
            "with comparisons and jnp.where, or with jaxepi.piecewise."
        )
    if is_eager(leaves):
        return solve_eagerly(plan, method.platform or platform_of(problem.valid), leaves)
    return on_automatic_axes(functools.partial(solve, plan), leaves)


def _planned(problem: Problem, method: Method, *, with_kinks_on_states: bool = True) -> tuple[Plan, list[Any]]:
    leaves, structure = jax.tree.flatten((problem, method))
    system = System.of(structure, leaves, with_kinks_on_states=with_kinks_on_states)
    return Plan(structure, system), leaves


def _for_our_programs(method: Method) -> Method:
    return dataclasses.replace(
        method,
        solver=method.solver if tableau_of(method.solver) else None,
        adjoint=None,
        differentiation=_DIFFERENTIATION.get(type(method.adjoint)) or method.differentiation,
        steps_between_stops=None,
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
