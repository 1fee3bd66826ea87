"""The period that each count covers: from the calendar, from the index, from `period=` or from the spacing."""

import datetime
from typing import Any, Literal, NamedTuple

import numpy as np

from ..model import Numbers
from ._clock import DAY, after, are_dates, as_durations, as_times, is_pandas, time_text, weekday_of

SINCE_PREVIOUS = "since_previous"
# The argument `period`, and what `checked_period` makes of it.
PeriodLike = Numbers | datetime.timedelta | Literal["since_previous"] | None
Period = float | np.ndarray | str | None

_MONTH = np.timedelta64(1, "M")
# Gaps that differ no more than the lengths of months do (31/28) are one spacing, unevenly written.
_NEARLY_EVEN = 1.11
# Times that differ by less than this fraction of a period differ only by rounding.
_ROUNDING = 1e-6
# This many equal long gaps in a row look like a change in the reporting, and no longer like absent rows.
_RUN_OF_GAPS = 3
# With a smaller share of usual gaps than this, the rows have no usual spacing to speak of.
_LEAST_USUAL_SHARE = 0.4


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


class Periods(NamedTuple):
    """Each row covers the `lengths` of time that end at `ends`.

    Attributes:
        ends: Numbers or dates.
        lengths: In days if `ends` are dates. None if a single row leaves that open.
        calendar: The rule that gave them, which then gives those of forecasts too.
        doubt: A warning, if the times could be read in another way.
    """

    ends: np.ndarray
    lengths: np.ndarray | None
    calendar: Calendar | None = None
    doubt: str = ""

    def rows_at(self, ends: np.ndarray) -> np.ndarray:
        """The first row that ends at or after each of `ends`, or else the last row."""
        return np.minimum(np.searchsorted(self.ends, ends), len(self.ends) - 1)

    def continued(self, times: np.ndarray) -> "Periods":
        """The periods of further rows at `times`, dated as these are."""
        if self.calendar:
            return self.calendar.periods(times)
        return Periods(times, None if self.lengths is None else self.lengths[self.rows_at(times)])

    def with_period(self, period: Period) -> "Periods":
        """With the lengths that the user gave as `period=`."""
        if period is None:
            return self
        if isinstance(period, str):
            gaps = _gaps(self.ends)
            first = gaps[:1] if self.lengths is None else self.lengths[:1]
            return Periods(self.ends, np.concatenate([first, gaps]) if first.size else None, self.calendar)
        return Periods(self.ends, np.broadcast_to(period, self.ends.shape))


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


def stated_periods(index: Any, times: np.ndarray, attrs: dict[Any, Any]) -> Periods | None:
    """The periods that a pandas index states, or that `read_series` noted in `attrs`. None if nothing does."""
    if is_pandas(index, "PeriodIndex"):
        first = as_times(index.to_timestamp(how="start").normalize(), "the index")
        spans = np.unique((times + DAY).astype("datetime64[M]") - first.astype("datetime64[M]")).astype(int)
        is_monthly = len(spans) == 1 and _are_month_starts(first) and _are_month_starts(times + DAY)
        return Periods(times, (times - first) / DAY + 1, Calendar(int(spans[0]), False) if is_monthly else None)
    if is_pandas(index, "IntervalIndex"):
        return _interval_periods(as_times(index.left, "the index"), times, index.closed)
    if not are_dates(times):
        return None
    kind = attrs.get("period")
    # pandas keeps attrs through resampling too, which leaves its mark as the index's frequency.
    is_resampled = getattr(index, "freq", None) is not None and len(times) > 1
    weekdays = np.bincount(weekday_of(times))
    if kind == "week" and weekdays.max() > len(times) / 2 and not (is_resampled and _gaps(times)[0] != 7):
        doubt = "" if weekdays.max() == len(times) else _doubt(times, _gaps(times) / 7, "7 days", None)
        return Calendar(0, bool(weekdays.argmax() == attrs.get("first_weekday"))).periods(times)._replace(doubt=doubt)
    months = {"month": 1, "year": 12}.get(str(kind))
    if months and _are_month_starts(times) and not (is_resampled and _gaps_in_months(times)[0] != months):
        return Calendar(months, True).periods(times)
    return None


def _interval_periods(left: np.ndarray, right: np.ndarray, closed: str) -> Periods:
    if are_dates(right) and _are_midnights(left) and _are_midnights(right):
        # The intervals are sets of whole days, and a date stands for the end of its day.
        left = left - DAY * (closed in ("left", "both"))
        right = right - DAY * (closed in ("left", "neither"))
    lengths = as_durations(right - left)
    if not (lengths > 0).all():
        raise ValueError(f"The interval that ends at {time_text(right[lengths.argmin()])} is empty. Drop that row.")
    return Periods(right, lengths)


def inferred_periods(times: np.ndarray, values: np.ndarray | None, has_frequency: bool) -> Periods:
    """The periods of counts that have nothing but their times: calendar months if the dates say so, else the usual gap.

    Args:
        times: The time of each row.
        values: The counts, with time last, if they can be seen.
        has_frequency: Whether the index has a pandas frequency, which vouches for month starts.
    """
    if len(times) < 2:
        return Periods(times, None)
    is_dated_by_start = _are_month_starts(times)
    if is_dated_by_start or _are_month_starts(times + DAY if are_dates(times) else times):
        gaps = _gaps_in_months(times)
        months = _usual_gap(gaps)
        doubt = _doubt(times, gaps / months, f"{months:g} month(s)", values)
        if is_dated_by_start and not has_frequency:
            doubt = (
                f"Every date is the first of a month, so each count was taken to cover the {months:g} month(s) that "
                f"start then. If each ends at its date, pass period={SINCE_PREVIOUS!r}. To state the periods "
                "yourself, give the data a PeriodIndex or an IntervalIndex."
            )
        return Calendar(int(months), is_dated_by_start).periods(times)._replace(doubt=doubt)
    gaps = _gaps(times)
    if gaps.max() <= _NEARLY_EVEN * gaps.min():
        return Periods(times, np.concatenate([[np.median(gaps)], gaps]))
    usual = _usual_gap(gaps)
    length = f"{usual:g} day{'' if usual == 1 else 's'}" if are_dates(times) else f"the time {usual:g}"
    return Periods(times, np.full(times.shape, usual), None, _doubt(times, gaps / usual, length, values))


def _gaps(times: np.ndarray) -> np.ndarray:
    return as_durations(np.diff(times))


def _gaps_in_months(dates: np.ndarray) -> np.ndarray:
    return np.diff(dates.astype("datetime64[M]")).astype(float)


def _are_midnights(dates: np.ndarray) -> bool:
    return bool((dates == dates.astype("datetime64[D]")).all())


def _are_month_starts(times: np.ndarray) -> bool:
    return are_dates(times) and bool((times == times.astype("datetime64[M]")).all())


def _is_whole(ratios: np.ndarray) -> np.ndarray:
    return np.abs(ratios - np.round(ratios)) <= _ROUNDING * ratios


def _usual_gap(gaps: np.ndarray) -> float:
    """The smallest gap if it recurs and the others are its multiples, as when rows are absent. Else the commonest."""
    ratios = gaps / gaps.min()
    _, firsts, counts = np.unique(np.round(ratios / _ROUNDING), return_index=True, return_counts=True)
    if counts[0] > 1 and _is_whole(ratios).all():
        return float(gaps.min())
    return float(gaps[firsts[counts.argmax()]])


def _doubt(times: np.ndarray, ratios: np.ndarray, length: str, values: np.ndarray | None) -> str:
    """A warning, unless the gaps, which are `ratios` times the usual one, just look like absent rows."""
    is_odd = np.abs(ratios - 1) > _ROUNDING
    if not is_odd.any():
        return ""
    in_run = is_odd.copy()
    for later in range(1, _RUN_OF_GAPS):
        in_run &= np.isclose(ratios, np.pad(ratios, (0, later))[later:])
    if not _is_whole(ratios).all():
        first = np.argmin(_is_whole(ratios))
    elif in_run.any():
        first = in_run.argmax()
    elif 1 - is_odd.mean() < _LEAST_USUAL_SHARE or _counts_fill_gaps(ratios, is_odd, values):
        first = is_odd.argmax()
    else:
        return ""
    return (
        f"The times are uneven: the gap before {time_text(times[first + 1])} is {ratios[first]:.3g} times the usual "
        f"one. Each count was taken to cover {length}. If each covers the whole time since the row before, pass "
        f"period={SINCE_PREVIOUS!r}. Otherwise correct the time, or confirm the length with period=."
    )


def _counts_fill_gaps(ratios: np.ndarray, is_odd: np.ndarray, values: np.ndarray | None) -> bool:
    """Whether the counts after long gaps are nearer to covering those gaps than to matching their neighbours."""
    if values is None:
        return False
    totals = np.nansum(np.abs(values.reshape(-1, values.shape[-1])[:, 1:]), axis=0)
    is_known = ~np.isnan(values.reshape(-1, values.shape[-1])[:, 1:]).all(axis=0)
    usual = is_known & ~is_odd
    odd = is_known & is_odd
    if not usual.any() or not odd.any():
        return False
    positions = np.cumsum(ratios)
    for_one_period = np.interp(positions[odd], positions[usual], totals[usual])
    halfway = np.sqrt(for_one_period.sum() * (for_one_period * ratios[odd]).sum())
    return bool(totals[odd].sum() > halfway)
