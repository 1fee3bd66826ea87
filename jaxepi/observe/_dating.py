"""Working out the data's periods: from their index, from what `read_series` noted, or from their spacing."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._clock import DAY, TimesLike, are_dates, as_durations, as_times, is_pandas, time_text, weekday_of
from ._periods import NEARLY_EVEN, SINCE_PREVIOUS, Calendar, Periods, gaps_of

# Times that differ by less than this fraction of a period differ only by rounding.
_ROUNDING = 1e-6
# This many equal long gaps in a row look like a change in the reporting, and no longer like absent rows.
_RUN_OF_GAPS = 3
# With a smaller share of usual gaps than this, the rows have no usual spacing to speak of.
_LEAST_USUAL_SHARE = 0.4
_STATE_THEM = "To state the periods yourself, give the data a PeriodIndex or an IntervalIndex."
_SUNDAY = 6
# In the name of an index.
_STARTS = re.compile(r"start|begin|commenc|week.?of", re.IGNORECASE)
_ENDS = re.compile(r"(?<![a-z])(end|END)|End|[Ww]eekend")


def stated_periods(index: TimesLike, times: np.ndarray) -> Periods | None:
    """The periods that a pandas index of periods or of intervals states. None for any other."""
    given: Any = index
    if is_pandas(given, "PeriodIndex"):
        left = as_times(given.to_timestamp(how="start").normalize(), "the index") - DAY
        right = times
    elif is_pandas(given, "IntervalIndex"):
        left = as_times(given.left, "the index")
        right = times
        if are_dates(right) and _are_midnights(left) and _are_midnights(right):
            # The intervals are sets of whole days, and a date stands for the end of its day.
            left = left - DAY * (given.closed in ("left", "both"))
            right = right - DAY * (given.closed in ("left", "neither"))
    else:
        return None
    lengths = as_durations(right - left)
    if not (lengths > 0).all():
        raise ValueError(f"The interval that ends at {time_text(right[lengths.argmin()])} is empty. Drop that row.")
    if are_dates(right) and _are_month_starts(left + DAY) and _are_month_starts(right + DAY):
        spans = np.unique(right.astype("datetime64[M]") - left.astype("datetime64[M]")).astype(int)
        return Periods(right, lengths, Calendar(int(spans[0]), False) if len(spans) == 1 else None)
    return Periods(right, lengths)


def noted_periods(index: TimesLike, times: np.ndarray, attrs: Mapping[str, Any]) -> tuple[Periods | None, str]:
    """The periods that `read_series` noted in `attrs`, if the dates bear them out; or else any doubt about the spacing.

    pandas drops `attrs` when a table is built anew, and keeps them through resampling and shifting, which change the
    periods. So the dates, their frequency and their name are searched for signs of both.
    """
    if not are_dates(times):
        return None, ""
    frequency = getattr(index, "freq", None) if len(times) > 1 else None
    name = getattr(index, "name", None)
    kind = attrs.get("period")
    if kind == "week":
        return _noted_weeks(times, attrs.get("first_weekday", -1), frequency is not None, name)
    months = {"month": 1, "year": 12}.get(str(kind))
    if months and _are_month_starts(times) and (frequency is None or _gaps_in_months(times)[0] == months):
        return Calendar(months, True).periods(times), ""
    if _are_month_starts(times) or _are_month_starts(times + DAY):
        return None, ""
    if months:
        return None, _changed(f"calendar {kind}s, but their dates have been moved")
    if len(times) < 2 or gaps_of(times).min() < 2 or _ENDS.search(str(name)):
        return None, ""
    if _STARTS.search(str(name)):
        return None, _maybe_starts(f"The dates are called {name!r}")
    if (weekday_of(times) == 0).all():
        return None, _maybe_starts("Every date is a Monday")
    # An index that was made by `date_range` has such a frequency too, but seldom a name.
    if name is not None and frequency is not None and frequency.rule_code == "D":
        return None, _maybe_starts(f"The dates look like those of resample({frequency.freqstr!r})")
    return None, ""


def _noted_weeks(times: np.ndarray, first: int, has_frequency: bool, name: object) -> tuple[Periods | None, str]:
    """Of weeks that begin on the weekday `first`."""
    weekdays = np.bincount(weekday_of(times))
    weekday = int(weekdays.argmax())
    is_regular = weekdays.max() > len(times) / 2
    is_last_day = is_regular and weekday == (first + 6) % 7
    if not is_regular or (has_frequency and gaps_of(times)[0] != 7):
        return None, "" if is_last_day else _changed("weeks, but have been regrouped")
    doubt = "" if weekdays.max() == len(times) else _doubt(times, gaps_of(times) / 7, "7 days", None)
    # resample("W") moves a week that is dated by its Saturday to the first day of the next.
    is_next_week = weekday == _SUNDAY and has_frequency and not _STARTS.search(str(name))
    if not is_last_day and (weekday != first or is_next_week):
        doubt = _changed("weeks, but their dates have been moved")
    return Calendar(0, weekday == first).periods(times)._replace(doubt=doubt), ""


def _changed(how: str) -> str:
    return (
        f"When they were read, these rows were {how}. Check what each is now taken to cover with Observed.periods(), "
        f"and confirm its length with period=. {_STATE_THEM}"
    )


def _maybe_starts(sign: str) -> str:
    return (
        f"{sign}, so they may be the first days of their periods. But the data's attrs do not say so, and each count "
        f"was taken to end at its date. If that is right, confirm its length with period=. {_STATE_THEM}"
    )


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
                f"start then. If each ends at its date, pass period={SINCE_PREVIOUS!r}. {_STATE_THEM}"
            )
        return Calendar(int(months), is_dated_by_start).periods(times)._replace(doubt=doubt)
    gaps = gaps_of(times)
    if gaps.max() <= NEARLY_EVEN * gaps.min():
        return Periods(times, np.concatenate([[np.median(gaps)], gaps]))
    usual = _usual_gap(gaps)
    length = f"{usual:g} day{'' if usual == 1 else 's'}" if are_dates(times) else f"the time {usual:g}"
    return Periods(times, np.full(times.shape, usual), None, _doubt(times, gaps / usual, length, values))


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
