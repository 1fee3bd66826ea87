"""One member's quantity over its region, as the search sees it: NumPy in and out, and a record of the worst state."""

from typing import Any, NamedTuple

import numpy as np

from ...runtime import map_in_chunks
from ._bounds import BoundsTransform
from ._functions import Values
from ._projection import project
from ._quantities import Quantity, evaluate_with_size
from ._region import Region

# Every call has this many rows, so that each function is compiled once.
BLOCK = 1024
NO_FACE = -1


class Evaluations(NamedTuple):
    """A row for each state. `value` is NaN outside the region and where the quantity is undefined."""

    state: np.ndarray
    face: np.ndarray
    inside: np.ndarray
    value: np.ndarray
    size: np.ndarray  # of the terms behind the value
    value_slope: np.ndarray  # along the direction that was given with the state
    size_slope: np.ndarray

    def take(self, rows: Any) -> "Evaluations":
        return Evaluations(*(column[rows] for column in self))


class Objective:
    """`faces` numbers the faces to search, among `Region.face_functions`. It is `[NO_FACE]` for the whole region."""

    def __init__(
        self, quantity: Quantity, region: Region, box: BoundsTransform, values: Values, faces: np.ndarray, rtol: float
    ) -> None:
        self.region = region
        self.free = region.free
        self.box = box
        self.faces = faces
        self.rtol = rtol
        self.trials = 0
        self.worst: Evaluations | None = None
        self._quantity = quantity
        self._values = values

    def excess(self, found: Evaluations) -> np.ndarray:
        """Positive for a counterexample: a value above what rounding can explain."""
        return np.where(np.isnan(found.value), -np.inf, found.value - self.rtol * found.size)

    def visit(self, z: np.ndarray, faces: np.ndarray) -> Evaluations:
        """Evaluate at these coordinates, count the trials and remember the worst."""
        found = self.evaluate(self.box.state(z), faces)
        self.trials += int(np.isfinite(found.value).sum())
        excess = self.excess(found)
        if excess.max() > (-np.inf if self.worst is None else self.excess(self.worst)[0]):
            self.worst = found.take([excess.argmax()])
        return found

    def evaluate(self, free: np.ndarray, faces: np.ndarray, directions: np.ndarray | None = None) -> Evaluations:
        """At the states of the region, or of its `faces`, nearest to these rows of free elements."""
        directions = np.zeros_like(free) if directions is None else directions
        return map_in_chunks(self._evaluate_block, (free, directions, faces), BLOCK, count=len(free))

    def _evaluate_block(self, block: tuple[np.ndarray, ...]) -> Evaluations:
        box = self.box
        size = len(self.free)
        # Copies that can be written to, with a row for each lane even if there is only one state.
        states, directions, faces = (np.broadcast_to(array, (BLOCK, *array.shape[1:])).copy() for array in block)
        bounds = np.tile(box.inner, (BLOCK, 1, 1))

        # A face of the box is reached by pinning one element to it.
        (rows,) = np.nonzero((faces >= 0) & (faces < 2 * size))
        elements = faces[rows] % size
        levels = np.concatenate([box.low, box.high])[faces[rows]]
        states[rows, elements] = levels
        directions[rows, elements] = 0
        bounds[rows, :, elements] = levels[:, None]
        states, directions, bounds = (array.astype(box.low.dtype, copy=False) for array in (states, directions, bounds))

        inside = np.ones(BLOCK, bool)
        if not self.region.is_box:
            on_faces = bool(self.faces[0] != NO_FACE)
            projected = project(self.region, self._values, bounds, states, directions, faces - 2 * size, on_faces)
            states, directions, inside = map(np.asarray, projected)
        evaluated = evaluate_with_size(self._quantity, self._values, bounds, states, directions, faces)
        pairs, slopes = map(np.asarray, evaluated)
        value, sizes = np.where(inside & np.isfinite(pairs).all(axis=1), pairs.T, np.nan).astype(float)
        return Evaluations(states, faces, inside, value, sizes, *slopes.T.astype(float))
