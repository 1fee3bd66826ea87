"""A scale or a noise's parameter: a positive value that may differ from row to row."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from ..model import Schedule, as_floats, is_schedule
from ..runtime import is_traced, map_members, shared
from ._formulas import RowFunction
from ._labels import as_pandas, is_table

# A number, the name of a parameter, a schedule, an array with a value for each row, or a function of (t, p).
RowValue = ArrayLike | str | Callable[..., Any]


class Readings(NamedTuple):
    """Where a setting is read.

    Attributes:
        ts: The end of each row, or of each of its days, on the model's clock.
        data_rows: The row of the data that lends it the values given row by row. Forecasts take the last.
        states: The state at `ts`, if some function reads it.
        region: Each member's region, as a flat index.
    """

    ts: Float[Array, " time"]
    data_rows: Int[Array, " time"]
    states: Float[Array, "member time state"] | None
    region: Int[Array, " member"] | None

    def take(self, which: Int[Array, " time"]) -> "Readings":
        states = None if self.states is None else self.states[:, which]
        return Readings(self.ts[which], self.data_rows[which], states, self.region)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """One of: a `table` of numbers, a `formula`, or the `name` of a parameter, which may be a schedule."""

    table: Float[Any, "region row"] | None = None
    formula: RowFunction | None = None
    name: str | None = dataclasses.field(metadata={"static": True}, default=None)

    @property
    def reads(self) -> tuple[str, ...]:
        return self.formula.reads if self.formula else (self.name,) if self.name else ()

    @property
    def varies_by_region(self) -> bool:
        return self.table is not None and len(self.table) > 1

    @property
    def falls_at_the_end(self) -> bool:
        """Whether a table ends as the completeness of late reports does, well below all its earlier values."""
        if self.table is None or self.table.shape[1] < 3:
            return False
        earlier = self.table[:, : -max(self.table.shape[1] // 4, 1)]
        before, last = self.table[:, -2:].T
        drop = earlier.min(1) - last
        return bool(((drop > np.ptp(earlier, axis=1) + 1e-6 * last) | ((drop > 0) & (last < 0.8 * before))).any())

    def __call__(self, params: Mapping[str, Any], readings: Readings) -> Float[Array, "member time"]:
        """Either axis has length 1 if the value is the same all along it."""
        if self.formula:
            return self.formula(readings.ts, readings.states, params, readings.data_rows)
        if self.name:
            return parameter_at(self.name, params, readings.ts)
        table = jnp.asarray(self.table)
        table = table[:, readings.data_rows] if table.shape[1] > 1 else table
        return table[readings.region] if self.varies_by_region else table


def parameter_at(name: str, params: Mapping[str, Any], ts: Float[Array, " time"]) -> Float[Array, "member time"]:
    """A parameter at each time, or just once if it is constant."""
    value = params[name]
    if is_schedule(value):
        value = map_members(lambda own: jax.vmap(own[0])(own[1]), (value, shared(ts)))
    elif hasattr(value, "ndim"):
        value = value[:, None]
    if getattr(value, "ndim", None) != 2:
        raise ValueError(
            f"{name!r} serves as a scale or a spread, so it must be a single number or a schedule of them."
        )
    return value


def checked_row_value(value: Any, what: str) -> Any:
    """A name, schedule or function as it is; a number as a float; and a copy of an array."""
    if isinstance(value, Schedule) and (value.times.ndim > 1 or value.values.ndim > 1):
        raise ValueError(f"{what} is a schedule with batch axes. Put it in params, and give its name here.")
    if isinstance(value, str) or callable(value):
        return value
    if is_table(table := as_pandas(value)):
        return table.copy()
    try:
        array = as_floats(value, what, copy=True)
    except TypeError:
        raise TypeError(
            f"{what} is {value!r:.60}. Give a number, the name of a parameter, a schedule, an array with a value for "
            "each row, or a function of (t, p)."
        ) from None
    if array.ndim or is_traced(array):
        return array
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{what} is {value}. Give a positive number, or the name of a parameter.")
    return float(value)


def filled_forward(table: np.ndarray) -> np.ndarray:
    """Each NaN replaced by the last number before it along the last axis, or else by 1."""
    last_known = np.maximum.accumulate(np.where(np.isnan(table), 0, np.arange(table.shape[-1])), axis=-1)
    return np.nan_to_num(np.take_along_axis(table, last_known, -1), nan=1.0)
