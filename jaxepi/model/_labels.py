"""Inputs from pandas and xarray, whose labels say which value goes with which.

Neither library is imported here: a program that passes their objects has done that.
"""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime import is_traced, listed, warn
from ._values import Params, Shape

if TYPE_CHECKING:
    from pandas import Index

_LABELLED = frozenset({"Series", "DataFrame", "DataArray"})


def axes_of(value: Any) -> "list[Index]":
    """The labels along each axis. None at all for a plain array."""
    if type(value) is float or not any(cls.__name__ in _LABELLED for cls in type(value).__mro__):
        return []
    return list(value.axes) if hasattr(value, "axes") else [value.get_index(name) for name in value.dims]


class LabelMatcher:
    """Puts the labelled inputs of one call into one order: for each axis, that of the first input that has it.

    A model's own axes have no labels to match. So along those, an order that the labels do not vouch for is reported.
    """

    def __init__(self) -> None:
        # For each axis met so far, the input that had it first, and its labels. A batch axis is known by its place.
        self._first: dict[Hashable, tuple[str, Index]] = {}

    def params(self, params: Params, shapes: Mapping[str, Shape]) -> dict[str, Any]:
        matched = dict(params)
        for name, value in params.items():
            if axes := axes_of(value):
                what = f"params[{name!r}]"
                if _are_dates(axes[0]) and len(axes) > len(shapes.get(name, ())):
                    warn(
                        f"{what} is indexed by date, but is taken as a batch of constant values, one simulation for "
                        "each. For a parameter that changes in time, use jaxepi.piecewise(times, values) or "
                        "jaxepi.interpolated(times, values)."
                    )
                matched[name] = self.array(value, len(shapes.get(name, ())), what)
        return matched

    def array(self, value: Any, own_axes: int, what: str) -> Any:
        """A labelled value as a plain array, and any other as it is. Its last `own_axes` are the model's."""
        axes = axes_of(value)
        if not axes:
            return value
        array = np.asarray(value)
        for axis, labels in enumerate(axes):
            place = len(axes) - own_axes - axis
            if len(labels) > 1:
                first = self._along_batch(labels, place, what) if place > 0 else self._along_model(labels, what)
                array = array.take(_positions(labels, first, what), axis)
        return array

    def _along_batch(self, labels: "Index", place: int, what: str) -> "Index":
        other, first = self._first.setdefault(place, (what, labels))
        if len(first) == len(labels) and set(first) == set(labels):
            return first
        if _are_row_numbers(first):
            self._first[place] = (what, labels)
        elif not _are_row_numbers(labels):
            raise ValueError(
                f"{what} has the labels {_some(labels)}, but {other} has {_some(first)}, so their members cannot be "
                "paired. Give them one index, or pass .to_numpy() to pair them by position."
            )
        return labels

    def _along_model(self, labels: "Index", what: str) -> "Index":
        key = frozenset(labels)
        if key not in self._first and not _vouch_for_order(labels):
            warn(
                f"{what} has labels, but the model has none to match them to. Its elements are taken to be "
                f"{_some(labels)}, in that order. If so, pass .to_numpy(); if not, reindex it first."
            )
        return self._first.setdefault(key, (what, labels))[1]


def in_order_of_times(values: Any, times: Any, count: int, what: str) -> Any:
    """A schedule's `count` values, as a plain array in the order of its `times`, if they have labels."""
    axes = axes_of(values)
    axis = next((axis for axis, labels in enumerate(axes) if len(labels) == count), None)
    if axis is None:
        return values
    labels = axes[axis]
    rows = next(iter(axes_of(times)), None)
    if rows is not None and set(rows) == set(labels):
        # Both are columns of one table.
        order = _positions(labels, rows, what)
    elif rows is not None and labels[labels.isin(rows)].equals(rows):
        order = np.arange(count)
    elif _are_among(times, labels):
        order = labels.argsort(kind="stable")
    else:
        order = np.arange(count)
        if not _vouch_for_order(labels) or (
            _are_dates(labels) and not is_traced(times) and np.asarray(times).dtype.kind in "MOU"
        ):
            warn(
                f"{what} has the labels {_some(labels)}, which are not its times, so the values are taken in the "
                "order given. If that is meant, pass .to_numpy(); if not, reindex them by the times."
            )
    # Its other axis, such as one of ages, is checked like any of the model's.
    for other in axes[:axis] + axes[axis + 1 :]:
        LabelMatcher().array(other.to_series(), 1, what)
    return np.asarray(values).take(order, axis)


def _are_among(times: Any, labels: "Index") -> bool:
    if is_traced(times) or np.ndim(times) != 1 or not len(times):
        return False
    try:
        return bool((labels.unique().get_indexer(list(times)) >= 0).all())
    except (TypeError, ValueError):
        return False


def _positions(labels: "Index", wanted: "Index", what: str) -> np.ndarray:
    if labels.equals(wanted):
        return np.arange(len(labels))
    if not labels.is_unique or not wanted.is_unique:
        raise ValueError(f"{what} cannot be matched by label, since labels repeat. Make them unique.")
    return np.asarray(labels.get_indexer(wanted))


def _vouch_for_order(labels: "Index") -> bool:
    """Rising numbers, dates and intervals do. Words do not, even in alphabetical order."""
    return bool(labels.is_monotonic_increasing) and not isinstance(labels[0], str | tuple)


def _are_row_numbers(labels: "Index") -> bool:
    return list(labels) == list(range(len(labels)))


def _are_dates(labels: "Index") -> bool:
    return type(labels).__name__ in ("DatetimeIndex", "PeriodIndex")


def _some(labels: "Index") -> str:
    return listed([str(label) for label in labels[:5]]) + (", ..." if len(labels) > 5 else "")
