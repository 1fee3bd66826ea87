"""The interval that each count covers, in data and in predictions alike."""

import datetime
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ..model import Numbers
from ._clock import DAY, after, are_dates, as_durations, time_text, weekday_of

if TYPE_CHECKING:
    import pandas as pd

SINCE_PREVIOUS = "since_previous"
# The argument `period`, and what `checked_period` makes of it.
PeriodLike = Numbers | datetime.timedelta | Literal["since_previous"] | None
Period = float | np.ndarray | str | None

_MONTH = np.timedelta64(1, "M")
# Gaps that differ no more than the lengths of months do (31/28) are one spacing, unevenly written.
NEARLY_EVEN = 1.11


class Calendar(NamedTuple):
    """Periods of so many calendar `months`, or weeks if that is 0, dated by their first day or else by their last."""

    months: int
    is_dated_by_start: bool

    def periods(self, dates: np.ndarray) -> "Periods":
        lengths = np.full(dates.shape, 7.0)
        if self.months:
            first = dates.astype("datetime64[M]") - _MONTH * (0 if self.is_dated_by_start else self.months - 1)
            lengths = ((first + _MONTH * self.months).astype("datetime64[D]") - first.astype("datetime64[D]")) / DAY
        return Periods(after(dates, lengths - 1) if self.is_dated_by_start else dates, lengths, self)

    def are_like(self, dates: np.ndarray, example: np.datetime64) -> np.ndarray:
        """Which `dates` have the place in their week or month that the `example` has."""
        if not self.months:
            return weekday_of(dates) == weekday_of(np.asarray(example))
        firsts = dates if self.is_dated_by_start else dates + DAY
        return firsts == firsts.astype("datetime64[M]")


class Periods(NamedTuple):
    """Each row covers the `lengths` of time that end at `ends`: the one form of a count's interval.

    Attributes:
        ends: Numbers or dates.
        lengths: In days if `ends` are dates. None if a single row leaves that open.
        calendar: How the rows are dated, if by weeks or months.
        doubt: A warning, if the times could be read in another way.
        is_since_previous: Whether the user said that each row begins where the one before it ends.
    """

    ends: np.ndarray
    lengths: np.ndarray | None
    calendar: Calendar | None = None
    doubt: str = ""
    is_since_previous: bool = False

    def rows_at(self, ends: np.ndarray) -> np.ndarray:
        """The first row that ends at or after each of `ends`, or else the last row."""
        return np.minimum(np.searchsorted(self.ends, ends), len(self.ends) - 1)

    def rows_holding(self, others: "Periods", ends: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The row that each part of the `others` lies in. Rows may overlap, so one that is among these keeps itself."""
        rows = self.rows_at(others.ends)
        is_own = self.ends[rows] == others.ends
        if self.lengths is not None and others.lengths is not None:
            is_own &= self.lengths[rows] == others.lengths
        return np.where(np.repeat(is_own, counts), np.repeat(rows, counts), self.rows_at(ends))

    def rows_in(self, others: "Periods") -> np.ndarray:
        """How many of these rows each of the `others` amounts to: 1, if some are about as long."""
        own, new = self.lengths, others.lengths
        assert own is not None and new is not None
        return np.where((own.min() / NEARLY_EVEN <= new) & (new <= own.max() * NEARLY_EVEN), 1, new / own.mean())

    def to_dataframe(self, times: np.ndarray) -> "pd.DataFrame":
        import pandas as pd

        columns = {"end": self.ends, "length": np.nan if self.lengths is None else self.lengths}
        return pd.DataFrame(columns, pd.Index(times, name="time"))

    def with_period(self, period: Period) -> "Periods":
        """With the lengths that the user gave as `period=`. The `ends` must be in order."""
        if period is None:
            return self
        if isinstance(period, str):
            gaps = gaps_of(self.ends)
            first = gaps[:1] if self.lengths is None else self.lengths[:1]
            return Periods(self.ends, np.concatenate([first, gaps]) if first.size else None, self.calendar, "", True)
        return Periods(self.ends, np.broadcast_to(period, self.ends.shape), self.calendar)

    def continued(self, own_times: np.ndarray, times: np.ndarray) -> "Periods":
        """Further rows at `times`, dated as these are at their `own_times`."""
        if not (self.calendar and self.calendar.is_dated_by_start):
            # An interval may be dated by a right end that it leaves out.
            new = self.ending_at(times + (self.ends[-1] - own_times[-1]))
            is_odd = (
                self.calendar and self.calendar.months and not self.calendar.are_like(new.ends, self.ends[-1]).any()
            )
        else:
            new = self.ending_at(self.calendar.periods(times).ends)
            is_odd = not self.calendar.are_like(times, own_times[-1]).any()
        if not (self.calendar and is_odd):
            return new
        day = "first" if self.calendar.is_dated_by_start else "last"
        unit = "month" if self.calendar.months else "week"
        return new._replace(
            doubt=f"The data are dated by the {day} day of each {unit}, but ts holds no such day. So "
            f"{time_text(times[0])} was taken as the {day} day of a whole {unit}. For the days that end at each of "
            "ts, give their number as period=."
        )

    def ending_at(self, ends: np.ndarray) -> "Periods":
        """Further rows at these `ends`, in any order, whose lengths follow the same rule as these rows'."""
        lengths = self.lengths
        if lengths is None:
            return Periods(ends, None)
        is_even = lengths.max() <= NEARLY_EVEN * lengths.min()
        if self.is_since_previous or (not is_even and np.allclose(lengths[1:], gaps_of(self.ends))):
            every = np.union1d(self.ends, ends)
            return Periods(ends, np.concatenate([lengths[:1], gaps_of(every)])[np.searchsorted(every, ends)])
        usual = np.full(ends.shape, np.median(lengths))
        if self.calendar:
            by_end = self.calendar._replace(is_dated_by_start=False)
            if np.all(by_end.periods(self.ends).lengths == lengths):
                return Periods(ends, by_end.periods(ends).lengths)
        rows = self.rows_at(ends)
        is_own = self.ends[rows] == ends
        doubt = (
            f"The data's periods differ in length, so new times were given their median, {usual[0]:g}. Give period=."
        )
        return Periods(ends, np.where(is_own, lengths[rows], usual), None, "" if is_even or is_own.all() else doubt)

    def stated_for(self, ends: np.ndarray, period: Period) -> "Periods":
        """Further rows at these `ends`, in any order, whose `period` the user gave. It is not None."""
        if not isinstance(period, str):
            return Periods(ends, None).with_period(period)
        every, order = np.unique(ends, return_inverse=True)
        # A forecast's first row begins where the data end.
        is_forecast = every[0] > self.ends[-1]
        gaps = gaps_of(np.concatenate([self.ends[-1:], every]) if is_forecast else every)
        if not gaps.size:
            return self.ending_at(ends)
        return Periods(ends, (gaps if is_forecast else np.concatenate([gaps[:1], gaps]))[order])

    def might_begin_at(self, own_times: np.ndarray, new: "Periods") -> bool:
        """Whether the `new` rows would be whole periods of this calendar, if their ends were meant as first days."""
        if not (self.calendar and self.calendar.is_dated_by_start and are_dates(new.ends)) or new.lengths is None:
            return False
        is_whole = np.abs(self.calendar.periods(new.ends).lengths - new.lengths) <= (3 if self.calendar.months else 0)
        return bool((is_whole & self.calendar.are_like(new.ends, own_times[-1])).all())


def checked_period(period: PeriodLike, rows: int) -> Period:
    """The argument `period` as None, "since_previous", a number or an array of its own."""
    if period is None or (isinstance(period, str) and period == SINCE_PREVIOUS):
        return period
    try:
        lengths = as_durations(period)
    except (TypeError, ValueError):
        lengths = np.array(np.nan)
    if lengths.shape not in ((), (rows,)):
        raise ValueError(f"period has shape {lengths.shape}. Give one number, or one for each of the {rows} rows.")
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise ValueError(
            f"period is {period!r:.60}. Give a positive number, such as 7 for weekly counts on dates, one for each "
            f"row, or {SINCE_PREVIOUS!r}."
        )
    return lengths if lengths.ndim else float(lengths)


def gaps_of(times: np.ndarray) -> np.ndarray:
    return as_durations(np.diff(times))
