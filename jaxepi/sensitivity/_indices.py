"""What the results of the global methods have in common."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..model import Times
from ..runtime import NotebookView, index_text
from ..solve import Shape

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ByName = dict[str, Any]


def _series_times(ts: Times | None, shape: Shape) -> Any:
    """The labels of a series' elements: numbers or dates."""
    if ts is None:
        return np.arange(shape[0]) if len(shape) == 1 else None
    if len(shape) != 1 or np.shape(ts) != shape:
        raise ValueError(
            f"ts has shape {np.shape(ts)}, but the output has shape {shape}. Give ts only for a series, with one time "
            "for each value."
        )
    return ts


def table(columns: dict[str, ByName], ts: Times | None) -> "pd.DataFrame":
    """A row for each parameter and each element of its arrays."""
    import pandas as pd

    frames = {}
    for name, first in next(iter(columns.values())).items():
        shape = np.shape(first)
        times = _series_times(ts, shape)
        index = times if times is not None else [index_text(i) for i in np.ndindex(shape)]
        frames[name] = pd.DataFrame({title: np.ravel(by[name]) for title, by in columns.items()}, pd.Index(index))
    frame = pd.concat(frames, names=["parameter", "element" if ts is None else "time"])
    return frame.droplevel(1) if (frame.index.get_level_values(1) == "").all() else frame


def draw_indices(
    kinds: dict[str, tuple[ByName, ByName | None]],
    shape: Shape,
    ts: Times | None,
    axis: str,
    title: str,
    ax: "Axes | None",
) -> "Figure":
    """Each kind's values and intervals as bars; or, if the output has the `shape` of a series, the first over time."""
    from ..plot import bars, over_time

    times = _series_times(ts, shape)
    if not shape:
        return bars(kinds, axis, title, ax)
    if times is None:
        raise ValueError(f"plot draws a number or a series, not an output of shape {shape}. Use to_dataframe.")
    label, (values, intervals) = next(iter(kinds.items()))
    axis = f"{axis}, {label}" if len(kinds) > 1 else axis
    return over_time(times, values, intervals, "output element" if ts is None else "time", axis, title, ax)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Indices(NotebookView):
    """`n` rows of the design were used. If `trusted` is false, `notes` say why."""

    n: int
    trusted: bool
    notes: tuple[str, ...]

    # The fields to tabulate; those to draw, with their labels; and the label of the axis. A field `x` may have an
    # `x_interval`.
    _columns: ClassVar[tuple[str, ...]]
    _drawn: ClassVar[dict[str, str]]
    _axis: ClassVar[str]

    @property
    def ok(self) -> bool:
        """Whether the indices can be trusted: the same as `trusted`."""
        return self.trusted

    def _table(self) -> dict[str, ByName]:
        columns = {}
        for field in self._columns:
            columns[field] = getattr(self, field)
            for name, (low, high) in getattr(self, f"{field}_interval", {}).items():
                columns.setdefault(f"{field}_low", {})[name] = low
                columns.setdefault(f"{field}_high", {})[name] = high
        return columns

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.shape(next(iter(getattr(self, self._columns[0]).values())))

    def to_dataframe(self, *, ts: Times | None = None) -> "pd.DataFrame":
        """The indices and their intervals as a table.

        Args:
            ts: The time of each element, if the output is a series.

        Returns:
            A row for each parameter, and for a series each of its times.
        """
        return table(self._table(), ts)

    def plot(self, *, ax: "Axes | None" = None, ts: Times | None = None) -> "Figure":
        """Draw bars with their intervals, the largest on top; or for a series, the main index over time.

        Args:
            ax: The axes to draw on, by default new ones.
            ts: The time of each element, if the output is a series.

        Returns:
            The figure.
        """
        drawn = {
            label: (getattr(self, field), getattr(self, f"{field}_interval", None))
            for field, label in self._drawn.items()
        }
        title = "" if self.trusted else "Not to be trusted: see the result's notes"
        return draw_indices(drawn, self._shape, ts, self._axis, title, ax)

    def _heading(self) -> str:
        return f"{type(self).__name__}(n={self.n}, trusted={self.trusted})"

    def _notebook_text(self) -> str:
        return "\n".join([self._heading(), *self.notes])

    def __repr__(self) -> str:
        columns = self._table()
        names = list(columns[self._columns[0]])
        lines = [self._heading()]
        if self._shape:
            lines.append(f"{', '.join(self._columns)} of shape {self._shape} for {', '.join(map(str, names))}")
        else:
            width = max(len(str(name)) for name in names)
            widths = {title: max(len(title), 10) + 2 for title in columns}
            lines.append(" " * width + "".join(title.rjust(widths[title]) for title in columns))
            for name in names:
                cells = (f"{column[name]:.4g}".rjust(widths[title]) for title, column in columns.items())
                lines.append(f"{name!s:<{width}}" + "".join(cells))
        return "\n".join([*lines, *self.notes])
