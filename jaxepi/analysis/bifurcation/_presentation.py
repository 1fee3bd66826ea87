"""What the results share in their figures and tables."""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...model import Layout
from ...runtime import suggestion

if TYPE_CHECKING:
    import pandas as pd


def weights_of(states: Layout, name: str) -> np.ndarray:
    """What a figure shows for `name`: one element, such as "I[2]", or the sum of a state's elements."""
    weights = np.array([name in (label, label.partition("[")[0]) for label in states.labels], float)
    if not weights.any():
        raise ValueError(f"There is no state {name!r} to draw. {suggestion(name, states.names)}")
    return weights


def infection_axis(states: Layout, infected: np.ndarray, name: str | None) -> tuple[str, np.ndarray]:
    """The label and weights of `name`, or else of all infection."""
    if name is not None:
        return name, weights_of(states, name)
    names = [name for name, part in states.slices.items() if infected[part].any()] or [states.names[0]]
    label = " + ".join(names) if len(names) <= 4 else "infected"
    return label, np.sum([weights_of(states, name) for name in names], axis=0)


def state_table(columns: Mapping[str, Any], states: Layout, ys: np.ndarray) -> "pd.DataFrame":
    """These columns, then one for each element of the states `ys`."""
    import pandas as pd

    elements = pd.DataFrame(ys, columns=list(states.labels))
    return pd.concat([pd.DataFrame(dict(columns), index=elements.index), elements], axis=1)


def stacked_tables(tables: Sequence["pd.DataFrame"], name: str) -> "pd.DataFrame":
    """The tables one below another, with their numbers as the index level `name`."""
    import pandas as pd

    return pd.concat(dict(enumerate(tables)), names=[name, "node"]) if tables else pd.DataFrame()


def as_html(heading: str, table: "pd.DataFrame") -> str:
    """For a notebook. The middle of a long table is left out."""
    body = "" if table.empty else table.to_html(max_rows=12, float_format="{:.6g}".format, na_rep="")
    return f"<pre>{html.escape(heading)}</pre>{body}"
