"""How many an epidemic infects in all."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from ..model import Dynamics, InitialState, Model, Numbers, Params, Times, dynamics_of
from ..runtime import is_traced, listed, suggestion, warn
from ..solve import simulate
from ._outcomes import checked_times, which_members

# An epidemic is over if the last of this many equal parts of the span adds little, and no more than the part before.
_PARTS = 20
_LITTLE = 1e-3
# A part that adds less than this share is the solver's noise, and one that adds under a tenth more is not growth.
_NOISE = 1e-9
_GROWTH = 1.1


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


def _checked_names(dynamics: Dynamics, of: Any) -> list[str]:
    names = list(dict.fromkeys(of)) if isinstance(of, list | tuple) and of else [of]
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
