"""The two ways to keep a quantity at a value while the likelihood is maximised over everything else."""

import dataclasses

import numpy as np

from ._fitted import Fitted
from ._kinks import descend_past_kinks
from ._objective import Evaluation
from ._quantity import Derived
from ._scoring import Descent
from ._walk import PRECISION

_ITERATIONS = 200
# The penalty for missing a goal by a whole stride, in log-likelihood.
_STIFFNESS = 30


@dataclasses.dataclass(frozen=True)
class _Track:
    """A task for each of `regions`."""

    fitted: Fitted
    regions: np.ndarray

    def start(self) -> Descent:
        # Evaluated again, so that the walk's own tolerance cancels out of each fall.
        groups, positions = np.unique(self.fitted.groups[self.regions], return_inverse=True)
        best = self.fitted.best.take(groups)
        return best._replace(at=self.fitted.objective(best.points, groups, PRECISION.rtol)).take(positions)


@dataclasses.dataclass(frozen=True)
class HeldTrack(_Track):
    """Each task's quantity is one of the `coordinates`, which is simply held."""

    coordinates: np.ndarray

    def measure(self, points: np.ndarray, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_own = np.arange(points.shape[1]) == self.coordinates[tasks, None]
        return points[is_own], is_own.astype(float)

    def best_at(self, points: np.ndarray, tasks: np.ndarray, goals: np.ndarray, strides: np.ndarray) -> Descent:
        held, groups = self.measure(points, tasks)[1] > 0, self.fitted.groups[self.regions[tasks]]
        return descend_past_kinks(self.fitted.objective, points, groups, PRECISION, held=held, iterations=_ITERATIONS)


@dataclasses.dataclass(frozen=True)
class PenalisedTrack(_Track):
    """A penalty draws the `quantity` to its goal. Wherever it ends up, that point is on the exact profile."""

    quantity: Derived

    def measure(self, points: np.ndarray, tasks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = np.arange(len(points))[:, None], self.fitted.slots[self.regions[tasks]]
        gradients = np.zeros_like(points)
        values, gradients[own] = self.quantity(points[own], self.regions[tasks])
        return values, gradients

    def best_at(self, points: np.ndarray, tasks: np.ndarray, goals: np.ndarray, strides: np.ndarray) -> Descent:
        objective, groups = self.fitted.objective, self.fitted.groups[self.regions[tasks]]

        def penalised(points: np.ndarray, lanes: np.ndarray, rtol: float) -> Evaluation:
            at, (values, gradients) = objective(points, groups[lanes], rtol), self.measure(points, tasks[lanes])
            is_finite, weight = np.isfinite(values + gradients.sum(1)), np.sqrt(2 * _STIFFNESS) / strides[lanes]
            miss = np.where(is_finite, weight * (values - goals[lanes]), 0)
            gradients = np.where(is_finite[:, None], weight[:, None] * gradients, 0)
            return at._replace(
                value=np.where(is_finite, at.value + miss**2 / 2, np.inf),
                gradient=at.gradient + miss[:, None] * gradients,
                information=at.information + gradients[:, None] * gradients[..., None],
            )

        found = descend_past_kinks(penalised, points, np.arange(len(points)), PRECISION, iterations=_ITERATIONS)
        return found._replace(at=objective(found.points, groups, PRECISION.rtol))
