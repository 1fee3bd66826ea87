"""A limit cycle, and the basins of attractors."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ._common import cell_edges, figure_and_axes, panels, plain

Plane = Sequence[tuple[str, np.ndarray]]

_UNDECIDED = (0.8, 0.8, 0.8, 1.0)
# States whose peaks differ by more than this factor get a logarithmic axis.
_WIDE = 50


def draw_cycle(
    ts: np.ndarray, series: Mapping[str, np.ndarray], plane: Plane, multipliers: np.ndarray, stable: bool
) -> Figure:
    """Three panels: the `series` over one period, the orbit in a `plane` of two named states, and the multipliers."""
    figure, (in_time, in_plane, in_circle) = panels(3, size=(3.8, 3.4))
    for name, values in series.items():
        in_time.plot(ts, values, label=plain(name))
    peaks = [values.max() for values in series.values() if values.any()] or [0]
    if min(values.min() for values in series.values()) >= 0 and max(peaks) > _WIDE * min(peaks):
        in_time.set_yscale("log", nonpositive="mask")
    in_time.set(xlabel="time", title=f"period {ts[-1]:.6g}")
    in_time.legend()

    (x_name, x), (y_name, y) = plane
    in_plane.plot(x, y, "-" if stable else "--")
    in_plane.annotate("", (x[2], y[2]), (x[0], y[0]), arrowprops={"arrowstyle": "-|>", "color": "C0"}, size=18)
    in_plane.locator_params(axis="x", nbins=4)
    in_plane.set(xlabel=plain(x_name), ylabel=plain(y_name), title="stable" if stable else "not stable")

    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    in_circle.plot(circle.real, circle.imag, color="0.6", linewidth=1)
    in_circle.plot(multipliers.real, multipliers.imag, "o", color="C3", markeredgecolor="black")
    in_circle.set(xlabel="real part", ylabel="imaginary part", title="Floquet multipliers")
    in_circle.set_aspect("equal", adjustable="datalim")
    return figure


def draw_basins(
    plane: Plane,
    labels: np.ndarray,
    shown: np.ndarray,
    attractors: Sequence[tuple[str, np.ndarray, np.ndarray]],
    *,
    ax: Axes | None,
) -> Figure:
    """Colour the `shown` starts by their `labels`, which index `attractors` (a name and a path) or are -1."""
    figure, ax = figure_and_axes(ax, size=(7.5, 4.6))
    (x_name, x), (y_name, y) = plane
    colors = [colormaps["tab20"](2 * (number % 10) + 1) for number in range(len(attractors))]
    style = {"cmap": ListedColormap([_UNDECIDED, *colors]), "vmin": -1.5, "vmax": len(colors) - 0.5}
    if _is_grid(x, y) or _is_grid(y, x):
        cells = np.ma.masked_array(labels, ~shown)
        across, up, cells = (x[:, 0], y[0], cells.T) if _is_grid(x, y) else (x[0], y[:, 0], cells)
        ax.pcolormesh(cell_edges(across, _is_geometric(across)), cell_edges(up, _is_geometric(up)), cells, **style)
        ax.use_sticky_edges = False
    else:
        ax.scatter(x[shown], y[shown], c=labels[shown], s=14, **style)
    handles = []
    for number, (name, xs, ys) in enumerate(attractors):
        marker = "o" if len(xs) == 1 else "-"
        ax.plot(xs, ys, marker, color=f"C{number}", markeredgecolor="black", markersize=8)
        handles.append(Patch(facecolor=colors[number], edgecolor=f"C{number}", label=plain(name)))
    if (labels[shown] < 0).any():
        handles.append(Patch(color=_UNDECIDED, label="undecided"))
    for (_, values), set_scale in zip(plane, (ax.set_xscale, ax.set_yscale), strict=True):
        if _is_geometric(values):
            set_scale("log", nonpositive="mask")
    ax.set(xlabel=f"{plain(x_name)} at the start", ylabel=f"{plain(y_name)} at the start")
    ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return figure


def _is_grid(rows: np.ndarray, columns: np.ndarray) -> bool:
    if rows.ndim != 2 or min(rows.shape) < 2 or np.ptp(rows, axis=1).any() or np.ptp(columns, axis=0).any():
        return False
    return bool((np.diff(rows[:, 0]) > 0).all() and (np.diff(columns[0]) > 0).all())


def _is_geometric(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and np.median(values) < 0.1 * values.max())
