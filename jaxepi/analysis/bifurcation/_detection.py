"""Detecting and locating the bifurcations along a branch of equilibria, as the zeros of test functions."""

import functools
import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ...numerics import components, eigenvalue_resolution, sorted_eigenvalues
from ._arclength import CorrectorFailed, Node, is_corner
from ._face import Face

# A tangent whose slope in the parameter is below this is vertical, and its sign is rounding.
_VERTICAL = 1e-9
# At a true zero, a test function is below this share of its change over the step. Otherwise it jumped, at a kink.
TRUE_ZERO = 1e-4
# Eigenvalues are looked at this share of a step away from a fold, where one of them is zero.
_BESIDE_FOLD = 1e-4
# A real part dips if a neighbour's is this many times as far from zero.
_DIP = 1.5


class SpecialPoint(NamedTuple):
    """An "invasion" is by elements that are empty, and a "crossing" is by another branch in the same face."""

    kind: Literal["fold", "hopf", "invasion", "crossing"]
    node: Node
    frequency: float | None = None
    invaders: np.ndarray | None = None
    invades_above: bool = False  # whether the invaders grow at the larger values of the parameter


class Detector:
    """Finds the special points between nodes, and keeps each node's Jacobian.

    `missed` holds the nodes after which stability changes at a point that could not be located.
    """

    def __init__(self, face: Face) -> None:
        self.missed: list[Node] = []
        self._face = face
        self._curve = face.curve
        self._jacobians: dict[bytes, np.ndarray] = {}
        self._spectra: dict[bytes, np.ndarray] = {}

    def jacobian(self, node: Node) -> np.ndarray:
        key = node.u.tobytes()
        if key not in self._jacobians:
            self._jacobians[key] = self._face.family.jacobian(*self._face.at(node.u))
        return self._jacobians[key]

    def run(self, nodes: list[Node]) -> tuple[list[Node], list[SpecialPoint]]:
        """The nodes with those of the special points among them, and the special points."""
        nodes = self._with_near_misses(nodes)
        groups = self._invader_groups(nodes)
        merged = nodes[:1]
        points = []
        for first, second in itertools.pairwise(nodes):
            found: list[SpecialPoint] = []
            try:
                found += self._within_face(first, second)
                found += self._invasions(groups, first, second)
            except CorrectorFailed:
                self.missed.append(first)
            found.sort(key=lambda point: float(np.linalg.norm(point.node.u - first.u)))
            merged += [point.node for point in found if point.node is not first and point.node is not second]
            merged.append(second)
            points += found
        return merged, points

    def _spectrum(self, node: Node) -> np.ndarray:
        """The eigenvalues within the face, by decreasing real part."""
        key = node.u.tobytes()
        if key not in self._spectra:
            jacobian = self.jacobian(node)
            is_smooth = not np.isnan(jacobian).any()
            within = self._face.restricted(jacobian) if is_smooth else self._face.own_jacobian(node.u)
            self._spectra[key] = sorted_eigenvalues(within)
        return self._spectra[key]

    def _real_part(self, rank: int, level: float, node: Node) -> float:
        return float(self._spectrum(node)[rank].real - level)

    def _with_near_misses(self, nodes: list[Node]) -> list[Node]:
        """Add a node wherever an eigenvalue comes closest to the axis, in case it crosses and returns within a step."""
        parts = np.array([self._spectrum(node).real for node in nodes])
        before = abs(parts[:-2])
        here = abs(parts[1:-1])
        after = abs(parts[2:])
        noise = 1e4 * eigenvalue_resolution(parts) * here.max(axis=1, keepdims=True, initial=0)
        dips = (here < before) & (here <= after) & (np.maximum(before, after) > _DIP * here + noise)
        keeps_sign = (parts[:-2] * parts[1:-1] > 0) & (parts[1:-1] * parts[2:] > 0)
        extra: dict[int, Node] = {}
        for i, rank in zip(*np.nonzero(dips & keeps_sign), strict=True):
            for j in (i, i + 1):
                if node := self._excursion(nodes[j], nodes[j + 1], rank):
                    extra[j] = node
        return [kept for j, node in enumerate(nodes) for kept in ([node, extra[j]] if j in extra else [node])]

    def _excursion(self, first: Node, second: Node, rank: int) -> Node | None:
        """A node between these at which the eigenvalue of this rank is on the other side of the axis."""
        sign = np.sign(self._real_part(rank, 0, first))

        def distance(share: float) -> float:
            return sign * self._real_part(rank, 0, self._curve.between(first, second, share))

        try:
            lowest = minimize_scalar(distance, bounds=(0, 1), method="bounded", options={"xatol": 1e-4})
        except CorrectorFailed:
            return None
        return self._curve.between(first, second, lowest.x) if lowest.fun < 0 else None

    def _within_face(self, first: Node, second: Node) -> Iterator[SpecialPoint]:
        slopes = np.array([first.tangent[-1], second.tangent[-1]]) / self._face.chart.stretch[-1]
        if abs(slopes).max() <= _VERTICAL:
            return
        turns_back = (slopes[0] > 0) != (slopes[1] > 0)
        if is_corner(first, second):
            if turns_back:
                yield SpecialPoint("fold", first)
        elif turns_back:
            fold = self._curve.root(lambda node: node.tangent[-1], first, second)
            yield SpecialPoint("fold", fold)
            # Each side on its own: near a Bogdanov-Takens point a Hopf point undoes the fold's change.
            yield from self._hopf_points(first, self._curve.between(first, fold, 1 - _BESIDE_FOLD))
            yield from self._hopf_points(self._curve.between(fold, second, _BESIDE_FOLD), second)
        else:
            yield from self._axis_crossings(first, second)

    def _hopf_points(self, first: Node, second: Node) -> Iterator[SpecialPoint]:
        return (point for point in self._axis_crossings(first, second) if point.kind == "hopf")

    def _axis_crossings(self, first: Node, second: Node) -> Iterator[SpecialPoint]:
        """The k-th largest real part is continuous along a branch, so each that changes sign has a root."""
        ends = np.array([self._spectrum(first), self._spectrum(second)])
        if np.isnan(ends).any():
            return
        noise = eigenvalue_resolution(ends) * abs(ends).max(axis=1, initial=0)
        unstable_counts = (ends.real > noise[:, None]).sum(axis=1)
        for rank in range(unstable_counts.min(), unstable_counts.max()):
            parts = ends[:, rank].real
            # If one end is zero to rounding, look for a level just above it.
            level = 0 if parts.prod() < 0 else (parts.min() + min(parts.max(), 2 * noise.max())) / 2
            if not parts.min() < level < parts.max():
                continue
            node = self._curve.root(functools.partial(self._real_part, rank, level), first, second)
            eigenvalue = self._spectrum(node)[rank]
            if abs(eigenvalue.real) > TRUE_ZERO * abs(parts).max() + 4 * noise.max():
                continue
            if abs(eigenvalue.imag) <= 1e3 * noise.max():
                # Two branches meet here, so the tangent must come from the nodes on either side.
                chord = second.u - first.u
                yield SpecialPoint("crossing", Node(node.u, chord / np.linalg.norm(chord)))
            elif eigenvalue.imag > 0:
                yield SpecialPoint("hopf", node, float(eigenvalue.imag))

    def _invader_groups(self, nodes: list[Node]) -> list[np.ndarray]:
        """The sets of empty elements that sustain each other, such as the stages of one strain."""
        absent = np.flatnonzero(self._face.absent)
        links = np.any([abs(self.jacobian(node)[np.ix_(absent, absent)]) > 0 for node in nodes], axis=0)
        return [absent[group] for group in components(links)]

    def _growth_rate(self, group: np.ndarray, node: Node) -> float:
        block = self.jacobian(node)[np.ix_(group, group)]
        return float(block[0, 0] if len(group) == 1 else sorted_eigenvalues(block)[0].real)

    def _invasions(self, groups: list[np.ndarray], first: Node, second: Node) -> Iterator[SpecialPoint]:
        """Only a group's leading eigenvalue counts: the others have eigenvectors with negative people."""
        for group in groups:
            growth_rate = functools.partial(self._growth_rate, group)
            before = growth_rate(first)
            after = growth_rate(second)
            if np.isnan(before + after) or (before > 0) == (after > 0):
                continue
            fastest = max(abs(np.diag(self.jacobian(node))).max() for node in (first, second))
            noise = eigenvalue_resolution(fastest) * fastest
            if abs(after - before) > noise:
                node = self._curve.root(growth_rate, first, second)
                rises = (after > before) == (node.tangent[-1] > 0)
                if abs(growth_rate(node)) < TRUE_ZERO * abs(after - before) + noise:
                    yield SpecialPoint("invasion", node, invaders=group, invades_above=bool(rises))
