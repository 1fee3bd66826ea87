"""Rough loops to start collocation from, and how they are brought to a periodic orbit."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from ._collocation import SMALLEST_AMPLITUDE, PeriodicOrbit, ReducedField, UnfoldedOrbit, collocate, refine
from ._orbit import Orbit, equidistributed_mesh, sampled

# The first of these meshes that follows a loop to within the tolerance is used.
_INTERVALS = (32, 64, 128, 256)
_LOOP_TOLERANCE = 1e-3
# Round a focus, the motion is still linear at this amplitude.
_ELLIPSE_AMPLITUDE = 0.02
# Continuation in the amplitude: its steps in the logarithm at first, when a zero is bracketed, and at least.
_FIRST_STEP = np.log(1.3)
_BRACKETING_STEP = 0.04
_SHORTEST_STEP = 0.01
_MOST_STEPS = 40
# A period that has grown by this factor is on its way to a homoclinic orbit.
_HOMOCLINIC = 30
_MOST_REPETITIONS = 8


def orbit_from_trajectory(u: np.ndarray, duration: float) -> Orbit:
    """Evenly sampled coordinates up to where, late on, they come nearest to the first. The gap is shared out."""
    phases = np.linspace(0, 1, len(u))
    spline = CubicSpline(phases, u)
    is_late = phases >= 0.75
    nearest = phases[is_late][((u[is_late] - u[0]) ** 2).sum(axis=1).argmin()]
    bounds = (nearest - phases[1], min(nearest + phases[1], 1))
    end = minimize_scalar(lambda phase: ((spline(phase) - u[0]) ** 2).sum(), bounds=bounds, method="bounded").x

    def curve(phases: np.ndarray) -> np.ndarray:
        return spline(end * phases) - phases[..., None] * (spline(end) - u[0])

    closed = curve(phases)
    errors = abs(np.gradient(np.diff(closed, axis=0), axis=0)).max(axis=1) ** 0.5
    for count in _INTERVALS:
        orbit = sampled(curve, equidistributed_mesh(phases, errors, count), end * duration)
        if abs(orbit.at(phases[:-1]) - closed[:-1]).max() < _LOOP_TOLERANCE:
            break
    return orbit


def ellipse_round(field: ReducedField, focus: np.ndarray) -> Orbit | None:
    """A small loop of the focus's least damped oscillation."""
    _, jacobians, _ = field.linearised(focus[None])
    eigenvalues, vectors = np.linalg.eig(jacobians[0])
    if not eigenvalues.imag.any():
        return None
    mode = np.where(eigenvalues.imag > 0, abs(np.angle(eigenvalues) - np.pi / 2), np.inf).argmin()
    axes = _ELLIPSE_AMPLITUDE * vectors[:, mode] / abs(vectors[:, mode]).max()

    def curve(phases: np.ndarray) -> np.ndarray:
        return focus + (np.exp(2j * np.pi * phases)[..., None] * axes).real

    return sampled(curve, np.linspace(0, 1, _INTERVALS[0] + 1), 2 * np.pi / eigenvalues[mode].imag)


def cycle_by_newton(field: ReducedField, guess: Orbit) -> PeriodicOrbit | None:
    found = collocate(field, guess)
    return None if found is None else refine(field, _with_least_period(found.orbit))


def cycle_by_amplitude(field: ReducedField, guess: Orbit) -> PeriodicOrbit | None:
    """Grow or shrink a loop until its unfolding parameter changes sign. Unlike Newton's, this cannot end at rest."""
    first = collocate(field, guess, growth=1)
    if first is None:
        return None
    if abs(first.unfolding) < 1e-9 and first.orbit.amplitude > 0.01:
        # One of a continuum of cycles, as in a conservative system.
        return refine(field, first.orbit, growth=1)
    trial_growth = 1.02
    larger = collocate(field, first.orbit, trial_growth)
    shrink_first = larger is not None and abs(larger.unfolding) / trial_growth > abs(first.unfolding)
    for direction in (-1, 1) if shrink_first else (1, -1):
        for orbit in _sign_changes(field, first, direction):
            if cycle := cycle_by_newton(field, orbit):
                return cycle
    return None


def _sign_changes(field: ReducedField, first: UnfoldedOrbit, direction: int) -> Iterator[Orbit]:
    """Among ever larger or smaller loops, those beside a change in the sign of the unfolding parameter."""
    orbit, unfolding = first
    step = _FIRST_STEP
    for _ in range(_MOST_STEPS):
        growth = np.exp(direction * step)
        following = collocate(field, orbit.remeshed(len(orbit.points)), growth)
        if following is None or (unfolding * following.unfolding <= 0 and step > _BRACKETING_STEP):
            if step < _SHORTEST_STEP:
                return
            step /= 3
            continue
        before = unfolding
        orbit = following.orbit
        unfolding = following.unfolding / growth
        if before * unfolding <= 0:
            yield orbit
        # Close to an equilibrium the motion is linear, and smaller loops have the same unfolding.
        is_linear = direction < 0 and orbit.amplitude < 0.1 and abs(unfolding - before) < 0.01 * step * abs(unfolding)
        if is_linear or orbit.amplitude < 30 * SMALLEST_AMPLITUDE or orbit.period > _HOMOCLINIC * first.orbit.period:
            return


def _with_least_period(orbit: Orbit) -> Orbit:
    """A guess at a multiple of the period finds the cycle several times over."""
    phases = np.linspace(0, 1, 101)

    def repeats(repetitions: int) -> bool:
        return abs(orbit.at(phases + 1 / repetitions) - orbit.at(phases)).max() < _LOOP_TOLERANCE * orbit.amplitude

    repetitions = max(filter(repeats, range(2, _MOST_REPETITIONS + 1)), default=1)
    if repetitions == 1:
        return orbit
    edges = np.append(repetitions * orbit.mesh[repetitions * orbit.mesh < 1], 1)
    mesh = np.interp(np.linspace(0, 1, len(orbit.mesh)), np.linspace(0, 1, len(edges)), edges)
    return sampled(lambda phases: orbit.at(phases / repetitions), mesh, orbit.period / repetitions)
