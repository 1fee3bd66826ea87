"""Rows and columns that do not fit the table: each is harmless, reported or an error."""

import re

import numpy as np
import pandas as pd

from ._numbers import is_missing, number_readings
from ._options import Options
from ._table import TextTable
from ._text import fold, listing, mentions, names_a_time, quote
from ._typed import as_text


def without_footnotes(
    table: TextTable, rows: np.ndarray, dated: list[int], options: Options, notes: list[str]
) -> np.ndarray:
    """Below the last series, a row with one cell is a note, or else a region with no data."""
    is_series = (table.cells[:, 1:] != "").any(axis=1) | (dated[0] == 0)
    below = rows > np.flatnonzero(is_series).max(initial=-1)
    if options.by and below.any():
        notes.append(f"Left out the last row(s), with no values: {listing(map(quote, table.cells[rows[below], 0]))}.")
    return rows[~below]


def note_undated_columns(
    table: TextTable, rows: np.ndarray, dated: list[int], options: Options, notes: list[str]
) -> None:
    """Labels come before the dates, so numbers after them are counts with no date, or a total."""
    named = {i for name in options.columns for i in table.matching(name)}
    after = sorted(set(range(dated[0], len(table.header))) - set(dated) - named) if dated[0] else []
    names = table.names
    left_out = [quote(names[i]) for i in after if any(map(number_readings, table.cells[rows, i]))]
    if left_out:
        notes.append(f"Left out {len(left_out)} undated column(s) of numbers: {listing(left_out)}.")


def account_for_undated(
    table: TextTable, rows: np.ndarray, texts: np.ndarray, valued: list[int], name: str, notes: list[str]
) -> None:
    """Notes and units hold no count and may go; a count with no date is reported; a broken date is an error."""
    reports = []
    for row in rows:
        text = texts[row]
        line = table.lines[row]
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
            raise _broken_time(name, text, line)
        reports.append(f"{quote(text)} on line {line} (value {listing(map(quote, values), 3)})")
    if reports:
        notes.append(f"Left out {len(reports)} undated row(s), with no time in {quote(name)}: {listing(reports)}.")


def account_for_undated_cases(
    table: TextTable, rows: np.ndarray, texts: np.ndarray, name: str, notes: list[str]
) -> None:
    """In a line list every row is a case, unless it repeats the header or is a note in one cell of a wide table."""
    lines = []
    for row in rows:
        cells = table.cells[row]
        is_note = len(cells) > 2 and not any(cells[1:]) and " " in cells[0]
        if is_note or list(map(fold, cells)) == list(map(fold, table.header)):
            continue
        if re.search(r"\d", texts[row]):
            raise _broken_time(name, texts[row], table.lines[row])
        lines.append(str(table.lines[row]))
    if lines:
        notes.append(f"Left out {len(lines)} undated row(s), with no time in {quote(name)}: line(s) {listing(lines)}.")


def _broken_time(name: str, text: str, line: int) -> ValueError:
    return ValueError(
        f"Column {quote(name)} has {quote(text)} on line {line}, which is not a valid time like the others. "
        "Correct or delete that row, or check date_order= and weeks=."
    )


def check_one_table(table: TextTable, dated: np.ndarray, time: int, valued: list[int]) -> None:
    """Joined files repeat their header, which is harmless. Another header among the dated rows starts another table."""
    for row in np.setdiff1d(np.arange(dated[0], dated[-1]), dated, assume_unique=True):
        cells = table.cells[row]
        if not (fold(cells[time]) == fold(table.header[time]) or names_a_time(cells[time])):
            continue
        for column in valued:
            is_name = not is_missing(cells[column]) and not number_readings(cells[column])
            if is_name and fold(cells[column]) != fold(table.header[column]):
                raise ValueError(
                    f"Line {table.lines[row]} starts another table, with {quote(cells[column])} in place of "
                    f"{quote(table.header[column])}. Save each table as a file or a sheet of its own."
                )


def note_short_rows(table: TextTable, rows: np.ndarray, notes: list[str]) -> None:
    lines = table.lines[rows[table.short[rows]]]
    if len(lines):
        notes.append(
            f"Line(s) {listing(map(str, lines))} have fewer cells than the header, and their last cells were taken "
            "as empty. Check that the file is not cut short."
        )


def check_labels_repeat(table: TextTable, options: Options) -> None:
    """Merged cells leave a region's name on its first row only, so that choosing it would keep one row."""
    for name in [*options.where, *([options.by] if options.by else [])]:
        column = table.cells[:, table.find(name, "by")]
        filled = column != ""
        if not filled[0] or 2 * filled.sum() >= len(column):
            continue
        labels = [label for label in column[filled] if not is_missing(label)]
        asked_for_blanks = "" in map(as_text, options.where.get(name, []))
        if len(set(labels)) == len(labels) and not asked_for_blanks:
            raise ValueError(
                f"Column {quote(name)} names each group once and is blank below it, as merged cells are. "
                "Repeat the name on every row of its group."
            )


def check_weeks_do_not_wrap(times: pd.Index) -> None:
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
