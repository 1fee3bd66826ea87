"""A series of observations, and what in the model it measures."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model import NamedSchedule, Numbers, Schedule, as_floats
from ..runtime import array_module, index_text, is_traced
from ._clock import are_dates, as_times, is_pandas, time_text
from ._dating import inferred_periods, noted_periods, stated_periods
from ._delays import DelayLike, checked_delay
from ._families import NoiseFamily
from ._labels import Labelled, RowLabels, as_pandas, has_row_numbers, in_row_order, is_table, row_labels
from ._noise import Binomial, Noise
from ._periods import PeriodLike, Periods, checked_period
from ._settings import RowValue, checked_row_value, filled_forward
from ._weekdays import checked_weekday

if TYPE_CHECKING:
    import pandas as pd

# Counts this near to a whole number have only been through floating-point arithmetic.
_WHOLE = 1e-6


class Observed:
    """A series of observations, and how the model gives rise to them.

    A day's expected value is `of`, after the `delay`, times `scale` and the `weekday` factor. A row of counts adds up
    the days in its period.

    >>> cases = Observed(([1, 2, 3], [4, float("nan"), 9]), of="infection", noise=je.Poisson(), scale="reported")

    Args:
        data: `(ts, values)`, a Series, or a DataFrame with a column for each region. Axes of `values` in front of
            the last are regions too. NaN is a missing value. With dates, time is in days.
        of: A state (its level at each time), a flow (its total over each row's period), or a function of `(y, p)`
            or `(t, y, p)`. An array-shaped state or flow is summed; `"I[3]"` and `"I[1:]"` are parts of it. A list of
            states, or of flows, is their sum.
        noise: `Poisson`, `NegBinomial`, `Binomial`, `Normal`, `LogNormal`, or a `Noise` of your own.
        scale: Such as the fraction of cases reported: a number, the name of a parameter, a schedule, an array with
            a value for each row, or a function of `(t, p)`. It is read at the end of each day.
        period: The length of time that each count covers, up to its time: a number, an array with a value for each
            row, or `"since_previous"`. By default it comes from the calendar, for weeks and months from
            `read_series` and for a `PeriodIndex` or `IntervalIndex`, and is otherwise the usual spacing.
        delay: The time from an event to its report: a SciPy distribution, probabilities for 0, 1, 2... days, or a
            function of `p` that returns either.
        weekday: For daily data. True estimates a factor for each day of the week, with mean 1. Seven numbers,
            Monday first or labelled by day, are factors that you know, which suit rows of any length.
        completeness: The fraction of each of the last rows that has been reported so far. Predictions at times that
            you give are of whole counts.
    """

    # Each row's completeness, and a warning about periods that are inferred. Most have neither, as old pickles do not.
    _completeness: np.ndarray | None = None
    _doubt = ""

    def __init__(
        self,
        data: "pd.Series | pd.DataFrame | Sequence[Any]",
        of: str | Sequence[str] | Callable[..., Any],
        noise: Noise,
        scale: RowValue = 1.0,
        period: PeriodLike = None,
        *,
        delay: DelayLike = None,
        weekday: bool | Sequence[float] | Mapping[Any, float] = False,
        completeness: "Numbers | pd.Series | pd.DataFrame | None" = None,
    ) -> None:
        is_sum = isinstance(of, list | tuple) and len(of) > 0 and all(isinstance(part, str) for part in of)
        if not (is_sum or isinstance(of, str) or callable(of)):
            raise TypeError(
                f"of is {of!r}. Give the name of a state or a flow, a list of them, or a function of (y, p)."
            )
        if not isinstance(noise, Noise):
            raise TypeError(
                f"noise is {noise!r:.60}. Give jaxepi.Poisson(), NegBinomial(phi), Binomial(n), Normal(), "
                "LogNormal(sigma) or Noise(lambda mean, p: distribution)."
            )
        self.of = of if isinstance(of, str) or callable(of) else list(of)
        self.noise = noise
        self.delay = checked_delay(delay)
        self.weekday = checked_weekday(weekday)
        scale = checked_row_value(scale, "scale")
        period = as_pandas(period)
        if is_table(data) and not any(map(_follows_positions, (of, scale, noise._spread, period))):
            data = _sorted(data)
        index, values = _index_and_values(data)
        self._times = as_times(index, "data's times")
        self._values = _as_values(values)
        self._regions = values.columns if is_pandas(values, "DataFrame") else None
        self._label = str(getattr(data, "name", None) or " + ".join(self._parts) or "observed")
        self._check_times()
        self._check_values(noise._family)
        labels = row_labels(index, values, self._times)
        self._period = checked_period(in_row_order(period, labels), len(self._times))
        self._has_frequency = getattr(index, "freq", None) is not None
        self._stated = stated_periods(index, self._times)
        if not self._stated:
            self._stated, self._doubt = noted_periods(index, self._times, getattr(values, "attrs", {}))
        self.scale = self._lined_up(scale, "scale", labels, may_be_zero=True)
        is_binomial = isinstance(noise, Binomial)
        self._spread = self._lined_up(
            noise._spread, f"{type(noise).__name__}'s parameter", labels, may_be_zero=is_binomial
        )
        if is_binomial:
            self._check_tested()
        if completeness is not None:
            self._completeness = self._checked_completeness(as_pandas(completeness), labels)

    def __repr__(self) -> str:
        *regions, times = self._values.shape
        where = f" in {math.prod(regions)} regions" if regions else ""
        return f"<Observed {self._label!r} at {times} times{where}, with {self.noise!r:.60}>"

    def periods(self) -> "pd.DataFrame":
        """The time that each row is taken to cover, if it counts a flow.

        Returns:
            A row for each of the data's, with the `end` of its period (with dates, its last day) and its `length`.
        """
        return self._periods(is_flow=True).to_dataframe(self._times)

    @property
    def _parts(self) -> list[str]:
        """The states or flows that are added up. None for a function."""
        return [] if callable(self.of) else [self.of] if isinstance(self.of, str) else self.of

    def _periods(self, is_flow: bool) -> Periods:
        """What each row covers. A level is read at the end of its period, whose length only places the start."""
        if self._stated or self._period is not None:
            return (self._stated or Periods(self._times, None)).with_period(self._period)
        if is_flow:
            found = inferred_periods(
                self._times, None if is_traced(self._values) else self._values, self._has_frequency
            )
            return found._replace(doubt=found.doubt or self._doubt)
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

    def _check_tested(self) -> None:
        if is_traced((self._values, self._spread)):
            return
        tested = np.broadcast_to(self._spread, self._values.shape)
        self._refuse("tested", tested, np.abs(tested - np.round(tested)) > _WHOLE, "Give whole numbers.")
        self._refuse("data", self._values, self._values > tested, "No more can be positive than were tested.")

    def _checked_completeness(self, given: Any, labels: RowLabels) -> np.ndarray:
        """With a value for every row, which is 1 for those that it leaves out."""
        *regions, rows = self._values.shape
        if is_table(given):
            given = self._in_region_order(given)
            if not has_row_numbers(given):
                matched = in_row_order(given, labels)
                if given.isna().any(axis=None) or matched.notna().to_numpy().sum() < given.size:
                    raise ValueError("completeness has a gap, or a row that the data lack. Label it as the data are.")
                given = matched.fillna(1)
            given = _as_values(given)
        last = as_floats(given, "completeness")
        last = last if last.ndim else last[None]
        if list(last.shape[:-1]) not in ([], regions) or last.shape[-1] > rows:
            raise ValueError(
                f"completeness has shape {last.shape}, but the data have shape {self._values.shape}. Give a value for "
                "each of the last rows, or those for each region."
            )
        if not is_traced(last) and not ((last > 0) & (last <= 1)).all():
            raise ValueError(
                f"completeness runs from {last.min():g} to {last.max():g}. Give the fraction of each row that has "
                "been reported so far, above 0 and at most 1."
            )
        return array_module(last).pad(
            last, [(0, 0)] * (last.ndim - 1) + [(rows - last.shape[-1], 0)], constant_values=1
        )

    def _in_region_order(self, table: Labelled) -> Labelled:
        return table.reindex(columns=self._regions) if table.ndim == 2 and self._regions is not None else table

    def _lined_up(self, value: Any, what: str, labels: RowLabels, *, may_be_zero: bool) -> Any:
        """A `RowValue`, with any array checked and in the order of the data's rows and regions."""
        if is_table(value):
            value = _as_values(self._in_region_order(in_row_order(value, labels)))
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


def _follows_positions(value: object) -> bool:
    """Whether an argument may hold a value for each row, in the data's order and with no labels of its own."""
    if is_table(value):
        return has_row_numbers(value)
    if callable(value):
        return not isinstance(value, Schedule | NamedSchedule)
    return np.ndim(value) > 0 and not isinstance(next(iter(value), ""), str)  # type: ignore[call-overload, arg-type]


def _sorted(data: Labelled) -> Labelled:
    return data if data.index.is_monotonic_increasing else data.iloc[np.argsort(as_times(data.index, "data's times"))]


def _index_and_values(data: Any) -> tuple[Any, Any]:
    if is_table(data):
        return data.index, data
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(f"data is a {type(data).__name__}. Give a pair (ts, values), a Series or a DataFrame.")
    index, values = data
    if is_table(values):
        # The values may be labelled by the same rows of a table as the times, or by the dates themselves.
        times = as_times(index, "data's times")
        own = [one for one in row_labels(index, None, times) if are_dates(times) or is_pandas(index, "Series")]
        if any(len(one) == len(values) and one.isin(values.index).all() for one in own):
            values = in_row_order(values, own)
    return index, values


def _as_values(values: Any) -> Any:
    """A new array of floats, with time last."""
    if is_table(values):
        try:
            values = values.to_numpy(float, na_value=np.nan).T
        except (TypeError, ValueError):
            raise TypeError("data holds more than numbers. Make the times its index, and keep only counts.") from None
    return as_floats(values, "data's values", copy=True)
