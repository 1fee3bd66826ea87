"""The dated values in a table, one record to a cell, whichever way time runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._calendar import Attrs
from ._irregular import (
    account_for_undated,
    account_for_undated_cases,
    check_labels_repeat,
    check_one_table,
    check_weeks_do_not_wrap,
    note_short_rows,
    note_undated_columns,
    without_footnotes,
)
from ._layout import date_headers, rows_named, time_columns, value_columns
from ._numbers import is_missing, number_readings, parse_values
from ._options import Options
from ._table import TextTable
from ._text import choices, fold, listing, quote, spelling, tidy
from ._times import parse_times, time_texts
from ._typed import as_text


@dataclass(frozen=True)
class Records:
    """The cells of one value, each with its time."""

    name: str | None
    times: pd.Index
    attrs: Attrs
    values: np.ndarray
    rows: np.ndarray  # where in the table each came from
    label_columns: list[int]  # those that may tell two rows of one date apart


def read_records(table: TextTable, options: Options, notes: list[str]) -> list[Records]:
    """The records of each value that was asked for."""
    rows = _select_rows(table, options.where, notes)
    dated = date_headers(table, options)
    if dated:
        return _across(table, rows, dated, options, notes)
    return _down(table, rows, options, notes)


def _across(table: TextTable, rows: np.ndarray, dated: list[int], options: Options, notes: list[str]) -> list[Records]:
    headers = np.array(table.header, dtype=object)[dated]
    times, attrs = parse_times(headers, "header", table, options, notes)
    if times.hasnans:
        raise ValueError(
            f"The column header {quote(headers[times.isna()][0])} is not a date. Correct it, or check date_order=."
        )
    times = times.rename("date" if isinstance(times, pd.DatetimeIndex) else "time")
    check_weeks_do_not_wrap(times)
    labels = sorted(set(range(len(table.header))) - set(dated))
    found = []
    names: list[str | None] = [*options.value] or [None]
    for name in names:
        chosen = rows if name is None else rows_named(table, rows, dated, name)
        chosen = without_footnotes(table, chosen, dated, options, notes)
        note_undated_columns(table, chosen, dated, options, notes)
        note_short_rows(table, chosen, notes)
        origins = np.repeat(chosen, len(dated))
        texts = table.cells[chosen][:, dated].ravel()
        values = parse_values(texts, table.lines[origins], name or "value", table, options, notes)
        repeated_times = times[np.tile(np.arange(len(dated)), len(chosen))]
        found.append(Records(name, repeated_times, attrs, values, origins, labels))
    return found


def _down(table: TextTable, rows: np.ndarray, options: Options, notes: list[str]) -> list[Records]:
    names = table.names
    timed = time_columns(table, options)
    valued = value_columns(table, options, timed)
    time_name = ", ".join(names[i] for i in timed)
    texts = time_texts(table, timed, options.weeks)
    # The whole column is parsed, since another region's rows may settle the order of day and month.
    all_times, attrs = parse_times(texts, time_name, table, options, notes)
    times = all_times[rows]
    undated = np.asarray(times.isna())
    if undated.all():
        raise ValueError(
            f"Column {quote(time_name)} holds no times that can be read: it has {listing(map(quote, texts[rows]), 3)}. "
            "Pass the column of dates as time=, or write the dates in full, as 2020-03-31."
        )
    if options.combine == "count":
        account_for_undated_cases(table, rows[undated], texts, time_name, notes)
    else:
        account_for_undated(table, rows[undated], texts, valued, time_name, notes)
    check_one_table(table, np.flatnonzero(all_times.notna()), timed[0], valued)
    rows = rows[~undated]
    times = times[~undated]
    note_short_rows(table, rows, notes)
    if options.combine != "count":
        check_labels_repeat(table, options)
    check_weeks_do_not_wrap(times)
    times = times.rename("date") if len(timed) > 1 else times

    def records(name: str, values: np.ndarray) -> Records:
        return Records(name, times, attrs, values, rows, list(range(len(names))))

    def values_in(column: int) -> np.ndarray:
        cells = table.cells[rows, column]
        if options.combine == "count":
            return np.array([not is_missing(cell) and cell not in options.missing for cell in cells], float)
        return parse_values(cells, table.lines[rows], names[column], table, options, notes)

    return [records(names[column], values_in(column)) for column in valued] or [records("count", np.ones(len(rows)))]


def _select_rows(table: TextTable, where: Mapping[str, Sequence[Any]], notes: list[str]) -> np.ndarray:
    rows = np.arange(len(table.cells))
    for name, values in where.items():
        column = table.cells[rows, table.find(name, "where")]
        present = list(pd.unique(column))
        kept: set[str] = set()
        alike: set[str] = set()
        for value in values:
            found = _spellings(value, present)
            if not found:
                among = "" if len(rows) == len(table.cells) else " and also meets the conditions before it"
                wanted = as_text(value)
                raise ValueError(
                    f"where: no row has {quote(wanted)} in {quote(name)}{among}. {choices(wanted, present)}"
                )
            exact = isinstance(value, str) and tidy(value) in found
            if not exact and len(found) > 1:
                notes.append(f"where: {value!r} matches {listing(map(quote, found))} in {quote(name)}. All were kept.")
            kept.update([tidy(value)] if exact else found)
            alike.update(found, (text for text in present if spelling(text) == spelling(found[0])))
        if alike - kept:
            notes.append(
                f"where: rows with {listing(map(quote, sorted(alike - kept)))} in {quote(name)} were left out. "
                "If that is another spelling of what you asked for, give a list of both."
            )
        rows = rows[pd.Series(column, dtype=object).isin(kept).to_numpy()]
    return rows


def _spellings(value: Any, present: Sequence[str]) -> list[str]:
    wanted = fold(as_text(value))
    found = [text for text in present if fold(text) == wanted]
    number = number_readings(wanted).get(".")
    if number is None or (found and isinstance(value, str)):
        return found
    # A spreadsheet saves the code 01 as 1, and pandas saves 1 as 1.0.
    return [text for text in present if number_readings(text).get(".") == number]
