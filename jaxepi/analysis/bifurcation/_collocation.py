"""Periodic orbits as a boundary value problem, which is as easy for an unstable orbit as for a stable one."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ._motion import Motion
from ._orbit import INTEGRAL, STAGES, Orbit

# An orbit whose states vary by a smaller share than this is an equilibrium.
SMALLEST_EXTENT = 1e-5
_MOST_INTERVALS = 1024
_NEWTON_STEPS = 20


class Cycle(NamedTuple):
    motion: Motion
    orbit: Orbit
    multipliers: np.ndarray
    period_error: float  # relative: the change at the last doubling of the mesh
    multiplier_error: float

    @property
    def stable(self) -> bool:
        others = np.delete(self.multipliers, abs(self.multipliers - 1).argmin())
        return bool((abs(others) < 1 - max(self.multiplier_error, 1e-9)).all())


def closed(motion: Motion, guess: Orbit, growth: float | None = None) -> tuple[Orbit, float] | None:
    """The periodic orbit near `guess` by Newton's method, or None if that fails or shrinks it to a point.

    With a `growth` the orbit is made that many times as large as `guess`, by a periodic push along its swing. The
    size of that push is returned too: it is zero for a true orbit.
    """
    swing, velocity, weights = guess.swing, guess.velocity, guess.weights
    rows = np.stack([weights * v / (weights * v * v).sum() for v in (velocity, swing)])
    orbit, push = guess._replace(points=guess.points + ((growth or 1) - 1) * swing), 0.0
    if growth is None:
        rows[1] = 0
    for _ in range(_NEWTON_STEPS):
        try:
            with np.errstate(all="ignore"):
                change, stretch, extra_push = _newton_step(motion, orbit, push, swing, rows)
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        size = max(abs(change).max() / min(orbit.extent, 10), abs(stretch))
        if not np.isfinite(size):
            return None
        share = min(1, 0.4 / max(size, 1e-300))
        orbit = Orbit(orbit.mesh, orbit.points + share * change, orbit.period * np.exp(share * stretch))
        push += share * extra_push
        if orbit.extent < max(SMALLEST_EXTENT, 0.02 * guess.extent):
            return None
        if size < 1e-7:
            return orbit, push
    return None


def _through_intervals(orbit: Orbit, matrices: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """How each point moves: (interval, stage, element, column), with its interval's start and then each `forcing`."""
    count, _, size, _ = matrices.shape
    coupling = np.einsum("k,ij,kjab->kiajb", orbit.period * np.diff(orbit.mesh), INTEGRAL, matrices)
    right = np.concatenate([np.broadcast_to(np.eye(size), matrices.shape), forcing], axis=-1)
    system = np.eye(STAGES * size) - coupling.reshape(count, STAGES * size, -1)
    return np.linalg.solve(system, right.reshape(count, STAGES * size, -1)).reshape(right.shape)


def _newton_step(
    motion: Motion, orbit: Orbit, push: float, swing: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The changes in the points, the log of the period and the push. Those in the points are orthogonal to `rows`."""
    count, _, size = orbit.points.shape
    rates, matrices, _ = motion.linearised(orbit.points)
    travel, pushed = (orbit.widths * (INTEGRAL @ v) for v in (orbit.period * rates, swing))
    defect = orbit.starts + travel + push * pushed - orbit.points
    moves = _through_intervals(orbit, matrices, np.stack([travel, pushed, defect], axis=-1))
    if not np.isfinite(moves).all():
        raise np.linalg.LinAlgError

    # What is left is a cyclic system in the starts, bordered by the two conditions.
    ends, conditions = moves[:, -1], np.einsum("rkia,kiac->rkc", rows, moves)
    totals = conditions[:, :, size:].sum(axis=1)
    totals[1, 1] += not rows[1].any()
    own = np.arange(count * size).reshape(count, size, 1)
    border = count * size + np.arange(2)
    entries: list[tuple[Any, ...]] = [
        (ends[:, :, :size], own, own.mT),
        (-1.0, own, np.roll(own, -1, axis=0)),
        (ends[:, :, size:-1], own, border),
        (conditions[:, :, :size], border[:, None, None], own[..., 0]),
        (totals[:, :2], border[:, None], border),
    ]
    values, *places = (
        np.concatenate(parts, axis=None) for parts in zip(*(np.broadcast_arrays(*e) for e in entries), strict=True)
    )
    factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array((values, places)), permc_spec="NATURAL")
    solution = factors.solve(-np.append(ends[:, :, -1], totals[:, 2]))
    causes = np.hstack([solution[:-2].reshape(count, size), np.tile([*solution[-2:], 1], (count, 1))])
    return np.einsum("kiac,kc->kia", moves, causes), solution[-2], solution[-1]


def multipliers_of(motion: Motion, orbit: Orbit) -> np.ndarray:
    """By decreasing modulus. Those of the absent elements tell whether they can invade the orbit."""
    found = []
    for matrices in motion.linearised(orbit.points)[1:]:
        if not matrices.size:
            continue
        monodromy, log_size = np.eye(matrices.shape[-1]), 0.0
        for factor in _through_intervals(orbit, matrices, matrices[..., :0])[:, -1]:
            monodromy = factor @ monodromy
            size = abs(monodromy).max() or 1.0
            monodromy, log_size = monodromy / size, log_size + np.log(size)
        found.append(np.linalg.eigvals(monodromy) * np.exp(min(log_size, 700)) + 0j)
    values = np.concatenate(found)
    return values[np.lexsort((-values.imag, -abs(values)))]


def refined(motion: Motion, orbit: Orbit, growth: float | None = None) -> Cycle | None:
    """Double the mesh until the period and the multipliers stand still. None if the orbit does not survive that."""
    count, cycle, multipliers = len(orbit.points), None, multipliers_of(motion, orbit)
    while count < _MOST_INTERVALS:
        count *= 2
        if (result := closed(motion, orbit.remeshed(count), growth)) is None or abs(result[1]) > 1e-8:
            break
        finer, latest = result[0], multipliers_of(motion, result[0])
        drift = abs(abs(latest) - abs(multipliers)) / np.maximum(abs(latest), 1)
        errors = abs(finer.period / orbit.period - 1), max(drift.max(), abs(latest - 1).min())
        orbit, multipliers, cycle = finer, latest, Cycle(motion, finer, latest, *errors)
        if cycle.period_error < 1e-8 and cycle.multiplier_error < 1e-6:
            break
    return cycle if cycle is not None and cycle.period_error < 1e-3 else None
