"""Damped Fisher scoring in the unit box, for many points at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ._objective import Evaluation

# From points, their groups and rtol.
Evaluator = Callable[[np.ndarray, np.ndarray, float], Evaluation]


class Precision(NamedTuple):
    """The solver's `rtol`, and the `gain` in log-likelihood that is no longer worth a step."""

    rtol: float
    gain: float


ROUGH, FINE = Precision(1e-5, 1e-3), Precision(1e-9, 1e-6)
# Enough to tell a wild point from a plausible one.
SCOUTING_RTOL = 1e-3
ITERATIONS = 300

# A direction with less curvature than this, across the whole box, is flat.
_LEAST_DAMPING = 1e-4
_LONGEST_MOVE = 0.3


class Descent(NamedTuple):
    points: Float[np.ndarray, "point coordinate"]
    at: Evaluation
    converged: Bool[np.ndarray, " point"]

    def take(self, which: Any) -> "Descent":
        return Descent(self.points[which], Evaluation(*(x[which] for x in self.at)), self.converged[which])

    def put(self, which: Any, part: "Descent") -> None:
        for whole, new in zip(
            (self.points, *self.at, self.converged), (part.points, *part.at, part.converged), strict=True
        ):
            whole[which] = new


def descend(
    objective: Evaluator,
    points: Float[np.ndarray, "point coordinate"],
    groups: np.ndarray,
    precision: Precision,
    *,
    held: Bool[np.ndarray, "#point coordinate"] | None = None,
    iterations: int = ITERATIONS,
    tick: Callable[[], Any] = lambda: None,
) -> Descent:
    """Go downhill from each point, without moving the coordinates that are `held`.

    A point has converged when a full step promises less than the precision's gain. `at.is_stiff` tells whether any
    of its trials needed the implicit method.
    """
    points = np.clip(points, 0, 1)
    held = np.broadcast_to(False if held is None else held, points.shape)
    at = objective(points, groups, precision.rtol)
    damping = np.maximum(np.abs(at.gradient * ~held).max(1), _LEAST_DAMPING) * np.where(precision is ROUGH, 1, 1e-2)
    penalty, converged = np.full(len(points), 2.0), np.zeros(len(points), bool)
    # What Fisher's information leaves out of the Hessian, learnt from the steps. It matters when the fit is poor.
    correction, is_corrected = np.zeros_like(at.information), np.zeros(len(points), bool)
    active = np.flatnonzero(np.isfinite(at.value))

    for iteration in range(iterations + 1):
        u, gradient, information = points[active], at.gradient[active], at.information[active]
        curvature = information + np.where(is_corrected[active, None, None], correction[active], 0)
        curvature = np.where(_is_positive(curvature)[:, None, None], curvature, information)
        promise = _gain(gradient, curvature, _step(u, gradient, curvature, _LEAST_DAMPING, held[active], passes=1))
        step = _step(u, gradient, curvature, damping[active], held[active])
        step *= (_LONGEST_MOVE / np.maximum(np.abs(step).max(1, initial=0), _LONGEST_MOVE))[:, None]
        predicted = _gain(gradient, curvature, step)
        # A solve is good to about rtol, so a huge log-likelihood cannot be resolved as finely as a small one.
        worthwhile = np.maximum(precision.gain, 0.1 * precision.rtol * np.abs(at.value[active]))
        has_stalled = (penalty[active] > 16) & (np.abs(predicted) < 1e-3 * worthwhile)
        converged[active] = (promise < worthwhile) | (has_stalled & (promise < 1e3 * worthwhile))
        going = ~(converged[active] | has_stalled)
        active, step, predicted = active[going], step[going], predicted[going]
        if not active.size or iteration == iterations:
            break

        trial_points = np.clip(points[active] + step, 0, 1)
        trial = objective(trial_points, groups[active], precision.rtol)
        actual = at.value[active] - trial.value
        accepted = (actual > 0) & (predicted > 0)
        agreement = np.divide(np.minimum(actual, predicted), predicted, where=accepted, out=np.zeros_like(actual))
        factor = np.where(accepted, np.maximum(0.2, 1 - (2 * agreement - 1) ** 3), penalty[active])
        damping[active] = np.clip(damping[active] * factor, _LEAST_DAMPING, 1e200)
        penalty[active] = np.where(accepted, 2, 2 * penalty[active])
        at.is_stiff[active] |= trial.is_stiff

        moved, step = active[accepted], step[accepted]
        plain = _gain(at.gradient[moved], at.information[moved], step)
        corrected = plain - _gain(0 * step, -correction[moved], step)
        is_corrected[moved] = np.abs(corrected - actual[accepted]) < np.abs(plain - actual[accepted])
        change = trial.gradient[accepted] - at.gradient[moved]
        correction[moved] = _learn(correction[moved], trial.information[accepted], step, change)
        points[moved] = trial_points[accepted]
        for whole, new in zip(at[:3], trial[:3], strict=True):
            whole[moved] = new[accepted]
        tick()
    return Descent(points, at, converged)


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix @ vector[..., None])[..., 0]


def _gain(gradient: np.ndarray, curvature: np.ndarray, step: np.ndarray) -> np.ndarray:
    return -((gradient + 0.5 * _times(curvature, step)) * step).sum(-1)


def _is_positive(matrix: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2)) + _LEAST_DAMPING)
    shifted = matrix + 0.5 * _LEAST_DAMPING * np.eye(matrix.shape[1])
    return np.linalg.eigvalsh(shifted / scale[:, None] / scale[..., None])[:, 0] > 0


def _step(
    u: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, damping: Any, held: np.ndarray, passes: int = 3
) -> np.ndarray:
    """The damped step. A coordinate that would leave the box stops on its face, and the others adjust to that."""
    identity = np.eye(u.shape[1])
    matrix = curvature * (1 + 1e-13 * identity) + np.reshape(damping, (-1, 1, 1)) * identity
    scale = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))
    matrix = matrix / scale[:, None] / scale[..., None]
    pinned, step = held | ((u <= 0) & (gradient > 0)) | ((u >= 1) & (gradient < 0)), np.zeros_like(u)
    for _ in range(passes):
        right = np.where(pinned, step * scale, -gradient / scale)
        free_step = np.linalg.solve(np.where(pinned[..., None], identity, matrix), right[..., None])[..., 0] / scale
        if passes == 1:
            return free_step
        step = np.clip(np.where(pinned, step, free_step), -u, 1 - u)
        is_outside = ~pinned & (step != free_step)
        if not is_outside.any():
            break
        pinned = pinned | is_outside
    return step


def _learn(correction: np.ndarray, information: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The secant update of Dennis, Gay and Welsch (1981), given the `change` in the gradient over `step`."""
    with np.errstate(all="ignore"):
        unexplained = change - _times(information, step)
        shrink = np.fmin(1, np.abs((step * unexplained).sum(-1) / (step * _times(correction, step)).sum(-1)))
        correction = correction * shrink[:, None, None]
        residual, along = unexplained - _times(correction, step), (change * step).sum(-1, keepdims=True)
        direction = change / along
        half = (residual - 0.5 * (residual * step).sum(-1, keepdims=True) * direction)[:, :, None] * direction[:, None]
        updated = correction + half + half.swapaxes(1, 2)
    return np.where((along[..., None] > 0) & np.isfinite(updated).all((1, 2), keepdims=True), updated, 0)
