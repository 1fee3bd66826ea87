"""The reproduction number along a solution.

Each rate is written as a matrix times the infected states, so that `x' = (F - V) x` holds exactly at the present
state. The spectral radius of `F V^-1` is then 1 at any endemic equilibrium, since `F x = V x` there.
"""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model import Dynamics, Model, Params, as_floats, as_mapping, batch_shape, bind, values_at
from ...numerics import matmul, submatrix
from ...runtime import listed, map_members, shared
from .._arguments import in_blocks, report_on
from .._failures import Failure, first_failure, isolated
from .._states import flat_states
from .._structure import structure_of
from .._system import System
from ..equilibria import find_disease_free, has_unlisted_carriers, return_to_origins
from ._next_generation import (
    InfectionMatrices,
    dynamics_with_new_infections,
    infection_matrices,
    next_generation,
    spectral_radius,
    splitting_of,
    warn_of_doubtful_inflows,
)

if TYPE_CHECKING:
    from ...solve import Solution

# A member's times are taken together only while their derivatives of flows hold fewer numbers than this.
_NUMBERS_AT_ONCE = 2**22


def rt(model: Model, params: Params, sol: "Solution") -> Array:
    """The instantaneous reproduction number at each time of a solution. It is batched and differentiable.

    It is the number of infections that one case would cause if the susceptibles, the parameters and every rate for
    each case stayed as they are then. Imported infections do not count.

    >>> params = {"beta": 0.6, "gamma": 0.2, "N": 1000}
    >>> sol = je.simulate(je.models.sir, params, {"S": 900, "I": 100}, [0, 50])
    >>> rt(je.models.sir, params, sol).round(2).tolist()
    [2.7, 0.16]

    Args:
        model: A `Model` that knows its new infections.
        params: The parameters of the simulation. They may change in time.
        sol: The result of `simulate`, with every state saved.

    Returns:
        An array of shape `(*batch, time)`. Where Rt does not exist it is NaN, and an eager call warns why.
    """
    dynamics = dynamics_with_new_infections(model, params, "rt")
    shapes = dynamics.states.shapes
    if not hasattr(sol, "ts") or not hasattr(sol, "names"):
        raise TypeError(f"sol must be the result of simulate, not a {type(sol).__name__}.")
    if missing := [name for name in shapes if name not in sol.names]:
        raise ValueError(f"sol lacks {listed(missing)}, and rt needs every state. Simulate this model without save=.")
    ts = as_floats(sol.ts, "sol.ts")
    count = ts.shape[-1]
    states = {name: as_floats(sol[name], f"sol[{name!r}]") for name in shapes}
    batches = {f"sol[{name!r}]": batch_shape(states[name], (count, *shapes[name]), f"sol[{name!r}]") for name in shapes}
    # The parameters of the simulation may include some that only its y0 read.
    members = bind(dynamics, params, batches=batches, also_read=list(as_mapping(params, "params")))
    states = {name: members.flatten(states[name], 1 + len(shape)) for name, shape in shapes.items()}
    ys = flat_states(dynamics.states, states)
    ts = members.flatten(ts, 1)
    structure = structure_of(dynamics, members.params)
    systems = System(shared(dynamics), members.params, ys[:, 0], members.valid, structure, True, times=ts[:, :1])
    values: Array
    values, status = in_blocks(_block, (systems, ts, ys), members, dynamics, jacobians=count)
    warn_of_doubtful_inflows(structure, "rt")
    report_on(systems, "Rt", status, axes="values")
    return values


def _block(block: tuple[System, Array, Array], lanes: int) -> tuple[Array, Array]:
    systems = block[0]
    # The disease-free state serves only to tell unlisted carriers from imports, as r0 does.
    disease_free = find_disease_free(systems, lanes).state if systems.structure.carriers.any() else systems.y0
    return map_members(lambda member: _member(*member), (*block, disease_free))


def _member(system: System, ts: Array, ys: Array, disease_free: Array) -> tuple[Array, Array]:
    def at(sample: tuple[Array, Array]) -> tuple[Array, Array]:
        return isolated(_rt_at, system, disease_free, *sample)

    dynamics = system.dynamics
    rates = dynamics.states.size + sum(math.prod(route.shape) for route in dynamics.routes)
    at_once = max(1, _NUMBERS_AT_ONCE // (rates * int(system.structure.infected.sum())))
    values, status = jax.vmap(at)((ts, ys)) if len(ts) <= at_once else lax.map(at, (ts, ys), batch_size=at_once)
    # simulate has already warned of the members that it failed to solve.
    return values, jnp.where(jnp.isfinite(ys).all(axis=1), status, 0)


def _rt_at(system: System, disease_free: Array, t: Array, y: Array) -> tuple[Array, Array]:
    structure = system.structure
    matrices, is_guessed = _secant_matrices(system, t, y)
    matrix, is_sound = next_generation(matrices)
    return spectral_radius(matrix, structure.receives[structure.infected]), first_failure(
        (~system.valid | ~jnp.isfinite(y).all(), Failure.BAD_INPUT),
        (has_unlisted_carriers(dataclasses.replace(system, times=t[None]), disease_free), Failure.UNLISTED),
        is_sound,
        (is_guessed, Failure.ASSUMED_TRANSITIONS),
    )


def _secant_matrices(system: System, t: Array, y: Array) -> tuple[InfectionMatrices, Array]:
    """F and V at `y`, and whether V needed a guess at who moves where.

    Who infects whom and who becomes what are taken from the limit of rare infection; how much, from the true rates.
    """
    dynamics = system.dynamics
    structure = system.structure
    infected = structure.infected
    params = values_at(system.params, t)
    splitting = splitting_of(dynamics, t, params)
    info = jnp.finfo(y.dtype)
    # An empty element gets a trace, whose fourth power does not yet underflow.
    present = jnp.where(infected, jnp.maximum(y, float(info.tiny) ** 0.2), y)
    x = present[infected]
    # The infected are counted among the susceptibles meanwhile, so that the size of each group stays as it is.
    hosts = return_to_origins(structure.origins, y * (infected & structure.hosts))
    rare = jnp.where(infected, present * info.eps, y + hosts)
    new, transitions = infection_matrices(splitting, rare, infected)

    true_new, true_change = (rates[infected] for rates in splitting(present))
    imported, idle_change = (_finite(rates[infected]) for rates in splitting(jnp.where(infected, 0, y)))
    caused = true_new - imported
    linear = matmul(new, x)
    is_measurable = linear > info.eps**0.5 * imported
    factors = jnp.where(is_measurable, caused / jnp.where(is_measurable, linear, 1), 1)
    new = jnp.maximum(factors, 0)[:, None] * new

    if dynamics.routes:
        transitions += _extra_hazards(dynamics, t, params, present, rare, infected)
    excess = true_change - idle_change - caused + matmul(transitions, x)
    gross = abs(true_new) + abs(true_change) + abs(idle_change) + matmul(abs(transitions), x)
    excess = _beyond_rounding(excess, gross)
    transitions = _with_excess(transitions, x, excess, losses_are_known=bool(dynamics.routes))
    is_guessed = (excess != 0).any() & (not dynamics.routes and len(x) > 1)
    return InfectionMatrices(new, transitions), is_guessed


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _beyond_rounding(difference: Array, gross: Array) -> Array:
    """Rounding must not be divided by a state that is next to empty."""
    return jnp.where(abs(difference) > jnp.finfo(gross.dtype).eps ** 0.6 * gross, difference, 0)


def _extra_hazards(
    dynamics: Dynamics, t: Array, params: Params, present: Array, rare: Array, infected: np.ndarray
) -> Array:
    """What V gains from flows out of infected states that are not linear, such as reinfection or limited treatment."""

    def flows(y: Array) -> dict[str, Array]:
        return dynamics.rates(t, y, params).flows

    true = flows(present)
    idle = flows(jnp.where(infected, 0, present))
    _, linear = jax.jvp(flows, (rare,), (jnp.where(infected, present, 0),))
    # The last row is the outside.
    extra = jnp.zeros((len(present) + 1, len(present)))
    for route in dynamics.routes:
        if route.source in dynamics.infected:
            sources, targets = route.elements(dynamics.states)
            rate = true[route.name]
            excess = _beyond_rounding(rate - _finite(idle[route.name]) - linear[route.name], abs(rate))
            hazard = excess / present[sources]
            extra = extra.at[sources, sources].add(hazard)
            if not route.new:
                extra = extra.at[targets, sources].add(-hazard)
    return submatrix(extra, np.flatnonzero(infected))


def _with_excess(transitions: Array, x: Array, excess: Array, *, losses_are_known: bool) -> Array:
    """V, changed so that each element's net gain is greater by `excess`.

    A gain is shared among the arrivals that there are. A loss is the element's own, unless its losses are known.
    """
    arrivals = jnp.where(np.eye(len(x), dtype=bool), 0, -transitions)
    arriving = matmul(arrivals, x)
    by_arrivals = jnp.where(arriving > 0, jnp.maximum(excess, -arriving if losses_are_known else 0), 0)
    factors = by_arrivals / jnp.where(arriving > 0, arriving, 1)
    return transitions - factors[:, None] * arrivals - jnp.diag((excess - by_arrivals) / x)
