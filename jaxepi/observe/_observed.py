"""A series of observations, and what in the model it measures."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model import as_floats
from ..runtime import index_text, is_traced
from ._clock import as_times, is_pandas, time_text
from ._delays import DelayLike, checked_delay
from ._families import NoiseFamily
from ._noise import Noise
from ._periods import PeriodLike, Periods, checked_period, inferred_periods, stated_periods
from ._settings import RowValue, checked_row_value, filled_forward
from ._weekdays import checked_weekday

if TYPE_CHECKING:
    import pandas as pd

# Counts this near to a whole number have only been through floating-point arithmetic.
_WHOLE = 1e-6


class Observed:
    """A series of observations, and how the model gives rise to them.

    The expected value of a row is `of`, after the `delay`, times `scale` and the day's `weekday` factor.

    >>> cases = Observed(([1, 2, 3], [4, float("nan"), 9]), of="infection", noise=je.Poisson(), scale="reported")

    Args:
        data: `(ts, values)`, a Series, or a DataFrame with a column for each region. Axes of `values` in front of
            the last are regions too. NaN is a missing value. With dates, time is in days.
        of: A state (its level at each time), a flow (its total over each row's period), or a function of `(y, p)`
            or `(t, y, p)`. An array-shaped state or flow is summed; `"I[3]"` is one of its elements.
        noise: `Poisson`, `NegBinomial`, `Normal`, `LogNormal`, or a `Noise` of your own.
        scale: Such as the fraction of cases reported: a number, the name of a parameter, a schedule, an array with
            a value for each row, or a function of `(t, p)`. It is read at the end of each row's period.
        period: The length of time that each count covers, up to its time: a number, an array with a value for each
            row, or `"since_previous"`. By default it comes from the calendar, for weeks and months from
            `read_series` and for a `PeriodIndex` or `IntervalIndex`, and is otherwise the usual spacing.
        delay: The time from an event to its report: a SciPy distribution, probabilities for 0, 1, 2... days, or a
            function of `p` that returns either.
        weekday: For daily data. True estimates a factor for each day of the week, with mean 1. Seven numbers,
            Monday first, are factors that you know.
    """

    def __init__(
        self,
        data: "pd.Series | pd.DataFrame | Sequence[Any]",
        of: str | Callable[..., Any],
        noise: Noise,
        scale: RowValue = 1.0,
        period: PeriodLike = None,
        *,
        delay: DelayLike = None,
        weekday: bool | Sequence[float] = False,
    ) -> None:
        if not isinstance(of, str) and not callable(of):
            raise TypeError(f"of is {of!r}. Give the name of a state or a flow, or a function of (y, p).")
        if not isinstance(noise, Noise):
            raise TypeError(
                f"noise is {noise!r:.60}. Give jaxepi.Poisson(), NegBinomial(phi), Normal(), LogNormal(sigma) or "
                "Noise(lambda mean, p: distribution)."
            )
        self.of = of
        self.noise = noise
        self.delay = checked_delay(delay)
        self.weekday = checked_weekday(weekday)
        index, values = _index_and_values(data)
        self._times = as_times(index, "data's times")
        self._values = _as_values(values)
        self._regions = values.columns if is_pandas(values, "DataFrame") else None
        self._label = str(getattr(data, "name", None) or (of if isinstance(of, str) else "observed"))
        self._check_times()
        self._period = checked_period(period, len(self._times))
        self._stated = stated_periods(index, self._times, getattr(values, "attrs", {}))
        self._has_frequency = getattr(index, "freq", None) is not None
        self._check_values(noise._family)
        self.scale = self._lined_up(checked_row_value(scale, "scale"), "scale", index, may_be_zero=True)
        self._spread = self._lined_up(noise._spread, f"{type(noise).__name__}'s parameter", index, may_be_zero=False)

    def __repr__(self) -> str:
        *regions, times = self._values.shape
        where = f" in {math.prod(regions)} regions" if regions else ""
        return f"<Observed {self._label!r} at {times} times{where}, with {self.noise!r:.60}>"

    def periods(self) -> "pd.DataFrame":
        """The time that each row is taken to cover, if it counts a flow.

        Returns:
            A row for each of the data's, with the `end` of its period (with dates, its last day) and its `length`.
        """
        import pandas as pd

        ends, lengths = self._periods(is_flow=True)[:2]
        columns = {"end": ends, "length": np.nan if lengths is None else lengths}
        return pd.DataFrame(columns, pd.Index(self._times, name="time"))

    def _periods(self, is_flow: bool) -> Periods:
        """What each row covers. A level is read at the end of its period, whose length only places the start."""
        if self._stated or self._period is not None:
            return (self._stated or Periods(self._times, None)).with_period(self._period)
        if is_flow:
            return inferred_periods(self._times, None if is_traced(self._values) else self._values, self._has_frequency)
        gaps = Periods(self._times, None).with_period("since_previous").lengths
        return Periods(self._times, None if gaps is None else np.full_like(gaps, gaps.min()))

    def _check_times(self) -> None:
        times = self._times
        shape = self._values.shape
        if times.ndim != 1 or shape[-1:] != times.shape or not self._values.size:
            raise ValueError(
                f"data has times of shape {times.shape} and values of shape {shape}. Give one or more times, and "
                "values with time on their last axis."
            )
        if not np.isfinite(times).all():
            raise ValueError(f"data's time at position {np.isfinite(times).argmin()} is missing. Drop that row.")
        if (is_out_of_order := times[1:] <= times[:-1]).any():
            i = is_out_of_order.argmax()
            raise ValueError(
                f"data's times must be in increasing order, but {time_text(times[i + 1])} follows "
                f"{time_text(times[i])}. Sort them, and give repeated measurements an Observed each."
            )

    def _check_values(self, family: NoiseFamily | None) -> None:
        values = self._values
        if is_traced(values):
            return
        self._refuse("data", values, np.isinf(values), "Mark a missing value with NaN.")
        name = type(self.noise).__name__
        if family and family.is_positive:
            mend = f"{name} noise needs positive values. Make the others missing, or use NegBinomial for counts."
            self._refuse("data", values, values <= 0, mend)
        if family and family.is_discrete:
            need = f"{name} noise needs counts" if self.noise._family else "This noise needs counts"
            mend = f"{need}. Make negative corrections missing, as with data.mask(data < 0), or use Normal."
            self._refuse("data", values, values < 0, mend)
            mend = f"{need}, which are whole. Fit raw counts, not averages or rates; or round them; or use Normal."
            self._refuse("data", values, np.abs(values - np.round(values)) > _WHOLE, mend)

    def _lined_up(self, value: Any, what: str, index: Any, *, may_be_zero: bool) -> Any:
        """A `RowValue`, with any array checked and in the order of the data's rows and regions."""
        if is_pandas(value, "Series", "DataFrame"):
            # Labels are matched, unless one side has none to speak of.
            if is_pandas(index, "Index") and not (is_pandas(value.index, "RangeIndex") and len(value) == len(index)):
                value = value.reindex(index)
            if is_pandas(value, "DataFrame") and self._regions is not None:
                value = value.reindex(columns=self._regions)
            value = _as_values(value)
        if not getattr(value, "ndim", 0):
            return value
        shape = self._values.shape
        if value.shape not in (shape, shape[-1:]):
            raise ValueError(
                f"{what} has shape {value.shape}, but the data have shape {shape}. Give a value for each row. For a "
                "value for each region, put it in params and give its name."
            )
        if is_traced((value, self._values)):
            return value
        is_good = np.isfinite(value) & ((value >= 0) if may_be_zero else (value > 0))
        mend = "Give a positive number for each row that has an observation."
        self._refuse(what, np.broadcast_to(value, shape), ~is_good & ~np.isnan(self._values), mend)
        return filled_forward(np.where(is_good, value, np.nan))

    def _refuse(self, what: str, values: np.ndarray, is_wrong: np.ndarray, mend: str) -> None:
        """Raise an error that places the first wrong value, if there is one."""
        if not is_wrong.any():
            return
        index = np.unravel_index(is_wrong.argmax(), values.shape)
        place = time_text(self._times[index[-1]])
        if region := index[:-1]:
            place += f" in region {index_text(region) if self._regions is None else repr(self._regions[region[0]])}"
        raise ValueError(f"{what} is {values[index]:g} at {place}, the first of {is_wrong.sum()} such values. {mend}")


def as_list(observed: Observed | Sequence[Observed]) -> tuple[Observed, ...]:
    """The argument `observed`, checked, as a tuple."""
    series = tuple(observed) if isinstance(observed, Sequence) else (observed,)
    if not series or not all(isinstance(one, Observed) for one in series):
        raise TypeError(
            f"observed is a {type(observed).__name__}. Give a jaxepi.Observed(data, of, noise), or a list of them."
        )
    return series


def _index_and_values(data: Any) -> tuple[Any, Any]:
    if is_pandas(data, "Series", "DataFrame"):
        return data.index, data
    if isinstance(data, tuple | list) and len(data) == 2:
        return data[0], data[1]
    raise TypeError(f"data is a {type(data).__name__}. Give a pair (ts, values), a Series or a DataFrame.")


def _as_values(values: Any) -> Any:
    """A new array of floats, with time last."""
    if is_pandas(values, "Series", "DataFrame"):
        try:
            values = values.to_numpy(float, na_value=np.nan).T
        except (TypeError, ValueError):
            raise TypeError("data holds more than numbers. Make the times its index, and keep only counts.") from None
    return as_floats(values, "data's values", copy=True)
