"""The stable state at which a population comes to rest when infection is kept out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import (
    Correction,
    NewtonResult,
    comes_to_rest,
    fastest_rate,
    folded,
    implicit_root,
    matmul,
    newton,
    non_negative,
    placed,
    solve,
    submatrix,
    taken,
)
from ...runtime import map_members
from .._failures import Failure, first_failure
from .._states import mask_of, names_of
from .._system import System, linearised

_MOST_NEWTON_STEPS = 100
# What is put in an empty state that might grow, in units of one individual or of a population of 1.
_SEED = 1e-10
# Without y0, populations start at the seed, at 1, and above any real one.
_HUGE = 1e12
# Ends of runs that differ by this share are different states.
_DISTINCT = 0.01
# The error allowed in a step, as a share of the change that it makes.
_TOLERANCE = 0.01
_SAFETY = 0.85
_STEP_FACTORS = (0.1, 8.0)
_MOST_TIME_STEPS = 1500


class DiseaseFree(NamedTuple):
    """The outcome of the search, which has no derivatives. In a block, every leaf has a leading axis."""

    state: Array
    shift: Array  # what was taken from the Jacobian's diagonal to make it regular
    is_root: Array
    is_stable: Array
    is_isolated: Array  # not one of a continuum
    is_ambiguous: Array  # another start led to another stable state

    @property
    def is_usable(self) -> Array:
        """Whether it gives the scale of the population. An empty state from which the population grows does not."""
        return self.is_root & (self.is_stable | (self.state != 0).any(axis=-1))


def return_to_origins(origins: np.ndarray | Array, y: Array) -> Array:
    """`y` with everyone moved to their origins, and shared between several in proportion to their sizes."""
    if isinstance(origins, np.ndarray) and origins.sum(axis=0).max() <= 1:
        return matmul(origins.astype(y.dtype), y)
    weights = origins * y[:, None]
    weights = jnp.where(weights.sum(axis=0, keepdims=True) > 0, weights, origins)
    sums = weights.sum(axis=0)
    return matmul(weights, y / jnp.where(sums > 0, sums, 1))


def uninfected_start(system: System) -> Array:
    """The population of `y0` as it would be had there been no infection."""
    structure = system.structure
    if not system.has_population:
        return jnp.asarray(~structure.infected & ~structure.counters, system.y0.dtype)
    if len(system.homes) > 1:
        return _in_most_susceptible_home(system)
    y = return_to_origins(structure.origins, system.y0)
    if not structure.first_classes.any():
        return y
    returns = _partly_immune(system)
    return return_to_origins(returns | jnp.diag(~returns.any(axis=0)), y)


def _susceptibility(system: System) -> Array:
    """How much infection one more individual in each element adds, where all are equally common."""
    system = lax.stop_gradient(system)
    infected = system.structure.infected
    size = abs(system.y0).mean()
    y = jnp.where(size > 0, size, 1) * jnp.where(infected, 1e-3, 1.0)
    slopes: Array = jax.jacfwd(lambda y: jnp.where(infected, system.field(y), 0).sum())(y)
    return slopes


def _at_least(one: Array, other: Array) -> Array:
    return one >= other - jnp.finfo(one.dtype).eps ** 0.5 * abs(other)


def _partly_immune(system: System) -> Array:
    """`[i, j]`: whether j holds people from i whom infection has left no more susceptible than they were.

    The flows alone cannot tell them from the unvaccinated, to whom infection returns the vaccinated.
    """
    susceptibility = _susceptibility(system)
    return _at_least(susceptibility[:, None], susceptibility[None]) & system.structure.first_classes


def _in_most_susceptible_home(system: System) -> Array:
    states = system.dynamics.states
    by_state = states.split(_susceptibility(system))
    susceptibility = jnp.stack([by_state[name] for name in system.homes])
    is_most = _at_least(susceptibility, susceptibility.max(axis=0, keepdims=True)) | jnp.isnan(susceptibility)
    y = states.split(system.y0)
    share = y[system.homes[0]] / is_most.sum(axis=0)
    return states.join(y | {name: share * chosen for name, chosen in zip(system.homes, is_most, strict=True)})


def seeded(system: System, y: Array) -> Array:
    """`y` with a trace in the empty elements that might grow. An empty population rests, or is 0/0."""
    structure = system.structure
    might_grow = structure.nonlinear | (structure.susceptible & structure.has_turnover & ~structure.is_conserved)
    return jnp.where(might_grow & (y == 0), _seed(y), y)


def _seed(y: Array) -> Array:
    size = abs(y).max()
    return _SEED * jnp.where(size > 0, jnp.minimum(size, 1), 1)


@functools.partial(jax.jit, static_argnums=1)
def find_disease_free(block: System, lanes: int) -> DiseaseFree:
    """The disease-free state of each member.

    Linear equations have one stable state for each set of totals. Others are first followed in time.
    """
    block = lax.stop_gradient(block)
    unknowns = block.structure.uninfected
    starts, is_ambiguous = map_members(_near_attractor, block)
    starts = jnp.broadcast_to(starts, (lanes, starts.shape[1]))
    is_ambiguous = jnp.broadcast_to(is_ambiguous, lanes)
    if not len(unknowns):
        yes = jnp.ones(lanes, bool)
        return DiseaseFree(starts, jnp.zeros_like(starts), yes, yes, yes, is_ambiguous)
    root = _shifted_newton(block, starts.T)
    shift, is_isolated = root.details
    states = placed(starts.T, unknowns, root.y).T
    shifts = placed(jnp.zeros_like(starts.T), unknowns, shift).T
    is_stable = map_members(lambda member: _is_stable(*member), (block, states))
    return DiseaseFree(states, shifts, root.is_converged, is_stable, is_isolated, is_ambiguous)


def _uninfected_field(system: System, y: Array) -> Callable[[Array], Array]:
    unknowns = system.structure.uninfected
    return lambda x: taken(system.field(placed(y, unknowns, x)), unknowns)


def _is_stable(system: System, y: Array) -> Array:
    """Without infection. This is assumption A5 of van den Driessche and Watmough (2002), but admits a continuum."""
    structure = system.structure
    unknowns = structure.uninfected
    independent = np.flatnonzero(~structure.is_pivot[unknowns])
    if not len(independent):
        return jnp.array(True)
    matrix = jax.jacfwd(_uninfected_field(system, y))(taken(y, unknowns))
    if len(independent) < len(unknowns):
        totals = jnp.asarray(structure.total_rows[np.ix_(unknowns, unknowns)], matrix.dtype)
        # A total's eigenvalue is zero but for rounding, which could have either sign.
        matrix = submatrix(matrix - matmul(matrix, totals), independent)
    elif structure.is_cascade:
        return (jnp.diag(matrix) <= 0).all()
    return comes_to_rest(matrix)


def _near_attractor(system: System) -> tuple[Array, Array]:
    """A start from which Newton's method reaches the right state, and whether other starts lead to others."""
    structure = system.structure
    unknowns = structure.uninfected
    given = uninfected_start(system)
    start = seeded(system, given)
    if not structure.nonlinear.any():
        return start, jnp.array(False)
    seed = _seed(given)
    low, high = system.dynamics.states.flat_bounds

    def run(y: Array) -> tuple[Array, Array]:
        controlled = structure.nonlinear[unknowns]
        signed = structure.signed[unknowns]
        # The floor lies well below the seed, whose growth must be followed.
        end, is_at_rest = _run_to_rest(
            _uninfected_field(system, y), taken(y, unknowns), controlled, signed, 1e-4 * seed
        )
        return placed(y, unknowns, end), is_at_rest

    varied = structure.nonlinear & structure.has_turnover & ~structure.is_conserved
    if system.has_y0 or not varied.any():
        return run(start)[0], jnp.array(False)
    sizes = jnp.minimum(_trial_sizes(system, varied), high - _DISTINCT * np.minimum(high - low, 1))
    ends, are_at_rest = lax.map(run, jnp.where(varied, sizes, start))
    are_within = ((ends >= low - _DISTINCT * abs(ends).max(axis=1, keepdims=True)) & (ends <= high + _DISTINCT)).all(1)
    are_good = are_at_rest & are_within & jax.vmap(functools.partial(_is_stable, system))(ends)
    best = ends[jnp.where(are_good, jnp.where(varied, abs(ends), 0).sum(axis=1), -1).argmax()]
    differs = (abs(ends - best) > _DISTINCT * jnp.maximum(abs(ends), abs(best)) + seed) & varied
    return best, (are_good & differs.any(axis=1)).any()


def _trial_sizes(system: System, varied: np.ndarray) -> np.ndarray:
    """Rows of sizes: all rare, all 1, all huge, and each state huge among rare ones, as competitors need."""
    states = system.dynamics.states
    rows = [np.full(states.size, size) for size in (1.0, _SEED, _HUGE)]
    names = names_of(states, varied)
    if len(names) > 1:
        rows += [np.where(mask_of(states, [name]), _HUGE, _SEED) for name in names]
    return np.array(rows, system.y0.dtype)


def _shifted_newton(block: System, starts: Array) -> NewtonResult:
    """Implicit Euler steps so long that they are Newton's, except that they stay put along a continuum of states.

    Lanes come last. The details are the shift of the diagonal, and whether the state is isolated.
    """
    structure = block.structure
    unknowns = structure.uninfected
    evolves = ~structure.is_pivot[unknowns, None]
    signed = structure.signed[unknowns, None]
    diagonal = np.eye(len(unknowns), dtype=bool)[..., None]
    eps = float(jnp.finfo(starts.dtype).eps)
    # The step's inverse, as a share of the fastest rate: 1e-9, below any real rate but far above rounding.
    slowest = eps**0.575
    converged = eps**0.85
    # An element that loses all but this share in one step is on its way to zero.
    vanishing = eps**0.3
    first = taken(starts, unknowns)

    def nothing(y: Array) -> Array:
        """Below 3e-24 of the largest, an element is a slow mode on its way to zero, or the rounding of others."""
        return eps**1.5 * folded(jnp.maximum, abs(y) + abs(first))

    def correct(y: Array) -> Correction:
        residual, matrix = linearised(block, placed(starts, unknowns, y), unknowns)
        own_rates = folded(jnp.add, jnp.where(diagonal, matrix, 0), 1)[:, 0]
        rate = folded(jnp.maximum, abs(own_rates) * evolves)
        shift = jnp.where(rate > 0, slowest * rate, 1) * evolves
        shifted = matrix - diagonal * shift[:, None]
        weights = 1 / folded(jnp.maximum, abs(shifted), 1)
        # The second solution is of order 1 along a continuum, and of order `slowest` if there is none.
        solution = solve(weights * shifted, -weights * jnp.stack([residual, shift], axis=1))
        change = solution[:, 0]
        is_isolated = (abs(solution[:, 1]) < 0.1).all(axis=0)
        gross_flux = folded(jnp.add, abs(matrix * y[None]), 1)[:, 0]
        is_balanced = (abs(residual) <= 64 * eps * gross_flux) | (abs(change) <= converged * abs(y) + nothing(y))
        return Correction(change, is_balanced.all(axis=0), details=(shift, is_isolated))

    def damp(y: Array, correction: Correction) -> Array:
        return non_negative(y, y + correction.change, signed, vanishing * abs(y) + nothing(y))

    return newton(correct, first, damp=damp, max_steps=_MOST_NEWTON_STEPS, lanes=jnp.ones(starts.shape[1], bool))


def checked_disease_free(system: System, found: DiseaseFree) -> tuple[Array, Array]:
    """One member's disease-free state, now differentiable, and its status."""
    y = implicit_root(_equations, system, found.state, uninfected_start(system), found.shift)
    return y, first_failure(
        (~system.valid, Failure.BAD_INPUT),
        (~found.is_root, Failure.NO_DISEASE_FREE_STATE),
        (~found.is_stable, Failure.UNSTABLE),
        (found.is_ambiguous, Failure.AMBIGUOUS),
        ((abs(system.field(y)) * system.structure.infected > 0).any(), Failure.IMPORTS),
        (~found.is_isolated & (not system.has_population), Failure.NEEDS_Y0),
    )


def _equations(system: System, y: Array) -> Array:
    infected = system.structure.infected
    return jnp.where(infected, y, system.residual(jnp.where(infected, 0, y)))


def population_note(system: System, found: DiseaseFree) -> Array:
    """The status that says whether, for want of y0, a choice was made that bears on the disease-free state."""
    structure = system.structure
    is_assumed = jnp.array(False)
    is_home = mask_of(system.dynamics.states, system.homes)
    if len(system.homes) > 1:
        is_chosen = uninfected_start(system) > 0
        is_other = structure.never_mix & is_home & ~_partly_immune(system)
        # Elements of one array that never mix are groups, each of which has its own population.
        position = np.zeros(len(is_home), int)
        for name in system.homes:
            part = system.dynamics.states.slices[name]
            position[part] = np.arange(part.stop - part.start)
        is_other &= position[:, None] == position[None]
        is_assumed |= (is_other & is_chosen[:, None]).any() & ~found.is_isolated
    if system.homes and "N" in system.params and (structure.susceptible & ~is_home).any():
        # N may be the size of the other population, if that population's births read it.
        def field(size: Array) -> Array:
            return dataclasses.replace(system, params=system.params | {"N": size}).field(found.state)

        is_assumed |= (field(2 * system.params["N"]) != field(system.params["N"])).any()
    return first_failure((is_assumed, Failure.ASSUMED_POPULATION))


def has_unlisted_carriers(system: System, y: Array) -> Array:
    """Whether an element that is not listed as infected gives rise to infection, at the disease-free state `y`."""
    structure = system.structure
    if not structure.carriers.any():
        return jnp.array(False)

    def arrivals(y: Array) -> Array:
        return jnp.where(structure.infected, system.field(y), 0).sum()

    slopes = jax.jacfwd(arrivals)(y)
    # Where infection also comes from outside, it may reach anyone as it reaches the susceptible.
    from_outside = jnp.where(structure.susceptible, slopes, 0).max()
    stands_out = ~_at_least(from_outside, slopes) & (slopes > 0)
    return (jnp.where(arrivals(y) > 0, stands_out, slopes > 0) & structure.carriers).any()


class _Relaxation(NamedTuple):
    y: Array
    step: Array
    steps_taken: Array
    is_at_rest: Array


def _run_to_rest(
    field: Callable[[Array], Array], start: Array, controlled: np.ndarray, signed: np.ndarray, floor: Array
) -> tuple[Array, Array]:
    """Where the solution of `y' = field(y)` ends, to about six digits, and whether it came to rest.

    Newton's method goes to any root, stable or not, and `simulate` would need to be told for how long to run.

    Only the error of the `controlled` elements is measured, relative to their sizes plus `floor`. Because it is held
    to a share of the change, a slow escape from a saddle is followed as closely as a fast one.
    """
    # Imported here, so that a model whose hosts obey linear equations does not load Diffrax.
    from ...solvers import Rodas4, term_of

    term = term_of(lambda _, y: field(y))
    eps = float(jnp.finfo(start.dtype).eps)
    # A relative change that is not worth following; and a step, in units of the fastest time, that outlasts all others.
    negligible = eps**0.4
    endless = eps**-0.5

    def advance(progress: _Relaxation) -> _Relaxation:
        y = progress.y
        step = progress.step
        slope = field(y)
        matrix = jax.jacfwd(field)(y)
        rate = fastest_rate(matrix)
        new, error, *_ = Rodas4().step(term, jnp.zeros_like(step), step, y, None, slope, False)
        sizes = jnp.maximum(abs(y), abs(new)) + floor
        change = jnp.where(controlled, abs(new - y) / sizes, 0).max()
        ratio = jnp.where(controlled, abs(error) / sizes, 0).max() / (_TOLERANCE * change + negligible)
        ratio = jnp.where(jnp.isfinite(new).all() & ~jnp.isnan(ratio), ratio, jnp.inf)
        new = jnp.where(controlled & ~signed, jnp.maximum(new, 0), new)
        # From a huge start, a step that outlasts the fastest mode may still be too short to move the slowest.
        is_balanced = ((abs(slope) <= matmul(abs(matrix), _TOLERANCE * abs(y) + floor)) | ~controlled).all()
        return _Relaxation(
            y=jnp.where(ratio <= 1, new, y),
            step=step * jnp.clip(_SAFETY / jnp.cbrt(ratio), *_STEP_FACTORS),
            steps_taken=jnp.where(jnp.isfinite(rate), progress.steps_taken + 1, _MOST_TIME_STEPS),
            is_at_rest=(ratio <= 1)
            & (change < negligible)
            & (((step * rate > endless) & is_balanced) | (slope == 0).all()),
        )

    rate = fastest_rate(jax.jacfwd(field)(start))
    first = _Relaxation(start, 0.1 / jnp.where(rate > 0, rate, 1), jnp.array(0), jnp.array(False))
    end = lax.while_loop(
        lambda progress: ~progress.is_at_rest & (progress.steps_taken < _MOST_TIME_STEPS), advance, first
    )
    return end.y, end.is_at_rest
