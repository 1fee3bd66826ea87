"""`basins`: which attractor each of a batch of starts reaches."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from ...model import (
    Dynamics,
    LabelMatcher,
    Layout,
    Model,
    Params,
    States,
    bind,
    by_labels,
    common_shape,
    dynamics_of,
    named_states,
)
from ...runtime import NotebookView, on_host, shared, warn
from .._states import flat_states, state_table, weights_of
from .._system import System
from ..equilibria import Equilibrium, search
from ._arguments import check_eager, one_system, positive_number
from ._collocation import PeriodicOrbit
from ._cycle_result import LimitCycle, cycle_of
from ._cycle_search import CycleSearch, trajectories

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_UNDECIDED = -1
# Each stage doubles the time so far. By default the first lasts this many of the slowest relaxation times.
_STAGES = 10
_FIRST_STAGE = 10
# After the last stage, the search for new cycles ends with this many failures.
_LAST_SEARCHES = 4
# How near a start must come, as a share of the attractor's size or of its distance from other equilibria.
_NEAR_EQUILIBRIUM = 1e-4
_NEAR_CYCLE = 5e-3
# A deep trough passes very near a disease-free saddle, so an unstable equilibrium must be met in every state to this.
_ON_SADDLE = 1e-7
_POINTS_ON_A_CYCLE = 20000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Basins(NotebookView):
    """The attractor that each start reaches.

    Attributes:
        attractors: Each is an `Equilibrium` or a `LimitCycle`.
        labels: Each start's index in `attractors`, or -1 if it reached none or was left out by `where`.
        starts: The flat starts, with the states last.
    """

    attractors: list[Equilibrium | LimitCycle]
    labels: Int[np.ndarray, " *batch"]
    starts: Float[np.ndarray, "*batch state"]
    _included: Bool[np.ndarray, " *batch"]
    _states: Layout
    _infected: np.ndarray

    @property
    def ok(self) -> Bool[np.ndarray, " *batch"]:
        """Whether each start reached an attractor."""
        return self.labels != _UNDECIDED

    @property
    def fractions(self) -> Float[np.ndarray, " attractor"]:
        """The share of the starts that reach each attractor."""
        return np.bincount(self.labels[self.ok], minlength=len(self.attractors)) / self._included.sum()

    def to_dataframe(self) -> "pd.DataFrame":
        """The starts as a table.

        Returns:
            A row for each start that was simulated, with its label as `attractor`, and its states.
        """
        return state_table({"attractor": self.labels[self._included]}, self._states, self.starts[self._included])

    def plot(self, x: str | None = None, y: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Colour the starts by their attractors, in the plane of two states.

        Args:
            x: The state across, by default one that differs between the starts.
            y: The state up, likewise.
            ax: The axes to draw on, by default new ones.

        Returns:
            The figure.
        """
        from ...plot import draw_basins

        x, y = self._plane(x, y)
        across = weights_of(self._states, x)
        up = weights_of(self._states, y)
        attractors = []
        for number, attractor in enumerate(self.attractors):
            path = attractor.ys if isinstance(attractor, LimitCycle) else np.array([attractor.state])
            attractors.append((f"{number}: {self._name_of(attractor)}", path @ across, path @ up))
        plane = [(x, self.starts @ across), (y, self.starts @ up)]
        return draw_basins(plane, self.labels, self._included, attractors, ax=ax)

    def _name_of(self, attractor: Equilibrium | LimitCycle) -> str:
        if isinstance(attractor, LimitCycle):
            return f"cycle of period {attractor.period:.4g}"
        if not self._infected.any():
            return attractor.kind
        return f"{'disease-free' if attractor.disease_free else 'endemic'} {attractor.kind}"

    def _plane(self, x: str | None, y: str | None) -> tuple[str, str]:
        """States that vary along one axis of the batch come first, since they make a grid. Infection goes up."""

        def rank(name: str) -> int:
            values = self.starts @ weights_of(self._states, name)
            return sum(np.ptp(values, axis=axis).any() for axis in range(values.ndim)) or values.ndim + 1

        def is_infected(name: str) -> bool:
            return bool(self._infected[self._states.slices[name]].any())

        names = self._states.names
        y = y or min(reversed(names), key=lambda name: (name == x, rank(name), not is_infected(name)))
        x = x or min(names, key=lambda name: (name == y, rank(name), is_infected(name)))
        return x, y

    def __repr__(self) -> str:
        lines = [f"{share:.1%} reach {one!r}" for share, one in zip(self.fractions, self.attractors, strict=True)]
        return "\n  ".join([f"Basins of {self._included.sum()} starts", *lines])


def basins(
    model: Model, params: Params, starts: States, *, where: ArrayLike | None = None, t_max: float | None = None
) -> Basins:
    """Simulate a batch of `starts` until each has reached an equilibrium or a stable cycle.

    >>> starts = {"S": 0.9, "I": [0.001, 0.1]}
    >>> basins(je.models.seir_quadratic, {"a": 60, "alpha": 0.2, "beta": 2}, starts).labels.tolist()
    [0, 1]

    Args:
        model: A model without events, whose equations do not read the time.
        params: One set of constant parameters.
        starts: A mapping from state to value, or an array with states last. Batch axes broadcast, so `S[:, None]`
            with `I[None, :]` is a grid. In a closed population all must have the same totals.
        where: A boolean array that is false for starts to leave out, such as the corner of a grid with S + I > N.
        t_max: The longest time to simulate, by default about 5,000 times the slowest relaxation time.

    Returns:
        The attractors and each start's label. A start that reaches none gets -1 and is not `ok`, with a warning.
    """
    dynamics = dynamics_of(model, params)
    check_eager("basins", params, starts, where, t_max)
    t_max = None if t_max is None else positive_number(t_max, "t_max")
    params, _, matcher = by_labels(dynamics, params)
    grid, included = _flat_starts(dynamics, starts, where, matcher)
    y = grid[included]
    # With the batch axes, so that a bad start is called by its own index.
    bind(dynamics, params, np.where(included[..., None], grid, y[0]), constant_for="basins", y0_name="starts")
    system = one_system(dynamics, params, y[0], "basins", "starts")
    _check_same_totals(y, system.structure.totals)
    attractors, reached = _run(model, system, y, t_max)

    # Equilibria that repel are kept only if some start lies on a path into them, as starts without infection do.
    kept = [number for number, attractor in enumerate(attractors) if attractor.stable or number in reached]
    renumbered = np.full(len(attractors) + 1, _UNDECIDED)
    renumbered[kept] = np.arange(len(kept))
    labels = np.full(included.shape, _UNDECIDED)
    labels[included] = renumbered[reached]
    if count := np.count_nonzero(reached == _UNDECIDED):
        warn(
            f"{count} of {len(y)} starts reached no equilibrium or stable cycle, and have the label -1. Raise t_max if "
            "they are slow. Or they may be chaotic, end on a continuum of equilibria, or have failed: simulate one."
        )
    return Basins([attractors[i] for i in kept], labels, grid, included, dynamics.states, system.structure.infected)


def _flat_starts(
    dynamics: Dynamics, starts: States, where: ArrayLike | None, labels: LabelMatcher
) -> tuple[np.ndarray, np.ndarray]:
    """The flat starts with their batch axes, and which of them to simulate."""
    if callable(starts) or starts is None:
        raise TypeError(f"starts is {starts!r}. Give a mapping from state to array, or an array with states last.")
    states = named_states(dynamics.states, starts, "starts", labels)
    included = np.array(True if where is None else labels.array(where, 0, "where"))
    if included.dtype != bool:
        raise TypeError(f"where is {where!r:.80}. Give an array of booleans, such as S + I <= 1.")
    shapes = dynamics.states.shapes
    batches = {f"starts[{name!r}]": value.shape[: value.ndim - len(shapes[name])] for name, value in states.items()}
    shape = common_shape(batches | {"where": included.shape})
    included = np.broadcast_to(included, shape)
    if not included.any():
        raise ValueError("There are no starts to simulate. Give at least one for which where is true.")
    return np.broadcast_to(flat_states(dynamics.states, states), (*shape, dynamics.states.size)).copy(), included


def _check_same_totals(y: np.ndarray, totals: np.ndarray) -> None:
    rounding = 1e-9 * abs(y @ abs(totals.T)).max(axis=0)
    if (np.ptp(y @ totals.T, axis=0) > rounding).any():
        raise ValueError(
            "The population is closed, but the starts have different totals, and so different attractors. Let one "
            "state make up the total, as in R = N - S - I, and leave out the starts where it is negative with where=."
        )


def _run(model: Model, system: System, starts: np.ndarray, t_max: float | None) -> tuple[list[Any], np.ndarray]:
    """Every equilibrium and the cycles met, and the index among them that each start reaches."""
    # The batch of starts is work for an accelerator, but the searches are not.
    with on_host():
        equilibria, _ = search(shared(system))
    moving = ~system.structure.counters
    centres = np.array([equilibrium.state for equilibrium in equilibria]).reshape(-1, len(moving))[:, moving]
    cycles: list[PeriodicOrbit] = []
    rng = np.random.default_rng(0)
    y = starts.copy()
    reached = np.full(len(y), _UNDECIDED)
    waiting = np.arange(len(y))
    for stage, duration in enumerate(_durations(equilibria, t_max)):
        y[waiting] = trajectories(model, system, y[waiting], [0, duration])[:, -1]
        waiting = waiting[np.isfinite(y[waiting]).all(axis=1)]
        for number, equilibrium in enumerate(equilibria):
            reached[waiting[_is_at(y[waiting][:, moving], centres, number, equilibrium.stable)]] = number
        for number, cycle in enumerate(cycles):
            reached[waiting[_is_on(cycle, y[waiting])]] = len(equilibria) + number
        waiting = waiting[reached[waiting] == _UNDECIDED]

        failures_left = _searches_after(stage) if len(system.structure.independent) > 1 else 0
        while failures_left and len(waiting):
            with on_host():
                new = CycleSearch(model, dataclasses.replace(system, y0=y[rng.choice(waiting)])).attracting()
            if new is None or not new.stable or _is_among(new, cycles):
                failures_left = min(failures_left, len(waiting)) - 1
                continue
            reached[waiting[_is_on(new, y[waiting])]] = len(equilibria) + len(cycles)
            cycles.append(new)
            waiting = waiting[reached[waiting] == _UNDECIDED]
        if not len(waiting):
            break
    return [*equilibria, *map(cycle_of, cycles)], reached


def _searches_after(stage: int) -> int:
    """A search for a cycle costs more than a stage, and most starts settle without one."""
    return _LAST_SEARCHES if stage == _STAGES - 1 else stage % 2


def _durations(equilibria: list[Equilibrium], t_max: float | None) -> np.ndarray:
    if t_max is None:
        rates = abs(np.concatenate([np.empty(0), *(equilibrium.eigenvalues for equilibrium in equilibria)]))
        rates = rates[rates > 1e-10 * np.nanmax(rates, initial=0)]
        t_max = _FIRST_STAGE * 2 ** (_STAGES - 1) / (rates.min() if len(rates) else 1)
    return np.diff(t_max * 2.0 ** np.arange(1 - _STAGES, 1), prepend=0)


def _is_at(y: np.ndarray, centres: np.ndarray, number: int, is_stable: bool) -> np.ndarray:
    """Which rows of `y` have reached the equilibrium with this `number` among the `centres`."""
    centre = centres[number]
    if not is_stable:
        return (abs(y - centre) <= _ON_SADDLE * abs(centre)).all(axis=1)
    sizes = np.where(centre != 0, abs(centre), abs(centre).max() or 1)
    gaps = abs(np.delete(centres, number, axis=0) - centre)
    # In each state, the distance to the nearest equilibrium that differs in it; and over all states, to the closest.
    nearest = np.where(gaps > 1e-3 * sizes * (centre != 0), gaps, np.inf).min(axis=0, initial=np.inf)
    closest = (gaps / sizes).max(axis=1).min(initial=1)
    reach = np.minimum(_NEAR_EQUILIBRIUM * np.minimum(sizes, nearest), closest * sizes / 4)
    return (abs(y - centre) <= reach).all(axis=1)


def _is_among(cycle: PeriodicOrbit, known: list[PeriodicOrbit]) -> bool:
    states = cycle.field.states(cycle.orbit.points[0])
    return any(_is_on(other, states).all() for other in known)


def _is_on(cycle: PeriodicOrbit, y: np.ndarray) -> np.ndarray:
    """Which rows of `y` are near the cycle, with next to nothing in the elements that it lacks."""
    orbit = cycle.orbit
    field = cycle.field
    phases = np.interp(np.linspace(0, 1, _POINTS_ON_A_CYCLE), np.linspace(0, 1, len(orbit.mesh)), orbit.mesh)
    points = orbit.at(phases)
    reach = _NEAR_CYCLE * min(orbit.amplitude, 1) + abs(np.diff(points, axis=0)).max()
    u = field.coordinates(y)
    far_away = 1e100  # the tree takes no infinite coordinate
    distances, _ = KDTree(points).query(np.where(np.isfinite(u), u, far_away), p=np.inf, distance_upper_bound=reach)
    absent = np.setdiff1d(field.system.structure.independent, field.elements)
    smallest_peak = field.chart.quantities(points).max(axis=0).min()
    return (abs(y[:, absent]) <= _NEAR_EQUILIBRIUM * smallest_peak).all(axis=1) & np.isfinite(distances)
