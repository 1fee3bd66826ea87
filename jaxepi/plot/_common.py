"""What every figure starts from."""

import math
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def figure_and_axes(
    ax: Axes | None = None, *, size: tuple[float, float] = (7, 4.2), **subplot: Any
) -> tuple[Figure, Any]:
    """The caller's axes with their figure, or new ones."""
    if ax is not None:
        return cast(Figure, ax.get_figure(root=True)), ax
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, figure.add_subplot(**subplot)


def panels(count: int, *, columns: int = 3, size: tuple[float, float] = (4, 3)) -> tuple[Figure, list[Any]]:
    """A new figure with `count` axes of this size each, filled row by row."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plain(text: object) -> str:
    """A label that Matplotlib shows as it is: dollars are not mathematics, and a leading underscore hides nothing."""
    label = str(text).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def cell_edges(centres: np.ndarray, is_log: bool) -> np.ndarray:
    """The edges of a grid's cells, midway between the `centres` on a linear or a logarithmic axis."""
    middles = np.sqrt(centres[1:] * centres[:-1]) if is_log else (centres[1:] + centres[:-1]) / 2
    return np.concatenate([centres[:1], middles, centres[-1:]])
