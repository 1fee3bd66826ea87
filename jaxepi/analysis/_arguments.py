"""A verb's arguments as a batch of systems."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model import Dynamics, InitialState, Members, Params, bind, is_schedule
from ..runtime import Blockwise, array_module, float_type, listed, map_in_blocks, shared
from ._failures import report
from ._structure import Structure, names_of, structure_of
from ._system import System

_TAKE_A_PERIOD = ("r0", "growth_rate")


def bind_systems(
    dynamics: Dynamics, params: Params, y0: InitialState | None, verb: str, *, any_scale: bool = False
) -> tuple[Members, System]:
    """Check an equilibrium verb's arguments. With `any_scale` its answer does not depend on the unit of population."""
    refuse_events(dynamics, verb)
    mend = "give its value at the time that interests you, or use rt along a solution."
    if verb in _TAKE_A_PERIOD:
        mend += " If it is periodic, give period=."
    if dynamics.reads_time:
        raise ValueError(
            f"The model's equations read the time t, but {verb} needs equations that do not change in time. Make what "
            f"varies a parameter and {mend}"
        )
    members = bind(dynamics, params, y0)
    for name, value in members.params.items():
        if is_schedule(value):
            raise ValueError(f"params[{name!r}] changes in time, but {verb} needs constant parameters. Either {mend}")
    return members, systems_of(dynamics, members, verb, any_scale=any_scale)


def systems_of(dynamics: Dynamics, members: Members, verb: str, *, any_scale: bool) -> System:
    """The block of all `members`, with a population in place of a missing y0."""
    structure = structure_of(dynamics, members.params)
    homes: tuple[str, ...] = ()
    states = members.y0
    if states is None:
        homes, size = _population(dynamics, structure, members.params, verb, any_scale)
        states = {name: np.zeros((1, *shape), float_type()) for name, shape in dynamics.states.shapes.items()}
        states |= dict.fromkeys(homes[:1], size)
    y0 = flat_states(dynamics, states)
    return System(shared(dynamics), members.params, y0, members.valid, structure, members.y0 is not None, homes)


def refuse_events(dynamics: Dynamics, verb: str) -> None:
    if dynamics.events:
        raise ValueError(
            f"The model has the events {listed(event.name for event in dynamics.events)}, which make states jump, and "
            f"{verb} cannot treat those. Make the model without events= (pass events=False to read_sbml), or simulate "
            "it and use rt along the solution."
        )


def require_infected(structure: Structure, verb: str) -> None:
    if not structure.infected.any():
        raise ValueError(f"{verb} needs to know which states are infected. Make the model with infected=[...].")


def flat_states(dynamics: Dynamics, states: Mapping[str, Any]) -> Any:
    """Join states that each have the leading axis of `Members`."""
    xp = array_module(states)
    (count,) = np.broadcast_shapes(*(value.shape[:1] for value in states.values()))
    sizes = {name: part.stop - part.start for name, part in dynamics.states.slices.items()}
    parts = [xp.broadcast_to(states[name].reshape(-1, size), (count, size)) for name, size in sizes.items()]
    return xp.concatenate(parts, axis=1)


def _population(
    dynamics: Dynamics, structure: Structure, params: Mapping[str, Any], verb: str, any_scale: bool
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
            f"The total of {listed(names)} is conserved, so {verb} needs y0 to know how large it is. Give one, such as "
            f"y0={{{(homes or names)[0]!r}: 1.0}} if the states are fractions."
        )
    return (), None


def in_blocks(function: Blockwise, tree: Any, members: Members, dynamics: Dynamics, *, jacobians: int = 1) -> Any:
    """`function(block, lanes)` over all members, with the batch axes restored. Each holds this many `jacobians`."""
    return map_in_blocks(function, tree, members.shape, numbers=jacobians * dynamics.states.size**2)


def report_on(systems: System, what: str, status: Any, *, axes: str = "members") -> None:
    """Warn of the members of `systems` that failed."""
    report(what, status, axes=axes, suspects=names_of(systems.dynamics.states, systems.structure.carriers))
