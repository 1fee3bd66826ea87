"""Every branch of equilibria in one parameter: those through sampled equilibria, and those that they lead to."""

import collections
from typing import NamedTuple

import numpy as np

from ._arclength import End, Node, Path, trace, trace_both_ways
from ._chart import spread
from ._events import Event, Scan
from ._face import Face
from ._family import Family
from ._switching import crossing_branch, invading_branch


class Traced(NamedTuple):
    face: Face
    path: Path
    scan: Scan
    events: list[Event]
    origin: tuple[np.ndarray, np.ndarray] | None  # the state and values of the branch point that it leaves


class Found(NamedTuple):
    kind: str
    face: Face
    event: Event
    backward: bool | None = None


class Survey:
    """Runs when made. `has_continuum` tells whether some equilibria were not isolated."""

    def __init__(self, family: Family, samples: int) -> None:
        self.branches: list[Traced] = []
        self.found: list[Found] = []
        self.has_continuum = False
        self._waiting: collections.deque[tuple[Face, Node, tuple | None]] = collections.deque()
        seeds = []
        (low, high), given = family.ranges[0], family.given[0]
        for values in [*spread(family.ranges, samples), *([family.given] if low < given < high else [])]:
            states, has_continuum = family.equilibria(values)
            # A continuum at a given value, such as two equally fit strains, is a vertical branch of the diagram.
            self.has_continuum |= has_continuum and values is not family.given
            seeds += [(y, values) for y in states]
        sizes = [abs(y[~family.structure.counters]).max(initial=0) for y, _ in seeds]
        typical = float(np.quantile(sizes or [0], 0.9))
        # Fewest elements first, so that a branch is entered from its branch point if it has one.
        for y, values in sorted(seeds, key=lambda seed: np.count_nonzero(seed[0])):
            face = Face(family, y, typical)
            if self._is_known(face, y, values):
                continue
            u = face.coordinates(y, values)
            if node := face.locus.node(u, np.eye(len(u))[-1]):
                self._waiting.append((face, node, None))
            while self._waiting:
                self._follow(*self._waiting.popleft())
        self.found = _distinct(self.found)

    def _is_known(self, face: Face, y: np.ndarray, values: np.ndarray) -> bool:
        return any(
            known.face.locus.passes(known.path.nodes, known.face.coordinates(y, values))
            for known in self.branches
            if (known.face.present == face.present).all()
        )

    def _follow(self, face: Face, start: Node, origin: tuple | None) -> None:
        if self._is_known(face, *face.at(start.u)):
            return
        if origin is None:
            path = trace_both_ways(face.locus, start)
        else:
            nodes, end = trace(face.locus, start)
            path = Path(nodes, (End.EMPTIED, end))
        # A start deep in a tail lies beyond the last node of a branch that is known all the same.
        if any(self._is_known(face, *face.at(node.u)) for node in path.nodes[:: len(path.nodes) // 4 + 1][1:]):
            return
        scan = Scan(face)
        nodes, events = scan.run(path.nodes)
        self.branches.append(Traced(face, path._replace(nodes=nodes), scan, events, origin))
        self.found += [self._switch(face, event) for event in events]

    def _switch(self, face: Face, event: Event) -> Found:
        if event.kind == "invasion":
            if (opened := invading_branch(face, event)) is None:
                return Found("transcritical", face, event)
            wider, node, backward = opened
            self._waiting.append((wider, node, face.at(event.node.u)))
            return Found("transcritical", face, event, backward)
        if event.kind == "crossing":
            nodes, kind = crossing_branch(face, event)
            self._waiting.extend((face, node, None) for node in nodes)
            return Found(kind, face, event)
        return Found(event.kind, face, event)


def _distinct(found: list[Found]) -> list[Found]:
    """A branch point is met on both its branches, and on the side branch of a pitchfork it looks like a fold."""
    kept: list[Found] = []
    for one in sorted(found, key=lambda one: one.event.kind != "crossing"):
        y, values = one.face.at(one.event.node.u)
        if not any(
            (other.face.present == one.face.present).all()
            and (other.kind == one.kind or (other.event.kind == "crossing" and one.event.kind in ("crossing", "fold")))
            and abs(other.face.coordinates(y, values) - other.event.node.u).max()
            < (2e-3 if other.event.kind == "crossing" else 1e-7)
            for other in kept
        ):
            kept.append(one)
    return kept
