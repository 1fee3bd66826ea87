"""A public function's arguments as a batch of systems."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import PyTree

from ..model import Dynamics, InitialState, Members, Numbers, Params, as_floats, axes_of, bind, is_schedule
from ..numerics import AnyArray
from ..runtime import Blockwise, float_type, listed, map_in_blocks, shared, warn
from ._failures import report
from ._states import flat_states, names_of
from ._structure import Structure, structure_of
from ._system import System

_TAKE_A_PERIOD = ("r0", "growth_rate")


def bind_systems(
    dynamics: Dynamics, params: Params, y0: InitialState | None, caller: str, *, any_scale: bool = False
) -> tuple[Members, System]:
    """Check the arguments of the public function `caller`. With `any_scale` the unit of population cannot matter."""
    refuse_events(dynamics, caller)
    mend = "give its value at the time that interests you, or use rt along a solution."
    if caller in _TAKE_A_PERIOD:
        mend += " If it is periodic, give period=."
    if dynamics.reads_time:
        raise ValueError(
            f"The model's equations read the time t, but {caller} needs equations that do not change in time. Make "
            f"what varies a parameter and {mend}"
        )
    members = bind(dynamics, params, y0)
    for name, value in members.params.items():
        if is_schedule(value):
            raise ValueError(f"params[{name!r}] changes in time, but {caller} needs constant parameters. Either {mend}")
    return members, systems_of(dynamics, members, caller, any_scale=any_scale)


def systems_of(dynamics: Dynamics, members: Members, caller: str, *, any_scale: bool) -> System:
    """The block of all `members`, with a population in place of a missing y0."""
    structure = structure_of(dynamics, members.params)
    homes: tuple[str, ...] = ()
    states = members.y0
    if states is None:
        homes, size = _population(dynamics, structure, members.params, caller, any_scale)
        states = {name: np.zeros((1, *shape), float_type()) for name, shape in dynamics.states.shapes.items()}
        states |= dict.fromkeys(homes[:1], size)
    y0 = flat_states(dynamics.states, states)
    return System(shared(dynamics), members.params, y0, members.valid, structure, members.y0 is not None, homes)


def refuse_events(dynamics: Dynamics, caller: str) -> None:
    if dynamics.events:
        raise ValueError(
            f"The model has the events {listed(event.name for event in dynamics.events)}, which make states jump, and "
            f"{caller} cannot treat those. Make the model without events= (pass events=False to read_sbml), or "
            "simulate it and use rt along the solution."
        )


def require_infected(structure: Structure, caller: str) -> None:
    if not structure.infected.any():
        raise ValueError(f"{caller} needs to know which states are infected. Make the model with infected=[...].")


def _population(
    dynamics: Dynamics, structure: Structure, params: Mapping[str, Any], caller: str, any_scale: bool
) -> tuple[tuple[str, ...], Any]:
    """What stands in for a missing y0: the states that could hold the population, and its size.

    That is a parameter N, or any number if it cannot matter. There are no such states if the size is unknown.
    """
    states = dynamics.states
    totals = structure.totals
    # Births and deaths set the size of the other populations.
    is_closed = structure.susceptible & (structure.is_conserved | ~structure.has_turnover)
    homes = names_of(states, is_closed if is_closed.any() else structure.susceptible)
    shapes = {states.shapes[name] for name in homes}
    size = None
    if shapes == {dynamics.params.shapes.get("N")} and not is_schedule(params["N"]):
        size = params["N"]
    elif any_scale and structure.is_scale_free and len(totals) == 1 and shapes == {()}:
        size = np.ones(1, float_type())
    if size is not None:
        holds_susceptibles = totals[:, structure.susceptible].any(axis=1)
        holds_every_home = np.all([totals[:, states.slices[name]].any(axis=1) for name in homes], axis=0)
        if (holds_susceptibles == holds_every_home).all():
            return tuple(homes), size
    if len(totals):
        names = names_of(states, structure.is_conserved)
        raise ValueError(
            f"The total of {listed(names)} is conserved, so {caller} needs y0 to know how large it is. Give one, such "
            f"as y0={{{(homes or names)[0]!r}: 1.0}} if the states are fractions."
        )
    return (), None


def in_blocks(function: Blockwise, tree: PyTree, members: Members, dynamics: Dynamics, *, jacobians: int = 1) -> Any:
    """`function(block, lanes)` over all members, with the batch axes restored. Each holds this many `jacobians`."""
    return map_in_blocks(function, tree, members.shape, numbers=jacobians * dynamics.states.size**2)


def report_on(systems: System, what: str, status: AnyArray, *, axes: str = "members") -> None:
    """Warn of the members of `systems` that failed."""
    report(what, status, axes=axes, suspects=names_of(systems.dynamics.states, systems.structure.carriers))


def square_matrices(matrix: Numbers, least: int = 1) -> AnyArray:
    """The checked argument `matrix`. If its rows and columns have the same labels, the columns take the rows' order."""
    array = as_floats(matrix, "matrix")
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] < least:
        raise ValueError(
            f"matrix has shape {array.shape}. Its last two axes must be a square of at least {least} by {least}."
        )
    if axes := axes_of(matrix):
        rows, columns = axes[-2:]
        if columns.is_unique and set(rows) == set(columns):
            return array[..., columns.get_indexer(rows)]
        if not rows.equals(columns) and columns.isin(rows).any():
            warn(
                f"matrix has the rows {listed(rows)} but the columns {listed(columns)}, so its diagonal is not known, "
                "and they are taken in this order. If that is meant, pass .to_numpy(); if not, give both one index."
            )
    return array
