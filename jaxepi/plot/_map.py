"""A quantity or a category over a grid of two parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ._common import figure_and_axes, plain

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


def draw_map(
    ticks: Mapping[str, np.ndarray], values: np.ndarray, label: str, r0: Any, ax: Any = None, *, is_ratio: bool = False
) -> Figure:
    """`values`, numbers or kinds of equilibrium, has a row for each y. `is_ratio` allows a logarithmic scale."""
    figure, ax = figure_and_axes(ax, size=(7, 4.8))
    (x_name, x), (y_name, y) = ticks.items()
    handles: list[Any] = []
    if values.dtype.kind == "U":
        shown = [kind for kind in _KINDS if (values == kind).any()]
        codes = np.select([values == kind for kind in shown], list(range(len(shown))))
        colours = ListedColormap([_KINDS[kind] for kind in shown])
        ax.pcolormesh(_edges(x), _edges(y), codes, cmap=colours, vmin=-0.5, vmax=len(shown) - 0.5, rasterized=True)
        handles += [Patch(color=_KINDS[kind], label=f"no {label}" if kind == "none" else kind) for kind in shown]
    else:
        finite = values[np.isfinite(values)]
        is_wide = is_ratio and len(finite) and 0 < 100 * finite.min() < finite.max()
        mesh = ax.pcolormesh(_edges(x), _edges(y), values, norm=LogNorm() if is_wide else None, rasterized=True)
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


def _edges(ticks: np.ndarray) -> np.ndarray:
    middles = np.sqrt(ticks[1:] * ticks[:-1]) if _is_logarithmic(ticks) else (ticks[1:] + ticks[:-1]) / 2
    return np.concatenate([ticks[:1], middles, ticks[-1:]])
