"""Dates as days on the model's clock. A date stands for the end of its day, so a day's count ends at its date."""

import datetime
import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from ..model import Numbers, as_floats

if TYPE_CHECKING:
    import pandas as pd

# The argument t0: a number, a date, the name of a parameter, or None for the default.
Start = ArrayLike | datetime.date | np.datetime64 | str | None
# Numbers, dates, text of the form YYYY-MM-DD, or a pandas index of those, of periods or of intervals.
TimesLike: TypeAlias = "Numbers | str | datetime.date | pd.Index | pd.Series"

DAY = np.timedelta64(1, "D")
_MICROSECONDS_IN_A_DAY = 86_400e6


def is_pandas(value: object, *kinds: str) -> bool:
    """Whether `value` is of one of these pandas classes. If pandas is not loaded, nothing is."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def is_date(value: object) -> bool:
    """Whether `value` is one date, or text of the form YYYY-MM-DD."""
    if isinstance(value, str):
        return value[:4].isdigit() and value[4:5] == "-"
    return isinstance(value, datetime.date | np.datetime64)


def are_dates(times: np.ndarray) -> bool:
    return times.dtype.kind == "M"


def as_times(times: Any, what: str) -> np.ndarray:
    """A new array of floats, or of datetime64 for dates.

    A date keeps its local time. A pandas period stands for its last day, and an interval for its right end.
    """
    if is_pandas(times, "PeriodIndex"):
        times = times.to_timestamp(how="end").normalize()
    elif is_pandas(times, "IntervalIndex"):
        times = times.right
    array = np.array(times)
    if array.dtype.kind == "m":
        return array / DAY
    first = array.flat[0] if array.size else None
    if not are_dates(array) and not isinstance(first, str | datetime.date):
        return np.asarray(as_floats(array, what), float)
    if isinstance(first, datetime.datetime):
        array = np.reshape([moment.replace(tzinfo=None) for moment in array.flat], array.shape)
    try:
        if isinstance(first, str) and not is_date(first):
            raise ValueError(first)
        return array.astype("datetime64[us]")
    except ValueError:
        raise ValueError(
            f"{what} holds text such as {str(first)!r}. Give numbers, dates or YYYY-MM-DD; read_series reads others."
        ) from None


def as_durations(durations: Any) -> np.ndarray:
    """A new array of floats, with time differences in days."""
    array = np.array(durations)
    if array.size and isinstance(array.flat[0], datetime.timedelta):
        array = array.astype("timedelta64[us]")
    return np.asarray(array / DAY) if array.dtype.kind == "m" else array.astype(float)


def on_clock(times: Any, origin: np.datetime64 | None) -> Any:
    """Times as numbers. `origin` is the date at which the clock reads 0."""
    if not are_dates(times):
        return times
    if origin is None:
        raise ValueError("These times are dates, but the data's times are numbers. Use one kind for both.")
    return (times - origin) / DAY


def after(origin: Any, days: Any) -> Any:
    """The dates that are this many days after `origin`."""
    return origin + np.round(np.multiply(days, _MICROSECONDS_IN_A_DAY)).astype("timedelta64[us]")


def weekday_of(times: np.ndarray) -> np.ndarray:
    """0 for Monday to 6 for Sunday. For numbers, the remainder after whole weeks."""
    # NumPy counts days from a Thursday.
    days = times.astype("datetime64[D]").astype(int) + 3 if are_dates(times) else np.floor(times + 1e-9).astype(int)
    return days % 7


def time_text(time: float | np.datetime64) -> str:
    """A time as a message shows it."""
    return str(np.datetime_as_string(time, "auto")) if isinstance(time, np.datetime64) else f"t = {time:g}"
