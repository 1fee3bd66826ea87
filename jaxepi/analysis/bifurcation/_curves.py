"""`curves`: bifurcations followed in two parameters."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ...model import InitialState, Model, Params, dynamics_of
from ...runtime import on_host, warn, whole_number
from ._arclength import SAME_POINT, CorrectorFailed, End, Node, NodePath, follow_both_ways, is_corner
from ._branches import BranchSearch
from ._chart import sample_ranges
from ._continuation import point_at
from ._defining_systems import ImaginaryPair, ZeroEigenvalue, bogdanov_takens_test, eigenvalues_by_modulus
from ._detection import TRUE_ZERO
from ._face import Face
from ._family import ModelFamily, family_of, on_line
from ._lyapunov_coefficient import first_lyapunov_coefficient
from ._results import Curve, CurveDiagram, Point

DefiningSystem = ZeroEigenvalue | ImaginaryPair

# A start that the corrector moves further than this has gone to some other curve.
_FARTHEST_START = 1e-3
# Below this, the last coordinate of a Hopf curve means a frequency of zero.
_ZERO_FREQUENCY = 1e-9
# At a cusp the parameters' part of the unit tangent is smaller than this.
_STANDSTILL = 1e-7


def curves(
    model: Model,
    params: Params,
    ranges: Mapping[str, tuple[float, float]],
    *,
    y0: InitialState | None = None,
    samples: int = 3,
) -> CurveDiagram:
    """Follow the fold, Hopf and transcritical curves in two parameters, and locate the special points on them.

    >>> diagram = curves(je.models.seir_quadratic, {"alpha": 0.1}, {"a": (20, 300), "beta": (0.1, 2)})
    >>> diagram.points
    [Point(bogdanov_takens, a=111.1111, beta=0.15), Point(bautin, a=80.72379, beta=0.6301077, frequency=0.3015)]

    Args:
        model: A model without events, whose equations do not read the time.
        params: One set of constant parameters. It may leave out the two that vary.
        ranges: Maps the names of two parameters, or of elements such as "beta[2]", to (low, high).
        y0: Gives the totals of a closed population; without it, a parameter named `N` does.
        samples: How many lines of the rectangle to search in each direction, the edges included, besides those
            through the values in `params`. A closed curve that meets none of them is missed.

    Returns:
        The curves and their special points. If part is known to be missing, the call warns and it is not `ok`.
    """
    if not isinstance(ranges, Mapping) or len(ranges) != 2:
        raise ValueError(f"ranges is {ranges!r:.80}. Give two, as in {{'beta': (0.1, 2), 'gamma': (0.05, 1)}}.")
    with on_host((params, y0)):
        family = family_of(dynamics_of(model, params), params, ranges, y0, "curves")
        search = _CurveSearch(family)
        for system, x in _starts(family, whole_number(samples, "samples", 2)):
            search.add(system, x)
    if search.troubles:
        warn(" ".join(dict.fromkeys(search.troubles)))
    points = sorted(search.points, key=lambda point: point.value)
    return CurveDiagram(family.names, search.curves, points, not search.troubles, family.ranges)


def _starts(family: ModelFamily, samples: int) -> Iterator[tuple[DefiningSystem, np.ndarray]]:
    """The bifurcations along lines on which one parameter is held, with the quantities of their charts."""
    for free, held in ((0, 1), (1, 0)):
        levels = list(sample_ranges(family.ranges, samples)[:, held])
        low, high = family.ranges[held]
        if low < family.given[held] < high:
            levels.insert(0, family.given[held])
        for level in levels:
            for _, line_face, point, _ in BranchSearch(family.line(free, level), samples).bifurcations:
                y, values = line_face.at(point.node.u)
                face = Face(family, y, line_face.typical)
                x = np.append(y[face.present], on_line(free, values[0], level))
                if point.frequency is not None:
                    yield ImaginaryPair(face, point.frequency), np.append(x, point.frequency**2)
                elif point.kind != "crossing":
                    yield ZeroEigenvalue(face, point.invaders), x


class _CurveSearch:
    """The curves found so far. Fold and Hopf curves lead to each other at Bogdanov-Takens points."""

    def __init__(self, family: ModelFamily) -> None:
        self.curves: list[Curve] = []
        self.points: list[Point] = []
        self.troubles: list[str] = []
        self._family = family
        self._paths: list[tuple[DefiningSystem, NodePath]] = []
        self._waiting: collections.deque[tuple[DefiningSystem, np.ndarray]] = collections.deque()

    def add(self, system: DefiningSystem, x: np.ndarray) -> None:
        """Follow the curve through the quantities `x`, and those that it leads to."""
        self._waiting.append((system, x))
        while self._waiting:
            self._follow(*self._waiting.popleft())

    def _is_known(self, system: DefiningSystem, x: np.ndarray) -> bool:
        return any(
            known.curve.passes_through(path.nodes, known.curve.chart.coordinates(x))
            for known, path in self._paths
            if known.kind == system.kind and known.face.is_same(system.face)
        )

    def _follow(self, system: DefiningSystem, x: np.ndarray) -> None:
        curve = system.curve
        if self._is_known(system, x):
            return
        u = curve.chart.coordinates(x)
        with np.errstate(all="ignore"):
            _, matrix = curve.equations(u)
        is_regular = matrix.shape[1] == len(u) and np.isfinite(matrix).all()
        start = curve.correct(u, np.linalg.svd(matrix).Vh[-1]) if is_regular else None
        if start is None or abs(start.u - u).max() > _FARTHEST_START:
            self.troubles.append(f"The {system.kind} at {system.face.describe(u)} could not be followed.")
            return
        path = follow_both_ways(curve, start)
        if any(self._is_known(system, curve.chart.quantities(node.u)) for node in path.spot_checks()):
            return
        self._paths.append((system, path))
        for place in system.face.lost_ends(path):
            self.troubles.append(f"A {system.kind} curve could not be followed beyond {place}.")
        if isinstance(system, ImaginaryPair):
            self._add_hopf_curve(system, path)
        elif system.kind == "fold":
            self._add_curve(system, self._with_cusps(system, self._with_bogdanov_takens(system, path)))
        else:
            self._add_curve(system, path)

    def _add_curve(self, system: DefiningSystem, path: NodePath, **at_nodes: list[float]) -> None:
        rows, of_nodes = system.curve.quantities_along(path)
        states, values = map(np.array, zip(*map(system.face.split, rows), strict=True))
        padding = (of_nodes.start, len(rows) - of_nodes.stop)
        along = {name: np.pad(column, padding, constant_values=np.nan) for name, column in at_nodes.items()}
        by_name = dict(zip(self._family.names, values.T, strict=True))
        layout = self._family.dynamics.states
        self.curves.append(Curve(system.kind, by_name, states, along.get("frequency"), along.get("l1"), layout))

    def _add_hopf_curve(self, hopf: ImaginaryPair, path: NodePath) -> None:
        face = hopf.face
        known: dict[bytes, float] = {}

        def l1(node: Node) -> float:
            if node.u[-1] <= _ZERO_FREQUENCY:
                return np.nan
            key = node.u.tobytes()
            if key not in known:
                known[key] = first_lyapunov_coefficient(face, node.u, hopf.frequency(node.u))
            return known[key]

        path, roots = self._with_roots(hopf, path, l1)
        for node in roots:
            self._add_point("bautin", face, node, frequency=hopf.frequency(node.u), l1=0.0)
        for end, node in zip(path.ends, (path.nodes[0], path.nodes[-1]), strict=True):
            if end is End.BOUND and node.u[-1] <= _ZERO_FREQUENCY:
                self._add_point("bogdanov_takens", face, node)
                self._waiting.append((ZeroEigenvalue(face), face.chart.quantities(node.u[:-1])))
        frequencies = [hopf.frequency(node.u) for node in path.nodes]
        self._add_curve(hopf, path, frequency=frequencies, l1=[l1(node) for node in path.nodes])

    def _add_point(self, kind: str, face: Face, node: Node, **details: Any) -> bool:
        """Add a point unless it is known, and tell whether it was new."""
        for point in self.points:
            if point.kind == kind and not point.state[face.absent].any():
                known = face.coordinates(point.state, np.array(list(point._varied.values())))
                if abs(known - node.u[: len(known)]).max() < SAME_POINT:
                    return False
        self.points.append(point_at(self._family, kind, *face.at(node.u), **details))
        return True

    def _with_roots(
        self, system: DefiningSystem, path: NodePath, test: Callable[[Node], float]
    ) -> tuple[NodePath, list[Node]]:
        """The path with a node at each zero of `test`, and those nodes. A sign change through infinity is no zero."""
        nodes = path.nodes[:1]
        roots = []
        values = [test(node) for node in path.nodes]
        for (first, before), (second, after) in itertools.pairwise(zip(path.nodes, values, strict=True)):
            if before * after < 0 and not is_corner(first, second):
                try:
                    root = system.curve.root(test, first, second)
                except (CorrectorFailed, ValueError):
                    self.troubles.append(f"A point near {system.face.describe(first.u)} could not be located.")
                else:
                    if abs(test(root)) < TRUE_ZERO * max(abs(before), abs(after)):
                        roots.append(root)
                        nodes.append(root)
            nodes.append(second)
        return path._replace(nodes=nodes), roots

    def _with_bogdanov_takens(self, fold: DefiningSystem, path: NodePath) -> NodePath:
        face = fold.face
        path, roots = self._with_roots(fold, path, lambda node: bogdanov_takens_test(face, node.u))
        for node in roots:
            if self._add_point("bogdanov_takens", face, node):
                # The second eigenvalue along the fold gives a scale for the frequencies of the Hopf curve.
                rates = [abs(eigenvalues_by_modulus(face, other.u)[1]) for other in path.nodes]
                hopf = ImaginaryPair(face, np.median(rates))
                self._waiting.append((hopf, np.append(face.chart.quantities(node.u), 0)))
        return path

    def _with_cusps(self, fold: DefiningSystem, path: NodePath) -> NodePath:
        """At a cusp the curve goes on, but its projection on the plane of the parameters turns back."""
        nodes = path.nodes[:1]
        for first, second in itertools.pairwise(path.nodes):
            progress = functools.partial(_progress_in_parameters, first)
            piece = NodePath([first, second], path.ends)
            if progress(second) < -1e-16:
                piece, roots = self._with_roots(fold, piece, progress)
                for node in roots:
                    if np.linalg.norm(node.tangent[-2:]) < _STANDSTILL:
                        self._add_point("cusp", fold.face, node)
            nodes += piece.nodes[1:]
        return path._replace(nodes=nodes)


def _progress_in_parameters(start: Node, node: Node) -> float:
    """Positive while the two parameters move on in the direction that they had at `start`."""
    return float(node.tangent[-2:] @ start.tangent[-2:])
