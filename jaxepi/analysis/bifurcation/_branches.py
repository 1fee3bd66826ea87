"""Every branch of equilibria in one parameter: those through sampled equilibria, and those that they lead to."""

import collections
from typing import NamedTuple

import numpy as np

from ._arclength import End, Node, NodePath, follow, follow_both_ways
from ._branch_switching import crossing_branch, invading_branch
from ._chart import sample_ranges
from ._detection import Detector, SpecialPoint
from ._face import Face
from ._family import ModelFamily

# A whole state, and the values of the free parameters.
Place = tuple[np.ndarray, np.ndarray]

# Two sightings of one point differ by less than this. A crossing is a singular point, and is located less well.
_SAME_POINT = 1e-7
_SAME_CROSSING = 2e-3


class FollowedBranch(NamedTuple):
    face: Face
    path: NodePath
    detector: Detector
    points: list[SpecialPoint]
    origin: Place | None  # the branch point that it leaves


class Bifurcation(NamedTuple):
    """A special point, under the name that users see."""

    kind: str
    face: Face
    point: SpecialPoint
    backward: bool | None = None


class BranchSearch:
    """Runs when made. `has_continuum` tells whether some equilibria were not isolated."""

    def __init__(self, family: ModelFamily, samples: int) -> None:
        self.branches: list[FollowedBranch] = []
        self.bifurcations: list[Bifurcation] = []
        self._waiting: collections.deque[tuple[Face, Node, Place | None]] = collections.deque()
        seeds, self.has_continuum = _sampled_equilibria(family, samples)
        sizes = [abs(y[~family.structure.counters]).max(initial=0) for y, _ in seeds]
        typical = float(np.quantile(sizes or [0], 0.9))
        # Fewest elements first, so that a branch is entered from its branch point if it has one.
        for y, values in sorted(seeds, key=lambda seed: np.count_nonzero(seed[0])):
            face = Face(family, y, typical)
            if self._is_known(face, y, values):
                continue
            u = face.coordinates(y, values)
            if node := face.curve.correct(u, np.eye(len(u))[-1]):
                self._waiting.append((face, node, None))
            while self._waiting:
                self._follow(*self._waiting.popleft())
        self.bifurcations = _distinct(self.bifurcations)

    def _is_known(self, face: Face, y: np.ndarray, values: np.ndarray) -> bool:
        return any(
            known.face.curve.passes_through(known.path.nodes, known.face.coordinates(y, values))
            for known in self.branches
            if known.face.is_same(face)
        )

    def _follow(self, face: Face, start: Node, origin: Place | None) -> None:
        if self._is_known(face, *face.at(start.u)):
            return
        if origin is None:
            path = follow_both_ways(face.curve, start)
        else:
            nodes, end = follow(face.curve, start)
            path = NodePath(nodes, (End.EMPTIED, end))
        # A start deep in a tail lies beyond the last node of a branch that is known all the same.
        if any(self._is_known(face, *face.at(node.u)) for node in path.spot_checks()):
            return
        detector = Detector(face)
        nodes, points = detector.run(path.nodes)
        self.branches.append(FollowedBranch(face, path._replace(nodes=nodes), detector, points, origin))
        self.bifurcations += [self._switch_branches(face, point) for point in points]

    def _switch_branches(self, face: Face, point: SpecialPoint) -> Bifurcation:
        """Queue any branch that leaves `point`, whose direction tells what kind of bifurcation that is."""
        if point.kind == "invasion":
            opened = invading_branch(face, point)
            if opened is None:
                return Bifurcation("transcritical", face, point)
            wider, node, backward = opened
            self._waiting.append((wider, node, face.at(point.node.u)))
            return Bifurcation("transcritical", face, point, backward)
        if point.kind == "crossing":
            nodes, kind = crossing_branch(face, point)
            self._waiting.extend((face, node, None) for node in nodes)
            return Bifurcation(kind, face, point)
        return Bifurcation(point.kind, face, point)


def _sampled_equilibria(family: ModelFamily, samples: int) -> tuple[list[Place], bool]:
    seeds = []
    has_continuum = False
    for values in sample_ranges(family.ranges, samples):
        states, on_continuum = family.equilibria(values)
        seeds += [(y, values) for y in states]
        has_continuum |= on_continuum
    low, high = family.ranges[0]
    if low < family.given[0] < high:
        # A continuum at the given value, such as two equally fit strains, is just a vertical branch of the diagram.
        states, _ = family.equilibria(family.given)
        seeds += [(y, family.given) for y in states]
    return seeds, has_continuum


def _distinct(bifurcations: list[Bifurcation]) -> list[Bifurcation]:
    kept: list[Bifurcation] = []
    # Seen from its side branch, a pitchfork looks transcritical, since the other branch runs straight through it.
    for one in sorted(bifurcations, key=lambda one: (one.point.kind != "crossing", one.kind != "pitchfork")):
        if not any(_repeats(one, other) for other in kept):
            kept.append(one)
    return kept


def _repeats(one: Bifurcation, other: Bifurcation) -> bool:
    """A branch point is met on both its branches, and on the side branch of a pitchfork it looks like a fold."""
    is_crossing = other.point.kind == "crossing"
    is_alike = other.kind == one.kind or (is_crossing and one.point.kind in ("crossing", "fold"))
    if not is_alike or not other.face.is_same(one.face):
        return False
    distance = abs(other.face.coordinates(*one.face.at(one.point.node.u)) - other.point.node.u).max()
    return bool(distance < (_SAME_CROSSING if is_crossing else _SAME_POINT))
