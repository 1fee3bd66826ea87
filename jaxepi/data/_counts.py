"""From records to one value for each time and group: adding up or counting rows, and turning totals into counts."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._layout import COUNT_ADVICE
from ._options import Options
from ._records import Records
from ._table import TextTable
from ._text import describes_a_case, listing, means, quote, spelling

# A first total this many times the counts that follow is a backlog, not one period's cases.
_BACKLOG_RATIO = 5
# This many dates of a line list that share a weekday, or start a month, do not do so by chance.
_DATES_THAT_SHOW_A_PERIOD = 5
# A line list that falls silent for this many days may hold a date in the wrong year.
_LONGEST_LULL = 300
_MOST_PERIODS = 1_000_000
_IF_TOTAL = "If so, the sum counts cases twice: choose the total or its parts with where=."
_ALL_AGES = re.compile(r"0+ ?\+|all[ _]ages?", re.IGNORECASE)
# These bound the search for parts to about a second.
_MOST_SERIES = 400
_MOST_TIMES = 100
_MOST_NODES = 20
# The total must hold this many more bits than there are series, or some of those could add up to it by chance.
_SPARE_BITS = 10


def tabulate(records: Records, table: TextTable, options: Options, notes: list[str]) -> pd.DataFrame:
    """A column for each group of by=, or a single column, in order of time."""
    if np.isnan(records.values).all():
        raise ValueError(
            f"The chosen rows hold no numbers for {quote(records.name or 'value')}. Check value= and where=. "
            "If the cells are formulas, open the workbook and save it again."
        )
    groups = table.cells[records.rows, table.find(options.by, "by")] if options.by else records.name or ""
    if options.by:
        _note_spellings(pd.unique(groups), options.by, notes)
    long = pd.DataFrame({"time": records.times, "group": groups, "value": records.values, "row": records.rows})
    if options.combine == "count":
        counts = long.groupby(["time", "group"])["value"].sum().unstack(fill_value=0.0)
        return _with_zeros(counts, records, notes).rename_axis(index=records.times.name, columns=None)
    repeated = long[long.duplicated(["time", "group"], keep=False)]
    if len(repeated) and options.combine is None:
        raise ValueError(_describe_repeats(repeated, records, table))
    grouped = long.groupby(["time", "group"])["value"]
    frame = grouped.sum(min_count=1).unstack()
    if len(repeated):
        _note_totals_among_parts(repeated, _differing(repeated, records, table), table, notes)
        if describes_a_case(records.name or ""):
            notes.append(f"The numbers in {quote(str(records.name))} were added up, but are no counts. {COUNT_ADVICE}")
        known = grouped.count().unstack(fill_value=0)
        if options.cumulative:
            # A total that lacks a part would give a false fall and then a false rise.
            partial = (known > 0) & (known < known.cummax())
            frame = frame.mask(partial)
            _note(partial, "Some of the totals being added are absent, so the sum is missing", notes)
        else:
            partial = (known > 0) & (known < grouped.size().unstack(fill_value=0))
            _note(partial, "Some of the rows being added are empty, and the sum is of the others", notes)
            least = grouped.min().unstack()
            _note((least < 0) & (frame >= 0), "A negative correction was added to the other rows", notes, least)
    if options.cumulative:
        frame = _differences(frame, notes)
    what = "The total falls, which gives a negative count" if options.cumulative else "The value is negative"
    advice = " Such corrections are kept. For a count likelihood, mark them missing with data.mask(data < 0)."
    _note(frame < 0, what, notes, frame, advice)
    return frame.rename_axis(index=records.times.name, columns=None)


def _note_spellings(labels: Iterable[str], column: str, notes: list[str]) -> None:
    alike: dict[str | float, list[str]] = {}
    for label in labels:
        # A spreadsheet saves the code 01 as 1, and pandas saves 1 as 1.0.
        is_whole = re.fullmatch(r"\d+(\.0)?", label)
        alike.setdefault(float(label) if is_whole else spelling(label), []).append(label)
    if doubtful := [" and ".join(map(quote, same)) for same in alike.values() if len(same) > 1]:
        notes.append(
            f"by: labels in {quote(column)} may be spellings of one name, but each was given a column of its own: "
            f"{listing(doubtful)}. If they are one, make them the same in the file, or add those columns up."
        )


def _with_zeros(counts: pd.DataFrame, records: Records, notes: list[str]) -> pd.DataFrame:
    """With a zero for each day, week or month without a case, between the first case and the last."""
    times = counts.index
    if isinstance(times, pd.DatetimeIndex):
        period = records.attrs.get("period")
        has_evidence = len(times) >= _DATES_THAT_SHOW_A_PERIOD
        if period == "year":
            step = "YS"
        elif period == "month" or (has_evidence and times.is_month_start.all()):
            step = "MS"
        else:
            step = "7D" if period == "week" or (has_evidence and times.day_of_week.nunique() == 1) else "D"
        every = pd.DatetimeIndex(pd.date_range(times[0], times[-1], freq=step, unit="us").to_numpy())
    elif (times % 1).any() or times[-1] - times[0] > _MOST_PERIODS:
        raise ValueError(
            f"combine='count' needs dates, or whole numbers of days or weeks, but {quote(str(records.times.name))} "
            f"holds others, from {_show(times[0])} to {_show(times[-1])}. Round them, or pass another time=."
        )
    else:
        every = pd.Index(np.arange(times[0], times[-1] + 1))
    gaps = np.diff(every.get_indexer(times), prepend=0)
    if gaps.max() > _LONGEST_LULL:
        first, last = times[gaps.argmax() - 1 : gaps.argmax() + 1]
        notes.append(f"There is no case between {_show(first)} and {_show(last)}. Check those for a mistyped year.")
    return counts.reindex(every, fill_value=0.0)


def _show(time: Any) -> str:
    return str(time.date()) if isinstance(time, pd.Timestamp) else f"{time:g}"


def _note(
    flags: pd.DataFrame, what: str, notes: list[str], values: pd.DataFrame | None = None, advice: str = ""
) -> None:
    places = np.argwhere(flags.to_numpy())
    if not len(places):
        return

    def place(row: int, column: int) -> str:
        group = f" in {quote(flags.columns[column])}" if flags.columns[column] else ""
        return _show(flags.index[row]) + group + ("" if values is None else f" ({values.iat[row, column]:.10g})")

    shown = ", ".join(place(*at) for at in places[:5]) + (" and later" if len(places) > 5 else "")
    notes.append(f"{what}, {len(places)} time(s): {shown}.{advice}")


def _differing(repeated: pd.DataFrame, records: Records, table: TextTable) -> dict[int, list[str]]:
    """The columns that vary among rows of one time and group, with the texts they hold."""
    keys = repeated.groupby(["time", "group"])["row"]
    rows = repeated["row"].to_numpy()
    first = keys.transform("first").to_numpy()
    varying = [i for i in records.label_columns if (table.cells[rows, i] != table.cells[first, i]).any()]
    return {i: list(pd.unique(table.cells[rows, i])) for i in varying}


def _describe_repeats(repeated: pd.DataFrame, records: Records, table: TextTable) -> str:
    time, group = repeated.iloc[0][["time", "group"]]
    rows = repeated["row"][(repeated["time"] == time) & (repeated["group"] == group)].to_numpy()
    start = f"Several rows have the time {_show(time)} (lines {listing(map(str, table.lines[rows]))})."
    differing = _differing(repeated, records, table)
    if not differing:
        mend = "Delete the repeats, or add them up with combine='sum'."
        return f"{start} No column tells them apart. {mend} {COUNT_ADVICE}"
    names = table.names
    if any(names[i] == records.times.name and ":" in "".join(texts) for i, texts in differing.items()):
        start += " A timestamp counts as its day; for finer times, use a column of numbers."
    # Columns of labels have few distinct texts, and are the ones to choose by.
    order = sorted(differing, key=lambda i: len(differing[i]))
    columns = listing((f"{quote(names[i])} ({listing(map(quote, differing[i]), 3)})" for i in order), 12)
    if describes_a_case(records.name or ""):
        return f"{start} Such rows differ in {columns}. {COUNT_ADVICE}"
    return (
        f"{start} Such rows differ in {columns}. "
        f"Choose one series with where=, keep them apart with by=, or add them up with combine='sum'. {COUNT_ADVICE}"
    )


def _differences(totals: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Each total less the last known one, so that the counts add up to the final total."""
    previous = totals.ffill().shift()
    counts = totals - previous.fillna(0)

    index = totals.index
    days = (index - index[0]) / pd.Timedelta(days=1) if isinstance(index, pd.DatetimeIndex) else index
    known_at = totals.notna().mul(np.asarray(days), axis=0).where(totals.notna())
    covered = known_at - known_at.ffill().shift()
    _note(
        covered > 1.5 * covered.min(),
        "A count follows a gap in the totals and covers the whole gap",
        notes,
        advice=" To fit it as one period's count would be wrong: mark it missing, or fit the totals themselves.",
    )

    following: dict[Hashable, float] = {name: counts[name].dropna().iloc[1:8].max() for name in counts}
    backlog = previous.isna() & (counts > _BACKLOG_RATIO * pd.Series(following).clip(lower=1))
    _note(backlog, "The first count is the whole total so far", notes, counts, " Drop it before fitting counts.")
    return counts


def _note_totals_among_parts(
    repeated: pd.DataFrame, differing: Mapping[int, list[str]], table: TextTable, notes: list[str]
) -> None:
    """Look for rows that are totals of others, which a sum would count twice.

    `repeated` holds the records that share a time and group, and `differing` the labels that part them.
    """
    for column, labels in differing.items():
        for label in labels[:1000]:
            if means(label, "total") or _ALL_AGES.fullmatch(label):
                notes.append(f"The rows with {quote(label)} in {quote(table.names[column])} may be totals. {_IF_TOTAL}")
                return
    series = _by_label(repeated, differing, table)
    if series is not None and _largest_is_a_sum(series):
        largest = quote(series.sum().idxmax())
        notes.append(f"The rows of {largest} equal the sum of some others, and may be their totals. {_IF_TOTAL}")
        return
    positive = repeated[repeated["value"] > 0].groupby(["time", "group"])["value"].agg(["size", "max", "sum"])
    telling = positive[positive["size"] > 2]
    if len(telling) > 2 and np.allclose(2 * telling["max"], telling["sum"]):
        notes.append(f"At each time, one of the rows being added equals the rest, and may be their total. {_IF_TOTAL}")


def _by_label(repeated: pd.DataFrame, differing: Mapping[int, list[str]], table: TextTable) -> pd.DataFrame | None:
    """A column for each series, named by the labels that tell it apart. None if there are too many."""
    labelled = repeated.assign(label="")
    for column in sorted(differing, key=lambda column: len(differing[column])):
        labelled["label"] += " " + table.cells[repeated["row"].to_numpy(), column]
        if labelled["label"].nunique() > _MOST_SERIES:
            return None
        if not labelled.duplicated(["time", "group", "label"]).any():
            series = labelled.pivot(index=["time", "group"], columns="label", values="value")
            return series.rename(columns=str.strip).fillna(0)
    return None


def _largest_is_a_sum(series: pd.DataFrame) -> bool:
    """Whether two or more other series add up to the largest at every time: subset sum, as an integer programme."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    values = series.to_numpy()
    largest = values.sum(0).argmax()
    values = values[np.argsort(-values[:, largest])[:_MOST_TIMES]]
    total = values[:, largest]
    parts = np.delete(values, largest, axis=1)
    count = parts.shape[1]
    if count < 2 or (total > 0).sum() < 3 or np.log2(1 + np.abs(total)).sum() < count + _SPARE_BITS:
        return False
    constraints = [LinearConstraint(parts, total, total), LinearConstraint(parts.any(0).astype(float), lb=2)]
    options = {"node_limit": _MOST_NODES}
    return milp(np.zeros(count), constraints=constraints, integrality=1, bounds=Bounds(0, 1), options=options).success
