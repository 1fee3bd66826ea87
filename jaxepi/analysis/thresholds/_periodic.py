"""R0 and the growth rate of a periodic model, by Floquet theory (Wang and Zhao 2008).

Along the disease-free orbit a little infection obeys `x' = (F(t) / R - V(t)) x`, and R0 is the R at which the monodromy
matrix of that equation has spectral radius 1. Every solution over a period comes from `simulate`, so jumps in time are
found, and differentiated, as they are there.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model import Dynamics, InitialState, Model, Numbers, Params, Var, as_floats, bind, by_labels, values_at
from ...numerics import implicit_root, perron_root, placed, taken
from ...runtime import detach_unless, float_type, is_traced, map_members
from ...solve import simulate
from .._arguments import in_blocks, refuse_events, require_infected, systems_of
from .._failures import Failure, first_failure, isolated
from .._jacobian import approach_from_above
from .._shooting import shooting_rtol
from .._system import System
from ..equilibria import (
    DiseaseFree,
    find_disease_free,
    population_note,
)
from ._next_generation import check_signs, is_metzler, linearise_invasion, splitting_of
from ._periodic_orbit import PHASES, DiseaseFreeOrbit, Forced, differentiable_start, find_orbit, host_declaration

_MOST_SECANT_STEPS = 80
# The longest move of log R0 before the root is bracketed, and the log R0 below which R0 is given as 0 (1e-9).
_LONGEST_MOVE = 3.0
_LOWEST = -20.7
# A solve over a period costs about as much as this many Jacobians, which keeps blocks small.
_COST = 256


def measure_over_period(
    dynamics: Dynamics, params: Params, y0: InitialState | None, period: Numbers, caller: str
) -> tuple[Array, Array, System]:
    """The values and statuses of every member, with the systems that they are of."""
    refuse_events(dynamics, caller)
    params, y0, labels = by_labels(dynamics, params, y0)
    period = as_floats(labels.array(period, 0, "period"), "period")
    if not is_traced(period) and not ((period > 0) & np.isfinite(period)).all():
        raise ValueError(f"period is {period}. Give a positive time in the model's own unit, such as 365 for days.")
    members = bind(dynamics, params, y0, batches={"period": period.shape})
    systems = systems_of(dynamics, members, caller, any_scale=True)
    require_infected(systems.structure, caller)
    period = members.flatten(period)
    valid = systems.valid & (period > 0) & (period < np.inf)
    systems = dataclasses.replace(systems, valid=valid, times=period[:, None] * PHASES[None].astype(period.dtype))
    values, status = in_blocks(_BLOCKS[caller], Forced(systems, period), members, dynamics, jacobians=_COST)
    return values, status, systems


def _block(measure: Callable[..., tuple[Array, Array]], block: Forced, lanes: int) -> Any:
    def member(forced: Forced, averaged: DiseaseFree) -> tuple[Array, Array]:
        fixed = lax.stop_gradient(forced)
        value, status = measure(forced, find_orbit(fixed, averaged))
        return value, first_failure(status, population_note(fixed.system, averaged))

    # The disease-free state of the averaged equations starts the shooting.
    return map_members(lambda own: member(*own), (block, find_disease_free(block.system, lanes)))


def _check_along(forced: Forced, orbit: DiseaseFreeOrbit, *, needs_split: bool) -> tuple[Array, Array]:
    """The status of the assumptions at each phase, and the trace of infection at which to take slopes."""
    system = forced.system
    infected = system.structure.infected

    def at(sample: tuple[Array, Array]) -> tuple[Array, Array]:
        t, y = sample
        matrices, status = linearise_invasion(
            splitting_of(system.dynamics, t, values_at(system.params, t)), y, infected
        )
        drains = (~is_metzler(matrices.jacobian, matrices), Failure.NEGATIVE_TRANSITIONS)
        imports = ((abs(forced.field(t, y)) * infected > 0).any(), Failure.IMPORTS)
        nudge, _ = approach_from_above(functools.partial(forced.field, t), y, infected)
        return first_failure(imports, status, check_signs(matrices) if needs_split else drains), nudge

    statuses, nudges = lax.map(at, (system.times, orbit.samples))
    return first_failure(orbit.status, statuses[(statuses != 0).argmax()]), nudges.max(axis=0)


def _log_multiplier(forced: Forced, start: Array, nudge: Array, scale: Array) -> Array:
    """The logarithm of the monodromy matrix's spectral radius, with new infections multiplied by `scale`.

    Each column is followed as shares that sum to 1 and the logarithm of their total, so that nothing overflows.
    """
    system = forced.system
    dynamics = system.dynamics
    unknowns = system.structure.uninfected
    infected = np.flatnonzero(system.structure.infected)

    def field(t: Array, state: Any, _: Any) -> dict[str, Array]:
        y = placed(nudge, unknowns, state.hosts) if len(unknowns) else nudge
        direction = placed(jnp.zeros_like(y), infected, state.shares)
        splitting = splitting_of(dynamics, t, values_at(system.params, t))
        (_, derivative), (new, change) = jax.jvp(splitting, (y,), (direction,))
        change = taken(change + (scale - 1) * new, infected)
        growth = change.sum() / state.shares.sum()
        rates = {"shares": change - growth * state.shares, "log_total": growth}
        return rates | ({"hosts": taken(derivative, unknowns)} if len(unknowns) else {})

    states = {"shares": Var(shape=(len(infected),)), "log_total": Var(bounds=(None, None))}
    # The logarithm starts from 1, since the solver holds each state's error to a share of its size.
    y0 = {"shares": np.eye(len(infected)), "log_total": 1.0}
    if len(unknowns):
        states["hosts"] = host_declaration(system)
        y0["hosts"] = taken(start, unknowns)
    end = simulate(Model(field, states, []), {}, y0, forced.period[None], t0=0.0, rtol=shooting_rtol())
    log_totals = end["log_total"][:, 0] - 1
    largest = lax.stop_gradient(log_totals.max())
    return largest + jnp.log(perron_root(end["shares"][:, 0] * jnp.exp(log_totals - largest)[:, None]))


def _growth_rate(forced: Forced, orbit: DiseaseFreeOrbit) -> tuple[Array, Array]:
    status, nudge = _check_along(lax.stop_gradient(forced), orbit, needs_split=False)
    forced = detach_unless(status == 0, forced)
    rate = _log_multiplier(forced, differentiable_start(forced, orbit.start), nudge, jnp.ones(())) / forced.period
    status = first_failure(status, (jnp.isnan(rate), Failure.NOT_SOLVED))
    return jnp.where(status == 0, rate, jnp.nan), status


def _r0(forced: Forced, orbit: DiseaseFreeOrbit) -> tuple[Array, Array]:
    fixed = lax.stop_gradient(forced)
    status, nudge = _check_along(fixed, orbit, needs_split=True)
    log_r0, status = _find_threshold(functools.partial(_log_multiplier, fixed, orbit.start, nudge), status)

    def differentiable(forced: Forced, start: Array, nudge: Array, log_r0: Array, status: Array) -> tuple[Array, Array]:
        is_zero = log_r0 < _LOWEST
        forced = detach_unless(~is_zero, forced)
        arguments = (forced, differentiable_start(forced, start), nudge)
        (root,) = implicit_root(_threshold_equation, arguments, log_r0[None])
        return jnp.where(is_zero, 0, jnp.exp(root)), status

    return isolated(differentiable, forced, orbit.start, nudge, log_r0, status)


def _threshold_equation(arguments: tuple[Forced, Array, Array], log_r0: Array) -> Array:
    return _log_multiplier(*arguments, jnp.exp(-log_r0[0]))[None]


class _Secant(NamedTuple):
    """The search for log R0. `excess` is positive below it."""

    guess: Array
    last_guess: Array
    last_excess: Array
    low: Array
    high: Array
    decay: Array  # minus the logarithm of the multiplier without new infections
    steps_taken: Array
    status: Array  # NOT_CONVERGED while it runs


def _find_threshold(log_multiplier: Callable[[Array], Array], status: Array) -> tuple[Array, Array]:
    """log R0 and its status, by the secant method, safeguarded by bisection.

    The excess is the logarithm of what new infections add to the growth over what is lost without them. It is nearly
    linear in log R0, and exactly so for one infected state. The first step measures the loss, at an infinite R0.
    """
    rtol = shooting_rtol()

    def step(search: _Secant) -> _Secant:
        guess = search.guess
        value = log_multiplier(jnp.exp(-guess))
        is_first = search.steps_taken == 0
        decay = jnp.where(is_first, -value, search.decay)
        # A gain within the solver's error is none, and gives an excess of minus infinity.
        gain = 1 + value / decay
        excess = jnp.log(jnp.where(gain > 1e3 * rtol, gain, 0))
        low = jnp.where(excess > 0, guess, search.low)
        high = jnp.where(excess > 0, search.high, guess)
        slope = (excess - search.last_excess) / (guess - search.last_guess)
        move = -excess / jnp.where(jnp.isfinite(slope) & (slope < 0), slope, -1)
        proposal = guess + jnp.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE)
        # A search that drags on bisects at every other step.
        is_slow = (search.steps_taken > 12) & (search.steps_taken % 2 == 0) & jnp.isfinite(high - low)
        is_inside = (low <= proposal) & (proposal <= high) & (jnp.isfinite(excess) | ~jnp.isfinite(low))
        proposal = jnp.where(is_inside & ~is_slow, proposal, (low + high) / 2)
        is_found = (abs(proposal - guess) < 100 * rtol) | (high < _LOWEST)
        outcome = first_failure(
            (jnp.isnan(value), Failure.NOT_SOLVED),
            (decay < 0.01 * rtol, Failure.NEVER_LEAVE),
            (is_first | ~is_found, Failure.NOT_CONVERGED),
        )
        return _Secant(
            jnp.where(is_first, 0, proposal), guess, excess, low, high, decay, search.steps_taken + 1, outcome
        )

    infinity = jnp.array(np.inf, float_type())
    running = first_failure(status, (True, Failure.NOT_CONVERGED))
    end = lax.while_loop(
        lambda search: (search.status == Failure.NOT_CONVERGED) & (search.steps_taken < _MOST_SECANT_STEPS),
        step,
        _Secant(infinity, infinity, -infinity, -infinity, infinity, infinity, jnp.array(0), running),
    )
    return end.guess, end.status


_BLOCKS = {"r0": functools.partial(_block, _r0), "growth_rate": functools.partial(_block, _growth_rate)}
