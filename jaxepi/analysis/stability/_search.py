"""The search for a counterexample: quasi-random sampling, then multistart BFGS ascent from the best samples.

BFGS is written out here, and not taken from SciPy or Optimistix, because all the starts and all the trial lengths of a
step are one compiled call, and because the objective has kinks and is undefined in places, where their line searches
stop.
"""

import math
from typing import NamedTuple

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
_MOST_STARTS = 64
_FEWEST_STARTS = 16
# A start that crossed the edge of the region slides along it. Each restart lets it turn inwards again.
_RESTARTS = 3
_STEPS = 25
# Every step tries all of these at once: multiples of the quasi-Newton step, and of the last step's length taken
# along the signs of the gradient, which moves elements whose influence is many orders of magnitude apart.
_NEWTON_LENGTHS = np.array([32, 8, 2, 1, 1 / 2, 1 / 4, 1 / 16, 1 / 128, 1 / 2048, 1 / 65536])
_SIGN_LENGTHS = np.array([16, 4, 1, 1 / 4, 1 / 32, 1 / 1024])
# In the coordinates of the box, where 20 is a factor of 5e8 in the distance to a face.
_LONGEST_STEP = 20.0
_SHORTEST_STEP = 1e-11
# A value that changes by less than this share on the way to a face is continuous there.
_CONTINUOUS = 1e-8


class Evaluations(NamedTuple):
    """A row for each state. `value` is NaN outside the region and where the quantity is undefined."""

    state: np.ndarray
    face: np.ndarray
    inside: np.ndarray
    value: np.ndarray
    size: np.ndarray  # of the terms behind the value
    value_slope: np.ndarray  # along the direction that was given with the state
    size_slope: np.ndarray

    def take(self, rows: int | np.ndarray) -> "Evaluations":
        return Evaluations(*(column[rows] for column in self))


class RegionObjective:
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
            self.worst = found.take(excess.argmax(0, keepdims=True))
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


class Finding(NamedTuple):
    """The shares are of the evenly spread samples in the region. `worst` is None if no state could be judged."""

    worst: Evaluations | None
    refuted: bool
    trials: int
    reached_region: bool
    undefined_share: float
    positive_share: float


def search(objective: RegionObjective, samples: int, seed: int) -> Finding:
    with np.errstate(all="ignore"):
        sets = _sample(objective, samples, np.random.default_rng(seed))
        if objective.worst is not None:
            _multistart(objective, *_starts(objective, sets))
        worst = None if objective.worst is None else _snapped(objective, objective.worst)
        even = sets[0].take(sets[0].inside)
        return Finding(
            worst,
            refuted=worst is not None and bool(objective.excess(worst)[0] > 0),
            trials=objective.trials,
            reached_region=any(found.inside.any() for found in sets),
            undefined_share=np.isnan(even.value).sum() / max(len(even.value), 1),
            positive_share=(objective.excess(even) > 0).sum() / max(len(even.value), 1),
        )


def _sample(objective: RegionObjective, samples: int, rng: np.random.Generator) -> list[Evaluations]:
    """The three sets of the box, and a fourth of blends between them."""
    box = objective.box
    count = math.ceil(samples / 4)
    parts = objective.region.states.slices.values()
    state_numbers = np.concatenate([np.full(part.stop - part.start, i) for i, part in enumerate(parts)])
    _, owners = np.unique(state_numbers[objective.free], return_inverse=True)
    faces = rng.permutation(np.resize(rng.permutation(objective.faces), count))
    sets = [objective.visit(z, faces) for z in box.sample(count, owners, rng)]
    # Samples that `where` refused have been moved to its edge. Blends of them fill the inside of a small region.
    inside = np.concatenate([found.state[found.inside][:, objective.free] for found in sets])
    if len(inside):
        share = rng.random((count, 1))
        blends = share * rng.choice(inside, count) + (1 - share) * rng.choice(inside, count)
        sets.append(objective.visit(box.coordinates(blends), faces))
    return sets


def _merit(objective: RegionObjective, found: Evaluations, is_relative: np.ndarray | bool) -> np.ndarray:
    """What is maximised: the value, or its share of its size, which does not fade as infection goes to zero."""
    share = np.where(found.size > 0, found.value / found.size, 0)
    return np.where(np.isnan(found.value), -np.inf, np.where(is_relative, share, objective.excess(found)))


def _starts(objective: RegionObjective, sets: list[Evaluations]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States, their faces, and whether each maximises the relative merit.

    They are the best samples of each set and face by each merit, and as many taken as they come, for variety.
    """
    # A gradient takes a row for each element of the state, and all of them should fit in one block.
    total = np.clip(BLOCK // len(objective.free), _FEWEST_STARTS, _MOST_STARTS)
    count = total // (4 * len(sets))
    chosen = []
    for found in sets:
        found = found.take(np.isfinite(found.value))
        for is_relative in (False, True):
            ranked = np.argsort(-_merit(objective, found, is_relative))
            _, best_of_each_face = np.unique(found.face[ranked], return_index=True)
            is_runner_up = ~np.isin(np.arange(len(ranked)), best_of_each_face)
            best = ranked[np.argsort(is_runner_up, kind="stable")[:count]]
            others = np.arange(len(ranked))[int(is_relative) :: 2][:count]
            chosen += [(found.state[row], found.face[row], is_relative) for row in (*best, *others)]
    states, faces, merits = map(np.array, zip(*chosen, strict=True))
    return states, faces, merits


def _multistart(objective: RegionObjective, states: np.ndarray, faces: np.ndarray, is_relative: np.ndarray) -> None:
    for _ in range(_RESTARTS):
        # The first start always polishes the worst state so far.
        assert objective.worst is not None
        states[0] = objective.worst.state[0]
        faces[0] = objective.worst.face[0]
        is_relative[0] = False
        states = _bfgs_ascent(objective, states, faces, is_relative)
        # A value that is positive within rounding may stand out where the terms behind it are smaller.
        ends = objective.evaluate(states[:, objective.free], faces)
        is_relative = (objective.excess(ends) <= 0) & (is_relative | (ends.value > 0))


def _bfgs_ascent(
    objective: RegionObjective, states: np.ndarray, faces: np.ndarray, is_relative: np.ndarray
) -> np.ndarray:
    """From every state at once. Returns where each got to."""
    box = objective.box
    states = states.copy()
    z = box.coordinates(states[:, objective.free])
    count, size = z.shape
    merit, gradient = _merit_and_gradient(objective, z, faces, is_relative)
    inverse_hessian = np.zeros((count, size, size))
    length = np.ones(count)
    for _ in range(_STEPS):
        (rows,) = np.nonzero((length > _SHORTEST_STEP) & (gradient != 0).any(axis=1))
        if not len(rows):
            break
        steps = _trial_steps(inverse_hessian[rows], gradient[rows], length[rows])
        each = steps.shape[1]
        trials = box.clip(z[rows, None] + steps).reshape(-1, size)
        found = objective.visit(trials, np.repeat(faces[rows], each))
        merits = _merit(objective, found, np.repeat(is_relative[rows], each))
        best = merits.reshape(-1, each).argmax(axis=1) + each * np.arange(len(rows))
        rose = merits[best] > merit[rows]

        # A start that did not rise forgets its curvature, and tries far shorter steps.
        inverse_hessian[rows[~rose]] = 0
        length[rows[~rose]] *= _SIGN_LENGTHS[-1] ** 2
        rows = rows[rose]
        best = best[rose]
        if len(rows):
            step = trials[best] - z[rows]
            old_gradient = gradient[rows]
            z[rows] = trials[best]
            states[rows] = found.state[best]
            length[rows] = np.abs(step).max(axis=1)
            merit[rows], gradient[rows] = _merit_and_gradient(objective, z[rows], faces[rows], is_relative[rows])
            inverse_hessian[rows] = _bfgs_update(inverse_hessian[rows], step, old_gradient - gradient[rows])
    return states


def _merit_and_gradient(
    objective: RegionObjective, z: np.ndarray, faces: np.ndarray, is_relative: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient is projected: it is zero in an element that the box stops."""
    box = objective.box
    size = z.shape[1]
    directions = (box.slope(z)[:, None] * np.eye(size)).reshape(-1, size)
    found = objective.evaluate(np.repeat(box.state(z), size, axis=0), np.repeat(faces, size), directions)
    is_relative = np.repeat(is_relative, size)
    of_share = (found.value_slope - found.value / found.size * found.size_slope) / found.size
    of_excess = found.value_slope - objective.rtol * found.size_slope
    gradient = np.where(is_relative, of_share, of_excess).reshape(z.shape)
    is_stopped = np.where(gradient > 0, z >= box.z_high, z <= box.z_low)
    return _merit(objective, found, is_relative)[::size], np.where(np.isfinite(gradient) & ~is_stopped, gradient, 0)


def _trial_steps(inverse_hessian: np.ndarray, gradient: np.ndarray, length: np.ndarray) -> np.ndarray:
    """With the axes (start, trial, element). `length` is that of each start's last step."""
    newton = np.einsum("sij,sj->si", inverse_hessian, gradient)
    steepest = gradient / np.abs(gradient).max(axis=1, keepdims=True) * length[:, None]
    is_uphill = np.sum(newton * gradient, axis=1, keepdims=True) > 0
    newton = np.where(is_uphill, newton, steepest)
    signs = np.sign(gradient) * length[:, None]
    steps = np.concatenate([newton[:, None] * _NEWTON_LENGTHS[:, None], signs[:, None] * _SIGN_LENGTHS[:, None]], 1)
    return np.nan_to_num(steps / np.maximum(np.abs(steps).max(axis=2, keepdims=True) / _LONGEST_STEP, 1))


def _bfgs_update(inverse_hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """For this `change` in the gradient. A zero matrix is none yet, and starts as a scaled identity."""
    identity = np.eye(step.shape[1])
    curvature = np.sum(step * change, axis=1)[:, None, None]
    scaled_identity = identity * curvature / np.sum(change * change, axis=1)[:, None, None]
    old = np.where(inverse_hessian.any(axis=(1, 2), keepdims=True), inverse_hessian, scaled_identity)
    projector = identity - step[:, :, None] * change[:, None, :] / curvature
    new = projector @ old @ projector.mT + step[:, :, None] * step[:, None, :] / curvature
    return np.where((curvature > 0) & np.isfinite(new).all(axis=(1, 2), keepdims=True), new, inverse_hessian)


def _snapped(objective: RegionObjective, worst: Evaluations) -> Evaluations:
    """The same finding on the face itself, if it lies beside one and the value is continuous there."""
    free = objective.box.snapped(worst.state[:, objective.free])
    on_face = objective.evaluate(free, np.repeat(worst.face, len(free)))
    is_close = np.abs(on_face.value - worst.value) <= _CONTINUOUS * np.abs(worst.value) + objective.rtol * worst.size
    is_same = is_close & ((objective.excess(on_face) > 0) == (objective.excess(worst) > 0))
    return on_face.take(is_same.argmax(0, keepdims=True)) if is_same.any() else worst
