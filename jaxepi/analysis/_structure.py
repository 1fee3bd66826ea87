"""What analysis must know of a model before it compiles anything: totals, counters and the roles of states."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from ..model import Dynamics, Route
from ..numerics import AnyArray, distances, reachable
from . import _conservation, _roles
from ._probe import Pattern, Probe, Probed, pattern_of
from ._states import mask_of

# A `Probed` in hashable form: its tree, and the bytes, type and shape of each leaf.
_ModelKey = tuple[Any, tuple[tuple[bytes, np.dtype, tuple[int, ...]], ...]]


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Masks over the flat state, and matrices of them. Equal structures share compilations."""

    infected: np.ndarray  # as declared, or else guessed
    susceptible: np.ndarray
    entry: np.ndarray  # the infected elements that susceptibles move into
    receives: np.ndarray  # the infected elements that have new infections
    hosts: np.ndarray  # hold individuals, unlike pathogen in water
    carriers: np.ndarray  # not listed as infected, but filled by infection and perhaps able to start it again
    counters: np.ndarray  # left out of every equilibrium condition
    signed: np.ndarray  # may be negative
    has_turnover: np.ndarray  # uninfected, with births or deaths
    nonlinear: np.ndarray  # uninfected, and enter the equations without infection nonlinearly
    external: np.ndarray  # beyond the influence of infection, as a season is
    origins: np.ndarray  # [i, j]: without infection, those in j would be in i
    first_classes: np.ndarray  # [i, j]: both are susceptible, and j is reached from i only by way of infection
    never_mix: np.ndarray  # [i, j]: both are susceptible, and no flows but infection bring them together
    spreads: np.ndarray  # [i, j]: the infected element j adds to element i
    strains: np.ndarray  # a row for each set of infected elements that can exist without the others
    totals: np.ndarray  # a row of weights for each conserved total
    pivots: np.ndarray  # for each total, the index of the element whose equation it replaces
    is_cascade: bool  # in some order, the Jacobian of the uninfected elements is triangular
    is_scale_free: bool  # doubling every state doubles every rate
    doubtful_inflows: tuple[str, ...]  # flows that change R0 by counting as new infection by default

    @functools.cached_property
    def uninfected(self) -> np.ndarray:
        """The indices of the unknowns of a disease-free state."""
        return np.flatnonzero(~self.infected & ~self.counters)

    @functools.cached_property
    def independent(self) -> np.ndarray:
        """The indices of the reduced system's elements: the others are counters, or follow from the totals."""
        return np.setdiff1d(np.flatnonzero(~self.counters), self.pivots)

    @functools.cached_property
    def is_pivot(self) -> np.ndarray:
        return np.isin(np.arange(len(self.infected)), self.pivots)

    @functools.cached_property
    def is_conserved(self) -> np.ndarray:
        return np.asarray(self.totals.any(axis=0))

    @functools.cached_property
    def total_rows(self) -> np.ndarray:
        """A square matrix with each total's weights in its pivot's row."""
        return np.eye(len(self.infected))[:, self.pivots] @ self.totals

    def reduced(self, jacobian: AnyArray) -> Any:
        """The Jacobian of the independent elements at fixed totals, which lacks the totals' zero eigenvalues."""
        if len(self.independent) == len(self.infected):
            return jacobian
        rows = jacobian[..., self.independent, :]
        return rows[..., self.independent] - rows[..., self.pivots] @ self.totals[:, self.independent]

    @functools.cached_property
    def _key(self) -> tuple[bytes, ...]:
        return tuple(np.asarray(getattr(self, field.name)).tobytes() for field in dataclasses.fields(self))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key


def structure_of(dynamics: Dynamics, params: Mapping[str, Any]) -> Structure:
    """The structure for the `params` of `bind`, whose zeros may conserve further totals or part further strains."""
    leaves, tree = jax.tree.flatten(Probed.of(dynamics, params))
    key = (tree, tuple((leaf.tobytes(), leaf.dtype, leaf.shape) for leaf in leaves))
    return _for_pattern(key, pattern_of(dynamics, params))


def _model_of(key: _ModelKey) -> Probed:
    tree, leaves = key
    model: Probed = jax.tree.unflatten(
        tree, [np.frombuffer(data, dtype).reshape(shape) for data, dtype, shape in leaves]
    )
    return model


@functools.lru_cache(maxsize=64)
def _for_any_params(key: _ModelKey) -> Structure:
    probe = Probe(_model_of(key))
    dynamics = probe.dynamics
    infected = mask_of(dynamics.states, dynamics.infected) if dynamics.infected else _roles.guess_infected(probe)
    is_entered = _targets(dynamics, [route for route in dynamics.routes if route.source])

    samples = _conservation.sampled_derivatives(probe)
    reads = _conservation.dependence(probe)
    counters = _conservation.counters(samples, reads, infected, is_entered, probe.rounding)
    exposes = _roles.exposures(probe, infected)
    susceptible = np.asarray(exposes.any(axis=0))
    entry = np.asarray(exposes.any(axis=1)) if exposes.any() else infected
    order = _pivot_order(susceptible, infected, counters)
    totals, pivots = _conservation.conserved_totals(samples, order, probe.rounding)

    feeds = _roles.transfers(probe, infected) & ~counters[:, None]
    spreads = _roles.spread(probe, infected)
    follows = reachable(feeds)
    has_turnover = _roles.turnover(probe, infected, counters)
    is_host = is_entered | totals.any(axis=0) | entry | ~(infected | has_turnover) | (not dynamics.routes)
    origins, first_classes = _origins(feeds, exposes, infected, is_host, totals)
    filled = follows[:, infected | spreads.any(axis=1)].any(axis=1) & ~counters
    descendants = follows[~infected].astype(float)
    uninfected = ~infected & ~counters
    among_uninfected = reachable(reads[np.ix_(uninfected, uninfected)])
    return Structure(
        infected=infected,
        susceptible=susceptible,
        entry=entry,
        receives=_receives(probe),
        hosts=is_host,
        carriers=_roles.carriers(probe, infected, susceptible, filled) & bool(dynamics.infected),
        counters=counters,
        signed=dynamics.states.flat_bounds[0] < 0,
        has_turnover=has_turnover,
        nonlinear=_roles.nonlinear(probe, uninfected),
        external=~reachable(reads)[:, infected].any(axis=1) & ~counters & infected.any(),
        origins=origins,
        first_classes=first_classes & ~has_turnover,
        never_mix=(descendants.T @ descendants == 0) & np.outer(susceptible, susceptible),
        spreads=spreads,
        strains=_roles.strain_combinations(spreads, infected, entry),
        totals=totals,
        pivots=pivots,
        is_cascade=np.array_equal(among_uninfected & among_uninfected.T, np.eye(len(among_uninfected))),
        is_scale_free=_is_scale_free(probe),
        doubtful_inflows=_roles.doubtful_inflows(probe, infected, spreads),
    )


@functools.lru_cache(maxsize=256)
def _for_pattern(key: _ModelKey, pattern: Pattern) -> Structure:
    general = _for_any_params(key)
    if pattern == tuple(range(len(pattern))):
        return general
    probe = Probe(_model_of(key), pattern)
    spreads = _roles.spread(probe, general.infected)
    structure = dataclasses.replace(
        general,
        # Only what passes between the infected is read later. The rest would part structures that can share programs.
        spreads=np.where(np.eye(probe.size, dtype=bool) | ~general.infected[:, None], general.spreads, spreads),
        strains=_roles.strain_combinations(spreads, general.infected, general.entry),
        doubtful_inflows=_roles.doubtful_inflows(probe, general.infected, spreads),
    )
    samples = _conservation.sampled_derivatives(probe)
    order = _pivot_order(general.susceptible, general.infected, general.counters)
    totals, pivots = _conservation.conserved_totals(samples, order, probe.rounding)
    if len(samples) < probe.size or len(totals) <= len(general.totals):
        return structure
    return dataclasses.replace(structure, totals=totals, pivots=pivots)


def _pivot_order(susceptible: np.ndarray, infected: np.ndarray, counters: np.ndarray) -> np.ndarray:
    groups = (susceptible, ~susceptible & ~infected, infected)
    return np.concatenate([np.flatnonzero(group & ~counters) for group in groups])


def _targets(dynamics: Dynamics, routes: Iterable[Route]) -> np.ndarray:
    mask = np.zeros(dynamics.states.size, bool)
    for route in routes:
        if route.target_part:
            mask[route.target_part.elements(dynamics.states)] = True
    return mask


def _receives(probe: Probe) -> np.ndarray:
    dynamics = probe.dynamics
    if dynamics.routes:
        return _targets(dynamics, [route for route in dynamics.routes if route.is_new_infection(dynamics.infected)])
    return mask_of(dynamics.states, probe.receiving_states())


def _is_scale_free(probe: Probe) -> bool:
    states = probe.states(16)
    params = probe.params(16)
    doubled = probe.derivatives(2 * states, params)
    return np.allclose(doubled, 2 * probe.derivatives(states, params), rtol=probe.rounding**0.75, atol=0)


def _origins(
    feeds: np.ndarray, exposes: np.ndarray, infected: np.ndarray, is_host: np.ndarray, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Structure.origins` and `Structure.first_classes`.

    The infected and the recovered go to the susceptible class that they would come to in time, as by waning. If there
    is none, they go back to the class that they came from.
    """
    susceptible = np.asarray(exposes.any(axis=0))
    steps = distances(feeds | exposes)
    after_infection = np.asarray(np.isfinite(steps[:, infected]).any(axis=1))
    _, population = np.unique(np.vstack([totals != 0, np.ones_like(infected)]), axis=1, return_inverse=True)
    can_take = susceptible[:, None] & (population.reshape(-1, 1) == population.reshape(1, -1))
    ahead = _roles.nearest(distances(feeds), can_take)
    behind = _roles.nearest(steps.T, can_take)
    destinations = np.where(ahead.any(axis=0), ahead, behind)
    moves = after_infection & is_host & destinations.any(axis=0)
    first_classes = _roles.nearest(steps.T, can_take & ~after_infection[:, None]) & susceptible & after_infection
    return np.where(moves, destinations, np.diag(~infected)), first_classes
