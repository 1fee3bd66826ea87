"""The batched search for endemic states, by continuation in the level of infection.

Infection is held at a chosen level by an imagined inflow of infected, and the level is lowered from that of the whole
population until no inflow is needed. The first such level is the highest equilibrium, stable or not. Each step is one
of Newton's method on the equations bordered by that constraint (Keller 1977), with a trust region on the level.

Lanes come last, and a value for each lane has shape (1, lanes). Tolerances are powers of the machine's precision, so
that they hold in float32 too; comments give their sizes in float64.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...numerics import Correction, folded, is_stable, matmul, newton, non_negative, placed, solve, submatrix, taken
from ...runtime import map_members
from .._failures import Failure, first_failure
from .._system import System, linearised
from ._disease_free import DiseaseFree

_MOST_STEPS = 250
# With rival strains the path may turn back on itself. After this many steps the level is left free.
_STEPS_BEFORE_FREEING = 60
# The trust region, in the logarithm of the level: at its widest, on leaving a root, and when it has closed on a jump.
_WIDEST = float(np.log(4))
_ON_LEAVING = 0.03
_COLLAPSED = 1e-5
_WIDENING = 1.3
# Infection below this share of the population counts as none.
_LOWEST_SHARE = 1e-30
# Hosts below this share of their number without infection have died out.
_WIPED_OUT = 1e-9

_sum = functools.partial(folded, jnp.add)
_max = functools.partial(folded, jnp.maximum)


class _Iterate(NamedTuple):
    y: Array
    radius: Array  # of the trust region, signed as the last move was
    steps_taken: Array
    is_leaving: Array | None  # still between an unstable root and the saddle below it; None if that is never asked


class _Linearisation(NamedTuple):
    """What one linear solve tells of the path."""

    correction: Array  # to the state, at the present level
    slope: Array  # of the state, in the logarithm of the level
    inflow: Array  # needed to hold the level
    inflow_slope: Array
    flux: Array  # the gross flux through the elements that make up the level
    error: Array  # the largest relative correction
    noise: Array  # the largest relative effect of rounding
    sizes: Array
    residual: Array
    own_rates: Array  # the Jacobian's diagonal


class _RootVerdict(NamedTuple):
    """What is concluded from a linearisation."""

    status: Array  # NOT_CONVERGED while the search goes on
    is_root: Array
    is_trusted: Array  # the inflow's sign says which way the root lies
    is_leaving: Array | None


@functools.partial(jax.jit, static_argnums=2, static_argnames="stable")
def find_endemic(block: System, disease_free: DiseaseFree, lanes: int, *, stable: bool) -> tuple[Array, Array]:
    """The state (lane, element) with most infection and the status of each member, over all sets of strains."""
    block, disease_free = lax.stop_gradient((block, disease_free))
    structure = block.structure
    made_up = jnp.where(structure.counters[None], block.y0, 1 + block.y0)
    population = jnp.where(disease_free.is_usable[:, None], disease_free.state, made_up).T

    def search(present: Array | np.ndarray) -> tuple[Array, Array]:
        path = _LevelPath(block, population, present)
        y, status = path.highest_stable_root() if stable else path.next_root(*path.top())
        return placed(population, path.unknowns, y), status

    if len(structure.strains) == 1:
        y, status = search(structure.strains[0])
        return y.T, status[0]
    states, statuses = lax.map(search, structure.strains)
    infection = _sum(states * structure.infected[None, :, None], 1)
    # A search that failed might have been the one with most infection.
    is_unknown = (statuses == Failure.NOT_CONVERGED) | (statuses == Failure.JUMP)
    is_unstable = statuses == Failure.NO_STABLE_STATE
    merit = jnp.select([statuses == 0, is_unknown, is_unstable], [infection, jnp.inf, -1.0], -2.0)
    best = merit.argmax(axis=0, keepdims=True)
    return jnp.take_along_axis(states, best, axis=0)[0].T, jnp.take_along_axis(statuses, best, axis=0)[0, 0]


def jacobian_from_above(system: System, y: Array) -> Array:
    """An absent strain's slopes are taken from above, in case the model clips its states at zero."""
    matrix: Array = jax.jacfwd(system.field)(y + (y == 0) * float(jnp.finfo(y.dtype).tiny) ** (2 / 3))
    return matrix


def _is_stable_root(system: System, y: Array) -> Array:
    """Infected elements that are in no set of strains are being kept out, so their growth does not count."""
    structure = system.structure
    counts = ~structure.infected | structure.strains.any(axis=0)
    matrix = structure.reduced(jacobian_from_above(system, y))
    verdict: Array = is_stable(submatrix(matrix, np.flatnonzero(counts[structure.independent])))
    return verdict


def _predicted(y: Array, slope: Array, move: Array, is_level: Array | np.ndarray) -> Array:
    """The state after a relative `move` of the level. An element that falls faster than the level follows a power law.

    A straight line would take it too low, and the next step would be spent on correcting that. The elements that
    `is_level` marks make up the level, so they keep to the line.
    """
    is_convex = ~is_level & (slope > y) & (y > 0) & (move < 0)
    return jnp.where(is_convex, y * jnp.exp(slope / y * jnp.log1p(move)), y + slope * move)


class _LevelPath:
    """The states at which one set of strains is held steady at each level."""

    def __init__(self, block: System, disease_free: Array, present: Array | np.ndarray) -> None:
        structure = block.structure
        self.block = block
        self.disease_free = disease_free
        self.unknowns = unknowns = np.flatnonzero(~structure.counters)
        self.infected = structure.infected[unknowns, None]
        self.signed = structure.signed[unknowns, None]
        self.absent = self.infected & ~present[unknowns, None]
        self.entry = (structure.entry & present)[unknowns, None]
        self.is_recovered = ~self.infected & ~np.diag(structure.origins)[unknowns, None]
        self.can_die_out = structure.nonlinear[unknowns, None] & ~self.signed
        self.has_rivals = len(structure.strains) > 1
        self.has_absent = bool((structure.strains != structure.infected).any())
        self.eps = float(jnp.finfo(disease_free.dtype).eps)

        uninfected = taken(disease_free, unknowns)
        population = _sum(abs(uninfected))
        self.population = jnp.where(population > 0, population, 1)
        # Each infected element starts in proportion to the hosts that could be in it, and none starts empty.
        hosts = matmul(structure.origins[np.ix_(unknowns, unknowns)].T.astype(disease_free.dtype), uninfected)
        start = jnp.where(self.absent, 0, jnp.where(self.infected, hosts + 1e-3 * self.population, uninfected))
        self.start = jnp.where(self.infected, start * self.population / self.level(start), start)
        self.inflow_shares = self.start * self.entry / self.population

    def level(self, y: Array) -> Array:
        return _sum(y * self.entry)

    def top(self) -> tuple[_Iterate, Array]:
        """The start, with as many infected as there are individuals, and its status."""
        radius = jnp.full_like(self.population, -_WIDEST)
        status = first_failure((~self.block.valid[None], Failure.BAD_INPUT), (radius < 0, Failure.NOT_CONVERGED))
        return _Iterate(self.start, radius, jnp.zeros_like(status), None), status

    def next_root(self, start: _Iterate, status: Array) -> tuple[Array, Array]:
        """The root and status at which each lane ends. Only those that have NOT_CONVERGED go on."""
        # Left free, a search below a root would return to that root.
        may_free = self.has_rivals and (start.is_leaving is None or ~start.is_leaving)
        goes_on = status == Failure.NOT_CONVERGED
        correct = functools.partial(self._correct, may_free)
        damp = functools.partial(self._damp, may_free)
        end = newton(correct, start, damp=damp, max_steps=_MOST_STEPS, lanes=goes_on[0])
        _, verdict = end.details
        # The inflow changes sign within a tiny interval, and yet is nowhere small.
        is_jump = end.is_running[None] & (abs(end.y.radius) < _COLLAPSED)
        return end.y.y, first_failure((is_jump, Failure.JUMP), jnp.where(goes_on, verdict.status, status))

    def highest_stable_root(self) -> tuple[Array, Array]:
        """Go on below each root that is unstable. The `ceiling` is the level of the last such root."""

        def attempt(carry: tuple[_Iterate, Array, Array, Array]) -> tuple[_Iterate, Array, Array, Array]:
            start, status, ceiling, _ = carry
            y, status = self.next_root(start, status)
            states = placed(self.disease_free, self.unknowns, y).T
            is_good = map_members(lambda member: _is_stable_root(*member), (self.block, states))[None]
            level = self.level(y)
            is_unstable = (status == 0) & ~is_good
            goes_on = is_unstable & (level < (1 - _ON_LEAVING / 2) * ceiling)
            is_exhausted = is_unstable | (jnp.isfinite(ceiling) & (status == Failure.NO_ENDEMIC_STATE))
            status = first_failure((goes_on, Failure.NOT_CONVERGED), (is_exhausted, Failure.NO_STABLE_STATE), status)
            below = _Iterate(y, jnp.full_like(level, -_ON_LEAVING), start.steps_taken, goes_on)
            return below, status, jnp.where(goes_on, level, ceiling), goes_on.any()

        top, status = self.top()
        top = top._replace(is_leaving=jnp.zeros(status.shape, bool))
        first = (top, status, jnp.full_like(self.population, jnp.inf), jnp.array(True))
        end, status, _, _ = lax.while_loop(lambda carry: carry[-1], attempt, first)
        return end.y, status

    def _is_free(self, iterate: _Iterate, may_free: Array | bool) -> Array | bool:
        return self.has_rivals and (iterate.steps_taken >= _STEPS_BEFORE_FREEING) & may_free

    def _vanishing(self, level: Array) -> Array:
        """An element below this, 2e-12 of the level, may be on its way to zero."""
        return self.eps**0.75 * level

    def _correct(self, may_free: Array | bool, iterate: _Iterate) -> Correction:
        """The linear solve at the present level, and whether the search ends here."""
        y = iterate.y
        eps = self.eps
        level = self.level(y)
        is_free = self._is_free(iterate, may_free)
        local = self._bordered_solve(y, level, is_free)
        # Within 2e-9 in the level and 1e-8 in the state, one more Newton step reaches rounding.
        needs_no_inflow = abs(local.inflow) <= eps**0.55 * abs(local.inflow_slope) + 8 * eps * local.flux
        is_root = needs_no_inflow & (local.error <= eps**0.5 + 8 * local.noise)
        # The inflow's sign can be trusted once the correction is too small to change it.
        neglected = local.error**2 * local.flux
        is_trusted = (local.error < 0.3) & (neglected <= 0.5 * abs(local.inflow) + eps * local.flux)
        is_leaving = iterate.is_leaving
        if is_leaving is not None:
            is_leaving &= ~(is_trusted & (local.inflow > 0) & ~needs_no_inflow)
            is_root &= ~is_leaving

        is_gone = is_free & (self.entry & (y < self._vanishing(level))).any(axis=0, keepdims=True)
        is_gone |= level < _LOWEST_SHARE * self.population
        is_invaded = _max(abs(local.residual) * self.absent) > 0
        level_noise = jnp.where(is_free, 0, eps * local.flux / abs(local.inflow_slope))
        # Rounding alone moves a singular root by half a percent.
        is_singular = ~(jnp.maximum(local.noise, level_noise) < eps**0.15)
        status = first_failure(
            (~jnp.isfinite(local.error + local.inflow) | (is_root & is_singular), Failure.SINGULAR),
            ((is_root & is_invaded) | is_gone, Failure.NO_ENDEMIC_STATE),
            (~is_root, Failure.NOT_CONVERGED),
        )
        verdict = _RootVerdict(status, is_root, is_trusted, is_leaving)
        return Correction(local.correction, status[0] == 0, status[0] != Failure.NOT_CONVERGED, (local, verdict))

    def _damp(self, may_free: Array | bool, iterate: _Iterate, correction: Correction) -> _Iterate:
        """Correct the state, and move the level as far towards a root as can be trusted."""
        y = iterate.y
        level = self.level(y)
        local, (_, is_root, is_trusted, is_leaving) = correction.details
        corrected = y + correction.change
        is_negative = self.infected & (corrected < -0.1 * local.sizes)
        is_too_low = is_negative.any(axis=0, keepdims=True) & (local.inflow < 0)
        moves = is_trusted | is_too_low

        move, radius = self._trust_region_move(local, iterate.radius, is_leaving)
        move = jnp.where(is_root, -local.inflow / local.inflow_slope, jnp.where(moves, move, 0))
        move = jnp.minimum(move, self._most_that_hosts_allow(y, level, local, move))
        if self.has_rivals:
            # A losing strain must be able to reach zero, which a power law never does.
            new = corrected + local.slope * jnp.where(self._is_free(iterate, may_free), 0, move)
        else:
            new = _predicted(corrected, local.slope, move, self.entry)
        new = non_negative(y, new, self.signed)
        # A tiny element that is still halving at the root belongs at zero.
        new = jnp.where(is_root & (abs(new) < self._vanishing(level)) & (abs(new) < abs(y) / 2), 0, new)
        if self.has_rivals:
            new = self._with_invaders(y, new, level, is_negative & (local.inflow > 0) & (local.residual > 0))
            # Coexistence is sought from a state in which every strain has a hundredth of its first share.
            is_freed = (iterate.steps_taken == _STEPS_BEFORE_FREEING - 1) & may_free & self.infected & ~is_root
            new = jnp.where(is_freed, jnp.maximum(new, 0.01 * level * self.start / self.population), new)
        if self.is_recovered.any():
            is_first = (iterate.steps_taken == 0) & ~is_root & (is_leaving is None or ~is_leaving)
            new = self._within_population(y, new, corrected, is_first)
        if self.can_die_out.any():
            # Hosts that a high level wiped out stay at zero under Newton's method, so put them back once they can grow.
            returns = self.can_die_out & (new < _WIPED_OUT * self.start) & (local.own_rates > 0) & ~is_root
            new = jnp.where(returns, self.start, new)
        return _Iterate(new, jnp.where(moves, radius, iterate.radius), iterate.steps_taken + 1, is_leaving)

    def _bordered_solve(self, y: Array, level: Array, is_free: Array | bool) -> _Linearisation:
        """Solve for the state and the inflow together, with each equation scaled by its gross flux."""
        identity = np.eye(len(y))[..., None]
        true_residual, matrix = linearised(self.block, placed(self.disease_free, self.unknowns, y), self.unknowns)
        residual = true_residual
        if self.has_rivals:
            # Solving for rates per head removes the roots at which a strain is absent.
            per_head = jnp.where(is_free & self.infected & (y > 0), residual / y, 0)
            matrix = matrix - identity * per_head[:, None]
        if self.has_absent:
            residual = jnp.where(self.absent, 0, residual)
            matrix = jnp.where(self.absent[:, None] | self.absent[None], identity, matrix)
        # An empty element is measured against 5e-7 of the level.
        sizes = abs(y) + self.eps**0.4 * level
        gross = _sum(abs(matrix) * sizes[None], 1)[:, 0] + abs(residual)
        weights = 1 / jnp.where(gross > 0, gross, 1)

        # Three right-hand sides: the correction at this level, the slope in the level, and the effect of rounding.
        zero = jnp.zeros_like(y)
        one = jnp.ones_like(level)[None]
        rounding = self.eps * np.random.default_rng(0).uniform(-1, 1, (len(y), 1))
        top = jnp.concatenate([matrix, self.inflow_shares[:, None]], axis=1) * weights[:, None]
        border = jnp.concatenate([jnp.where(is_free, 0, self.entry / level)[None], is_free * one], axis=1)
        right = jnp.stack([-residual * weights, zero, zero + rounding], axis=1)
        right = jnp.concatenate([right, one * np.array([0.0, 1, 0])[None, :, None]])
        solution = solve(jnp.concatenate([top, border]), right)
        correction, slope, noise = (jnp.where(self.absent, 0, solution[:-1, i]) for i in range(3))
        return _Linearisation(
            correction=correction,
            slope=slope,
            inflow=solution[-1:, 0],
            inflow_slope=solution[-1:, 1],
            flux=self.level(_sum(abs(matrix) * abs(y)[None], 1)[:, 0]),
            error=_max(abs(correction) / sizes),
            noise=_max(abs(noise) / sizes),
            sizes=sizes,
            residual=true_residual,
            own_rates=_sum(jnp.where(identity, matrix, 0), 1)[:, 0],
        )

    def _trust_region_move(self, local: _Linearisation, last: Array, is_leaving: Array | None) -> tuple[Array, Array]:
        """The relative change of the level, and the signed radius, which halves whenever the direction reverses."""
        rises = local.inflow < 0
        leads_to_root = local.inflow_slope > 0
        if is_leaving is not None:
            rises &= ~is_leaving
            leads_to_root &= ~is_leaving
        to_root = -local.inflow / local.inflow_slope
        radius = jnp.where(rises != (last > 0), abs(last) / 2, jnp.minimum(_WIDENING * abs(last), _WIDEST))
        lowest = jnp.exp(-radius)
        # Where the inflow is in proportion to the level no root is near, and the level may fall by up to 1e4.
        is_linear = (radius == _WIDEST) & leads_to_root
        lowest = jnp.where(is_linear, jnp.clip(jnp.sqrt(abs(1 + to_root)), self.eps**0.25, lowest), lowest)
        move = jnp.where(leads_to_root & ((to_root > 0) == rises), to_root, jnp.where(rises, jnp.inf, -1))
        return jnp.clip(move, lowest - 1, jnp.exp(radius) - 1), jnp.where(rises, radius, -radius)

    def _most_that_hosts_allow(self, y: Array, level: Array, local: _Linearisation, move: Array) -> Array:
        """The move that leaves a tenth of each uninfected element that `move` would make negative."""
        after = y + local.correction + local.slope * move
        overdrawn = ~self.infected & ~self.signed & (after < -(self.eps**0.4) * level) & (local.slope < 0)
        fall = jnp.minimum((0.9 * y + local.correction) / local.slope, 0.9)
        return -_max(jnp.where(overdrawn, fall, -jnp.inf))

    def _with_invaders(self, y: Array, new: Array, level: Array, grows_to_negative_root: Array) -> Array:
        """Newton's method takes a rare strain that could invade to a negative root. Let it take over instead."""
        invades = grows_to_negative_root & (y < level / 2)
        taken_over = jnp.where(invades, 10 * level * self.inflow_shares, y)
        taken_over = jnp.where(self.infected, taken_over * level / self.level(taken_over), y)
        return jnp.where((invades & self.entry).any(axis=0, keepdims=True), taken_over, new)

    def _within_population(self, y: Array, new: Array, corrected: Array, is_first: Array) -> Array:
        """Skip the levels at which the recovered alone would outnumber the whole population."""
        share = self.population / _sum(corrected * self.is_recovered)
        skipped = jnp.where(self.infected | self.is_recovered, share * jnp.maximum(corrected, y / 10), y)
        return jnp.where(is_first & (share > 0) & (share < 1), skipped, new)
