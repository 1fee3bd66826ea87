"""From a rough state to a periodic orbit: loops of its trajectory, or round a focus, are closed by collocation."""

from typing import Any, NamedTuple

import numpy as np

from ...model import Model, ParameterTree, Params, Times
from ...numerics import AnyArray
from ...runtime import shared, without_warnings
from ...solve import simulate
from .._system import System
from ..equilibria import equations_of, search
from ._collocation import SMALLEST_AMPLITUDE, PeriodicOrbit, ReducedField
from ._starting_orbits import cycle_by_amplitude, cycle_by_newton, ellipse_round, orbit_from_trajectory

# A search may run for thousands of relaxation times or periods.
_MAX_STEPS = 10**6
# Every trajectory is sampled at these shares of its duration, so that the solver compiles once.
_PHASES = np.linspace(0, 1, 2048)
# The duration is tripled, at most this many times, until the trajectory settles or makes enough loops.
_MOST_TRIPLINGS = 12
_ENOUGH_LOOPS = 8
# A loop is simulated for this much of its rough duration, to see when it really comes back.
_OVERRUN = 1.15
# A cycle may have this many peaks, as when strains take turns.
_MOST_PEAKS = 4


def simulate_quietly(
    model: Model, params: Params, y0: AnyArray, ts: Times, *, t0: float | None = None, rtol: float = 1e-8
) -> Any:
    """The states at `ts`, or NaN for a member that fails, which is the search's to report."""
    with without_warnings():
        return simulate(model, params, y0, ts, t0=t0, rtol=rtol, max_steps=_MAX_STEPS).ys


def trajectories(model: Model, system: System, y0: np.ndarray, ts: Times) -> np.ndarray:
    """`simulate_quietly` of a bound system, from states that rounding may have put just beyond their bounds."""
    params = {name: x.unpacked() if isinstance(x, ParameterTree) else x for name, x in system.params.items()}
    return np.asarray(simulate_quietly(model, params, y0.clip(*system.dynamics.states.flat_bounds), ts))


class _RoughLoop(NamedTuple):
    start: np.ndarray
    duration: float


class CycleSearch:
    """The ways to look for a cycle of one system, whose `y0` is the guess."""

    def __init__(self, model: Model, system: System) -> None:
        self._model = model
        self._system = system
        self._structure = system.structure
        self._size = float(abs(system.y0[~system.structure.counters]).max())

    def from_guess(self, period: float | None) -> PeriodicOrbit | None:
        """Early loops come first, since a trajectory leaves an unstable cycle. Then late ones, and then a focus."""
        guess = self._system.y0
        if self._is_at_rest(guess):
            return None
        if period is not None and (cycle := self._from_loop(_RoughLoop(guess, period), vary_amplitude=True)):
            return cycle
        path, times = self._long_path(period)
        for number, loop in enumerate(self._loops(path, times)[:2]):
            if cycle := self._from_loop(loop, vary_amplitude=number == 0):
                return cycle
        for _ in range(2):
            if cycle := self._at_end_of(path, times):
                return cycle
            if not self._loops(path, times):
                break
            much_later = self._path(path[-1], 10 * times[-1])[-1]
            path = self._path(much_later, times[-1])
        return self.round_focus(must_be_near=True)

    def attracting(self) -> PeriodicOrbit | None:
        """The cycle that the guess's trajectory ends on."""
        return self._at_end_of(*self._long_path(None))

    def round_focus(self, *, must_be_near: bool) -> PeriodicOrbit | None:
        """Grow a small ellipse round one of the two nearest foci until it is a cycle."""
        guess = self._system.y0
        equilibria, _ = search(shared(self._system))
        foci = [
            np.asarray(equilibrium.state)
            for equilibrium in equilibria
            if np.isfinite(equilibrium.eigenvalues).all() and np.any(equilibrium.eigenvalues.imag)
        ]
        foci.sort(key=lambda y: float(np.linalg.norm((y - guess) / (abs(y) + abs(guess) + 1e-300))))
        for focus in foci[:2]:
            field = ReducedField(self._system, focus != 0, self._size)
            ellipse = ellipse_round(field, field.coordinates(focus))
            cycle = None if ellipse is None else cycle_by_amplitude(field, ellipse)
            if cycle and (not must_be_near or _is_near(cycle, guess)):
                return cycle
        return None

    def _at_end_of(self, path: np.ndarray, times: np.ndarray) -> PeriodicOrbit | None:
        loops = self._loops(path, times)
        if len(loops) < 3:
            return None
        cycle = self._from_loop(loops[-1]) or self._from_loop(loops[-2])
        is_dying = _is_dying_out(path, loops)
        if cycle is None and is_dying.any():
            cycle = self._from_loop(_RoughLoop(loops[-1].start * ~is_dying, loops[-1].duration))
        return cycle

    def _from_loop(self, loop: _RoughLoop, *, vary_amplitude: bool = False) -> PeriodicOrbit | None:
        path = self._path(loop.start, loop.duration * _OVERRUN)
        field = ReducedField(self._system, path[1:].min(axis=0) > 0, self._size)
        u = field.coordinates(path)
        if not u.size or not np.isfinite(u).all() or np.ptp(u, axis=0).max() < SMALLEST_AMPLITUDE:
            return None
        orbit = orbit_from_trajectory(u, loop.duration * _OVERRUN)
        cycle = cycle_by_newton(field, orbit)
        return cycle_by_amplitude(field, orbit) if cycle is None and vary_amplitude else cycle

    def _path(self, start: np.ndarray, duration: float) -> np.ndarray:
        if not np.isfinite(start).all():
            return np.full((len(_PHASES), len(start)), np.nan)
        return trajectories(self._model, self._system, start, duration * _PHASES)

    def _is_at_rest(self, y: np.ndarray) -> bool:
        """Whether every rate is within rounding of the terms that it is summed from."""
        rates, matrices = equations_of(self._system)(y[None])
        rows = self._structure.independent
        return bool((abs(rates[0, rows]) <= 1e-11 * (abs(matrices[0, rows]) @ abs(y))).all())

    def _long_path(self, period: float | None) -> tuple[np.ndarray, np.ndarray]:
        """The trajectory from the guess, for long enough to make several loops if it ever does; and its times."""
        guess = self._system.y0
        _, matrices = equations_of(self._system)(guess[None])
        jacobian = np.nan_to_num(self._structure.reduced(matrices[0]), posinf=0, neginf=0)
        rates = abs(np.linalg.eigvals(jacobian))
        typical_rate = np.median(rates[rates > 0]) if rates.any() else 1
        duration = 2 * period if period else 10 / typical_rate
        for _ in range(_MOST_TRIPLINGS):
            duration *= 3
            path = self._path(guess, duration)
            if not np.isfinite(path).all() or len(self._loops(path, _PHASES)) >= _ENOUGH_LOOPS:
                break
            late = path[len(path) // 2 :, self._structure.independent]
            is_settled = np.ptp(late, axis=0) <= 1e-7 * abs(late[-1])
            is_extinct = abs(late[-1]) < 1e-250
            if (is_settled | is_extinct).all():
                break
        return path, duration * _PHASES

    def _loops(self, path: np.ndarray, times: np.ndarray) -> list[_RoughLoop]:
        """From each peak or trough of infection to the next of its kind that is near it, in order of time."""
        if not np.isfinite(path).all():
            return []
        moving = path[:, self._structure.independent]
        level = path[:, self._structure.infected].sum(axis=1)
        if not np.ptp(level):
            level = moving[:, np.ptp(moving, axis=0).argmax()]
        found = [*_returns(moving, _peaks(level)), *_returns(moving, _peaks(-level))]
        return [_RoughLoop(path[first], times[last] - times[first]) for first, last in sorted(found)]


def _peaks(level: np.ndarray) -> np.ndarray:
    """The indices of the local maxima after which `level` falls by more than noise."""
    peaks = 1 + np.flatnonzero((level[1:-1] > level[:-2]) & (level[1:-1] >= level[2:]))
    if not len(peaks):
        return peaks
    falls = level[peaks] - np.minimum.reduceat(level, peaks)
    return peaks[falls > SMALLEST_AMPLITUDE * abs(level[peaks])]


def _returns(path: np.ndarray, peaks: np.ndarray) -> list[tuple[int, int]]:
    """Each peak, with the first of the next few at which the state is about as near to it as at any of them."""
    found = []
    for number, first in enumerate(peaks[:-1]):
        later = peaks[number + 1 : number + 1 + _MOST_PEAKS]
        spans = np.ptp(path[first : later[-1] + 1], axis=0)
        gaps = (abs(path[later] - path[first]) / np.where(spans > 0, spans, 1)).max(axis=1)
        found.append((first, later[(gaps <= 2 * gaps.min() + 0.1).argmax()]))
    return found


def _is_dying_out(path: np.ndarray, loops: list[_RoughLoop]) -> np.ndarray:
    """A strain that is dying out falls by the same factor in every loop, and has no part in the cycle."""
    # Loops from peaks and from troughs alternate, so these are the last three of one kind.
    starts = np.array([loop.start for loop in loops[::-2][:3][::-1]])
    with np.errstate(divide="ignore", invalid="ignore"):
        falls = -np.diff(np.log(starts), axis=0)
        falls_steadily = (falls[-1] > 1e-3) & (abs(falls[-1] - falls[0]) < 0.05 * falls[-1])
    has_gone = (path[len(path) // 2 :].max(axis=0) < 1e-200) & (path[-1] >= 0)
    return falls_steadily | has_gone


def _is_near(cycle: PeriodicOrbit, y: np.ndarray) -> bool:
    """Whether `y` is no further from the cycle than the cycle is wide, or than a factor of two."""
    gaps = abs(cycle.orbit.points - cycle.field.coordinates(y)).max(axis=-1)
    return bool(gaps.min() < max(cycle.orbit.amplitude, np.log(2)))
