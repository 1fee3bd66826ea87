"""Rough loops, and how they are closed into cycles."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from ._collocation import SMALLEST_EXTENT, Cycle, closed, refined
from ._motion import Motion
from ._orbit import Orbit, even_mesh, sampled

_INTERVALS = (32, 64, 128, 256)
_MOST_RESIZINGS = 40
_RESIZING = 1.3


def nearly_closed(u: np.ndarray, duration: float) -> Orbit:
    """Evenly sampled coordinates up to where, late on, they come nearest to the first. The gap is shared out."""
    phases = np.linspace(0, 1, len(u))
    path, late = CubicSpline(phases, u), phases >= 0.75
    nearest = phases[late][((u[late] - u[0]) ** 2).sum(axis=1).argmin()]
    bounds = nearest - phases[1], min(nearest + phases[1], 1)
    end = minimize_scalar(lambda at: ((path(at) - u[0]) ** 2).sum(), bounds=bounds, method="bounded").x

    def curve(phases: np.ndarray) -> np.ndarray:
        return path(end * phases) - phases[..., None] * (path(end) - u[0])

    u = curve(phases)
    bending = abs(np.gradient(np.diff(u, axis=0), axis=0)).max(axis=1) ** 0.5
    for count in _INTERVALS:
        orbit = sampled(curve, even_mesh(phases, bending, count), end * duration)
        if abs(orbit.at(phases[:-1]) - u[:-1]).max() < 1e-3:
            break
    return orbit


def cycle_near(motion: Motion, guess: Orbit) -> Cycle | None:
    result = closed(motion, guess)
    return None if result is None else refined(motion, _once_round(result[0]))


def ellipse_round(motion: Motion, centre: np.ndarray) -> Orbit | None:
    """A small loop of the focus's least damped oscillation."""
    eigenvalues, vectors = np.linalg.eig(motion.linearised(centre[None])[1][0])
    if not eigenvalues.imag.any():
        return None
    mode = np.where(eigenvalues.imag > 0, abs(np.angle(eigenvalues) - np.pi / 2), np.inf).argmin()
    axes = 0.02 * vectors[:, mode] / abs(vectors[:, mode]).max()

    def curve(phases: np.ndarray) -> np.ndarray:
        return centre + (np.exp(2j * np.pi * phases)[..., None] * axes).real

    return sampled(curve, np.linspace(0, 1, _INTERVALS[0] + 1), 2 * np.pi / eigenvalues[mode].imag)


def resized(motion: Motion, guess: Orbit) -> Cycle | None:
    """Grow or shrink a loop until the push that closes it changes sign. Unlike Newton's, this cannot end at rest."""
    if (first := closed(motion, guess, 1)) is None:
        return None
    if abs(first[1]) < 1e-9 and first[0].extent > 0.01:
        # One of a continuum of cycles, as in a conservative system.
        return refined(motion, first[0], 1)
    trial = closed(motion, first[0], 1.02)
    shrink_first = trial is not None and abs(trial[1]) / 1.02 > abs(first[1])
    for direction in (-1, 1) if shrink_first else (1, -1):
        for orbit in _balanced(motion, first, direction):
            if cycle := cycle_near(motion, orbit):
                return cycle
    return None


def _balanced(motion: Motion, first: tuple[Orbit, float], direction: int) -> Iterator[Orbit]:
    """Among ever larger or smaller loops, those beside a change in the sign of the push."""
    (orbit, push), step = first, np.log(_RESIZING)
    for _ in range(_MOST_RESIZINGS):
        growth = np.exp(direction * step)
        following = closed(motion, orbit.remeshed(len(orbit.points)), growth)
        if following is None or (push * following[1] <= 0 and step > 0.04):
            if step < 0.01:
                return
            step /= 3
            continue
        (orbit, before), push = (following[0], push), following[1] / growth
        if before * push <= 0:
            yield orbit
        # Close to an equilibrium the motion is linear, and smaller loops need the same push.
        is_linear = direction < 0 and orbit.extent < 0.1 and abs(push - before) < 0.01 * step * abs(push)
        if is_linear or orbit.extent < 30 * SMALLEST_EXTENT or orbit.period > 30 * first[0].period:
            return


def _once_round(orbit: Orbit) -> Orbit:
    """A guess at a multiple of the period finds the cycle several times over."""
    phases = np.linspace(0, 1, 101)
    gaps = {turns: abs(orbit.at(phases + 1 / turns) - orbit.at(phases)).max() for turns in range(2, 9)}
    turns = max((turns for turns, gap in gaps.items() if gap < 1e-3 * orbit.extent), default=1)
    if turns == 1:
        return orbit
    edges = np.append(turns * orbit.mesh[turns * orbit.mesh < 1], 1)
    mesh = np.interp(np.linspace(0, 1, len(orbit.mesh)), np.linspace(0, 1, len(edges)), edges)
    return sampled(lambda phases: orbit.at(phases / turns), mesh, orbit.period / turns)
