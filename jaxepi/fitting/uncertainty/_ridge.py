"""Following the ridge of the likelihood out from an optimum, until it has fallen by a given amount.

This is predictor-corrector continuation (Bates and Watts 1988): a stride along the ridge's tangent, then a descent
over the other parameters. Newton's method on the root of the deviance, which is nearly straight, sets the strides.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..problem import Evaluation, Tolerance
from ..search import Descent, Estimate, descend_past_kinks
from ._quantity import Derived

# Enough for a fall of 1.92 in the log-likelihood to place an end to four digits.
_TOLERANCE = Tolerance(1e-8, 1e-4)
_ITERATIONS = 200
# The penalty for missing a goal by a whole stride, in log-likelihood.
_PENALTY = 30
_ROUNDS = 100
_STRIDES_TO_THE_END = 3
# As fractions of the box.
_LONGEST_MOVE = 0.15
_SHORTEST_MOVE = 1e-13
# In the root of the deviance. What remains is made up by a last Newton step, which is not evaluated.
_END_TOLERANCE = 0.01
# After a stride that stays inside, the next may be this many times as long. One that overshoots shrinks by these.
_GROWTH = 3
_SHRINKAGE = (0.1, 0.95)


@dataclasses.dataclass(frozen=True)
class Constraint:
    """A way to keep a quantity at a value while the likelihood is maximised over everything else.

    There is a task for each of `regions`: one quantity of that region. `points` hold a point of its group for each.
    """

    estimate: Estimate
    regions: np.ndarray

    def start(self) -> Descent:
        # Evaluated again, so that the profile's own tolerance cancels out of each fall.
        groups, positions = np.unique(self.estimate.groups[self.regions], return_inverse=True)
        best = self.estimate.best.take(groups)
        return best._replace(at=self.estimate.objective(best.points, groups, _TOLERANCE)).take(positions)

    def measure(self, points: np.ndarray, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quantity, and its gradient."""
        raise NotImplementedError

    def best_at(self, points: np.ndarray, tasks: np.ndarray, goals: np.ndarray, strides: np.ndarray) -> Descent:
        """The best points at which the quantity is at its goal, give or take a little of the stride."""
        raise NotImplementedError

    def groups(self, tasks: np.ndarray) -> np.ndarray:
        return self.estimate.groups[self.regions[tasks]]


@dataclasses.dataclass(frozen=True)
class HeldCoordinate(Constraint):
    """Each task's quantity is one of the `coordinates`, which is simply held."""

    coordinates: np.ndarray

    def measure(self, points: np.ndarray, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_own = np.arange(points.shape[1]) == self.coordinates[tasks, None]
        return points[is_own], is_own.astype(float)

    def best_at(self, points: np.ndarray, tasks: np.ndarray, goals: np.ndarray, strides: np.ndarray) -> Descent:
        held = self.measure(points, tasks)[1] > 0
        objective = self.estimate.objective
        return descend_past_kinks(objective, points, self.groups(tasks), _TOLERANCE, held=held, iterations=_ITERATIONS)


@dataclasses.dataclass(frozen=True)
class QuadraticPenalty(Constraint):
    """A penalty draws the `quantity` to its goal. Wherever it ends up, that point is on the exact profile."""

    quantity: Derived

    def measure(self, points: np.ndarray, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = np.arange(len(points))[:, None], self.estimate.slots[self.regions[tasks]]
        gradients = np.zeros_like(points)
        values, gradients[own] = self.quantity(points[own], self.regions[tasks])
        return values, gradients

    def best_at(self, points: np.ndarray, tasks: np.ndarray, goals: np.ndarray, strides: np.ndarray) -> Descent:
        penalised = _Penalised(self, tasks, goals, np.sqrt(2 * _PENALTY) / strides, self.estimate.objective.rtol)
        found = descend_past_kinks(penalised, points, np.arange(len(points)), _TOLERANCE, iterations=_ITERATIONS)
        return found._replace(at=self.estimate.objective(found.points, self.groups(tasks), _TOLERANCE))


@dataclasses.dataclass(frozen=True)
class _Penalised:
    """An evaluator whose groups are positions in `tasks`."""

    constraint: QuadraticPenalty
    tasks: np.ndarray
    goals: np.ndarray
    weights: np.ndarray
    rtol: float

    def __call__(self, points: np.ndarray, groups: np.ndarray, tolerance: Tolerance) -> Evaluation:
        tasks = self.tasks[groups]
        at = self.constraint.estimate.objective(points, self.constraint.groups(tasks), tolerance)
        values, gradients = self.constraint.measure(points, tasks)
        is_finite = np.isfinite(values + gradients.sum(1))
        miss = np.where(is_finite, self.weights[groups] * (values - self.goals[groups]), 0)
        slopes = np.where(is_finite[:, None], self.weights[groups, None] * gradients, 0)
        return Evaluation(
            value=np.where(is_finite, at.value + miss**2 / 2, np.inf),
            gradient=at.gradient + miss[:, None] * slopes,
            information=at.information + slopes[:, None] * slopes[..., None],
        )


class Ridge(NamedTuple):
    """An end is infinite if the box was reached first, and NaN if it was not found.

    `positions` has the quantity at each point on the way, and `falls` the fall in log-likelihood. NaN pads them.
    """

    ends: Float[np.ndarray, "task 2"]
    positions: Float[np.ndarray, "task point"]
    falls: Float[np.ndarray, "task point"]
    is_doubtful: Bool[np.ndarray, " task"]


def follow_ridge(constraint: Constraint, root_deviance: float) -> Ridge:
    """Both ways for every task, as one batch."""
    sides = _Sides(constraint, root_deviance)
    active = np.flatnonzero(np.isfinite(sides.least + sides.position + sides.outward.sum(1)))
    for _ in range(_ROUNDS):
        if not active.size:
            break
        active = sides.stride(active)
    sides.is_doubtful[active] = True

    positions, falls = np.stack(sides.trail, -1).reshape(2, len(constraint.regions), -1)
    order = np.argsort(positions, axis=1)[:, : np.isfinite(positions).sum(1).max()]
    falls = np.where(np.isnan(positions), np.nan, falls)
    return Ridge(
        sides.ends.reshape(-1, 2),
        np.take_along_axis(positions, order, 1),
        np.take_along_axis(falls, order, 1),
        sides.is_doubtful[::2] | sides.is_doubtful[1::2],
    )


class _Sides:
    """The two sides of every task. `inside` is its last point known to be within the interval."""

    def __init__(self, constraint: Constraint, root_deviance: float) -> None:
        count = len(constraint.regions)
        self.constraint = constraint
        self.goal = root_deviance
        self.tasks = np.repeat(np.arange(count), 2)
        self.signs = np.tile([-1.0, 1.0], count)
        self.inside = constraint.start().take(self.tasks)
        self.least = self.inside.at.value.copy()
        position, gradient = constraint.measure(self.inside.points, self.tasks)
        self.position = position.copy()
        self.outward = gradient * self.signs[:, None]
        self.ends = np.full(2 * count, np.nan)
        self.longest = np.full(2 * count, np.inf)
        self.is_doubtful = np.zeros(2 * count, bool)
        self.trail = [np.stack([np.where(self.signs > 0, position, np.nan), np.zeros(2 * count)])]

    def stride(self, which: np.ndarray) -> np.ndarray:
        """Take one stride in each of these sides, and return those that have not reached their end."""
        here = self.inside.take(which)
        tangent, spread = _tangent(here.points, here.at, self.outward[which])
        can_move = spread > 0
        self.ends[which[~can_move]] = self.signs[which[~can_move]] * np.inf
        which, tangent, spread = (part[can_move] for part in (which, tangent, spread))
        if not which.size:
            return which
        here = here.take(can_move)
        signs = self.signs[which]
        root = _root_deviance(here.at.value - self.least[which])
        speed = np.abs(tangent).max(1)
        stride = self._newton_stride(root, _dot(here.at.gradient, tangent), spread, self.longest[which])
        stride = np.minimum(stride, _LONGEST_MOVE / speed)

        predicted = np.clip(here.points + stride[:, None] * tangent, 0, 1)
        trial = self.constraint.best_at(predicted, self.tasks[which], self.position[which] + signs * stride, stride)
        position, gradient = self.constraint.measure(trial.points, self.tasks[which])
        outward = np.nan_to_num(gradient) * signs[:, None]
        fall = trial.at.value - self.least[which]
        shortfall = self.goal - _root_deviance(np.where(np.isfinite(position), fall, np.inf))

        accepted = shortfall > -_END_TOLERANCE
        moved = which[accepted]
        self.inside.put(moved, trial.take(accepted))
        self.position[moved] = position[accepted]
        self.outward[moved] = outward[accepted]
        self.trail.append(np.full_like(self.trail[0], np.nan))
        self.trail[-1][:, moved] = position[accepted], fall[accepted]
        secant = (self.goal - root) / np.maximum(self.goal - shortfall - root, _END_TOLERANCE)
        self.longest[which] = stride * np.where(accepted, _GROWTH, np.clip(secant, *_SHRINKAGE))

        arrived = np.abs(shortfall) < _END_TOLERANCE
        slope = _dot(trial.at.gradient, _tangent(trial.points, trial.at, outward)[0])
        rest = np.divide(shortfall * self.goal, slope, out=np.zeros_like(root), where=arrived & (slope > 0))
        # Where the likelihood drops off a cliff, as it does to data that are impossible, the edge is the end.
        finished = arrived | (~accepted & (stride * speed < _SHORTEST_MOVE))
        self.ends[which[finished]] = (self.position[which] + signs * np.clip(rest, -stride / 2, stride / 2))[finished]
        self.is_doubtful[which[finished]] = ~trial.converged[finished]
        return which[~finished]

    def _newton_stride(
        self, root: np.ndarray, slope: np.ndarray, spread: np.ndarray, longest: np.ndarray
    ) -> np.ndarray:
        """The first stride goes by the standard error. Near the optimum the slope says nothing, so strides grow."""
        usual = self.goal / _STRIDES_TO_THE_END
        rise = np.where(self.goal - root < 1.5 * usual, self.goal - root, usual)
        is_informative = (slope > 0) & (root > 0.1 * usual)
        newton = np.divide(rise * root, slope, out=np.full_like(root, np.inf), where=is_informative)
        return np.where(np.isinf(longest), rise * spread, np.minimum(newton, longest))


def _root_deviance(fall: np.ndarray) -> np.ndarray:
    return np.sqrt(2 * np.maximum(fall, 0))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(-1)


def _tangent(points: np.ndarray, at: Evaluation, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cheapest move that raises a quantity by 1, and that quantity's spread: 0 if the box lets it rise no more."""
    on_bound = (points <= 0) | (points >= 1)
    is_free = ~(((points <= 0) & (gradient <= 0)) | ((points >= 1) & (gradient >= 0)))
    identity = np.eye(points.shape[1])
    # The diagonal is raised by a little more than rounding, and by the box's own curvature, so that it factorises.
    matrix = at.information * (1 + 1e-12 * identity) + (1 + on_bound * at.gradient**2)[..., None] * identity
    matrix = np.where(is_free[:, None] & is_free[..., None], matrix, identity)
    direction = np.linalg.solve(matrix, (gradient * is_free)[..., None])[..., 0]
    variance = np.maximum(_dot(direction, gradient), 0)
    return direction / np.where(variance > 0, variance, 1)[:, None], np.sqrt(variance)
