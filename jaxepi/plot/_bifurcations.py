"""Bifurcation diagrams in one parameter and in two."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._common import figure_and_axes, plain

_MARKS = {
    "transcritical": ("transcritical", "s", "C2"),
    "pitchfork": ("pitchfork", "P", "C4"),
    "fold": ("fold", "o", "C1"),
    "hopf": ("Hopf", "D", "C3"),
    "bogdanov_takens": ("Bogdanov-Takens", "o", "black"),
    "bautin": ("Bautin", "*", "gold"),
    "cusp": ("cusp", "^", "C4"),
}
_BRANCH_STYLES = (("unstable", "--"), ("stable", "-"), ("not differentiable", ":"))
_HOPF_STYLES = (("Hopf, subcritical", "--"), ("Hopf, supercritical", "-"))
# Ranges with a larger ratio between their ends get a logarithmic axis.
_WIDE = 50

Marks = Sequence[tuple[str, float, float]]


def draw_diagram(
    branches: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]],
    marks: Marks,
    labels: Sequence[str],
    limits: Sequence[float],
    *,
    ax: Axes | None,
    log: bool,
) -> Figure:
    """Each branch is its parameter values, its heights, where it is stable, and where it has no eigenvalues."""
    figure, ax = figure_and_axes(ax)
    for values, heights, stable, unknown in branches:
        # A bifurcation is a node that is not stable, so a piece with one stable end is stable.
        styles = np.where(unknown[1:] & unknown[:-1], 2, stable[1:] | stable[:-1])
        for style, part in _runs(styles):
            label, line = _BRANCH_STYLES[style]
            ax.plot(values[part], heights[part], line, color="C0", label=label)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=plain(labels[0]), ylabel=plain(labels[1]), xscale=_scale(limits), xlim=limits)
    _finish(ax, marks)
    return figure


def draw_curves(
    curves: Sequence[tuple[str, np.ndarray, np.ndarray | None]],
    marks: Marks,
    labels: Sequence[str],
    limits: np.ndarray,
    *,
    ax: Axes | None,
) -> Figure:
    """Each curve is its kind, rows of the two parameters, and the first Lyapunov coefficients of a Hopf curve."""
    figure, ax = figure_and_axes(ax)
    for kind, values, l1 in curves:
        name, _, color = _MARKS[kind]
        if l1 is None:
            ax.plot(*values.T, color=color, label=name)
            continue
        for style, part in _runs(np.nan_to_num(l1[1:]) + np.nan_to_num(l1[:-1]) < 0):
            label, line = _HOPF_STYLES[style]
            ax.plot(*values[part].T, line, color=color, label=label)
    ax.set(xlabel=plain(labels[0]), xscale=_scale(limits[0]), xlim=limits[0])
    ax.set(ylabel=plain(labels[1]), yscale=_scale(limits[1]), ylim=limits[1])
    _finish(ax, marks)
    return figure


def _runs(styles: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each run of pieces in one style, with its nodes."""
    first = 0
    for style, run in itertools.groupby(styles):
        last = first + len(list(run))
        yield int(style), slice(first, last + 1)
        first = last


def _scale(limits: Any) -> str:
    return "log" if 0 < _WIDE * limits[0] <= limits[1] else "linear"


def _finish(ax: Axes, marks: Marks) -> None:
    for kind, x, y in marks:
        label, marker, color = _MARKS[kind]
        size = 12 if marker == "*" else 7
        ax.plot(x, y, marker, color=color, markersize=size, markeredgecolor="black", label=label, zorder=3)
    entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if entries:
        ax.legend(entries.values(), entries)
