"""Figures of equilibria: their eigenvalues, phase portraits, and maps over two parameters."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ._common import cell_edges, figure_and_axes, plain

# Filled markers attract.
_MARKERS = {
    "stable node": ("o", "black"),
    "stable focus": ("D", "black"),
    "unstable node": ("o", "white"),
    "unstable focus": ("D", "white"),
    "saddle": ("X", "white"),
}
_EMPTY = "#e8e8e8"
_KINDS = {
    "none": _EMPTY,
    "stable node": "#2c7bb6",
    "stable focus": "#abd9e9",
    "saddle": "#fdae61",
    "unstable focus": "#f46d43",
    "unstable node": "#d7191c",
    "non-hyperbolic": "#984ea3",
    "not differentiable": "#a65628",
    "not converged": "#555555",
}


def draw_eigenvalues(groups: Sequence[Any], labels: Sequence[str], ax: Axes | None = None) -> Figure:
    """Each group of eigenvalues gets its own marker, and an entry in the legend unless its label is empty."""
    figure, ax = figure_and_axes(ax)
    for values, label, marker in zip(groups, labels, itertools.cycle("osD^v"), strict=False):
        values = np.ravel(values)
        size = 7 if len(values) < 200 else 2
        ax.plot(values.real, values.imag, marker, markersize=size, fillstyle="none", label=label or None)
    real = abs(np.concatenate([[0.0], *map(np.ravel, groups)]).real)
    real = real[real > 1e-12 * np.nanmax(real)]
    if len(real) and real.max() > 300 * real.min():
        # Otherwise the slow modes, which decide stability, would sit on the axis.
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(max(real.min(), 1e-6 * real.max()))))
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.axvline(0, color="0.3", linewidth=0.8, zorder=0)
    left, right = ax.get_xlim()
    ax.axvspan(0, max(right, 0), color="tab:red", alpha=0.06, linewidth=0)
    ax.set(xlim=(left, right), xlabel="real part (unstable to the right of 0)", ylabel="imaginary part")
    if any(labels):
        ax.legend()
    return figure


def draw_portrait(
    paths: np.ndarray, points: np.ndarray, kinds: Sequence[str], labels: Sequence[str], ax: Axes | None = None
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


def _arrow(ax: Axes, path: np.ndarray, spans: np.ndarray) -> None:
    lengths = np.linalg.norm(np.diff(path, axis=0) / spans, axis=1).cumsum()
    if len(lengths) and lengths[-1] > 0:
        i = np.searchsorted(lengths, min(0.15, lengths[-1] / 2))
        style = {"arrowstyle": "-|>", "color": "tab:blue", "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", path[i + 1], path[i], arrowprops=style)


def draw_map(
    ticks: Mapping[str, np.ndarray],
    values: np.ndarray,
    label: str,
    r0: Any,
    ax: Axes | None = None,
    *,
    is_ratio: bool = False,
) -> Figure:
    """`values`, numbers or kinds of equilibrium, has a row for each y. `is_ratio` allows a logarithmic scale."""
    figure, ax = figure_and_axes(ax, size=(7, 4.8))
    (x_name, x), (y_name, y) = ticks.items()
    edges = [cell_edges(centres, _is_logarithmic(centres)) for centres in (x, y)]
    handles: list[Any] = []
    if values.dtype.kind == "U":
        shown = [kind for kind in _KINDS if (values == kind).any()]
        codes = np.select([values == kind for kind in shown], list(range(len(shown))))
        colours = ListedColormap([_KINDS[kind] for kind in shown])
        ax.pcolormesh(*edges, codes, cmap=colours, vmin=-0.5, vmax=len(shown) - 0.5, rasterized=True)
        handles += [Patch(color=_KINDS[kind], label=f"no {label}" if kind == "none" else kind) for kind in shown]
    else:
        finite = values[np.isfinite(values)]
        is_wide = is_ratio and len(finite) and 0 < 100 * finite.min() < finite.max()
        mesh = ax.pcolormesh(*edges, values, norm=LogNorm() if is_wide else None, rasterized=True)
        figure.colorbar(mesh, ax=ax, label=label)
        ax.set_facecolor(_EMPTY)
        if len(finite) < values.size:
            handles.append(Patch(color=_EMPTY, label="none"))
    if r0 is not None and (r0 < 1).any() and (r0 > 1).any():
        ax.contour(x, y, r0, levels=[1], colors="crimson", linewidths=1.5)
        handles.append(Line2D([], [], color="crimson", label="$R_0 = 1$"))
    ax.set(xlabel=plain(x_name), ylabel=plain(y_name))
    ax.set(xscale="log" if _is_logarithmic(x) else "linear", yscale="log" if _is_logarithmic(y) else "linear")
    if handles:
        ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    return figure


def _is_logarithmic(ticks: np.ndarray) -> bool:
    return bool((ticks > 0).all() and np.allclose(ticks[1:] / ticks[:-1], ticks[1] / ticks[0]))
