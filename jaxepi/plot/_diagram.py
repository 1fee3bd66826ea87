"""The flow diagram of a model."""

import io
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from ._common import figure_and_axes, plain
from ._diagram_layout import BOX_FONT_SIZE, FONT_SIZE, Arrow, DiagramLayout, lay_out

_MARGIN = 0.15 + 0.15j
_NEW = "#b2182b"
_BETWEEN = "#333333"
_OUTSIDE = "#737373"
# The face and the edge of a box.
_INFECTED = ("#fddbc7", _NEW)
_UNINFECTED = ("#d1e5f0", "#2166ac")

# The source, the target, the label, and whether it is new infection.
FlowRow = tuple[str | None, str | None, str, bool]


def draw_flows(
    titles: dict[str, str], infected: Collection[str], flows: Sequence[FlowRow], ax: Axes | None = None
) -> Figure:
    """A box with its title for each state, and an arrow for the flows between each pair."""
    arrows = _merged(flows)
    layout = lay_out(titles, arrows)
    figure, ax = figure_and_axes(ax, size=_size(layout))
    _draw(ax, layout, titles, infected, arrows)
    return figure


def flows_as_svg(titles: dict[str, str], infected: Collection[str], flows: Sequence[FlowRow]) -> bytes:
    """The same as a picture, with no window or figure left open."""
    arrows = _merged(flows)
    layout = lay_out(titles, arrows)
    figure = Figure(figsize=_size(layout))
    _draw(figure.add_axes((0, 0, 1, 1)), layout, titles, infected, arrows)
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    return picture.getvalue()


def _merged(flows: Sequence[FlowRow]) -> list[Arrow]:
    labels: dict[tuple[str | None, str | None, bool], list[str]] = {}
    for source, target, label, is_new in flows:
        labels.setdefault((source, target, is_new), []).append(label)
    return [Arrow(source, target, "\n".join(lines), is_new) for (source, target, is_new), lines in labels.items()]


def _size(layout: DiagramLayout) -> tuple[float, float]:
    low, high = layout.corners()
    size = high - low + 2 * _MARGIN
    return size.real, size.imag


def _draw(
    ax: Any, layout: DiagramLayout, titles: dict[str, str], infected: Collection[str], arrows: Sequence[Arrow]
) -> None:
    low, high = layout.corners()
    low -= _MARGIN
    high += _MARGIN
    ax.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag), aspect="equal")
    ax.set_axis_off()
    figure = ax.get_figure(root=True)
    if figure.get_layout_engine() is not None:
        figure.get_layout_engine().execute(figure)
    # Text shrinks with the drawing in axes that are too small for it.
    scale = min(ax.get_window_extent().size / figure.dpi / _size(layout))

    for name, (centre, size) in layout.boxes.items():
        face, edge = _INFECTED if name in infected else _UNINFECTED
        corner = centre - size / 2
        style = "round,pad=0,rounding_size=0.08"
        ax.add_patch(
            FancyBboxPatch((corner.real, corner.imag), size.real, size.imag, style, fc=face, ec=edge, lw=scale)
        )
        ax.text(centre.real, centre.imag, plain(titles[name]), size=BOX_FONT_SIZE * scale, ha="center", va="center")
    for arrow, curve, (centre, _) in zip(arrows, layout.curves, layout.labels, strict=True):
        colour = _NEW if arrow.is_new else _BETWEEN if arrow.source and arrow.target else _OUTSIDE
        path = Path(np.column_stack([curve.real, curve.imag]))
        width = (1.8 if arrow.is_new else 1.1) * scale
        ax.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=12 * scale, color=colour, lw=width))
        ax.text(
            centre.real, centre.imag, plain(arrow.label), size=FONT_SIZE * scale, color=colour, ha="center", va="center"
        )
