"""How many an epidemic infects, in all and in the long run; and what those outcomes share with the peak."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from ..analysis import Failure, endemic_states, r0, report
from ..model import (
    UNBOUNDED,
    Dynamics,
    InitialState,
    Model,
    Numbers,
    Params,
    Times,
    as_floats,
    by_labels,
    check_bounds,
    check_order,
    dynamics_of,
)
from ..numerics import AnyArray
from ..runtime import array_module, index_text, is_traced, listed, suggestion, warn, without_warnings
from ..solve import simulate

# An epidemic is over if the last of this many equal parts of the span adds little, and no more than the part before.
_PARTS = 20
_LITTLE = 1e-3
# A part that adds less than this share is the solver's noise, and one that adds under a tenth more is not growth.
_NOISE = 1e-9
_GROWTH = 1.1
# An R0 this near to 1 is at the threshold, where prevalence is below about this share of the population.
_AT_THRESHOLD = 1e-6


def final_size(
    model: Model,
    params: Params,
    y0: InitialState,
    ts: Times,
    *,
    of: str | Sequence[str] | None = None,
    t0: Numbers | None = None,
    rtol: float = 1e-6,
    atol: float | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
) -> Float[Array, "*batch"]:
    """The number of new infections from the start to `ts[-1]`, batched and differentiable.

    Those infected at the start, or by an `Event`, pass through no flow and are not counted. An eager call warns if
    the epidemic is not over, and gives the number so far.

    >>> params = {"beta": 0.4, "gamma": 0.2, "N": 1}
    >>> print(f"{final_size(je.models.sir, params, {'S': 1, 'I': 1e-6}, [0, 365]):.4f}")
    0.7968

    Args:
        model: The model.
        params: Its parameters, in any form that `simulate` takes.
        y0: The initial state, in any form that `simulate` takes.
        ts: The span. Only its ends matter.
        of: Flows to total, or states to read at `ts[-1]`; by default the flows of new infections. Their elements are
            added up.
        t0: The time of `y0`, by default `ts[0]`.
        rtol: The solver's relative tolerance.
        atol: The solver's absolute tolerance.
        max_steps: The steps that a member may take.
        max_step: The longest step, for a rate with a narrow smooth bump.

    Returns:
        The total for each member, or NaN if its solve failed.
    """
    dynamics = dynamics_of(model, params)
    params, y0, labels = by_labels(dynamics, params, y0)
    t0 = labels.array(t0, 0, "t0")
    times = checked_times(ts)
    names = _infection_flows(dynamics) if of is None else _checked_names(dynamics, of)
    grid = times[0] + (times[-1] - times[0]) * np.linspace(0, 1, _PARTS + 1)
    solution = simulate(
        model, params, y0, grid, save=names, t0=t0, rtol=rtol, atol=atol, max_steps=max_steps, max_step=max_step
    )

    time_axis = solution.ok.ndim
    so_far: Any = 0
    for name in names:
        values: Any = solution[name]
        values = values if is_traced(values) else np.asarray(values)
        values = values.sum(tuple(range(time_axis + 1, values.ndim)))
        so_far = so_far + (values.cumsum(-1) if name in dynamics.flow_shapes else values)
    if not is_traced(so_far):
        _warn_unless_over(so_far, times[-1])
    return so_far[..., -1][()]


def _infection_flows(dynamics: Dynamics) -> list[str]:
    names = [route.name for route in dynamics.routes if route.is_new_infection(dynamics.infected)]
    if not names:
        raise ValueError(
            "final_size cannot tell new infections in a model without flows into infected states. Give of= the "
            f"flows or states that count them, from {listed([*dynamics.flow_shapes, *dynamics.states.names])}."
        )
    return names


def _checked_names(dynamics: Dynamics, of: str | Sequence[str]) -> list[str]:
    names: list[Any] = list(dict.fromkeys(of)) if isinstance(of, list | tuple) and of else [of]
    known = [*dynamics.flow_shapes, *dynamics.states.names]
    for name in names:
        if name not in known:
            raise ValueError(f"of has {name!r}, which is not a flow or a state. {suggestion(name, known)}")
    return names


def _warn_unless_over(so_far: np.ndarray, end: float) -> None:
    size = abs(so_far[..., -1])
    last = abs(so_far[..., -1] - so_far[..., -2])
    before = abs(so_far[..., -2] - so_far[..., -3])
    is_growing = (last > _GROWTH * before) & (last > _NOISE * size)
    is_going_on = (last > _LITTLE * size) | is_growing
    if is_going_on.any():
        warn(
            f"The epidemic is not over at t = {end:g}{which_members(is_going_on)}, so final_size is only the number so "
            "far. Extend ts. A model with births or waning may have no final size."
        )


def endemic_prevalence(
    model: Model, params: Params, y0: InitialState | None = None, *, of: str | Sequence[str] | None = None
) -> Float[Array, "*batch"]:
    """The number infected at the endemic equilibrium, or 0 where there is none. It is batched and differentiable.

    Use it with `sobol`, `prcc`, `morris` and `dgsm` over ranges in which the disease may die out. The equilibrium is
    that of `endemic_equilibrium`: the one with most infection, stable or not.

    >>> endemic_prevalence(je.models.sis, {"beta": [0.05, 0.2, 0.5], "gamma": 0.1, "N": 100}).round(9).tolist()
    [0.0, 50.0, 80.0]

    Args:
        model: A model without events, whose equations do not read the time.
        params: Constant parameters, with any batch axes.
        y0: Gives the totals of a closed population; without it, a parameter named `N` does.
        of: The infected states to count, by default all of them. Their elements are added up.

    Returns:
        The number for each member, in the units of the states. A member that fails for any reason but extinction is
        NaN, and an eager call warns why.
    """
    dynamics = dynamics_of(model, params)
    names = dynamics.infected if of is None else tuple(dict.fromkeys([of] if isinstance(of, str) else of))
    if not dynamics.infected:
        raise ValueError("endemic_prevalence needs to know which states are infected. Make the model with infected=.")
    if not names or not set(names) <= set(dynamics.infected):
        raise ValueError(
            f"of is {of!r}, but only infected states are 0 at extinction. Choose from {listed(dynamics.infected)}."
        )
    equilibrium, status, _ = endemic_states(model, params, y0)
    xp = array_module(equilibrium.state)
    state = xp.asarray(equilibrium.state)
    status = xp.asarray(status)
    is_extinct = status == Failure.NO_ENDEMIC_STATE
    # At R0 = 1, which a regular grid can hit exactly, the endemic state is singular because it is the disease-free one.
    is_singular = status == Failure.SINGULAR
    if dynamics.has_new_infections and (is_traced(is_singular) or is_singular.any()):
        with without_warnings():  # a member without an R0 stays singular, and is reported
            is_extinct |= is_singular & (abs(xp.asarray(r0(model, params, y0)) - 1) < _AT_THRESHOLD)
    report("The endemic prevalence", xp.where(is_extinct, Failure.NONE, status))
    prevalence = sum(state[..., dynamics.states.slices[name]].sum(axis=-1) for name in names)
    return xp.where(is_extinct, 0.0, prevalence)[()]


def checked_times(ts: Times) -> Any:
    """`ts` as one row of increasing times."""
    times = as_floats(ts, "ts")
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"ts has shape {times.shape}. Give one row of at least two times, as in [0, 365].")
    check_bounds(times, UNBOUNDED, "ts")
    check_order(times, "ts", strict=True)
    return times


def which_members(marked: AnyArray) -> str:
    """Words for the marked members of a batch, or nothing if there is no batch."""
    marked = np.asarray(marked)
    if not marked.ndim:
        return ""
    return f" in {marked.sum():,} of {marked.size:,} members (first at {index_text(np.argwhere(marked)[0])})"
