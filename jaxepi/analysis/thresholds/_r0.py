"""Whether infection can invade: the disease-free state, the next-generation matrix, R0 and the growth rate."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from ...model import Dynamics, InitialState, Model, Numbers, Params, dynamics_of
from ...numerics import spectral_abscissa
from ...runtime import Blockwise, map_members
from .._arguments import bind_systems, in_blocks, report_on, require_infected
from .._failures import Failure, first_failure, isolated
from .._system import System
from ..equilibria import DiseaseFree, checked_disease_free, find_disease_free, has_unlisted_carriers, population_note
from ._next_generation import (
    InfectionMatrices,
    check_threshold,
    dynamics_with_new_infections,
    is_metzler,
    linearise_invasion,
    next_generation,
    spectral_radius,
    splitting_of,
    warn_of_doubtful_inflows,
)

# One member's value and status, from its disease-free state.
Measure = Callable[[System, DiseaseFree], tuple[Array, Array]]


def r0(model: Model, params: Params, y0: InitialState | None = None, *, period: Numbers | None = None) -> Array:
    """The basic reproduction number. It is batched and differentiable.

    It is the spectral radius of the next-generation matrix at the stable disease-free state (van den Driessche and
    Watmough 2002). With `period`, it is the factor by which transmission must be divided for infection just to
    persist through the seasons (Bacaer and Guernaoui 2006; Wang and Zhao 2008).

    >>> round(float(r0(je.models.seir, {"beta": 0.5, "sigma": 0.3, "gamma": 0.2, "N": 1000})), 9)
    2.5

    Args:
        model: A `Model` made from flows with `infected=`, or a plain one with `new_infections=` too.
        params: A mapping from name to value, as in `simulate`. Only with `period` may they change in time.
        y0: A start, as in `simulate`. It gives the totals of a closed population, and chooses where several
            disease-free states are stable. Without it, a parameter named `N` is the population.
        period: The time after which the equations and the parameters repeat. A schedule that ends within the first
            period, from time 0, is taken to repeat.

    Returns:
        An array with the batch's shape. Where R0 does not exist it is NaN, and an eager call warns why.
    """
    dynamics = dynamics_with_new_infections(model, params, "r0")
    return measure_at_disease_free(_r0, dynamics, params, y0, "r0", "R0", period=period)


def next_generation_matrix(model: Model, params: Params, y0: InitialState | None = None) -> Array:
    """The matrix `F V^-1`, whose spectral radius is R0. It is batched and differentiable.

    Args:
        model: A `Model` that knows its new infections.
        params: A mapping from name to constant value.
        y0: As in `r0`.

    Returns:
        An array of shape `(*batch, infected, infected)`, over the elements of `model.infected` in order. Entry [i, j]
        is the number of new infections in i caused by one individual who starts in j.
    """
    caller = "next_generation_matrix"
    dynamics = dynamics_with_new_infections(model, params, caller)
    return measure_at_disease_free(_matrix, dynamics, params, y0, caller, "The next-generation matrix")


def growth_rate(
    model: Model, params: Params, y0: InitialState | None = None, *, period: Numbers | None = None
) -> Array:
    """The exponential rate at which a little infection grows. It is batched and differentiable.

    Args:
        model: A `Model`. It need not know its new infections.
        params: A mapping from name to value. Only with `period` may they change in time.
        y0: As in `r0`.
        period: As in `r0`. The rate is then the average over a period: the largest Floquet exponent.

    Returns:
        An array with the batch's shape and the sign of R0 - 1. It is NaN where there is no such rate.
    """
    dynamics = dynamics_of(model, params)
    return measure_at_disease_free(_growth_rate, dynamics, params, y0, "growth_rate", "The growth rate", period=period)


def disease_free_state(model: Model, params: Params, y0: InitialState | None = None) -> Array:
    """The stable state at which the population rests without infection. It is batched and differentiable.

    Where there are many, as in a closed SIR model, it is the one reached from `y0` with the infected and the
    recovered made susceptible again.

    Args:
        model: A `Model`.
        params: A mapping from name to constant value.
        y0: As in `r0`.

    Returns:
        An array of shape `(*batch, state)`. Where there is no such state it is NaN, and an eager call warns why.
    """
    dynamics = dynamics_of(model, params)
    caller = "disease_free_state"
    return measure_at_disease_free(checked_disease_free, dynamics, params, y0, caller, "The disease-free state")


def measure_at_disease_free(
    measure: Measure,
    dynamics: Dynamics,
    params: Params,
    y0: InitialState | None,
    caller: str,
    subject: str,
    *,
    period: Numbers | None = None,
) -> Array:
    """The value of the hashable `measure` for every member, with a warning about the `subject` of those that fail."""
    if period is None:
        # All but the state itself are free of the unit of population.
        members, systems = bind_systems(dynamics, params, y0, caller, any_scale=measure is not checked_disease_free)
        require_infected(systems.structure, caller)
        values, status = in_blocks(_for_blocks(measure), systems, members, dynamics)
    else:
        # Imported here, so that calls without a period do not load the solver.
        from ._periodic import measure_over_period

        values, status, systems = measure_over_period(dynamics, params, y0, period, caller)
    # Neither of these depends on which flows count as new infection.
    if measure not in (checked_disease_free, _growth_rate):
        warn_of_doubtful_inflows(systems.structure, caller)
    report_on(systems, subject, status)
    return values


@functools.lru_cache(maxsize=256)
def _for_blocks(measure: Measure) -> Blockwise:
    def one(system: System, found: DiseaseFree) -> tuple[Array, Array]:
        value, status = measure(system, found)
        return value, first_failure(status, population_note(system, found))

    def run(block: System, lanes: int) -> Any:
        return map_members(lambda member: isolated(one, *member), (block, find_disease_free(block, lanes)))

    return run


def matrices_at_disease_free(system: System, found: DiseaseFree) -> tuple[InfectionMatrices, Array]:
    y, status = checked_disease_free(system, found)
    splitting = splitting_of(system.dynamics, 0.0, system.params)
    matrices, exists = linearise_invasion(splitting, y, system.structure.infected)
    is_unlisted = system.valid & has_unlisted_carriers(system, y)
    return matrices, first_failure((is_unlisted, Failure.UNLISTED), status, exists)


def _matrix(system: System, found: DiseaseFree) -> tuple[Array, Array]:
    matrices, status = matrices_at_disease_free(system, found)
    matrix, is_sound = next_generation(matrices)
    return matrix, first_failure(status, is_sound)


def _r0(system: System, found: DiseaseFree) -> tuple[Array, Array]:
    structure = system.structure
    matrices, status = matrices_at_disease_free(system, found)
    matrix, is_sound = next_generation(matrices)
    number = spectral_radius(matrix, structure.receives[structure.infected])
    return number, first_failure(status, is_sound, check_threshold(number, matrices))


def _growth_rate(system: System, found: DiseaseFree) -> tuple[Array, Array]:
    matrices, status = matrices_at_disease_free(system, found)
    drains = ~is_metzler(matrices.jacobian, matrices)
    return spectral_abscissa(matrices.jacobian), first_failure(status, (drains, Failure.NEGATIVE_TRANSITIONS))
