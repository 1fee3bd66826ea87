"""Rows from sources whose cells have types: workbooks and DataFrames."""

import datetime
import io
import itertools
import math
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._table import HEAD_ROWS, Row, TextTable, build, collect, holds_data, names_found
from ._text import choices, fold, listing, quote, tidy


def as_text(cell: Any) -> str:
    """Write a typed cell so that it can be read in only one way."""
    if isinstance(cell, str):
        return cell
    if cell is None or pd.isna(cell) is True:
        return ""
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, float | np.floating) and math.isfinite(cell):
        if float(cell).is_integer():
            return str(int(cell))
        # The exponent keeps a stored 1.234 from passing for a thousand and more.
        return str(cell) if "e" in str(cell) else f"{cell}e0"
    return str(cell)


def read_frame(frame: pd.DataFrame) -> TextTable:
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index(allow_duplicates=True)
    rows = collect(enumerate(list(map(as_text, row)) for row in frame.itertuples(index=False, name=None)))
    if not rows:
        raise ValueError("The DataFrame is empty. Pass one with a column of times and one of values.")
    return TextTable(
        header=[tidy(as_text(name)) for name in frame.columns],
        cells=np.array([row.cells for row in rows], dtype=object),
        lines=np.array([row.line + 1 for row in rows]),
        short=np.zeros(len(rows), dtype=bool),
        separator=None,
    )


def read_workbook(content: bytes, sheet: str | int | None, wanted: Sequence[str]) -> TextTable:
    import openpyxl  # slow to import, and most files are text

    with warnings.catch_warnings():
        # These are about styles and extensions that would be lost on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        try:
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {worksheet.title: worksheet for worksheet in workbook.worksheets}
            title = _only_sheet_with(wanted, sheets) if sheet is None else _named_sheet(sheet, list(sheets))
            rows = _rows(sheets[title])
        except (OSError, LookupError, SyntaxError, TypeError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"The file is not a readable workbook ({error}). Save it as .xlsx or CSV.") from error
    return build(rows, wanted)


def _rows(worksheet: Any, most: int | None = None) -> list[Row]:
    worksheet.reset_dimensions()  # some programs declare a wrong size, which would cut the table short
    records = itertools.islice(worksheet.iter_rows(values_only=True), most)
    return collect((line, list(map(as_text, record))) for line, record in enumerate(records, 1))


def _named_sheet(sheet: str | int, titles: list[str]) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return titles[sheet]
    found = [title for title in titles if title == sheet] or [t for t in titles if fold(t) == fold(str(sheet))]
    if len(found) != 1:
        raise ValueError(f"sheet={sheet!r} is not in the workbook. {choices(str(sheet), titles)}")
    return found[0]


def _only_sheet_with(wanted: Sequence[str], sheets: dict[str, Any]) -> str:
    fits = {}
    for title, worksheet in sheets.items():
        rows = _rows(worksheet, HEAD_ROWS)
        has_table = sum(sum(map(bool, row.cells)) > 1 and holds_data(row.cells) for row in rows) > 1
        fits[title] = (names_found(rows, wanted), has_table, bool(rows))
    best = [title for title, fit in fits.items() if fit == max(fits.values())]
    if len(best) > 1 and fits[best[0]][-1]:
        found = fits[best[0]][0]
        cause = "Several sheets could hold the series" if found == len(wanted) else f"No sheet has all of {wanted}"
        raise ValueError(f"{cause}. Pass sheet= with one of {listing(map(quote, best), 30)}.")
    return best[0]
