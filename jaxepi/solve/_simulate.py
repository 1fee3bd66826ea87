"""The verb `simulate`: checks and conversions around the solver."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..model import (
    UNBOUNDED,
    Dynamics,
    InitialState,
    Members,
    Model,
    Numbers,
    Params,
    Times,
    all_true,
    as_floats,
    bind,
    by_labels,
    check_bounds,
    check_order,
    common_shape,
    dynamics_of,
)
from ..runtime import ProgramName, is_traced, listed, place_like, suggestion
from ._integrate import integrate
from ._memory import check_output_fits
from ._method import Method
from ._problem import Problem, Result
from ._report import report_trouble
from ._solution import Solution


def simulate(
    model: Model,
    params: Params,
    y0: InitialState,
    ts: Times,
    *,
    t0: Numbers | None = None,
    save: str | Sequence[str] | None = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
    program: ProgramName | None = None,
) -> Solution:
    """Solve `model` from `y0` at `t0`, for every member of the batch, and return it at the times `ts`.

    `jit`, `vmap`, `grad`, `jacfwd` and `hessian` all work on it. Stiff members are solved implicitly.

    >>> sol = simulate(je.models.sir, {"beta": [0.3, 0.5], "gamma": 0.2, "N": 1000}, {"S": 990, "I": 10}, range(101))
    >>> sol["I"].shape
    (2, 101)

    Args:
        model: A `Model`.
        params: A mapping from name to a number, an array, a schedule, a function of `t` or a pytree. Axes in front of
            a declared shape are batch axes, which broadcast. Each simulation of the batch is called a member.
        y0: A mapping from state to value (0 if left out), an array with states last, or a function of `p`.
        ts: The output times, in increasing order. Axes in front are batch axes.
        t0: The time of `y0`, by default `ts[0]`. It may have batch axes.
        save: The states and flows to keep, by default all states. A flow is the amount since the previous time.
        rtol: The error allowed in each step, relative to each state's own size.
        atol: An absolute error to allow as well. Troughs and tails below it are then wrong.
        solver: A Diffrax solver, by default `Tsit5`. Diffrax's explicit Runge-Kutta solvers, such as `Dopri8` for
            tight tolerances, run as fast as the default. Any other, such as your own, takes every step itself.
        adjoint: A Diffrax adjoint, to choose how derivatives are taken. By default the cheaper mode is.
        max_steps: The steps a member may take, by default 100,000. Steps cut short by an output or by a jump in time
            do not count.
        max_step: The longest step. Jumps and smooth bumps in time need none, unless a warning asks for it.
        program: "cpu" or "gpu" for the fast program of that kind of device, by default the one where the call runs; or
            "diffrax" for plain `diffeqsolve`, which is slower and refuses jumps whose times are not known at the start.

    Returns:
        The solution. A member that failed is NaN and not `ok`, and an eager call warns of it.
    """
    dynamics = dynamics_of(model, params)
    shapes = saved_shapes(dynamics, save)
    if y0 is None:
        raise TypeError(f"y0 is None. Give a mapping from state to value, for any of {listed(model.states)}.")
    if t0 is not None and not np.isscalar(t0):
        params, y0, labels = by_labels(dynamics, params, y0)
        t0 = labels.array(t0, 0, "t0")
    times, start, times_are_valid = _checked_times(ts, t0)
    rows = sum(map(math.prod, shapes.values()))
    method = Method.of(rtol, atol, max_steps, max_step=max_step, solver=solver, adjoint=adjoint, program=program)
    fits = functools.partial(
        check_output_fits, times=times.shape[-1], values=rows, arguments=(params, y0), method=method
    )
    members = bind(dynamics, params, y0, batches={"ts": times.shape[:-1], "t0": start.shape}, check_shape=fits)
    problem = Problem.of(dynamics, members, members.flatten(start), members.flatten(times, 1), list(shapes))
    if times_are_valid is not True:
        problem = dataclasses.replace(problem, valid=problem.valid & members.flatten(times_are_valid))

    if members.count == 0:
        ys = np.empty((0, times.shape[-1], rows), times.dtype)
        result = Result(ys, np.empty(0, np.int32), np.empty((0, 1)), np.empty(0))
    else:
        result = integrate(problem, method)
    if members.count > len(result.status):
        result = jax.tree.map(lambda x: jnp.broadcast_to(x, (members.count, *x.shape[1:])), result)
    if not is_traced(result.status):
        report_trouble(problem, result, members.shape)
    return _solution(times, result, members, shapes)


def _solution(ts: Any, result: Result, members: Members, shapes: dict[str, tuple[int, ...]]) -> Solution:
    """With JAX arrays, which lie where the inputs did."""
    if members.shape and not is_traced(result):
        ys, status = place_like((result.ys, result.status), members.valid, members.shape)
        return Solution(jax.device_put(ts.copy()), ys, status, tuple(shapes.items()))
    # For one member, a compiled call is several times quicker than device_put.
    ts, ys, status = _unflattened(members.shape, ts, result.ys, result.status)
    if isinstance(members.valid, jax.Array) and not is_traced((ys, status)):
        ys, status = place_like((ys, status), members.valid)
    return Solution(ts, ys, status, tuple(shapes.items()))


@functools.partial(jax.jit, static_argnums=0)
def _unflattened(shape: tuple[int, ...], ts: Any, ys: Any, status: Any) -> tuple[Array, Array, Array]:
    return ts, ys.reshape(shape + ys.shape[1:]), status.reshape(shape)


def saved_shapes(dynamics: Dynamics, save: str | Iterable[str] | None) -> dict[str, tuple[int, ...]]:
    if save is None:
        return dynamics.states.shapes
    known, names = dynamics.states.shapes | dynamics.flow_shapes, [save] if isinstance(save, str) else list(save)
    for name in names:
        if name not in known:
            hint = "" if dynamics.routes else " To save a flow, make the model with Model.from_flows."
            raise ValueError(f"save names {name!r}, which is not a state or a flow. {suggestion(name, known)}{hint}")
    if not names:
        raise ValueError(f"save is empty. List some of {listed(known)}, or leave it out.")
    return {name: known[name] for name in names}


def _checked_times(ts: Any, t0: Any) -> tuple[Any, Any, Any]:
    """The output times, the start, and True or, where they are traced, which starts are valid."""
    ts = as_floats(ts, "ts")
    if ts.ndim == 0 or ts.shape[-1] == 0:
        raise ValueError(f"ts has shape {ts.shape}. Give a list of one or more times, such as [0, 100].")
    verdicts = [check_bounds(ts, UNBOUNDED, "ts", 1), check_order(ts, "ts", strict=False)]
    first = ts[..., 0]
    start = first if t0 is None else as_floats(t0, "t0")
    if t0 is not None:
        verdicts.append(check_bounds(start, UNBOUNDED, "t0"))
        common_shape({"ts": first.shape, "t0": start.shape})
        if is_traced((start, ts)):
            verdicts.append(start <= first)
        elif (start > first).any():
            raise ValueError(
                f"t0 = {start.max():g} is after ts[0] = {first.min():g}. Start no later than the first output time."
            )
    return ts, start, all(verdict is True for verdict in verdicts) or all_true(verdicts)
