"""Trajectories and equilibria in two or three dimensions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ._common import figure_and_axes, plain

# Filled markers attract.
_MARKERS = {
    "stable node": ("o", "black"),
    "stable focus": ("D", "black"),
    "unstable node": ("o", "white"),
    "unstable focus": ("D", "white"),
    "saddle": ("X", "white"),
}


def draw_portrait(
    paths: np.ndarray, points: np.ndarray, kinds: Sequence[str], labels: Sequence[str], ax: Any = None
) -> Figure:
    """`paths` is (trajectory, time, axis) and `points` is (equilibrium, axis)."""
    in_space = len(labels) == 3
    if ax is not None and (ax.name == "3d") != in_space:
        needed = "axes made with projection='3d'" if in_space else "ordinary two-dimensional axes"
        raise ValueError(f"ax does not suit a portrait of {len(labels)} states. Give {needed}.")
    figure, ax = figure_and_axes(ax, size=(6.5, 5.2), projection="3d" if in_space else None)
    paths = paths[np.isfinite(paths).all(axis=(1, 2))]
    spans = np.ptp(paths.reshape(-1, len(labels)), axis=0) if len(paths) else np.ones(len(labels))
    for path in paths:
        ax.plot(*path.T, color="tab:blue", linewidth=0.9, alpha=0.8)
        ax.plot(*path[:1].T, ".", color="tab:blue")
        if not in_space:
            _arrow(ax, path, np.where(spans > 0, spans, 1))
    for kind in dict.fromkeys(kinds):
        marker, fill = _MARKERS.get(kind, ("s", "0.7"))
        style = {"markersize": 9, "markerfacecolor": fill, "markeredgecolor": "black", "zorder": 10}
        ax.plot(*points[np.array(kinds) == kind].T, marker, label=kind, **style)
    ax.set(**{f"{axis}label": plain(label) for axis, label in zip("xyz", labels, strict=False)})
    if in_space:
        ax.set_box_aspect(None, zoom=0.9)
    if kinds:
        ax.legend()
    return figure


def _arrow(ax: Any, path: np.ndarray, spans: np.ndarray) -> None:
    lengths = np.linalg.norm(np.diff(path, axis=0) / spans, axis=1).cumsum()
    if len(lengths) and lengths[-1] > 0:
        i = np.searchsorted(lengths, min(0.15, lengths[-1] / 2))
        style = {"arrowstyle": "-|>", "color": "tab:blue", "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", path[i + 1], path[i], arrowprops=style)
