"""A model's outcomes over time, and the indices of their sensitivity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._common import figure_and_axes, plain

# More members than this are drawn as a band.
_MOST_LINES = 20
ByName = Mapping[str, Any]


def trajectories(ts: np.ndarray, series: Mapping[str, np.ndarray], *, ax: Axes | None, log: bool) -> Figure:
    """Each of `series` has shape (member, time). Members that are NaN are left out, and counted in the title."""
    figure, ax = figure_and_axes(ax)
    notes = {}
    for number, (name, values) in enumerate(series.items()):
        color = f"C{number}"
        solved = values[~np.isnan(values).any(axis=1)]
        if len(solved) > _MOST_LINES:
            low, middle, high = np.quantile(solved, [0.05, 0.5, 0.95], axis=0)
            ax.fill_between(ts, low, high, color=color, alpha=0.2, linewidth=0)
            ax.plot(ts, middle, color=color, label=plain(name))
            notes["bands"] = f"median and central 90% of {len(solved):,} members"
        else:
            ax.plot(ts, solved.T, color=color, alpha=1 if len(solved) == 1 else 0.6)
            ax.plot([], [], color=color, label=plain(name))
        if len(solved) < len(values):
            notes["failed"] = f"{len(values) - len(solved):,} failed and not shown"
    ax.set(xlabel="time", yscale="log" if log else "linear")
    if notes:
        ax.set_title("; ".join(notes.values()), fontsize="medium")
    ax.legend()
    return figure


def bars(kinds: Mapping[str, tuple[ByName, ByName | None]], axis: str, title: str, ax: Axes | None) -> Figure:
    """A bar for each parameter and kind of index (values and intervals), ordered by the first kind's size."""
    main = next(iter(kinds.values()))[0]
    names = sorted(main, key=lambda name: -np.nan_to_num(abs(main[name])))
    figure, ax = figure_and_axes(ax, size=(7, max(2.6, 1.2 + len(names) * (0.1 + 0.17 * len(kinds)))))
    thickness = 0.8 / len(kinds)
    for i, (label, (values, intervals)) in enumerate(kinds.items()):
        places = np.arange(len(names)) + (i + 0.5) * thickness - 0.4
        lengths = np.array([values[name] for name in names])
        colours = f"C{i}" if len(kinds) > 1 else np.where(lengths < 0, "C3", "C0")
        ax.barh(places, lengths, thickness, color=colours, label=label)
        if intervals is not None:
            ax.hlines(places, *np.transpose([intervals[name] for name in names]), color="black", linewidth=1.2)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(names)), [plain(name) for name in names])
    ax.set(xlabel=axis, title=title, ylim=(len(names) - 0.4, -0.6))
    if len(kinds) > 1:
        ax.legend(loc="lower right", frameon=False)
    return figure


def over_time(
    times: Any, values: ByName, intervals: ByName | None, time_axis: str, axis: str, title: str, ax: Axes | None
) -> Figure:
    """A line for each parameter, within the band of its interval."""
    figure, ax = figure_and_axes(ax)
    ax.axhline(0, color="black", linewidth=0.8)
    for i, (name, value) in enumerate(values.items()):
        (line,) = ax.plot(times, value, linestyle=("-", "--", ":")[i // 10 % 3], label=plain(name))
        if intervals is not None:
            ax.fill_between(times, *intervals[name], color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel=time_axis, ylabel=axis, title=title)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=1 + len(values) // 16)
    return figure
