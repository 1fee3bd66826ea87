"""Walking out from an optimum along the ridge of the likelihood, until it has fallen by a given amount."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from ._objective import Evaluation
from ._scoring import Descent, Precision

PRECISION = Precision(1e-8, 1e-4)
_ROUNDS = 100
_STRIDES_TO_THE_END = 3
_LONGEST_MOVE, _SHORTEST_MOVE = 0.15, 1e-13
# In the root of the deviance. What remains is made up by a last Newton step, which is not evaluated.
_TOLERANCE = 0.01


class Track(Protocol):
    """Each of `tasks` is a quantity in one group, and `points` has a point of that group for it."""

    def start(self) -> Descent: ...

    def measure(self, points: np.ndarray, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quantity, and its gradient."""

    def best_at(self, points: np.ndarray, tasks: np.ndarray, goals: np.ndarray, strides: np.ndarray) -> Descent:
        """The best points at which the quantity is at its goal, give or take a little of the stride."""


class Walk(NamedTuple):
    """An end is infinite if the box was reached first, and NaN if it was not found.

    The trail has the quantity, and the fall in log-likelihood there, at each point on the way. It is padded with NaN.
    """

    ends: Float[np.ndarray, "task 2"]
    positions: Float[np.ndarray, "task point"]
    falls: Float[np.ndarray, "task point"]
    is_doubtful: Bool[np.ndarray, " task"]


def walk(track: Track, root_deviance: float) -> Walk:
    """Both ways for every task, as one batch. Each stride starts from the last point known to be inside."""
    start = track.start()
    tasks: Int[np.ndarray, " lane"] = np.repeat(np.arange(len(start.points)), 2)
    sides, inside = np.tile([-1.0, 1.0], len(start.points)), start.take(tasks)
    least, (x, gradient) = inside.at.value.copy(), track.measure(inside.points, tasks)
    x, gradient = x.copy(), gradient * sides[:, None]
    ends, limits, is_doubtful = np.full(len(x), np.nan), np.full(len(x), np.inf), np.zeros(len(x), bool)
    trail = [np.stack([np.where(sides > 0, x, np.nan), np.zeros_like(x)])]
    lanes = np.flatnonzero(np.isfinite(least + x + gradient.sum(1)))

    for _ in range(_ROUNDS):
        here = inside.take(lanes)
        tangent, spread = _ridge(here.points, here.at, gradient[lanes])
        ends[lanes[spread == 0]] = sides[lanes[spread == 0]] * np.inf
        lanes, here, tangent, spread = lanes[spread > 0], here.take(spread > 0), tangent[spread > 0], spread[spread > 0]
        if not lanes.size:
            break
        z, slope, speed = _root(here.at.value - least[lanes]), _dot(here.at.gradient, tangent), np.abs(tangent).max(1)
        stride = np.minimum(_stride(z, slope, spread, limits[lanes], root_deviance), _LONGEST_MOVE / speed)
        predicted = np.clip(here.points + stride[:, None] * tangent, 0, 1)
        trial = track.best_at(predicted, tasks[lanes], x[lanes] + sides[lanes] * stride, stride)
        new_x, new_gradient = track.measure(trial.points, tasks[lanes])
        new_gradient, fall = np.nan_to_num(new_gradient) * sides[lanes, None], trial.at.value - least[lanes]
        shortfall = root_deviance - _root(np.where(np.isfinite(new_x), fall, np.inf))

        accepted, arrived = shortfall > -_TOLERANCE, np.abs(shortfall) < _TOLERANCE
        moved = lanes[accepted]
        inside.put(moved, trial.take(accepted))
        x[moved], gradient[moved] = new_x[accepted], new_gradient[accepted]
        trail.append(np.full_like(trail[0], np.nan))
        trail[-1][:, moved] = x[moved], fall[accepted]
        secant = (root_deviance - z) / np.maximum(root_deviance - shortfall - z, _TOLERANCE)
        limits[lanes] = stride * np.where(accepted, 3, np.clip(secant, 0.1, 0.95))

        new_slope = _dot(trial.at.gradient, _ridge(trial.points, trial.at, new_gradient)[0])
        rest = np.divide(shortfall * root_deviance, new_slope, out=np.zeros_like(z), where=arrived & (new_slope > 0))
        # Where the likelihood drops off a cliff, as it does to data that are impossible, the edge is the end.
        finished = arrived | (~accepted & (stride * speed < _SHORTEST_MOVE))
        ends[lanes[finished]] = (x[lanes] + sides[lanes] * np.clip(rest, -stride / 2, stride / 2))[finished]
        is_doubtful[lanes[finished]] = ~trial.converged[finished]
        lanes = lanes[~finished]

    is_doubtful[lanes] = True
    positions, falls = np.stack(trail, -1).reshape(2, len(start.points), -1)
    order = np.argsort(positions, axis=1)[:, : np.isfinite(positions).sum(1).max()]
    positions, falls = (np.take_along_axis(part, order, 1) for part in (positions, falls + 0 * positions))
    return Walk(ends.reshape(-1, 2), positions, falls, is_doubtful[::2] | is_doubtful[1::2])


def _root(fall: np.ndarray) -> np.ndarray:
    return np.sqrt(2 * np.maximum(fall, 0))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(-1)


def _ridge(points: np.ndarray, at: Evaluation, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cheapest move that raises a quantity by 1, and that quantity's spread: 0 if the box lets it rise no more."""
    on_bound, identity = (points <= 0) | (points >= 1), np.eye(points.shape[1])
    is_free = ~(((points <= 0) & (gradient <= 0)) | ((points >= 1) & (gradient >= 0)))
    matrix = at.information * (1 + 1e-12 * identity) + (1 + on_bound * at.gradient**2)[..., None] * identity
    matrix = np.where(is_free[:, None] & is_free[..., None], matrix, identity)
    direction = np.linalg.solve(matrix, (gradient * is_free)[..., None])[..., 0]
    variance = np.maximum(_dot(direction, gradient), 0)
    return direction / np.where(variance > 0, variance, 1)[:, None], np.sqrt(variance)


def _stride(z: np.ndarray, slope: np.ndarray, spread: np.ndarray, limits: np.ndarray, end: float) -> np.ndarray:
    """Newton's step on the root of the deviance, `z`, which is nearly straight."""
    usual = end / _STRIDES_TO_THE_END
    rise = np.where(end - z < 1.5 * usual, end - z, usual)
    newton = np.divide(rise * z, slope, out=np.full_like(z, np.inf), where=(slope > 0) & (z > 0.1 * usual))
    return np.where(np.isinf(limits), rise * spread, np.minimum(newton, limits))
