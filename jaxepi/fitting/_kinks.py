"""Finishing a descent that stalled where the slope jumps, as it does when a fitted date meets an observation's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._scoring import Descent, Evaluator, Precision, descend

_NUDGE = 1e-6


def descend_past_kinks(
    objective: Evaluator,
    points: np.ndarray,
    groups: np.ndarray,
    precision: Precision,
    *,
    iterations: int,
    held: np.ndarray | None = None,
    tick: Callable[[], Any] = lambda: None,
) -> Descent:
    """As `descend`. A coordinate that is stuck on a kink is then held there while the others finish."""
    ends = descend(objective, points, groups, precision, held=held, iterations=iterations, tick=tick)
    stuck = np.flatnonzero(~ends.converged & np.isfinite(ends.at.value))
    if not stuck.size:
        return ends
    held = np.broadcast_to(False if held is None else held, points.shape)[stuck]
    left, right = _slopes_around(objective, ends.points[stuck], groups[stuck], precision)
    smooth_change = 2 * _NUDGE * ends.at.information[stuck].diagonal(axis1=1, axis2=2)
    on_kink = ~held & (right - left > 10 * smooth_change + 1e-3)
    stuck, held, on_kink = (x[on_kink.any(1)] for x in (stuck, held, on_kink))
    if stuck.size:
        settled = descend(
            objective, ends.points[stuck], groups[stuck], precision, held=held | on_kink, iterations=iterations
        )
        left, right = _slopes_around(objective, settled.points, groups[stuck], precision)
        ends.put(stuck, settled)
        # With the others settled, the way may be open again on one side of the kink.
        leaving = on_kink & ((left > 0) | (right < 0))
        if (again := leaving.any(1)).any():
            nudged = settled.points + _NUDGE * leaving * np.where(left > 0, -1, 1)
            stuck, held = stuck[again], (held | (on_kink & ~leaving))[again]
            ends.put(
                stuck, descend(objective, nudged[again], groups[stuck], precision, held=held, iterations=iterations)
            )
    return ends


def _slopes_around(objective: Evaluator, points: np.ndarray, groups: np.ndarray, precision: Precision) -> np.ndarray:
    """Along each coordinate, just below and just above each point."""
    size = points.shape[1]
    around = points[None, :, None] + np.reshape([-_NUDGE, _NUDGE], (2, 1, 1, 1)) * np.eye(size)
    at = objective(np.clip(around, 0, 1).reshape(-1, size), np.tile(np.repeat(groups, size), 2), precision.rtol)
    return at.gradient.reshape(around.shape).diagonal(axis1=2, axis2=3)
