"""Pseudo-arclength continuation of any curve that is given by equations in the coordinates of a chart."""

import enum
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ._chart import Chart

_MOST_NODES = 5000
_NEWTON_STEPS = 9
_SHORTEST_STEP = 1e-7
_SHARPEST_TURN = 0.12  # radians in one step
# A state that has changed by this many powers of e, while the parameters stand still, is going to zero or infinity.
_TAIL = np.log(1e6)
_UNDERFLOW = np.log(1e80)


class Node(NamedTuple):
    u: np.ndarray
    tangent: np.ndarray


class End(enum.Enum):
    BOUND = enum.auto()  # of a range or of a state
    EMPTIED = enum.auto()  # some states reach zero
    ENDLESS = enum.auto()
    CLOSED = enum.auto()
    LOST = enum.auto()


class Lost(Exception):
    """Newton's method failed between two nodes."""


class Locus(NamedTuple):
    """`equations(u)` gives residuals of order one and their Jacobian. The first `size` coordinates are states."""

    equations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    chart: Chart
    size: int

    def node(self, u: np.ndarray, normal: np.ndarray) -> Node | None:
        """Where the curve meets the plane through `u`, with the tangent on the side of `normal`."""
        for _ in range(_NEWTON_STEPS):
            with np.errstate(all="ignore"):
                residual, matrix = self.equations(u)
            if not (np.isfinite(residual).all() and np.isfinite(matrix).all()):
                return None
            right = np.zeros((len(residual) + 1, 2))
            right[:-1, 0], right[-1, 1] = -residual, 1
            # Least squares, because empty states leave rows of zeros, and a continuum leaves the rank short.
            change, tangent = np.linalg.lstsq(np.vstack([matrix, normal]), right, rcond=1e-14)[0].T
            u, error, distance = u + change, abs(residual).max(initial=0), abs(change).max()
            if (error < 1e-14 and distance < 1e-6) or (error < 1e-9 and distance < 1e-10):
                return Node(u, tangent / np.linalg.norm(tangent))
            if distance > 5:
                return None
        return None

    def between(self, first: Node, second: Node, share: float) -> Node:
        if share in (0, 1):
            return second if share else first
        chord = second.u - first.u
        node = self.node(first.u + share * chord, chord / np.linalg.norm(chord))
        if node is None:
            raise Lost
        return node

    def root(self, test: Callable[[Node], float], first: Node, second: Node) -> Node:
        """Where `test`, whose sign differs at the two nodes, is zero."""
        seen: list[tuple[float, Node]] = []

        def height(share: float) -> float:
            node = self.between(first, second, share)
            seen.append((test(node), node))
            return seen[-1][0]

        try:
            return self.between(first, second, brentq(height, 0, 1, xtol=1e-13, disp=False))
        except Lost:
            # Newton's method fails at the very point where two curves cross: interpolate from beside it.
            (a, one), (b, other) = sorted(seen, key=lambda pair: abs(pair[0]))[:2]
            if a == b or abs(a) > 0.05 * abs(seen[0][0] - seen[1][0]):
                raise
            return Node(one.u + a / (a - b) * (other.u - one.u), one.tangent)

    def passes(self, nodes: list[Node], u: np.ndarray) -> bool:
        """Whether the curve through `nodes` holds the point `u`."""
        points = np.array([node.u for node in nodes])
        if (abs(points - u).max(axis=1) < 1e-6).any():
            return True
        chords = np.diff(points, axis=0)
        squares = np.maximum((chords**2).sum(axis=1), 1e-300)
        shares = ((u - points[:-1]) * chords).sum(axis=1) / squares
        feet = points[:-1] + shares[:, None] * chords
        for i in np.flatnonzero((abs(shares - 0.5) < 0.52) & (((feet - u) ** 2).sum(axis=1) < 0.01 * squares)):
            node = self.node(feet[i], chords[i] / np.sqrt(squares[i]))
            if node is not None and abs(node.u - u).max() < 1e-6:
                return True
        return False

    def emptied(self, node: Node) -> np.ndarray:
        """The quantities where the tangent at the last `node` of an `EMPTIED` curve takes its states to zero."""
        falls = -node.tangent * self.chart.is_log * (np.arange(len(node.u)) < self.size)
        x = self.chart.quantities(node.u) + self.chart.slopes(node.u) * node.tangent / falls.max()
        is_zero = (falls > 0.01 * falls.max()) | self.chart.is_nearly_zero(x)
        return np.where(is_zero, 0, x).clip(self.chart.least, self.chart.most)


class Path(NamedTuple):
    nodes: list[Node]
    ends: tuple[End, End]


def reversed_node(node: Node) -> Node:
    return Node(node.u, -node.tangent)


def is_corner(first: Node, second: Node) -> bool:
    """Whether the field has a kink between two nodes of a path."""
    return bool(first.tangent @ second.tangent < np.cos(_SHARPEST_TURN))


def trace_both_ways(locus: Locus, start: Node) -> Path:
    ahead, last = trace(locus, start)
    if last is End.CLOSED:
        return Path(ahead, (last, last))
    behind, first = trace(locus, reversed_node(start))
    return Path([*map(reversed_node, behind[:0:-1]), *ahead], (first, last))


def trace(locus: Locus, start: Node) -> tuple[list[Node], End]:
    chart, nodes, step = locus.chart, [start], 0.02
    low, high = chart.coordinates(chart.least), chart.coordinates(chart.most)
    is_positive = chart.is_log & (np.arange(len(low)) < locus.size)
    peak = start.u
    while len(nodes) < _MOST_NODES:
        here = nodes[-1]
        peak = np.maximum(peak, here.u)
        fallen = (peak - here.u) * is_positive
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            room = np.where(here.tangent > 0, high - here.u, here.u - low) / abs(here.tangent)
            step = min(step, (chart.longest_step * (1 + fallen / 2) / abs(here.tangent)).min())
        if (room < 1e-11).any():
            return nodes, End.BOUND
        if end := _tail(locus, start, here, fallen):
            return nodes, end
        node = _step(locus, here, step, np.nan_to_num(room, nan=np.inf), low, high)
        if node is None and step > _SHORTEST_STEP:
            step /= 2
            continue
        node = node or _round_corner(locus, here)
        if node is None and np.minimum(high - here.u, here.u - low)[locus.size :].min() < 1e-9:
            return nodes, End.BOUND
        if node is None:
            # Rounding can stop a curve just short of where its states vanish.
            return nodes, End.EMPTIED if (fallen * (here.tangent < 0)).max() > 0.6 * _TAIL else End.LOST
        if len(nodes) > 8 and node.tangent @ start.tangent > 0.9 and locus.passes([here, node], start.u):
            return [*nodes, start], End.CLOSED
        nodes.append(node)
        step *= 1.6 if here.tangent @ node.tangent > np.cos(_SHARPEST_TURN / 2) or step < 1e-4 else 1
    return nodes, End.LOST


def _step(locus: Locus, here: Node, step: float, room: np.ndarray, low: np.ndarray, high: np.ndarray) -> Node | None:
    nearest, normal = room.argmin(), here.tangent
    if room[nearest] <= step:
        step, normal = room[nearest], np.sign(here.tangent) * (np.arange(len(room)) == nearest)
    guess = here.u + step * here.tangent
    node = locus.node(guess, normal)
    if node is None or is_corner(here, node) or np.linalg.norm(node.u - guess) > _SHARPEST_TURN * step + 1e-9:
        return None
    return node if ((node.u >= low - 1e-12) & (node.u <= high + 1e-12)).all() else None


def _round_corner(locus: Locus, here: Node) -> Node | None:
    """The first node past a kink, such as a treatment capacity makes. The curve may turn back there."""
    for reach, sign in itertools.product((4, 40), (1, -1)):
        beyond = here.u + reach * _SHORTEST_STEP * here.tangent
        with np.errstate(all="ignore"):
            matrix = locus.equations(beyond)[1]
        if not np.isfinite(matrix).all():
            return None
        tangent = sign * np.linalg.svd(matrix)[2][-1]
        if abs(tangent @ here.tangent) < np.cos(_SHARPEST_TURN / 4):
            node = locus.node(beyond + 10 * reach * _SHORTEST_STEP * tangent, tangent)
            if node is not None and node.tangent @ tangent > np.cos(_SHARPEST_TURN / 8):
                return node
    return None


def _tail(locus: Locus, start: Node, here: Node, fallen: np.ndarray) -> End | None:
    chart, size = locus.chart, locus.size
    x = chart.quantities(here.u)
    with np.errstate(divide="ignore", invalid="ignore"):
        risen = np.log(abs(x[:size]).sum() / max(abs(chart.quantities(start.u)[:size]).sum(), 1))
    depth = (fallen * (here.tangent < -0.01)).max()
    if max(depth, risen) > _UNDERFLOW:
        return End.ENDLESS
    if not max(depth, risen) > _TAIL:
        return None
    is_still = abs(chart.slopes(here.u) * here.tangent) < 1e-6 * abs(x)
    if not (is_still | chart.is_nearly_zero(x))[size:].all():
        return None
    return (
        End.EMPTIED
        if depth > _TAIL
        else End.ENDLESS
        if here.tangent[:size].max() > 0.01 and risen > 2 * _TAIL
        else None
    )
