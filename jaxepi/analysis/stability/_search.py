"""The hunt for a counterexample: quasi-random sampling, then ascent from the most promising samples."""

from typing import NamedTuple

import numpy as np

from ._landscape import BLOCK, Landscape, Points

_MOST_STARTS, _FEWEST_STARTS = 64, 16
_ROUNDS = 3
_STEPS = 25
# Every step tries all of these at once: multiples of the quasi-Newton step, and of the last step's length taken
# along the signs of the gradient, which moves elements whose influence is many orders of magnitude apart.
_NEWTON_LENGTHS = np.array([32, 8, 2, 1, 1 / 2, 1 / 4, 1 / 16, 1 / 128, 1 / 2048, 1 / 65536])
_SIGN_LENGTHS = np.array([16, 4, 1, 1 / 4, 1 / 32, 1 / 1024])
_LONGEST_STEP = 20.0
_SHORTEST_STEP = 1e-11


class Finding(NamedTuple):
    """The shares are of the evenly spread samples in the region. `worst` is None if no state could be judged."""

    worst: Points | None
    refuted: bool
    trials: int
    reached_region: bool
    undefined_share: float
    positive_share: float


def search(landscape: Landscape, samples: int, seed: int) -> Finding:
    with np.errstate(all="ignore"):
        sets = _sample(landscape, samples, np.random.default_rng(seed))
        if landscape.worst is not None:
            _climb(landscape, *_starts(landscape, sets))
        worst = None if landscape.worst is None else _snapped(landscape, landscape.worst)
        even = sets[0].take(sets[0].inside)
        return Finding(
            worst,
            refuted=worst is not None and bool(landscape.excess(worst)[0] > 0),
            trials=landscape.trials,
            reached_region=any(points.inside.any() for points in sets),
            undefined_share=np.isnan(even.value).sum() / max(len(even.value), 1),
            positive_share=(landscape.excess(even) > 0).sum() / max(len(even.value), 1),
        )


def _sample(landscape: Landscape, samples: int, rng: np.random.Generator) -> list[Points]:
    box, layout, count = landscape.box, landscape.region.states, -(-samples // 4)
    names = np.concatenate([np.full(part.stop - part.start, i) for i, part in enumerate(layout.slices.values())])
    _, owners = np.unique(names[landscape.free], return_inverse=True)
    faces = rng.permutation(np.resize(rng.permutation(landscape.faces), count))
    sets = [landscape.visit(z, faces) for z in box.sample(count, owners, rng)]
    # Samples that `where` refused have been moved to its edge. Blends of them fill the inside of a small region.
    found = np.concatenate([points.state[points.inside][:, landscape.free] for points in sets])
    if len(found):
        share = rng.random((count, 1))
        blends = share * rng.choice(found, count) + (1 - share) * rng.choice(found, count)
        sets.append(landscape.visit(box.coordinates(blends), faces))
    return sets


def _height(landscape: Landscape, points: Points, relative: np.ndarray | bool) -> np.ndarray:
    """What is climbed: the value, or its share of its size, which does not fade as infection goes to zero."""
    share = np.where(points.size > 0, points.value / points.size, 0)
    return np.where(np.isnan(points.value), -np.inf, np.where(relative, share, landscape.excess(points)))


def _starts(landscape: Landscape, sets: list[Points]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best samples of each set and face by each height, and as many taken as they come, for variety."""
    # A gradient takes a row for each element of the state, and all of them should fit in one block.
    total = np.clip(BLOCK // len(landscape.free), _FEWEST_STARTS, _MOST_STARTS)
    chosen, count = [], total // (4 * len(sets))
    for points in sets:
        points = points.take(np.isfinite(points.value))
        for relative in (False, True):
            ranked = np.argsort(-_height(landscape, points, relative))
            _, leaders = np.unique(points.face[ranked], return_index=True)
            best = ranked[np.argsort(~np.isin(np.arange(len(ranked)), leaders), kind="stable")[:count]]
            rows = [*best, *np.arange(len(ranked))[int(relative) :: 2][:count]]
            chosen += [(points.state[row], points.face[row], relative) for row in rows]
    states, faces, heights = map(np.array, zip(*chosen, strict=True))
    return states, faces, heights


def _climb(landscape: Landscape, states: np.ndarray, faces: np.ndarray, relative: np.ndarray) -> None:
    # A climber that crossed the edge of the region slides along it. Each round lets it turn inwards again.
    for _ in range(_ROUNDS):
        assert landscape.worst is not None
        states[0], faces[0], relative[0] = landscape.worst.state[0], landscape.worst.face[0], False
        states = _ascend(landscape, states, faces, relative)
        # A value that is positive within rounding may stand out where the terms behind it are smaller.
        ends = landscape.evaluate(states[:, landscape.free], np.zeros((len(states), len(landscape.free))), faces)
        relative = np.where(landscape.excess(ends) > 0, False, relative | (ends.value > 0))


def _ascend(landscape: Landscape, states: np.ndarray, faces: np.ndarray, relative: np.ndarray) -> np.ndarray:
    """BFGS from every state at once. Returns where each got to."""
    box, states = landscape.box, states.copy()
    z = box.coordinates(states[:, landscape.free])
    count, size = z.shape
    height, gradient = _gradient(landscape, z, faces, relative)
    inverse, reach = np.zeros((count, size, size)), np.ones(count)
    for _ in range(_STEPS):
        (rows,) = np.nonzero((reach > _SHORTEST_STEP) & (gradient != 0).any(axis=1))
        if not len(rows):
            break
        steps = _steps(inverse[rows], gradient[rows], reach[rows])
        tried, lengths = box.clip(z[rows, None] + steps).reshape(-1, size), steps.shape[1]
        points = landscape.visit(tried, np.repeat(faces[rows], lengths))
        heights = _height(landscape, points, np.repeat(relative[rows], lengths))
        best = heights.reshape(-1, lengths).argmax(axis=1) + lengths * np.arange(len(rows))
        rose = heights[best] > height[rows]
        inverse[rows[~rose]], reach[rows[~rose]] = 0, reach[rows[~rose]] * _SIGN_LENGTHS[-1] ** 2
        rows, best = rows[rose], best[rose]
        if len(rows):
            step, before = tried[best] - z[rows], gradient[rows]
            z[rows], states[rows], reach[rows] = tried[best], points.state[best], np.abs(step).max(axis=1)
            height[rows], gradient[rows] = _gradient(landscape, z[rows], faces[rows], relative[rows])
            inverse[rows] = _updated(inverse[rows], step, before - gradient[rows])
    return states


def _gradient(
    landscape: Landscape, z: np.ndarray, faces: np.ndarray, relative: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    box, size = landscape.box, z.shape[1]
    directions = (box.slope(z)[:, None] * np.eye(size)).reshape(-1, size)
    points = landscape.evaluate(np.repeat(box.state(z), size, axis=0), directions, np.repeat(faces, size))
    relative = np.repeat(relative, size)
    of_share = (points.value_slope - points.value / points.size * points.size_slope) / points.size
    gradient = np.where(relative, of_share, points.value_slope - landscape.rtol * points.size_slope).reshape(z.shape)
    blocked = np.where(gradient > 0, z >= box.z_high, z <= box.z_low)
    return _height(landscape, points, relative)[::size], np.where(np.isfinite(gradient) & ~blocked, gradient, 0)


def _steps(inverse: np.ndarray, gradient: np.ndarray, reach: np.ndarray) -> np.ndarray:
    newton = np.einsum("sij,sj->si", inverse, gradient)
    steepest = gradient / np.abs(gradient).max(axis=1, keepdims=True) * reach[:, None]
    newton = np.where((np.sum(newton * gradient, axis=1) > 0)[:, None], newton, steepest)
    signs = np.sign(gradient) * reach[:, None]
    steps = np.concatenate([newton[:, None] * _NEWTON_LENGTHS[:, None], signs[:, None] * _SIGN_LENGTHS[:, None]], 1)
    return np.nan_to_num(steps / np.maximum(np.abs(steps).max(axis=2, keepdims=True) / _LONGEST_STEP, 1))


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update of inverse Hessians. A zero matrix means that there is none yet."""
    identity = np.eye(step.shape[1])
    curvature = np.sum(step * change, axis=1)[:, None, None]
    first = identity * curvature / np.sum(change * change, axis=1)[:, None, None]
    start = np.where(inverse.any(axis=(1, 2), keepdims=True), inverse, first)
    turn = identity - step[:, :, None] * change[:, None, :] / curvature
    new = turn @ start @ turn.transpose(0, 2, 1) + step[:, :, None] * step[:, None, :] / curvature
    return np.where((curvature > 0) & np.isfinite(new).all(axis=(1, 2), keepdims=True), new, inverse)


def _snapped(landscape: Landscape, worst: Points) -> Points:
    """The same finding on the face itself, if it lies beside one and the value is continuous there."""
    free = landscape.box.snapped(worst.state[:, landscape.free])
    on_face = landscape.evaluate(free, np.zeros_like(free), np.repeat(worst.face, len(free)))
    is_close = np.abs(on_face.value - worst.value) <= 1e-8 * np.abs(worst.value) + landscape.rtol * worst.size
    is_same = is_close & ((landscape.excess(on_face) > 0) == (landscape.excess(worst) > 0))
    return on_face.take([is_same.argmax()]) if is_same.any() else worst
