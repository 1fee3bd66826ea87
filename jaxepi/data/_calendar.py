"""Settling, from a whole column, what its dates mean: the order of day and month, and the system of weeks."""

import datetime
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping

import epiweeks

from ._dates import Written, calendar_date
from ._text import mentions, names_a_start, quote, unit_named, words

Dates = dict[str, datetime.date | None]
# What a result's `attrs` say of its times: their "period", and for weeks with dates their "first_weekday".
Attrs = dict[str, str | int]

_MONDAY = 0
_SUNDAY = 6
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def resolve(
    written: Mapping[str, Written], name: str, date_order: str | None, weeks: str | None, notes: list[str]
) -> tuple[Dates, Attrs]:
    """The date of each text, or None where no such date exists; and what period the dates stand for."""

    def of_kind(*kinds: str) -> dict[str, Written]:
        return {text: parts for text, parts in written.items() if parts.kind in kinds}

    periods = of_kind("period")
    are_weeks = weeks or mentions(name, "week") or any(parts.part > 12 for parts in periods.values())
    weekly = of_kind("week")
    definite = of_kind("day", "month")
    if are_weeks and (weeks or not mentions(name, "month")):
        weekly |= {text: parts._replace(day=0) for text, parts in periods.items()}
    else:
        definite |= periods
    dates: Dates = {text: calendar_date(*parts[1:]) for text, parts in definite.items()}
    ordered = _in_order(of_kind("unordered"), name, date_order)
    _check_not_half_converted(dates, ordered, name)
    dates |= ordered | _week_dates(weekly, name, weeks, notes)
    known = [date for date in dates.values() if date]
    if known and len(weekly) == len(written) and all(parts.day <= 1 for parts in weekly.values()):
        return dates, {"period": "week", "first_weekday": _MONDAY if known[0].weekday() == _MONDAY else _SUNDAY}
    if known and not weekly and not of_kind("day", "unordered"):
        return dates, {"period": "month"}
    return dates, _named_period(known, name, notes)


def _named_period(dates: list[datetime.date], name: str, notes: list[str]) -> Attrs:
    """The period that full dates begin, if their column is called something like start_date or month."""
    unit = unit_named(name)
    is_start = names_a_start(name)
    if not dates or mentions(name, "end"):
        return {}
    gaps = Counter((later - earlier).days for earlier, later in itertools.pairwise(sorted(set(dates))))
    # The commonest, and the shortest among equals, since rows may be absent.
    gap = min(gaps, key=lambda days: (-gaps[days], days), default=0)
    ((weekday, count),) = Counter(date.weekday() for date in dates).most_common(1)
    are_weeks = (unit == "week" or gap == 7) and count > len(dates) / 2
    if is_start and are_weeks:
        return {"period": "week", "first_weekday": weekday}
    if all(date.day == 1 for date in dates):
        if unit == "month" or (is_start and 28 <= gap <= 31):
            return {"period": "month"}
        if (unit == "year" or (is_start and gap in (365, 366))) and all(date.month == 1 for date in dates):
            return {"period": "year"}
    elif (is_start and gap > 1 and gaps[gap] > gaps.total() / 2) or (
        unit == "week" and gap == 7 and weekday == _MONDAY
    ):
        notes.append(
            f"The dates in {quote(name)} look like the first days of periods of {gap} days, but Observed takes each as "
            f"the last day of its count. If they are first days, move them: data.index += pd.Timedelta(days={gap - 1})."
        )
    return {}


def _span(dates: Iterable[datetime.date | None]) -> int:
    days = [date.toordinal() for date in dates if date]
    return max(days, default=0) - min(days, default=0)


def _read_as(order: str, written: Mapping[str, Written]) -> Dates:
    dates: Dates = {}
    for text, (_, last, middle, first) in written.items():
        parts = dict(zip(order, (first, middle, last), strict=True))
        dates[text] = calendar_date(parts["y"], parts["m"], parts["d"])
    return dates


def _in_order(written: Mapping[str, Written], name: str, date_order: str | None) -> Dates:
    if date_order or not written:
        return _read_as(date_order or "dmy", written)
    readings = {order: _read_as(order, written) for order in _ORDER_NAMES}
    valid = {order: {text for text, date in dates.items() if date} for order, dates in readings.items()}
    day_only = valid["dmy"] - valid["mdy"]
    month_only = valid["mdy"] - valid["dmy"]
    if day_only and month_only:
        raise ValueError(
            f"Column {quote(name)} has dates with the day first ({quote(min(day_only))}) and with the month first "
            f"({quote(min(month_only))}). Write them all one way, or pass date_order= if your rows use only one."
        )
    orders = ["dmy"] if day_only else ["mdy"] if month_only else ["dmy", "mdy"]
    if len(valid["ymd"]) == len(written):
        # Nearly every dd/mm/yy is also a yy/mm/dd, but one that scatters a month's days over thirty years.
        closer = _span(readings["ymd"].values()) < _span(readings[orders[0]].values())
        if not valid[orders[0]] or (closer and len(valid[orders[0]]) < len(written)):
            return readings["ymd"]
        if closer:
            orders.append("ymd")
    for text in written:
        if len({readings[order][text] for order in orders}) > 1:
            options = " or ".join(
                f"date_order={order!r} ({_ORDER_NAMES[order]}: {readings[order][text]})" for order in orders
            )
            raise ValueError(
                f"The dates in {quote(name)} are ambiguous: all fit more than one order. "
                f"To say what {quote(text)} is, pass {options}."
            )
    return readings[orders[0]]


def _check_not_half_converted(definite: Dates, ordered: Dates, name: str) -> None:
    """A spreadsheet set to the other order swaps day and month where it can, and leaves the rest as text."""
    converted = [date for date in definite.values() if date]
    left = [date for date in ordered.values() if date]
    if not converted or not left or any(date.day > 12 for date in converted) or any(date.day <= 12 for date in left):
        return
    swapped = [date.replace(month=date.day, day=date.month) for date in converted]
    if _span(swapped + left) < _span(converted + left):
        raise ValueError(
            f"Column {quote(name)} mixes dates such as {max(converted)} with text such as {quote(min(ordered))}, as "
            "when a spreadsheet has swapped day and month. Read the original download, or correct the dates."
        )


def _week_date(parts: Written, system: str) -> datetime.date | None:
    try:
        week = epiweeks.Week(parts.year, parts.part, "iso" if system == "iso" else "cdc")
    except ValueError:
        return None
    return week.startdate() + datetime.timedelta(max(parts.day - 1, 0)) if system == "iso" else week.enddate()


def _skips_week_53(written: Mapping[str, Written], system: str) -> bool:
    present = {(parts.year, parts.part) for parts in written.values()}
    years = [year for year, week in present if week == 52 and (year + 1, 1) in present and (year, 53) not in present]
    return any(_week_date(Written("week", year, 53), system) for year in years)


def _week_dates(written: Mapping[str, Written], name: str, weeks: str | None, notes: list[str]) -> Dates:
    readings = {
        system: {text: _week_date(parts, system) for text, parts in written.items()} for system in ("iso", "mmwr")
    }
    if weeks or not written:
        return readings[weeks or "iso"]
    for system, dates in readings.items():
        if any(word.startswith(system) for word in words(name)):
            return dates
    if mentions(name, "iso week"):
        return readings["iso"]
    # The systems have a week 53 in different years.
    valid = {system: {text for text, date in dates.items() if date} for system, dates in readings.items()}
    if valid["mmwr"] > valid["iso"]:
        return readings["mmwr"]
    if valid["iso"] > valid["mmwr"]:
        return readings["iso"]
    # A year that ends at week 52 leaves a false gap in the system that gives it 53.
    gapped = [system for system in readings if _skips_week_53(written, system)]
    is_epi_week = mentions(name, "epi week")
    if is_epi_week and len(gapped) == 1:
        return readings["mmwr" if gapped == ["iso"] else "iso"]
    if all(parts.day for parts in written.values()):
        if is_epi_week or gapped == ["iso"]:
            notes.append(
                f"The weeks in {quote(name)} were read as ISO weeks, but may be MMWR weeks, which start on Sunday. "
                "Pass weeks='iso' or weeks='mmwr'."
            )
        return readings["iso"]
    raise ValueError(
        f"The weeks in {quote(name)}, such as {quote(next(iter(written)))}, are ambiguous: nothing shows how they are "
        "counted. Pass weeks='iso' (from Monday: Europe, WHO) or weeks='mmwr' (from Sunday: US CDC, the Americas)."
    )
