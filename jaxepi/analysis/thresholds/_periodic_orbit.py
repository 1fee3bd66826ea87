"""The disease-free orbit of a periodic model, by shooting."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model import Model, Schedule, Var, values_at
from ...numerics import inverse, matmul, placed, taken
from ...solve import simulate
from .._failures import Failure, first_failure
from .._implicit import implicit_root
from .._jacobian import uneven
from .._system import System
from ..equilibria import (
    DiseaseFree,
    has_unlisted_carriers,
    powers_converge,
    seeded,
    uninfected_start,
)
from ._perron import perron_root

# Where in the period the assumptions are checked. The offset is irrational, so that none falls on a jump.
PHASES = (np.arange(48) + 2**-0.5) / 48
_MOST_SHOTS = 150


def solver_tolerance(y: Array) -> float:
    """The solver's tolerance: 1e-10 in float64."""
    return float(jnp.finfo(y.dtype).eps) ** 0.64


class Forced(NamedTuple):
    """One member. The `times` of its system are the phases."""

    system: System
    period: Array

    def field(self, t: Array, y: Array) -> Array:
        return self.system.dynamics.derivative(t, y, values_at(self.system.params, t))


class Orbit(NamedTuple):
    """A disease-free orbit, without derivatives."""

    start: Array
    samples: Array  # the state at each phase
    status: Array


def host_declaration(system: System) -> Var:
    """The uninfected elements as one state of an auxiliary model."""
    structure = system.structure
    may_be_negative = structure.signed[structure.uninfected].any()
    return Var(shape=(len(structure.uninfected),), bounds=(None if may_be_negative else 0, None))


def _disease_free_path(forced: Forced, y: Array) -> Array:
    """The whole state at each phase and then at the period's end, from `y` with infection kept out."""
    system = forced.system
    unknowns = system.structure.uninfected
    y = jnp.where(system.structure.infected, 0, y)
    ts = jnp.append(system.times, forced.period)
    if not len(unknowns):
        return jnp.broadcast_to(y, (len(ts), len(y)))
    # Nothing depends on the counters.
    others = jnp.zeros_like(y)

    def field(t: Array, state: Any, _: Any) -> dict[str, Array]:
        return {"hosts": taken(forced.field(t, placed(others, unknowns, state.hosts)), unknowns)}

    model = Model(field, {"hosts": host_declaration(system)}, [])
    hosts = simulate(model, {}, {"hosts": taken(y, unknowns)}, ts, t0=0.0, rtol=solver_tolerance(y))["hosts"]
    return jax.vmap(lambda own: placed(y, unknowns, own))(hosts)


def _closing_equations(forced: Forced, y: Array) -> Array:
    """Zero at the start of a disease-free orbit with the totals of `y0`."""
    return _closure(forced.system, y, _disease_free_path(forced, y)[-1])


def _closure(system: System, y: Array, end: Array) -> Array:
    infected = system.structure.infected
    return jnp.where(infected, y, system.with_totals(end - y, jnp.where(infected, 0, y)))


def _shift(system: System) -> np.ndarray:
    """Taken from the diagonal in shooting. A mode that decays by less in a period is treated as conserved."""
    structure = system.structure
    evolves = ~structure.infected & ~structure.counters & ~structure.is_pivot
    return np.asarray(100 * float(jnp.finfo(system.y0.dtype).eps) ** 0.575 * evolves, system.y0.dtype)


class _Shot(NamedTuple):
    y: Array
    path: Array
    monodromy: Array
    steps_taken: Array
    is_closed: Array


def find_orbit(forced: Forced, averaged: DiseaseFree) -> Orbit:
    """Newton's method on the map over one period, damped so that a growing population is not taken to extinction."""
    system = forced.system
    structure = system.structure
    size = len(structure.infected)
    rtol = solver_tolerance(system.y0)
    shift = _shift(system)
    is_open = (shift > 0) & ~structure.is_conserved

    def end_and_path(y: Array) -> tuple[Array, Array]:
        path = _disease_free_path(forced, y)
        return path[-1], path

    def newton_matrix(y: Array, monodromy: Array) -> Array:
        in_y, in_end = jax.jacfwd(functools.partial(_closure, system), (0, 1))(y, y)
        return in_y + matmul(in_end, monodromy) - np.diag(shift)

    def is_negligible(gap: Array, path: Array) -> Array:
        """Within the solver's error, which is in proportion to the swing; or within rounding."""
        return abs(gap) <= 1e3 * rtol * jnp.ptp(path, axis=0) + 256 * jnp.finfo(gap.dtype).eps * abs(path).max(axis=0)

    def shoot(shot: _Shot) -> _Shot:
        y = shot.y
        monodromy, path = jax.jacfwd(end_and_path, has_aux=True)(y)
        gap = _closure(system, y, path[-1])
        gap = jnp.where(is_negligible(gap, path), 0, gap)
        # With this damping a growing mode at least doubles, in place of falling to zero.
        growth = perron_root(jnp.where(np.outer(is_open, is_open), monodromy, 0)) - 1
        grows = (growth > 1e3 * rtol) & (jnp.where(is_open, gap, 0).sum() > 0)
        damping = jnp.where(grows, 1.5 * growth, 0) * is_open
        change = -matmul(inverse(newton_matrix(y, monodromy) - jnp.diag(damping)), gap)
        new = jnp.where(abs(y + change) < rtol**0.5 * abs(y), 0, y + change)
        new = jnp.where((new >= 0) | structure.signed, new, y / 10)
        is_closed = ((gap == 0) | (abs(change) <= 10 * rtol * abs(y))).all()
        count = jnp.where(jnp.isfinite(change).all(), shot.steps_taken + 1, _MOST_SHOTS)
        return _Shot(jnp.where(is_closed, y, new), path, monodromy, count, is_closed)

    # States that make their own seasons have no stable average: their orbit is the one through y0.
    start = jnp.where(averaged.is_root & averaged.is_stable, averaged.state, uninfected_start(system))
    first = _Shot(
        seeded(system, start), jnp.zeros((len(PHASES) + 1, size)), jnp.eye(size), jnp.array(0), jnp.array(False)
    )
    shot = lax.while_loop(lambda shot: ~shot.is_closed & (shot.steps_taken < _MOST_SHOTS), shoot, first)

    # The equations that totals replaced must close as well.
    closes = shot.is_closed & (abs(shot.path[-1] - shot.y) <= rtol**0.5 * abs(shot.path).max(axis=0)).all()
    is_stable = powers_converge(shot.monodromy, shot.monodromy - jnp.eye(size), rtol**0.5)
    is_isolated = (abs(matmul(inverse(newton_matrix(shot.y, shot.monodromy)), jnp.asarray(shift))) < 0.1).all()
    status = first_failure(
        (~system.valid, Failure.BAD_INPUT),
        (~_repeats(forced, shot.path[0]), Failure.NOT_PERIODIC),
        (has_unlisted_carriers(system, shot.y), Failure.UNLISTED),
        (~closes, Failure.NO_DISEASE_FREE_STATE),
        (~is_stable, Failure.UNSTABLE),
        (averaged.is_ambiguous, Failure.AMBIGUOUS),
        (~is_isolated & (not system.has_population), Failure.NEEDS_Y0),
    )
    return Orbit(shot.y, shot.path[:-1], status)


def _repeats(forced: Forced, y: Array) -> Array:
    """Whether the rates are the same at each phase of the first four periods. Past its end a schedule repeats."""
    system = forced.system
    size = abs(y).max()
    y = jnp.where(y != 0, y, 0.01 * jnp.where(size > 0, size, 1) * uneven(y))

    def rates(t: Array, periods: Array) -> Array:
        later = t + periods * forced.period
        params = values_at(system.params, later)
        for name, value in system.params.items():
            if isinstance(value, Schedule) and len(value.times):
                reaches_period = value.times[-1] > periods * forced.period
                is_given = reaches_period & ((later < value.times[-1]) | (periods == 1))
                params[name] = jnp.where(is_given, params[name], value(t))
        return system.dynamics.derivative(later, y, params)

    values = lax.map(lambda t: jax.vmap(rates, (None, 0))(t, jnp.arange(4.0)), system.times)
    tolerance = solver_tolerance(y) ** 0.6 * abs(values).max(axis=(0, 1), keepdims=True)
    return ~(abs(values - values[:, :1]) > tolerance).any()


def differentiable_start(forced: Forced, start: Array) -> Array:
    """The start of the orbit, with its implicit derivatives."""
    system = forced.system
    return implicit_root(_closing_equations, forced, start, uninfected_start(system), jnp.asarray(_shift(system)))
