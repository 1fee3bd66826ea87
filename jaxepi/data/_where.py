"""Choosing the rows that where= asks for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._numbers import number_readings
from ._table import Table
from ._text import choices, fold, listing, quote, tidy
from ._typed import as_text


def select_rows(table: Table, where: Mapping[str, Sequence[Any]], notes: list[str]) -> np.ndarray:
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
            alike.update(found)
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
