"""Fitted curves over their data, paths through time, residuals and profile likelihoods."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from ._common import figure_and_axes, panels, plain


class FitPanel(NamedTuple):
    """`data` is (times, values). Each band has shape (2, time)."""

    title: str
    label: str
    data: tuple[np.ndarray, np.ndarray]
    times: np.ndarray
    mean: np.ndarray
    mean_band: np.ndarray | None
    observation_band: np.ndarray | None


def draw_fits(each: Sequence[FitPanel], level: float, note: str, series: int, *, ax: Axes | None, log: bool) -> Figure:
    figure, axes = _grid(len(each), series, note, ax)
    for ax, panel in zip(axes, each, strict=True):
        ax.plot(*panel.data, ".", color="0.15", markersize=5 if len(each) == 1 else 3, label="data", zorder=3)
        ax.plot(panel.times, panel.mean, color="C0", label="fitted mean", zorder=4)
        for band, alpha, name in [(panel.mean_band, 0.4, "the mean"), (panel.observation_band, 0.15, "new data")]:
            if band is not None:
                label = f"{100 * level:g}% band for {name}"
                ax.fill_between(panel.times, *band, color="C0", alpha=alpha, linewidth=0, label=label)
        if log and (positive := panel.data[1][panel.data[1] > 0]).size:
            ax.set_yscale("log")
            ax.set_ylim(bottom=positive.min() / 3)
        _label(ax, panel.title, panel.label, panel.times)
    if len(each) == 1:
        axes[0].legend(fontsize="small")
    else:
        entries = max((ax.get_legend_handles_labels() for ax in axes), key=lambda entry: len(entry[0]))
        figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    return figure


def draw_paths(
    name: str,
    times: np.ndarray,
    each: Sequence[tuple[str, np.ndarray]],
    level: float,
    note: str,
    threshold: float | None,
    *,
    ax: Axes | None,
    log: bool,
) -> Figure:
    """Each panel is (title, curves), where the curves are the estimate and the two ends of its band."""
    figure, axes = _grid(len(each), 1, note, ax)
    for ax, (title, (mean, low, high)) in zip(axes, each, strict=True):
        ax.plot(times, mean, color="C0", label="estimate")
        ax.fill_between(times, low, high, color="C0", alpha=0.25, linewidth=0, label=f"{100 * level:g}% band")
        if threshold is not None:
            ax.axhline(threshold, color="0.4", linestyle="--", linewidth=1)
        if log:
            ax.set_yscale("log")
        _label(ax, title, name, times)
    axes[0].legend(fontsize="small")
    return figure


def draw_residuals(
    each: Sequence[tuple[str, str, np.ndarray, np.ndarray]], note: str, series: int, *, ax: Axes | None
) -> Figure:
    """Each panel is (title, label, times, standardised residuals)."""
    figure, axes = _grid(len(each), series, note, ax)
    for ax, (title, label, times, values) in zip(axes, each, strict=True):
        ax.axhspan(-2, 2, color="C0", alpha=0.12, linewidth=0)
        ax.axhline(0, color="C0", linewidth=1)
        ax.plot(times, values, ".-", color="0.15", linewidth=0.4)
        _label(ax, title, f"residual of {label} (s.d.)", times)
    return figure


def _grid(count: int, series: int, note: str, ax: Axes | None) -> tuple[Figure, list[Any]]:
    if count == 1:
        figure, ax = figure_and_axes(ax)
        return figure, [ax]
    if ax is not None:
        raise ValueError(f"ax holds one panel, but this figure has {count}. Leave it out, or choose one region.")
    figure, axes = panels(count, columns=series if 1 < series <= 4 else 3)
    if note:
        figure.suptitle(note, fontsize="medium")
    return figure, axes


def _label(ax: Axes, title: str, label: str, times: np.ndarray) -> None:
    ax.set_title(plain(title.strip()), fontsize="medium")
    ax.set_ylabel(plain(label))
    if times.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("time")


def draw_profile(
    name: str,
    curves: Mapping[str, tuple[np.ndarray, np.ndarray]],
    cutoff: float,
    level: float,
    *,
    log: bool,
    ax: Axes | None,
) -> Figure:
    """Each curve is (increasing values, the fall in log-likelihood at each), padded with NaN."""
    figure, ax = figure_and_axes(ax)
    visited = np.concatenate([values for values, _ in curves.values()])
    # Within a decade, a logarithmic axis has hardly any ticks.
    log = log and np.nanmax(visited) > 10 * np.nanmin(visited)
    for label, (values, falls) in curves.items():
        values, first = np.unique(values[np.isfinite(values)], return_index=True)
        (line,) = ax.plot(*_smooth(values, falls[first], log), label=plain(label) if len(curves) > 1 else None)
        ax.plot(values, falls[first], ".", color=line.get_color())
    ax.axhline(cutoff, color="0.4", linestyle="--", linewidth=1, label=f"{100 * level:g}% interval")
    ax.set(xlabel=plain(name), ylabel="fall in log-likelihood", xscale="log" if log else "linear")
    ax.set_ylim(top=1.3 * cutoff)
    ax.legend(fontsize="small", loc="upper center", ncols=4, frameon=False)
    return figure


def _smooth(values: np.ndarray, falls: np.ndarray, log: bool) -> tuple[np.ndarray, np.ndarray]:
    """Through the signed root of the fall, which is nearly straight."""
    x = np.log(values) if log else values
    if len(x) < 3 or (np.diff(x) <= 0).any():
        return values, falls
    roots = np.sign(np.arange(len(x)) - falls.argmin()) * np.sqrt(falls - falls.min())
    fine = np.linspace(x[0], x[-1], 200)
    return np.exp(fine) if log else fine, PchipInterpolator(x, roots)(fine) ** 2 + falls.min()
