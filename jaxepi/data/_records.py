"""The dated values in a table, one record to a cell, whichever way time runs."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ._layout import date_headers, rows_named, time_columns, value_columns
from ._numbers import is_missing, parse_values
from ._options import Options
from ._table import Table
from ._text import listing, mentions, quote
from ._times import parse_times, time_texts
from ._where import select_rows


@dataclass(frozen=True)
class Records:
    name: str | None
    times: pd.Index
    values: np.ndarray
    rows: np.ndarray  # where in the table each came from
    label_columns: list[int]  # those that may tell two rows of one date apart


def read_records(table: Table, options: Options, notes: list[str]) -> list[Records]:
    """The records of each value that was asked for."""
    rows = select_rows(table, options.where, notes)
    dated = date_headers(table, options)
    if dated:
        return _across(table, rows, dated, options, notes)
    return _down(table, rows, options, notes)


def _across(table: Table, rows: np.ndarray, dated: list[int], options: Options, notes: list[str]) -> list[Records]:
    headers = np.array(table.header, dtype=object)[dated]
    times = parse_times(headers, "header", options, notes)
    if times.hasnans:
        raise ValueError(
            f"The column header {quote(headers[times.isna()][0])} is not a date. Correct it, or check date_order=."
        )
    times = times.rename("date" if isinstance(times, pd.DatetimeIndex) else "time")
    labels = sorted(set(range(len(table.header))) - set(dated))
    found = []
    names: list[str | None] = [*options.value] or [None]
    for name in names:
        chosen = rows if name is None else rows_named(table, rows, dated, name)
        # A note below the table has one cell, and is no series.
        chosen = chosen[(table.cells[chosen, 1:] != "").any(axis=1) | (dated[0] == 0)]
        _note_short_rows(table, chosen, notes)
        origins = np.repeat(chosen, len(dated))
        texts = table.cells[np.ix_(chosen, dated)].ravel()
        values = parse_values(texts, table.lines[origins], name or "value", table, options, notes)
        found.append(Records(name, times[np.tile(np.arange(len(dated)), len(chosen))], values, origins, labels))
    return found


def _down(table: Table, rows: np.ndarray, options: Options, notes: list[str]) -> list[Records]:
    names = table.names
    timed = time_columns(table, options)
    valued = value_columns(table, options, timed)
    time_name = ", ".join(names[i] for i in timed)
    texts = time_texts(table, timed, options.weeks)
    # The whole column is parsed, since another region's rows may settle the order of day and month.
    times = parse_times(texts, time_name, options, notes)[rows]
    undated = np.asarray(times.isna())
    if undated.all():
        raise ValueError(
            f"Column {quote(time_name)} holds no times that can be read: it has {listing(map(quote, texts[rows]), 3)}. "
            "Pass the column of dates as time=, or write the dates in full, as 2020-03-31."
        )
    _account_for_undated(table, rows[undated], texts, valued, time_name, notes)
    rows, times = rows[~undated], times[~undated]
    _note_short_rows(table, rows, notes)
    _check_labels_repeat(table, options)
    _check_weeks_do_not_wrap(times)
    times = times.rename("date") if len(timed) > 1 else times
    return [
        Records(
            names[column],
            times,
            parse_values(table.cells[rows, column], table.lines[rows], names[column], table, options, notes),
            rows,
            list(range(len(names))),
        )
        for column in valued
    ]


def _account_for_undated(
    table: Table, rows: np.ndarray, texts: np.ndarray, valued: list[int], name: str, notes: list[str]
) -> None:
    """Notes and units hold no count and may go; a count with no date is reported; a broken date is an error."""
    reports = []
    for row in rows:
        text, line = texts[row], table.lines[row]
        values = [cell for cell in table.cells[row, valued] if re.match(r"\W*\d", cell)]
        # A row typed with another separator lands whole in its first cell.
        merged = table.short[row] and re.match(r"\d[\d/.-]{5,}[,;\t| ]+\d", table.cells[row, 0])
        if merged:
            raise ValueError(
                f"Line {line} reads {quote(table.cells[row, 0])}. Part its cells with {table.separator!r}."
            )
        if not values:
            continue
        if re.search(r"\d", text) and not mentions(text, "total"):
            raise ValueError(
                f"Column {quote(name)} has {quote(text)} on line {line}, which is not a valid time like the others. "
                "Correct or delete that row, or check date_order= and weeks=."
            )
        reports.append(f"{quote(text)} on line {line} (value {listing(map(quote, values), 3)})")
    if reports:
        notes.append(f"Left out {len(reports)} undated row(s), with no time in {quote(name)}: {listing(reports)}.")


def _note_short_rows(table: Table, rows: np.ndarray, notes: list[str]) -> None:
    lines = table.lines[rows[table.short[rows]]]
    if len(lines):
        notes.append(
            f"Line(s) {listing(map(str, lines))} have fewer cells than the header, and their last cells were taken "
            "as empty. Check that the file is not cut short."
        )


def _check_labels_repeat(table: Table, options: Options) -> None:
    """Merged cells leave a region's name on its first row only, so that choosing it would keep one row."""
    for name in [*options.where, *([options.by] if options.by else [])]:
        column = table.cells[:, table.find(name, "by")]
        filled = column != ""
        labels = [label for label in column[filled] if not is_missing(label)]
        asked_for_blanks = any(value in ("", None) for value in options.where.get(name, []))
        if filled[0] and 2 * filled.sum() < len(column) and len(set(labels)) == len(labels) and not asked_for_blanks:
            raise ValueError(
                f"Column {quote(name)} names each group once and is blank below it, as merged cells are. "
                "Repeat the name on every row of its group."
            )


def _check_weeks_do_not_wrap(times: pd.Index) -> None:
    """Sorting a season's weeks 40 to 52 and 1 to 20 would put its spring before its autumn."""
    if isinstance(times, pd.DatetimeIndex) or times.max() > 53:
        return
    order = times.unique().to_numpy()
    steps = np.diff(order)
    wraps = np.abs(steps) >= 51
    if wraps.sum() == 1 and len(order) > 2 and (np.sign(steps[~wraps]) == -np.sign(steps[wraps])).all():
        raise ValueError(
            f"The numbers in {quote(str(times.name))} start again after week {order.max():g}. "
            "Give the year as well, as in time=['year', 'week']."
        )
