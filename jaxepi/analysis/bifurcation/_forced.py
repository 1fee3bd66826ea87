"""The search for a cycle of a forced model: where shooting starts, and what is made of the orbit that it finds."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from ...model import Dynamics, InitialState, Model, Params, as_mapping, bind, by_labels, dynamics_of, resolve_names
from ...numerics import AnyArray, floquet_multipliers
from .._arguments import refuse_events
from .._shooting import Segments, ShootingUnknowns, neutral_decay, shoot, shooting_rtol
from .._states import mask_of
from ._arguments import check_one_member, first_member
from ._cycle_result import FEWEST_INTERVALS, LimitCycle
from ._cycle_search import simulate_quietly

_SEGMENTS = 16
_NEWTON_STEPS = 25
# In the logarithm of a state: Newton's steps are cut to the first length, and end below the second.
_LONGEST_STEP = 1.5
_CONVERGED = 1e-7
# A smaller gap between segments is rounding, which must not move the orbit along a continuum.
_ROUNDING = 1e-13
# If Newton's method fails from the guess, it starts again after this many more periods of its trajectory.
_SETTLING_PERIODS = (20, 200)
# An element that has fallen by this factor since the first period may be dying out.
_DYING = 1e-6
# The solver keeps a total, and ignores a counter, to rounding. A true effect over one segment is far larger.
_NO_EFFECT = 1e-10
# Trajectories that differ by less than this share are the same.
_SAME = 1e-6


def changes_in_time(dynamics: Dynamics, params: Params) -> str | None:
    """Words for what forces the model, or None if nothing does."""
    for name, value in as_mapping(params, "params").items():
        if callable(value) and name not in dynamics.trees:
            return f"params[{name!r}]"
    return "The model's field" if dynamics.reads_time else None


class _Invariants(NamedTuple):
    """The neutral directions of the flow, in which an orbit is not isolated."""

    counters: np.ndarray  # marks the elements that nothing depends on
    totals: np.ndarray  # a row of weights for each conserved total
    sizes: np.ndarray  # of each element, against which both were judged


class ForcedModel:
    """One parameter set of a forced model. `guess` is a state at t = 0, which also gives any conserved totals."""

    def __init__(self, model: Model, params: Params, guess: InitialState, period: float, caller: str) -> None:
        dynamics = dynamics_of(model, params)
        refuse_events(dynamics, caller)
        params, guess, _ = by_labels(dynamics, params, guess, "guess")
        members = bind(dynamics, params, guess, y0_name="guess")
        check_one_member(members, caller, "guess")
        self.states = dynamics.states
        self.guess = np.asarray(self.states.join(first_member(members.y0)))
        self._model = model
        # Without the parameters that only the guess reads.
        _, in_schedules = resolve_names(params, dynamics.params.shapes)
        self._params = {name: params[name] for name in (*dynamics.params.names, *in_schedules)}
        self._period = period
        self._infected = mask_of(self.states, dynamics.infected)
        self._is_signed = (self.states.flat_bounds[0] < 0) & ~self._infected
        steps = FEWEST_INTERVALS // _SEGMENTS
        self._ts = np.linspace(0, period, FEWEST_INTERVALS + 1)
        self._segment_ts = self._ts[steps * np.arange(_SEGMENTS)[:, None] + np.arange(steps + 1)]

    def search(self) -> Segments | None:
        """The orbit near the guess, or else near where the guess's trajectory settles."""
        starts = self._trajectory(self.guess, 0)
        self.check_period(starts)
        first = self.shoot(starts)
        # A multiple of the period is asked for to find a longer cycle, not an unstable short one several times over.
        if first is not None and not (_repeats(first) and not self.cycle_of(first).stable):
            return first
        early = abs(starts).max(axis=0)
        for periods in _SETTLING_PERIODS:
            starts = self._trajectory(starts[0], periods)
            found = self._without_dying(starts, early) or self.shoot(starts)
            if found is not None and (first is None or not _repeats(found)):
                return found
        return first

    def shoot(self, starts: np.ndarray) -> Segments | None:
        """Newton's method from these states at the start of each segment. None if it does not converge."""
        try:
            shot = shoot(self._segments, self._unknowns, starts, max_steps=_NEWTON_STEPS, longest_step=_LONGEST_STEP)
            return self._segments(shot.y) if shot.is_converged else None
        except FloatingPointError:
            return None

    def multipliers(self, orbit: Segments) -> np.ndarray:
        """Those of the motion at fixed totals."""
        counters, totals, sizes = self._invariants(orbit)
        basis = scipy.linalg.null_space(np.vstack([totals * sizes, np.eye(len(sizes))[counters]]))
        return floquet_multipliers(basis.T @ (orbit.jacobians * sizes / sizes[:, None]) @ basis)

    def cycle_of(self, orbit: Segments) -> LimitCycle:
        counters = self._invariants(orbit).counters
        # A counter runs on from the guess, through one segment after another.
        gains = orbit.ends - orbit.starts
        offsets = (self.guess + gains.cumsum(axis=0) - gains - orbit.starts) * counters
        joined = orbit.ys + offsets[:, None]
        ys = np.concatenate([*joined[:, :-1], joined[-1, -1:]])
        multipliers = self.multipliers(orbit)
        stable = bool((abs(multipliers) < 1 - _CONVERGED).all())
        return LimitCycle(self._period, multipliers, stable, self._ts, ys, True, self.states, self._infected, counters)

    def _without_dying(self, starts: np.ndarray, early: np.ndarray) -> Segments | None:
        """The orbit without the elements that have fallen far below their `early` sizes, unless they will return."""
        is_dying = (early > 0) & (abs(starts).max(axis=0) <= _DYING * early)
        found = self.shoot(starts * ~is_dying) if is_dying.any() else None
        # Infection in a deep trough only seems to be dying out.
        if found is not None and (is_dying & self._infected).any() and not self.cycle_of(found).stable:
            return None
        return found

    def _simulate(self, y0: AnyArray, ts: np.ndarray, t0: float | None = None) -> Any:
        return simulate_quietly(self._model, self._params, y0, ts, t0=t0, rtol=shooting_rtol())

    def _trajectory(self, y0: np.ndarray, periods: int) -> np.ndarray:
        """The states at the start of each segment, this many periods after `y0`."""
        if not np.isfinite(y0).all():
            return np.full((_SEGMENTS, len(y0)), np.nan)
        ts = periods * self._period + self._segment_ts[:, 0]
        return np.asarray(self._simulate(y0.clip(*self.states.flat_bounds), ts, 0.0))

    def check_period(self, starts: np.ndarray) -> None:
        """Refuse a forcing under which the same states move differently in the next period."""
        if not np.isfinite(starts).all():
            return
        # With a little of everything, since the forcing may act only on infection.
        starts = np.where(starts == 0, 1e-6 * abs(starts).max(), starts).clip(*self.states.flat_bounds)
        now = np.asarray(self._simulate(starts, self._segment_ts))
        later = np.asarray(self._simulate(starts, self._segment_ts + self._period))
        if (abs(later - now) > _SAME * abs(now).max(axis=1, keepdims=True)).any():
            raise ValueError(
                f"The forcing does not repeat after period={self._period:g}. Give its exact period, or a multiple of "
                "that. A piecewise or an interpolated does not repeat by itself: write lambda t: schedule(t % period)."
            )

    def _segments(self, starts: np.ndarray) -> Segments:
        """Raises FloatingPointError if they cannot be solved."""
        if np.isfinite(starts).all():
            flow = functools.partial(self._simulate, ts=self._segment_ts)
            segments = jax.device_get(Segments.of(flow, starts.clip(*self.states.flat_bounds)))
            if all(np.isfinite(part).all() for part in segments):
                return segments
        raise FloatingPointError

    def _invariants(self, segments: Segments) -> _Invariants:
        """They are read from the flow itself, since a field that changes in time may keep them only at some times."""
        sizes = abs(segments.ys).max(axis=(0, 1))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
        effects = (segments.jacobians - np.eye(len(sizes))) * sizes / sizes[:, None]
        counters = abs(effects).max(axis=(0, 1)) < _NO_EFFECT
        # A total is orthogonal to every change of the state, and to every derivative of such a change.
        changes = np.vstack([*effects.mT, (segments.ends - segments.starts) / sizes])[:, ~counters]
        changes /= np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1)
        _, singular_values, directions = np.linalg.svd(changes, full_matrices=False)
        totals = directions[singular_values < _NO_EFFECT] @ np.eye(len(sizes))[~counters] / sizes
        return _Invariants(counters, totals, sizes)

    def _unknowns(self, segments: Segments) -> ShootingUnknowns:
        counters, totals, sizes = self._invariants(segments)
        is_log = ~self._is_signed & ~counters
        # Each total replaces the equation of the element that holds most of it. One that holds nobody replaces none.
        held = totals * np.where(is_log, segments.starts[0], sizes)
        rotation, triangle, pivots = scipy.linalg.qr(held, pivoting=True)
        count = np.count_nonzero(abs(triangle.diagonal()) > 100 * _NO_EFFECT)
        total_rows = np.eye(len(sizes))[:, pivots[:count]] @ (rotation.T @ totals)[:count]
        shift, noise, tolerance = np.outer([neutral_decay(), _ROUNDING, _CONVERGED], np.ones(len(sizes)))
        return ShootingUnknowns(counters, is_log, ~is_log, sizes, total_rows, self.guess, shift, noise, tolerance)


def _repeats(orbit: Segments) -> bool:
    """Whether the orbit is one of a shorter period, several times over."""
    ys = np.concatenate(orbit.ys[:, :-1])
    # Leave out the counters, which do not come back.
    closes = abs(orbit.ends[-1] - orbit.starts[0]) <= _SAME * abs(ys).max(axis=0)
    harmonics = abs(np.fft.rfft(ys[:, closes] / np.maximum(abs(ys[:, closes]).max(axis=0), 1e-300), axis=0))[1:]
    # It does if all its strong harmonics are multiples of one number.
    strengths = harmonics.max(axis=1, initial=0)
    return bool(np.gcd.reduce(1 + np.flatnonzero(strengths > 1e-3 * strengths.max())) != 1)
