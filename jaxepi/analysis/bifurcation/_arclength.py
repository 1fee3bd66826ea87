"""Pseudo-arclength continuation (Keller's method) of any curve that is given by equations in a chart's coordinates.

Each step predicts along the tangent, and corrects by Newton's method in the plane normal to it.
"""

import enum
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...numerics import Correction, newton
from ._chart import Chart

# A curve that has not ended by now is reported as lost.
_MOST_NODES = 5000
_NEWTON_STEPS = 9
# A corrector that moves further than this, a factor of 150 in a state, is leaving the curve.
_DIVERGED = 5.0
_FIRST_STEP = 0.02
_SHORTEST_STEP = 1e-7
# A step grows by this factor where the curve is straight, and always while it is shorter than `_SHORT_STEP`.
_STEP_GROWTH = 1.6
_SHORT_STEP = 1e-4
_LARGEST_ANGLE = 0.12  # radians in one step
# Points that differ by less than this in every coordinate are one.
SAME_POINT = 1e-6
# A state that has changed by this many powers of e, while the parameters stand still, is going to zero or infinity.
_TAIL = np.log(1e6)
# Beyond this, products of a few states underflow or overflow.
_UNDERFLOW = np.log(1e80)
# A coordinate with a smaller share of the unit tangent is not moving.
_MOVING = 0.01


class Node(NamedTuple):
    """A point of a curve, with its unit tangent."""

    u: np.ndarray
    tangent: np.ndarray

    def reversed(self) -> "Node":
        return Node(self.u, -self.tangent)


class End(enum.Enum):
    """Why a curve stops."""

    BOUND = enum.auto()  # of a range or of a state
    EMPTIED = enum.auto()  # some states reach zero
    UNBOUNDED = enum.auto()
    CLOSED = enum.auto()
    LOST = enum.auto()


class NodePath(NamedTuple):
    nodes: list[Node]
    ends: tuple[End, End]

    def spot_checks(self) -> list[Node]:
        """A few nodes after the first, spread along the path."""
        return self.nodes[:: len(self.nodes) // 4 + 1][1:]


class CorrectorFailed(Exception):
    """Newton's method failed between two nodes."""


class ImplicitCurve(NamedTuple):
    """`equations(u)` gives residuals of order one and their Jacobian. The first `size` coordinates are states."""

    equations: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    chart: Chart
    size: int

    @property
    def is_positive_state(self) -> np.ndarray:
        return self.chart.is_log & (np.arange(len(self.chart.is_log)) < self.size)

    def correct(self, u: np.ndarray, normal: np.ndarray) -> Node | None:
        """Where the curve meets the plane through `u`, with the tangent on the side of `normal`."""

        def bordered_solve(u: np.ndarray) -> Correction:
            residual, matrix = self.equations(u)
            if not (np.isfinite(residual).all() and np.isfinite(matrix).all()):
                return Correction(u + np.nan, False)
            # One bordered system gives both the Newton step and the tangent.
            right = np.zeros((len(residual) + 1, 2))
            right[:-1, 0] = -residual
            right[-1, 1] = 1
            # Least squares, because empty states leave rows of zeros, and a continuum leaves the rank short.
            change, tangent = np.linalg.lstsq(np.vstack([matrix, normal]), right, rcond=1e-14)[0].T
            error = abs(residual).max(initial=0)
            distance = abs(change).max()
            # Rounding limits the step where the system is nearly singular, and the residual where terms cancel.
            is_converged = (error < 1e-14 and distance < 1e-6) or (error < 1e-9 and distance < 1e-10)
            return Correction(change, is_converged, distance > _DIVERGED, tangent)

        u, is_converged, _, tangent = newton(bordered_solve, u, max_steps=_NEWTON_STEPS)
        return Node(u, tangent / np.linalg.norm(tangent)) if is_converged else None

    def between(self, first: Node, second: Node, share: float) -> Node:
        """The point of the curve beside this share of the chord."""
        if share in (0, 1):
            return second if share else first
        chord = second.u - first.u
        node = self.correct(first.u + share * chord, chord / np.linalg.norm(chord))
        if node is None:
            raise CorrectorFailed
        return node

    def root(self, test: Callable[[Node], float], first: Node, second: Node) -> Node:
        """Where `test`, whose sign differs at the two nodes, is zero: by Brent's method along the chord."""
        seen: list[tuple[float, Node]] = []

        def value_at(share: float) -> float:
            node = self.between(first, second, share)
            seen.append((test(node), node))
            return seen[-1][0]

        try:
            return self.between(first, second, brentq(value_at, 0, 1, xtol=1e-13, disp=False))
        except CorrectorFailed:
            # Newton's method fails at the very point where two curves cross. Take a secant step from close beside it.
            (least, nearest), (next_least, next_nearest) = sorted(seen, key=lambda pair: abs(pair[0]))[:2]
            whole_change = abs(seen[0][0] - seen[1][0])
            if least == next_least or abs(least) > 0.05 * whole_change:
                raise
            return Node(nearest.u + least / (least - next_least) * (next_nearest.u - nearest.u), nearest.tangent)

    def passes_through(self, nodes: list[Node], u: np.ndarray) -> bool:
        """Whether the curve through `nodes` holds the point `u`."""
        points = np.array([node.u for node in nodes])
        if (abs(points - u).max(axis=1) < SAME_POINT).any():
            return True
        chords = np.diff(points, axis=0)
        squares = np.maximum((chords**2).sum(axis=1), 1e-300)
        shares = ((u - points[:-1]) * chords).sum(axis=1) / squares
        feet = points[:-1] + shares[:, None] * chords
        # The curve stays within a tenth of a chord's length from it, since it turns so little in one step.
        is_beside = (abs(shares - 0.5) < 0.52) & (((feet - u) ** 2).sum(axis=1) < 0.01 * squares)
        for i in np.flatnonzero(is_beside):
            node = self.correct(feet[i], chords[i] / np.sqrt(squares[i]))
            if node is not None and abs(node.u - u).max() < SAME_POINT:
                return True
        return False

    def quantities_along(self, path: NodePath) -> tuple[np.ndarray, slice]:
        """A row for each node, and for each end at which states vanish; and which rows are the nodes'."""
        before = [self._emptied(path.nodes[0].reversed())] if path.ends[0] is End.EMPTIED else []
        after = [self._emptied(path.nodes[-1])] if path.ends[1] is End.EMPTIED else []
        rows = [*before, *(self.chart.bounded(node.u) for node in path.nodes), *after]
        return np.array(rows), slice(len(before), len(before) + len(path.nodes))

    def _emptied(self, node: Node) -> np.ndarray:
        """The quantities where the tangent at the last `node` of an `EMPTIED` curve takes its states to zero."""
        falls = -node.tangent * self.is_positive_state
        x = self.chart.quantities(node.u) + self.chart.slopes(node.u) * node.tangent / falls.max()
        is_zero = (falls > _MOVING * falls.max()) | self.chart.is_nearly_zero(x)
        return np.where(is_zero, 0, x).clip(self.chart.least, self.chart.most)


def is_corner(first: Node, second: Node) -> bool:
    """Whether the field has a kink between two nodes of a path."""
    return bool(first.tangent @ second.tangent < np.cos(_LARGEST_ANGLE))


def follow_both_ways(curve: ImplicitCurve, start: Node) -> NodePath:
    ahead, last = follow(curve, start)
    if last is End.CLOSED:
        return NodePath(ahead, (last, last))
    behind, first = follow(curve, start.reversed())
    return NodePath([*(node.reversed() for node in behind[:0:-1]), *ahead], (first, last))


def follow(curve: ImplicitCurve, start: Node) -> tuple[list[Node], End]:
    """The nodes from `start` along its tangent, and why they end."""
    chart = curve.chart
    low = chart.coordinates(chart.least)
    high = chart.coordinates(chart.most)
    is_positive_state = curve.is_positive_state
    nodes = [start]
    step = _FIRST_STEP
    highest = start.u
    while len(nodes) < _MOST_NODES:
        here = nodes[-1]
        highest = np.maximum(highest, here.u)
        fallen = (highest - here.u) * is_positive_state
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            room = np.where(here.tangent > 0, high - here.u, here.u - low) / abs(here.tangent)
            # A state on its way to zero may take ever longer steps.
            step = min(step, (chart.longest_step * (1 + fallen / 2) / abs(here.tangent)).min())
        if (room < 1e-11).any():
            return nodes, End.BOUND
        if end := _asymptote(curve, start, here, fallen):
            return nodes, end
        node = _step(curve, here, step, np.nan_to_num(room, nan=np.inf), low, high)
        if node is None and step > _SHORTEST_STEP:
            step /= 2
            continue
        node = node or _round_corner(curve, here)
        if node is None:
            return nodes, _dead_end(curve, here, fallen, low, high)
        is_heading_as_at_start = len(nodes) > 8 and node.tangent @ start.tangent > 0.9
        if is_heading_as_at_start and curve.passes_through([here, node], start.u):
            return [*nodes, start], End.CLOSED
        nodes.append(node)
        if here.tangent @ node.tangent > np.cos(_LARGEST_ANGLE / 2) or step < _SHORT_STEP:
            step *= _STEP_GROWTH
    return nodes, End.LOST


def _step(
    curve: ImplicitCurve, here: Node, step: float, room: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Node | None:
    """One predictor and corrector, cut short to land on a bound if there is less `room`. None if it is too long."""
    nearest = room.argmin()
    normal = here.tangent
    if room[nearest] <= step:
        step = room[nearest]
        normal = np.sign(here.tangent) * (np.arange(len(room)) == nearest)
    predicted = here.u + step * here.tangent
    node = curve.correct(predicted, normal)
    if node is None or is_corner(here, node) or np.linalg.norm(node.u - predicted) > _LARGEST_ANGLE * step + 1e-9:
        return None
    return node if ((node.u >= low - 1e-12) & (node.u <= high + 1e-12)).all() else None


def _round_corner(curve: ImplicitCurve, here: Node) -> Node | None:
    """The first node past a kink, such as a treatment capacity makes. The curve may turn back there."""
    for reach, sign in itertools.product((4, 40), (1, -1)):
        beyond = here.u + reach * _SHORTEST_STEP * here.tangent
        with np.errstate(all="ignore"):
            _, matrix = curve.equations(beyond)
        if not np.isfinite(matrix).all():
            return None
        tangent = sign * np.linalg.svd(matrix).Vh[-1]
        if abs(tangent @ here.tangent) < np.cos(_LARGEST_ANGLE / 4):
            node = curve.correct(beyond + 10 * reach * _SHORTEST_STEP * tangent, tangent)
            if node is not None and node.tangent @ tangent > np.cos(_LARGEST_ANGLE / 8):
                return node
    return None


def _dead_end(curve: ImplicitCurve, here: Node, fallen: np.ndarray, low: np.ndarray, high: np.ndarray) -> End:
    """Why no step can be taken. Rounding can stop a curve just short of a bound, or of where its states vanish."""
    if np.minimum(high - here.u, here.u - low)[curve.size :].min() < 1e-9:
        return End.BOUND
    return End.EMPTIED if (fallen * (here.tangent < 0)).max() > 0.6 * _TAIL else End.LOST


def _asymptote(curve: ImplicitCurve, start: Node, here: Node, fallen: np.ndarray) -> End | None:
    """Whether states are going to zero or to infinity while the parameters stand still."""
    chart = curve.chart
    size = curve.size
    x = chart.quantities(here.u)
    with np.errstate(divide="ignore", invalid="ignore"):
        risen = np.log(abs(x[:size]).sum() / max(abs(chart.quantities(start.u)[:size]).sum(), 1))
    depth = (fallen * (here.tangent < -_MOVING)).max()
    if max(depth, risen) > _UNDERFLOW:
        return End.UNBOUNDED
    if not max(depth, risen) > _TAIL:
        return None
    is_still = abs(chart.slopes(here.u) * here.tangent) < 1e-6 * abs(x)
    if not (is_still | chart.is_nearly_zero(x))[size:].all():
        return None
    if depth > _TAIL:
        return End.EMPTIED
    if here.tangent[:size].max() > _MOVING and risen > 2 * _TAIL:
        return End.UNBOUNDED
    return None
