"""Reproduction numbers of a part of the infection: of one type of host, and of a strain that invades the others."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...model import Dynamics, InitialState, Model, Params, Part
from ...numerics import inverse, matmul, perron_root, submatrix
from ...runtime import listed
from .._arguments import bind_systems, in_blocks, report_on
from .._failures import Failure, first_failure
from .._states import mask_of, names_of
from .._structure import Structure
from .._system import System
from ..equilibria import AtEndemicState, DiseaseFree, checked_endemic
from ._next_generation import (
    InfectionMatrices,
    Splitting,
    check_threshold,
    dynamics_with_new_infections,
    linearise_invasion,
    next_generation,
    spectral_radius,
    splitting_of,
    warn_of_doubtful_inflows,
)
from ._r0 import matrices_at_disease_free, measure_at_disease_free


def type_reproduction_number(
    model: Model, params: Params, of: str | Sequence[str], y0: InitialState | None = None
) -> Array:
    """The cases of one type that one such case causes, directly or through any chain of other types.

    Preventing a share above `1 - 1/T` of these cases alone ends transmission (Roberts and Heesterbeek 2003). For hosts
    and vectors it is the square of R0. It is batched and differentiable.

    Args:
        model: A `Model` that knows its new infections.
        params: A mapping from name to constant value.
        of: The infected states of the type, or parts of them such as `"I[0]"`. For a state that has no new
            infections of its own, as I after E, a case is anyone who enters it (Inaba and Nishiura 2008).
        y0: As in `r0`.

    Returns:
        An array with the batch's shape, on the same side of 1 as R0. Where the other types sustain infection by
        themselves it is NaN, and an eager call warns.
    """
    caller = "type_reproduction_number"
    dynamics = dynamics_with_new_infections(model, params, caller)
    measure = _TypeNumber(_chosen(dynamics, of))
    return measure_at_disease_free(measure, dynamics, params, y0, caller, "The type reproduction number")


def invasion_number(model: Model, params: Params, of: str | Sequence[str], y0: InitialState | None = None) -> Array:
    """The reproduction number of a strain where the rest of the infection is at its stable endemic state.

    The strain can invade if it is above 1. A flow that takes hosts from the resident infection into the strain, as
    superinfection does, is a new infection unless it has `new=False`. It is batched and differentiable.

    Args:
        model: A `Model` that knows its new infections.
        params: A mapping from name to constant value.
        of: Every infected state that carries the invader, or parts of states such as `"I[1]"`.
        y0: As in `endemic_equilibrium`.

    Returns:
        An array with the batch's shape. Where the rest has no stable endemic state it is NaN, and an eager call warns.
    """
    caller = "invasion_number"
    dynamics = dynamics_with_new_infections(model, params, caller)
    chosen = _chosen(dynamics, of)
    members, systems = bind_systems(dynamics, params, y0, caller, any_scale=True)
    systems = dataclasses.replace(systems, structure=_without_invader(dynamics, systems.structure, np.array(chosen)))
    values: Array
    values, status = in_blocks(AtEndemicState(_InvasionNumber(chosen), stable=True), systems, members, dynamics)
    warn_of_doubtful_inflows(systems.structure, caller)
    report_on(systems, "The invasion number", status)
    return values


def _chosen(dynamics: Dynamics, of: str | Sequence[str]) -> tuple[bool, ...]:
    """Marks the elements that `of` names."""
    labels = [of] if isinstance(of, str) else of
    if not isinstance(labels, list | tuple | set | frozenset) or not labels:
        raise ValueError(f"of is {of!r:.80}. Give a list of infected states, from {listed(dynamics.infected)}.")
    mask = np.zeros(dynamics.states.size, bool)
    for label in labels:
        part = Part.parse(label, dynamics.states, "of")
        if part.state not in dynamics.infected:
            raise ValueError(f"of names {label!r}, which is not infected. Choose from {listed(dynamics.infected)}.")
        mask[part.elements(dynamics.states)] = True
    return tuple(mask.tolist())


@dataclasses.dataclass(frozen=True)
class _TypeNumber:
    """A measure of one member. Equal ones share compilations."""

    chosen: tuple[bool, ...]

    def __call__(self, system: System, found: DiseaseFree) -> tuple[Array, Array]:
        infected = system.structure.infected
        chosen = np.array(self.chosen)[infected]
        receives = system.structure.receives[infected]
        (new, transitions), status = matrices_at_disease_free(system, found)
        entries = jnp.where(np.outer(chosen & ~receives, ~chosen), -transitions, 0)
        matrices = InfectionMatrices(new + entries, transitions + entries)
        matrix, is_sound = next_generation(matrices)
        own = np.flatnonzero(chosen)
        others = np.flatnonzero(receives & ~chosen)
        returning = submatrix(matrix, own)
        is_reservoir = jnp.array(False)
        if len(others):
            # The sum over chains of every length among the other types.
            among_others = submatrix(matrix, others)
            is_reservoir = perron_root(among_others) >= 1
            outward = submatrix(matrix, others, own)
            inward = submatrix(matrix, own, others)
            returning += matmul(inward, matmul(inverse(jnp.eye(len(others)) - among_others), outward))
        number = perron_root(returning)
        return number, first_failure(
            status, is_sound, (is_reservoir, Failure.RESERVOIR), check_threshold(number, matrices)
        )


def _without_invader(dynamics: Dynamics, structure: Structure, invader: np.ndarray) -> Structure:
    """`structure` with only the sets of strains that lack the invader."""
    resident = structure.infected & ~invader
    if not (resident & structure.entry).any():
        raise ValueError(
            "of leaves no other infection to be invaded. Name only the invader's states, or use r0 for the invasion "
            "of a population without infection."
        )
    if (sources := structure.spreads[invader].any(axis=0) & resident).any():
        raise ValueError(
            f"The states in of arise from {listed(names_of(dynamics.states, sources))} too, so they cannot be absent "
            "while the rest is endemic. List in of every infected state that carries the invader."
        )
    strains = np.unique(structure.strains & resident, axis=0)[::-1]
    return dataclasses.replace(structure, strains=strains[(strains & structure.entry).any(axis=1)])


@dataclasses.dataclass(frozen=True)
class _InvasionNumber:
    """A measure of one member. Equal ones share compilations."""

    chosen: tuple[bool, ...]

    def __call__(self, system: System, disease_free: DiseaseFree, root: Array, status: Array) -> tuple[Array, Array]:
        invader = np.array(self.chosen)
        (y, _), status = checked_endemic(system, disease_free, root, status)
        matrices, exists = linearise_invasion(_splitting_for(system, invader), jnp.where(invader, 0, y), invader)
        matrix, is_sound = next_generation(matrices)
        number = spectral_radius(matrix, invader[invader])
        return number, first_failure(
            (status == Failure.NO_ENDEMIC_STATE, Failure.NO_RESIDENT),
            status,
            exists,
            is_sound,
            check_threshold(number, matrices),
        )


def _splitting_for(system: System, invader: np.ndarray) -> Splitting:
    """The model's new infections, and also the flows from the resident infection into the `invader`."""
    dynamics = system.dynamics
    usual = splitting_of(dynamics, 0.0, system.params)
    # With one more place, for the outside.
    is_invader = np.append(invader, False)
    is_resident = np.append(mask_of(dynamics.states, dynamics.infected) & ~invader, False)

    def splitting(y: Array) -> tuple[Array, Array]:
        new, derivative = usual(y)
        flows = dynamics.rates(0.0, y, system.params).flows
        for route in dynamics.routes:
            sources, targets = route.elements(dynamics.states)
            takes_over = is_resident[sources] & is_invader[targets]
            if route.new is None and takes_over.any():
                new = new.at[targets].add(jnp.where(takes_over, flows[route.name], 0))
        return new, derivative

    return splitting
