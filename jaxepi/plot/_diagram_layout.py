"""Where the boxes, arrows and labels of a flow diagram go. Lengths are in inches, and a point is a complex number.

Boxes are layered from left to right, as by Sugiyama, Tagawa and Toda (1981). Each arrow and label then takes, of a
few shapes and places, the one that crowds least what has been drawn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

FONT_SIZE = 8.5
BOX_FONT_SIZE = 12
_LINE_HEIGHT = 0.145
# The mean width of a letter, in inches for each point of font size.
_LETTER = 0.008
_BOX_HEIGHT = 0.5
_ROW_SPACING = 1.55
_STUB = 0.42
# Things nearer than this crowd each other.
_CLEARANCE = 0.09
_ARC_HEIGHTS = (0, 0.3, -0.3, 0.55, -0.55, 0.85, -0.85, 1.2, -1.2, 1.6, -1.6)
# In degrees, by preference. Inflows come from the left or above, and outflows and loops go below or above.
_INFLOW_ANGLES = (180, 90, 135, 45, 225, 270, 315, 0)
_OUTFLOW_ANGLES = (270, 315, 225, 90, 45, 135, 0, 180)
_LOOP_ANGLES = (90, 270, 45, 135, 315, 225, 0, 180)


class Arrow(NamedTuple):
    """`None` at an end is the outside."""

    source: str | None
    target: str | None
    label: str
    is_new: bool


class Box(NamedTuple):
    centre: complex
    size: complex  # width and height

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Zero inside."""
        offsets = points - self.centre
        across = np.maximum(abs(offsets.real) - self.size.real / 2, 0)
        return np.asarray(np.hypot(across, np.maximum(abs(offsets.imag) - self.size.imag / 2, 0)))

    def points(self) -> np.ndarray:
        """A grid that covers it."""
        across = np.linspace(-0.5, 0.5, 2 + int(self.size.real / _CLEARANCE)) * self.size.real
        up = np.linspace(-0.5, 0.5, 2 + int(self.size.imag / _CLEARANCE)) * self.size.imag
        return np.asarray(self.centre + np.add.outer(across, 1j * up).ravel())


class DiagramLayout(NamedTuple):
    boxes: dict[str, Box]
    curves: list[np.ndarray]  # for each arrow
    labels: list[Box]

    def corners(self) -> tuple[complex, complex]:
        points = np.concatenate([*self.curves, *(box.points() for box in [*self.boxes.values(), *self.labels])])
        return complex(points.real.min(), points.imag.min()), complex(points.real.max(), points.imag.max())


def lay_out(titles: dict[str, str], arrows: Sequence[Arrow]) -> DiagramLayout:
    """`titles` maps each state to the text in its box."""
    boxes = _boxes(titles, arrows)
    taken = np.concatenate([box.points() for box in boxes.values()])
    curves: dict[int, np.ndarray] = {}
    labels: dict[int, Box] = {}

    def length(index: int) -> float:
        source, target, *_ = arrows[index]
        return abs(boxes[source].centre - boxes[target].centre) if source and target and source != target else np.inf

    # Short arrows have least choice, so they go first.
    for index in sorted(range(len(arrows)), key=length):
        arrow = arrows[index]
        size = _text_size(arrow.label, FONT_SIZE)
        options = []
        for rank, (curve, anchors) in enumerate(_shapes(arrow, boxes)):
            middle = curve[len(curve) // 8 : -len(curve) // 8]
            near = taken[_around(curve, abs(size)).distance(taken) == 0]
            cost = rank + 0.5 * (abs(curve[2:-2, None] - near) < _CLEARANCE).any(axis=1).sum()
            cost += sum(100 * (box.distance(middle) < 0.04).any() for box in [*boxes.values(), *labels.values()])
            for place, (point, direction) in enumerate(anchors):
                label = _beside(point, direction, size)
                crowding = (label.distance(near) < 0.04).sum() + (label.distance(curve) == 0).sum()
                options.append((cost + 0.4 * place + 8 * (crowding > 0) + 0.2 * crowding, curve, label))
        _, curves[index], labels[index] = min(options, key=lambda option: option[0])
        taken = np.concatenate([taken, curves[index], labels[index].points()])
    return DiagramLayout(boxes, [curves[i] for i in range(len(arrows))], [labels[i] for i in range(len(arrows))])


def _around(points: np.ndarray, margin: float) -> Box:
    low = complex(points.real.min(), points.imag.min())
    high = complex(points.real.max(), points.imag.max())
    return Box((low + high) / 2, high - low + 2 * (margin + 2 * _CLEARANCE) * (1 + 1j))


def _text_size(text: str, font_size: float) -> complex:
    lines = text.split("\n")
    return complex(max(map(len, lines)) * _LETTER * font_size, len(lines) * _LINE_HEIGHT)


def _beside(point: complex, direction: complex, size: complex) -> Box:
    """A label that just clears `point`, on the side of the unit vector `direction`."""
    reach = (abs(direction.real) * size.real + abs(direction.imag) * size.imag) / 2
    return Box(point + direction * (reach + 0.06), size)


def _shapes(arrow: Arrow, boxes: dict[str, Box]) -> list[tuple[np.ndarray, list[tuple[complex, complex]]]]:
    """The curves that an arrow could take, each with the points and directions at which its label could stand."""
    s = np.linspace(0, 1, 120)
    shapes = []
    if arrow.source and arrow.target and arrow.source != arrow.target:
        start = boxes[arrow.source]
        end = boxes[arrow.target]
        chord = end.centre - start.centre
        # The side to arch to first: upwards.
        normal = 1j * chord / abs(chord) * (1 if chord.real >= 0 else -1)
        for height in _ARC_HEIGHTS:
            curve = _outside(start.centre + s * chord + 4 * s * (1 - s) * height * normal, start, end)
            outward = normal if height >= 0 else -normal
            spots = [curve[int(share * len(curve))] for share in (0.5, 0.35, 0.65, 0.2, 0.8)]
            shapes.append((curve, [(spot, side) for spot in spots for side in (outward, -outward)]))
        return shapes
    box = boxes[arrow.source or arrow.target or ""]
    for angle in _LOOP_ANGLES if arrow.source == arrow.target else _OUTFLOW_ANGLES if arrow.source else _INFLOW_ANGLES:
        direction = np.exp(1j * np.radians(angle))
        edge = _outside(box.centre + s * direction * abs(box.size), box)[0]
        if arrow.source == arrow.target:
            curve = _outside(edge + direction * (0.1 - 0.18 * np.exp(-2j * np.pi * s)), box)
            tip = edge + 0.28 * direction
        else:
            tip = edge + _STUB * direction
            curve = np.linspace(edge, tip, 24)[:: 1 if arrow.source else -1]
        side = direction if angle % 180 == 0 else 1j * np.sign(direction.imag)
        shapes.append((curve, [(tip, side), (tip, direction)]))
    return shapes


def _outside(curve: np.ndarray, *boxes: Box) -> np.ndarray:
    return np.asarray(curve[np.all([box.distance(curve) > 0.02 for box in boxes], axis=0)])


def _boxes(titles: dict[str, str], arrows: Sequence[Arrow]) -> dict[str, Box]:
    links = [arrow for arrow in arrows if arrow.source and arrow.target and arrow.source != arrow.target]
    cells = _cells(list(titles), links)
    sizes = {
        name: complex(max(_text_size(title, BOX_FONT_SIZE).real + 0.25, 0.62), _BOX_HEIGHT)
        for name, title in titles.items()
    }
    widest_label = max((_text_size(arrow.label, FONT_SIZE).real for arrow in links), default=0)
    spacing = max(size.real for size in sizes.values()) + np.clip(widest_label + 0.3, 1, 2.2)
    return {
        name: Box(complex(column * spacing, -row * _ROW_SPACING), sizes[name]) for name, (column, row) in cells.items()
    }


def _cells(names: list[str], links: Sequence[Arrow]) -> dict[str, tuple[int, int]]:
    """The column and row of each state. Populations that no flow joins lie one below another."""
    # The course of infection is followed first, so that it makes the top row and waning is what runs backwards.
    onward: dict[str, list[str]] = {name: [] for name in names}
    for link in sorted(links, key=lambda link: not link.is_new):
        onward[link.source or ""].append(link.target or "")
    entered = {link.target for link in links}
    susceptible = {link.source for link in links if link.is_new}
    finished: list[str] = []
    met: list[str] = []

    for root in sorted(names, key=lambda name: 0 if name in susceptible else 1 + (name in entered)):
        # A depth-first search, whose reversed finishing order has all but the flows that close a cycle run forwards.
        stack = [] if root in met else [root]
        met += stack
        while stack:
            following = next((name for name in onward[stack[-1]] if name not in met), None)
            if following is None:
                finished.append(stack.pop())
            else:
                stack.append(following)
                met.append(following)
    order = finished[::-1]
    columns = dict.fromkeys(names, 0)
    for position, name in enumerate(order):
        for target in onward[name]:
            if order.index(target) > position:
                # A second susceptible class, such as the vaccinated, stands beside the first.
                is_beside = name in susceptible and target in susceptible and not _is_new(links, name, target)
                columns[target] = max(columns[target], columns[name] + (not is_beside))

    cells: dict[str, tuple[int, int]] = {}
    for group in _groups(names, links):
        top = 1 + max((row for _, row in cells.values()), default=-1)
        for name in (name for name in met if name in group):
            rows = [cells[source][1] for source in cells if name in onward[source]]
            row = min(rows, default=top)
            while (columns[name], row) in cells.values():
                row += 1
            cells[name] = (columns[name], row)
    return cells


def _is_new(links: Sequence[Arrow], source: str, target: str) -> bool:
    return any(link.is_new and (link.source, link.target) == (source, target) for link in links)


def _groups(names: list[str], links: Sequence[Arrow]) -> list[set[str]]:
    """The sets of states that flows join, in the order of `names`."""
    groups = {name: {name} for name in names}
    for link in links:
        joined = groups[link.source or ""] | groups[link.target or ""]
        groups |= dict.fromkeys(joined, joined)
    return [group for name, group in groups.items() if name == min(group, key=names.index)]
