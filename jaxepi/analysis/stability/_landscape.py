"""One member's quantity over its region, as the search sees it: NumPy in and out, and a record of the worst state."""

from typing import Any, NamedTuple

import numpy as np

from ._box import Box
from ._functions import Values
from ._quantities import Quantity, measure
from ._region import Region
from ._settle import settle

# Every call has this many rows, so that each kernel is compiled once.
BLOCK = 1024
NO_FACE = -1


class Points(NamedTuple):
    """`value` is NaN outside the region and where the quantity is undefined. Slopes are along the given directions."""

    state: np.ndarray
    face: np.ndarray
    inside: np.ndarray
    value: np.ndarray
    size: np.ndarray
    value_slope: np.ndarray
    size_slope: np.ndarray

    def take(self, rows: Any) -> "Points":
        return Points(*(column[rows] for column in self))


class Landscape:
    def __init__(
        self, quantity: Quantity, region: Region, box: Box, values: Values, faces: np.ndarray, rtol: float
    ) -> None:
        self.quantity, self.region, self.box, self.values = quantity, region, box, values
        self.faces, self.rtol, self.free = faces, rtol, region.free
        self.trials = 0
        self.worst: Points | None = None

    def excess(self, points: Points) -> np.ndarray:
        """Positive for a counterexample: a value above what rounding can explain."""
        return np.where(np.isnan(points.value), -np.inf, points.value - self.rtol * points.size)

    def visit(self, z: np.ndarray, faces: np.ndarray) -> Points:
        """Evaluate at these coordinates, count the trials and remember the worst."""
        points = self.evaluate(self.box.state(z), np.zeros_like(z), faces)
        self.trials += int(np.isfinite(points.value).sum())
        excess = self.excess(points)
        if excess.max() > (-np.inf if self.worst is None else self.excess(self.worst)[0]):
            self.worst = points.take([excess.argmax()])
        return points

    def evaluate(self, free: np.ndarray, directions: np.ndarray, faces: np.ndarray) -> Points:
        count = len(free)
        rows = np.minimum(np.arange(-(-count // BLOCK) * BLOCK), count - 1).reshape(-1, BLOCK)
        blocks = [self._block(free[block], directions[block], faces[block]) for block in rows]
        return Points(*(np.concatenate(column)[:count] for column in zip(*blocks, strict=True)))

    def _block(self, free: np.ndarray, directions: np.ndarray, faces: np.ndarray) -> Points:
        box, size = self.box, len(self.free)
        inner = np.tile(box.inner, (BLOCK, 1, 1))
        (pinned,) = np.nonzero((faces >= 0) & (faces < 2 * size))
        elements, levels = faces[pinned] % size, np.concatenate([box.low, box.high])[faces[pinned]]
        free[pinned, elements], directions[pinned, elements], inner[pinned, :, elements] = levels, 0, levels[:, None]
        states, directions, inner = (array.astype(box.low.dtype, copy=False) for array in (free, directions, inner))
        inside = np.ones(BLOCK, bool)
        if not self.region.is_box:
            on_faces = bool(self.faces[0] != NO_FACE)
            settled = settle(self.region, self.values, inner, states, directions, faces - 2 * size, on_faces=on_faces)
            states, directions, inside = map(np.asarray, settled)
        levels, slopes = map(np.asarray, measure(self.quantity, self.values, inner, states, directions, faces))
        value, sizes = np.where(inside & np.isfinite(levels).all(axis=1), levels.T, np.nan).astype(float)
        return Points(states, faces, inside, value, sizes, *slopes.T.astype(float))
