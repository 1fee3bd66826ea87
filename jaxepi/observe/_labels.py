"""Inputs from pandas and xarray, matched by their labels."""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ._clock import as_durations, is_pandas

if TYPE_CHECKING:
    import pandas as pd

# Indexes of pandas, which is loaded if any input has labels.
RowLabels = Sequence[Any]
Labelled: TypeAlias = "pd.Series | pd.DataFrame"

_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def as_pandas(value: Any) -> Any:
    """An xarray of one or two axes as a Series or a DataFrame, and anything else as it is."""
    return value.to_pandas() if hasattr(value, "dims") and getattr(value, "ndim", 0) in (1, 2) else value


def is_table(value: object) -> bool:
    return is_pandas(value, "Series", "DataFrame")


def has_row_numbers(table: Labelled) -> bool:
    """Whether its index is the one that pandas gives where there are no labels."""
    return table.index.dtype.kind == "i" and np.array_equal(table.index, np.arange(len(table)))


def row_labels(index: Any, values: Any, times: np.ndarray) -> RowLabels:
    """The indexes by which another input may label these rows: those that came with them, and then their `times`."""
    own = [one.index if is_table(one) else one for one in (index, values) if is_table(one) or is_pandas(one, "Index")]
    pandas = sys.modules.get("pandas")
    return [*own, pandas.Index(times.ravel())] if pandas else []


def in_row_order(table: Any, labels: RowLabels) -> Any:
    """A Series or DataFrame in the order of the first of `labels` that it covers, and anything else as it is.

    If it covers none, it is NaN in the rows that it lacks, unless one side has no labels to speak of.
    """
    if not is_table(table):
        return table
    for index in labels:
        if index.equals(table.index):
            return table
        if index.is_unique and index.isin(table.index).all():
            return table.reindex(index)
    # Beside plain arrays, a column of a filtered table has the numbers of that table's rows.
    is_column = len(labels) == 1 and table.index.dtype.kind == "i" and len(table) == len(labels[0])
    if has_row_numbers(table) or (is_column and table.index.is_monotonic_increasing):
        return table
    return table.reindex(max(labels, key=lambda index: index.isin(table.index).sum()))


def by_lag(delay: Any) -> Any:
    """Probabilities that are keyed by the delay as an array for 0, 1, 2... days, and anything else as it is."""
    delay = as_pandas(delay)
    if not (is_pandas(delay, "Series") or isinstance(delay, Mapping)):
        return delay
    keys = list(delay.keys())
    try:
        lags = as_durations(keys)
    except (TypeError, ValueError):
        lags = np.array([np.nan])
    if lags.ndim != 1 or not keys or not ((lags >= 0) & (lags % 1 == 0)).all() or len(set(lags)) < len(keys):
        raise ValueError(f"delay is labelled {keys!r:.60}. Label each probability by its own whole number of days.")
    known = {int(lag): value for lag, (_, value) in zip(lags, delay.items(), strict=True)}
    return [known.get(lag, 0.0) for lag in range(max(known) + 1)]


def by_weekday(weekday: Any) -> Any:
    """Factors that are keyed by the day as a list with Monday first, and anything else as it is."""
    weekday = as_pandas(weekday)
    if not (is_pandas(weekday, "Series") or isinstance(weekday, Mapping)):
        return weekday

    def number(key: object) -> object:
        days = [i for i, name in enumerate(_DAY_NAMES) if name.startswith(str(key).strip(" .").lower())]
        return days[0] if len(days) == 1 else key

    known = {number(key): value for key, value in weekday.items()}
    if len(weekday) != 7 or set(known) != set(range(7)):
        raise ValueError(
            f"weekday is labelled {list(weekday.keys())!r:.90}. Label it by the seven days' English names, or by 0 "
            "for Monday to 6 for Sunday."
        )
    return [known[day] for day in range(7)]
