"""The disease-free orbit of a periodic model, by shooting."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...model import Model, Schedule, Var, values_at
from ...numerics import implicit_root, inverse, matmul, perron_root, placed, powers_converge, taken
from ...solve import simulate
from .._failures import Failure, first_failure
from .._jacobian import uneven
from .._shooting import Segments, ShootingUnknowns, closing_matrix, neutral_decay, shoot, shooting_rtol
from .._system import System
from ..equilibria import DiseaseFree, has_unlisted_carriers, seeded, uninfected_start

# Where in the period the assumptions are checked. The offset is irrational, so that none falls on a jump.
PHASES = (np.arange(48) + 2**-0.5) / 48
_MOST_SHOTS = 150


class Forced(NamedTuple):
    """One member. The `times` of its system are the phases."""

    system: System
    period: Array

    def field(self, t: Array, y: Array) -> Array:
        return self.system.dynamics.derivative(t, y, values_at(self.system.params, t))


class DiseaseFreeOrbit(NamedTuple):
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
    hosts = simulate(model, {}, {"hosts": taken(y, unknowns)}, ts, t0=0.0, rtol=shooting_rtol())["hosts"]
    return jax.vmap(lambda own: placed(y, unknowns, own))(hosts)


def _closing_equations(forced: Forced, y: Array) -> Array:
    """Zero at the start of a disease-free orbit with the totals of `y0`."""
    system = forced.system
    infected = system.structure.infected
    gap = _disease_free_path(forced, y)[-1] - y
    return jnp.where(infected, y, system.with_totals(gap, jnp.where(infected, 0, y)))


def _shift(system: System) -> Array:
    structure = system.structure
    evolves = ~structure.infected & ~structure.counters & ~structure.is_pivot
    return jnp.asarray(neutral_decay() * evolves, system.y0.dtype)


def _unknowns(system: System, segments: Segments) -> ShootingUnknowns:
    """They are not in logarithms, since a class of hosts may be empty on the orbit though it is not at the start."""
    structure = system.structure
    rtol = shooting_rtol()
    (y,), (path,), (monodromy,) = segments
    # The solver's error is in proportion to the swing.
    noise = 1e3 * rtol * jnp.ptp(path, axis=0) + 256 * jnp.finfo(y.dtype).eps * abs(path).max(axis=0)
    gap = jnp.where(abs(path[-1] - y) <= noise, 0, path[-1] - y)
    # Newton's method would take a growing population to extinction. With this damping it at least doubles.
    is_open = ~structure.infected & ~structure.counters & ~structure.is_conserved
    growth = perron_root(jnp.where(np.outer(is_open, is_open), monodromy, 0)) - 1
    grows = (growth > 1e3 * rtol) & (jnp.where(is_open, gap, 0).sum() > 0)
    return ShootingUnknowns(
        is_fixed=structure.infected | structure.counters,
        is_log=np.zeros_like(is_open),
        signed=structure.signed,
        sizes=jnp.ones_like(y),
        total_rows=structure.total_rows.astype(y.dtype),
        y0=system.y0,
        shift=_shift(system) + jnp.where(grows, 1.5 * growth, 0) * is_open,
        noise=noise,
        tolerance=10 * rtol * abs(y),
    )


def find_orbit(forced: Forced, averaged: DiseaseFree) -> DiseaseFreeOrbit:
    """With the whole period as one segment, which is enough for an orbit that must be stable."""
    system = forced.system
    rtol = shooting_rtol()
    # States that make their own seasons have no stable average: their orbit is the one through y0.
    start = jnp.where(averaged.is_root & averaged.is_stable, averaged.state, uninfected_start(system))
    solve = functools.partial(Segments.of, lambda starts: _disease_free_path(forced, starts[0])[None])
    shot = shoot(solve, functools.partial(_unknowns, system), seeded(system, start)[None], max_steps=_MOST_SHOTS)
    ((y,), (path,), (monodromy,)), unknowns = shot.details

    # The equations that totals replaced must close as well.
    closes = shot.is_converged & (abs(path[-1] - y) <= rtol**0.5 * abs(path).max(axis=0)).all()
    is_stable = powers_converge(monodromy, monodromy - jnp.eye(len(y)), rtol**0.5)
    # The response to the shift is of order 1 along a continuum, and of the order of the shift if there is none.
    shift = _shift(system)
    matrix = closing_matrix(monodromy * ~unknowns.is_fixed[None], unknowns._replace(shift=shift))
    is_isolated = (abs(matmul(inverse(matrix), shift)) < 0.1).all()
    status = first_failure(
        (~system.valid, Failure.BAD_INPUT),
        (~_repeats(forced, path[0]), Failure.NOT_PERIODIC),
        (has_unlisted_carriers(system, y), Failure.UNLISTED),
        (~closes, Failure.NO_DISEASE_FREE_STATE),
        (~is_stable, Failure.UNSTABLE),
        (averaged.is_ambiguous, Failure.AMBIGUOUS),
        (~is_isolated & (not system.has_population), Failure.NEEDS_Y0),
    )
    return DiseaseFreeOrbit(y, path[:-1], status)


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
    tolerance = shooting_rtol() ** 0.6 * abs(values).max(axis=(0, 1), keepdims=True)
    return ~(abs(values - values[:, :1]) > tolerance).any()


def differentiable_start(forced: Forced, start: Array) -> Array:
    """The start of the orbit, with its implicit derivatives."""
    system = forced.system
    return implicit_root(_closing_equations, forced, start, uninfected_start(system), _shift(system))
