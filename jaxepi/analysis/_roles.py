"""Who infects whom and who becomes what, read from the rates with a few elements present at a time.

Every matrix here has the effect in its row and the cause in its column, as a Jacobian has.
"""

import itertools

import numpy as np

from ..numerics import reachable
from ._probe import Probe, undeclared_inflows

_MOST_STRAINS_COMBINED = 5
# Populations of every size from 1e-3 to 1e10, two for each decade.
_SCALES = np.logspace(-3, 10, 27)


def transfers(probe: Probe, infected: np.ndarray) -> np.ndarray:
    """`[i, j]`: whether element j, alone, feeds element i."""
    alone = np.eye(probe.size, dtype=bool)
    one = probe.with_only(alone, ~infected)
    none = probe.with_only(np.zeros_like(infected), ~infected)
    return np.asarray(probe.exceeds([one], [none]).any(axis=0).T & ~alone)


def turnover(probe: Probe, infected: np.ndarray, counters: np.ndarray) -> np.ndarray:
    """The uninfected elements that die, leave or give birth even where there is no infection."""
    living = ~infected & ~counters
    one = probe.with_only(np.eye(probe.size, dtype=bool), ~infected)[..., living]
    none = probe.with_only(np.zeros_like(infected), ~infected)[..., living]
    with np.errstate(invalid="ignore"):
        gross = (abs(one) + abs(none)).sum(axis=-1)
        return np.asarray(probe.differs(gross + (one - none).sum(axis=-1), gross).any(axis=0) & living)


def exposures(probe: Probe, infected: np.ndarray) -> np.ndarray:
    """`[i, j]`: whether infection takes the uninfected element j into the infected element i."""
    alone = np.eye(probe.size, dtype=bool)
    together = [probe.with_only(present, ~infected) for present in (alone | infected, np.zeros_like(infected))]
    apart = [probe.with_only(present, ~infected) for present in (alone, infected)]
    raises = probe.exceeds(together, apart).any(axis=0).T & np.outer(infected, ~infected)
    # A season or a temperature may raise infection too, but is not used up by it.
    is_used_up = np.diagonal(probe.exceeds(apart, together).any(axis=0))
    return np.asarray(raises & is_used_up if (raises & is_used_up).any() else raises & ~_may_be_negative(probe))


def _may_be_negative(probe: Probe) -> np.ndarray:
    return np.asarray(probe.dynamics.states.flat_bounds[0] < 0)


def spread(probe: Probe, infected: np.ndarray) -> np.ndarray:
    """`[i, j]`: whether the infected element j, among the uninfected, adds to element i."""
    seeded = probe.with_only(np.eye(probe.size, dtype=bool) | ~infected, ~infected)
    clean = probe.with_only(~infected, ~infected)
    return np.asarray(probe.exceeds([seeded], [clean]).any(axis=0).T & infected)


def guess_infected(probe: Probe) -> np.ndarray:
    """For a model that names none: the elements that turn others over on meeting them, and the stages before those."""
    alone = np.eye(probe.size, dtype=bool)
    everything = np.ones(probe.size, bool)
    one = probe.with_only(alone, everything)
    none = probe.with_only(~everything, everything)
    susceptible, infectious, entered = np.zeros((3, probe.size), bool)
    for host in range(probe.size):
        together = [probe.with_only(alone | alone[host], everything), none]
        apart = [one, one[:, [host]]]
        gains = probe.exceeds(together, apart)
        infects = (probe.exceeds(apart, together)[..., host] & gains.any(axis=-1)) & ~alone[host]
        susceptible[host] = infects.any()
        infectious |= infects.any(axis=0)
        entered |= gains[infects].any(axis=0)
    reach = reachable(transfers(probe, infectious) & np.outer(~susceptible, ~susceptible))
    return np.asarray(infectious | (reach[:, entered].any(axis=1) & reach[infectious].any(axis=0)))


def strain_combinations(spreads: np.ndarray, infected: np.ndarray, entry: np.ndarray) -> np.ndarray:
    """Rows that mark the infected elements present: first all, then each set that can exist without the rest."""
    strains = np.unique(reachable(spreads & np.outer(infected, infected)).T[entry], axis=0)
    sizes = range(1, len(strains) + 1) if len(strains) <= _MOST_STRAINS_COMBINED else [1]
    unions = {tuple(np.any(chosen, axis=0)) for size in sizes for chosen in itertools.combinations(strains, size)}
    return np.array([infected, *sorted(union for union in unions if not np.array(union)[entry].all())])


def nonlinear(probe: Probe, uninfected: np.ndarray) -> np.ndarray:
    """Those of the elements `uninfected` in which the equations without infection are not linear."""
    # One test of all together spares most models a test of each.
    if not _has_curvature(probe, uninfected, probe.random.uniform(0.5, 1, (1, probe.size)) * uninfected).any():
        return np.zeros_like(uninfected)
    is_nonlinear = np.zeros_like(uninfected)
    is_nonlinear[uninfected] = _has_curvature(probe, uninfected, np.eye(probe.size)[uninfected])
    return is_nonlinear


def _has_curvature(probe: Probe, uninfected: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Whether a step in each direction changes the derivatives unequally at two states, on any scale."""
    scales = _SCALES[:, None, None] * uninfected
    params = probe.params(len(_SCALES))[:, None]
    changes = []
    sizes = []
    with np.errstate(invalid="ignore"):
        for decades in ((-1, 0), (0, 1)):
            states = scales * 10 ** probe.random.uniform(*decades, scales.shape)
            after = probe.derivatives(states + directions * scales, params)[..., uninfected]
            changes.append(after - probe.derivatives(states, params)[..., uninfected])
            sizes.append(abs(after).max(axis=-1, keepdims=True, initial=0))
        return np.asarray((abs(changes[0] - changes[1]) > probe.rounding**0.75 * sum(sizes)).any(axis=(0, 2)))


def carriers(probe: Probe, infected: np.ndarray, susceptible: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """The unlisted elements that infection has `filled` and that can give rise to the infected by themselves."""
    seeds = filled & ~infected
    if seeds.any():
        alone = np.eye(probe.size, dtype=bool)[seeds]
        hosts = ~infected & (susceptible | ~filled)
        with_it = probe.with_only(hosts | alone, ~infected)
        without_it = probe.with_only(hosts & ~alone, ~infected)
        seeds[seeds] = probe.exceeds([with_it], [without_it])[..., infected].any(axis=(0, 2))
    return np.asarray(seeds)


def doubtful_inflows(probe: Probe, infected: np.ndarray, spreads: np.ndarray) -> tuple[str, ...]:
    """The flows from outside that count as new infection only by default, and whose counting changes R0.

    It does if the flow depends on infected elements to which it leads in turn.
    """
    dynamics = probe.dynamics
    inflows = undeclared_inflows(dynamics)
    if not inflows:
        return ()
    seeded = probe.with_only(np.eye(probe.size, dtype=bool) | ~infected, ~infected, inflows=True)
    clean = probe.with_only(~infected, ~infected, inflows=True)
    drivers = np.asarray(probe.differs(seeded, clean).any(axis=0)).T
    reach = reachable(spreads & np.outer(infected, infected))
    targets = [route.elements(dynamics.states)[1].ravel() for route in inflows]
    matters = np.array([reach[np.ix_(*pair)].any() for pair in zip(drivers, targets, strict=True)])
    if sum(route.is_new_infection(dynamics.infected) for route in dynamics.routes) == len(inflows):
        # Nothing else is new infection, so some of these must be: the only one, or those that need contact.
        matters &= _are_linear(probe, infected) & (matters.sum() > 1)
    return tuple(dict.fromkeys(route.flow for route in itertools.compress(inflows, matters)))


def _are_linear(probe: Probe, infected: np.ndarray) -> np.ndarray:
    """Whether each undeclared inflow doubles with the infected, whatever happens to the uninfected."""
    states = probe.states(16)
    params = probe.params(16)
    scaled = probe.inflows(states * np.where(infected, 2, 3), params)
    return np.asarray(~probe.differs(scaled, 2 * probe.inflows(states, params)).any(axis=0))


def nearest(steps: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """`[i, j]`: whether i is, of those `allowed[:, j]`, one with the fewest `steps[i, j]`."""
    steps = np.where(allowed, steps, np.inf)
    return np.asarray(np.isfinite(steps) & (steps == steps.min(axis=0)))
