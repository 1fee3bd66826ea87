"""Finding where a table keeps its times and its values."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ._dates import looks_dated, split_numbered
from ._numbers import is_missing, number_readings, value_readings
from ._options import Options
from ._table import TextTable
from ._text import describes_a_case, fold, listing, mentions, names_a_time, quote

COUNT_ADVICE = "If each row is one case, count the rows with combine='count'."
_SAMPLE_ROWS = 500


def date_headers(table: TextTable, options: Options) -> list[int]:
    """The columns that are headed by a date, if time runs across the table."""
    if options.combine == "count" or (options.time and all(table.matching(name) for name in options.time)):
        return []
    dated = [i for i, name in enumerate(table.header) if looks_dated(name)]
    if len(dated) < 2:
        return [] if options.time else _numbered_headers(table)
    if options.time:
        raise ValueError(f"time: there is no column {quote(options.time[0])}. Dates head the columns: leave time out.")
    # A mistyped date among them must be reported, not taken for a label.
    mistyped = [i for i, name in enumerate(table.header) if re.fullmatch(r"\d+([-/.]\w+){1,2}", name)]
    return sorted({*dated, *(i for i in mistyped if dated[0] - 1 <= i <= dated[-1] + 1)})


def rows_named(table: TextTable, rows: np.ndarray, dated: Sequence[int], name: str) -> np.ndarray:
    """Where time runs across, value= names a row."""
    labels = np.delete(table.cells[rows], dated, axis=1)
    named = rows[[fold(name) in map(fold, cells) for cells in labels]]
    if not len(named):
        raise ValueError(
            f"value: dates head the columns and no row is labelled {quote(name)}. "
            "Leave value out and choose rows with where= or by=."
        )
    return named


def time_columns(table: TextTable, options: Options) -> list[int]:
    if options.time:
        return [table.find(name, "time") for name in options.time]
    names = table.names
    free = _unnamed_columns(table, options)
    found = [i for i in free if _mostly(looks_dated, table.cells[:, i])]
    if not found:
        units = {unit: [i for i in free if mentions(names[i], unit)] for unit in ("year", "month", "week", "day")}
        parts = [i for columns in units.values() for i in columns]
        timelike = {i for i in free if names_a_time(names[i])}
        if len(units["year"]) == 1 and len(set(parts)) == len(parts) > 1 and timelike <= set(parts):
            return parts
        found = sorted(timelike) or [i for i in free if mentions(names[i], "date")]
    if len(found) == 1:
        return found
    cause = "Several columns could be the time" if found else "No column was recognised as the time"
    candidates = listing((quote(names[i]) for i in found or range(len(names))), 30)
    raise ValueError(f"{cause}. Pass time= with one of {candidates}.")


def value_columns(table: TextTable, options: Options, times: Sequence[int]) -> list[int]:
    names = table.names
    if options.value:
        found = [table.find(name, "value") for name in options.value]
        if len(set(found)) < len(found):
            raise ValueError(f"value={options.value} names a column twice. Name each once.")
        if set(found) & set(times):
            raise ValueError(f"time and value both name {quote(names[min(set(found) & set(times))])}. Change one.")
        return found
    if options.combine == "count":
        return []
    free = [i for i in _unnamed_columns(table, options) if i not in times and not names_a_time(names[i])]
    free = [i for i in free if table.header[i]] or free
    # Any number makes a column a candidate, so that a dirty one is not passed over for its neighbour.
    found = [i for i in free if any(map(value_readings, _sample(table.cells[:, i])))]
    if found and all(describes_a_case(names[i]) for i in found):
        raise ValueError(
            f"The only numbers are in {listing(quote(names[i]) for i in found)}, so this looks like a line list. "
            f"{COUNT_ADVICE} Otherwise name the column of values with value=."
        )
    if len(found) == 1:
        return found
    cause = "Several columns hold numbers" if found else "No column of numbers was found beside the time"
    candidates = listing((quote(names[i]) for i in found or range(len(names))), 30)
    raise ValueError(f"{cause}. Pass value= with one of {candidates}. {COUNT_ADVICE}")


def _unnamed_columns(table: TextTable, options: Options) -> list[int]:
    taken = {i for name in options.columns for i in table.matching(name)}
    return [i for i in range(len(table.header)) if i not in taken]


def _sample(column: np.ndarray) -> list[str]:
    distinct = pd.unique(column)
    return [text for text in distinct[:: len(distinct) // _SAMPLE_ROWS + 1] if not is_missing(text)]


def _mostly(test: Callable[[str], object], column: np.ndarray) -> bool:
    sample = _sample(column)
    return bool(sample) and 2 * sum(bool(test(text)) for text in sample) >= len(sample)


def _numbered_headers(table: TextTable) -> list[int]:
    """Headers such as "Week 1"; or bare numbers in steps of one size, beside columns that hold only labels."""
    labelled = [i for i, name in enumerate(table.header) if split_numbered(name)]
    has_time_column = any(names_a_time(name) for i, name in enumerate(table.header) if i not in labelled)
    if len(labelled) > 1 and not has_time_column and not any(_mostly(looks_dated, cells) for cells in table.cells.T):
        return labelled
    numbered = [i for i, name in enumerate(table.header) if name.isdecimal()]
    if len(numbered) < 3 or len(set(np.diff([float(table.header[i]) for i in numbered]))) > 1:
        return []
    others = [table.cells[:, i] for i in range(len(table.header)) if i not in numbered]
    timelike = any(_mostly(lambda text: looks_dated(text) or number_readings(text), column) for column in others)
    return [] if timelike else numbered
