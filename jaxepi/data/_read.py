"""A time series from a file as an agency or a spreadsheet saved it."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import IO, Any, Literal

import pandas as pd

from ..runtime import JaxepiWarning
from ._counts import tabulate
from ._delimited import read_text
from ._encoding import decode
from ._options import Options, as_list, column_names, filters
from ._records import read_records
from ._source import is_zip, load
from ._table import TextTable
from ._text import listing, quote
from ._typed import as_text, read_frame, read_workbook


def read_series(
    source: str | os.PathLike[str] | IO[Any] | pd.DataFrame,
    time: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    by: str | None = None,
    cumulative: bool = False,
    combine: Literal["sum", "count"] | None = None,
    sheet: str | int | None = None,
    *,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    missing: str | float | Sequence[str | float] = (),
) -> pd.Series | pd.DataFrame:
    r"""Read a time series from a delimited text file or an Excel workbook.

    The encoding, separator, header row, date format and decimal mark are taken from the file. What the file leaves
    ambiguous is a `ValueError` that names the argument to pass. Negative values, undated rows and the like are
    reported with a `JaxepiWarning`. Files over 250 MB, once unpacked, are refused.

    >>> import io
    >>> file = io.StringIO("Date;Total\n14.03.2020;5\n13.03.2020;2\n")
    >>> read_series(file, time="date", value="total", cumulative=True).tolist()
    [2.0, 3.0]

    Args:
        source: A path, an open file or a DataFrame.
        time: The column of dates, weeks or numbers, or the parts of a date: `["year", "week"]`. Leave it out if
            only one column can be the time, or if dates head the columns.
        value: The column of values, or a list of them. Leave it out if only one column holds numbers.
        where: Keeps the rows that have this value, or one of this list, in each named column.
        by: The column whose labels become the columns of a DataFrame.
        cumulative: The values are running totals; return their increases. The first count is the first total.
        combine: `"sum"` adds up rows that share a time, which are otherwise an error. `"count"` counts them, for a
            line list with a row for each case; a day with no row is then 0.
        sheet: A sheet's name, or its position from 0. Leave it out if only one sheet fits.
        date_order: Whether 01/02/03 has the day, the month or the year first.
        weeks: How weeks are counted. An ISO week is dated by its Monday, an MMWR week by its Saturday.
        decimal: The decimal mark, which says what 1,234 is.
        encoding: The encoding of a text file, such as `"cp1250"`.
        missing: Further cells that stand for a missing value, such as `"<5"` or `-999`.

    Returns:
        A Series of floats in order of time, indexed by date or by number, with NaN for missing values.
        A DataFrame if `by` is given or `value` is a list. Its `attrs` note whether the rows are weeks or months,
        from which `Observed` takes each count's period.
    """
    options = Options(
        time=column_names(time, "time"),
        value=column_names(value, "value"),
        where=filters(where),
        by=by,
        cumulative=cumulative,
        combine=combine,
        sheet=sheet,
        date_order=date_order,
        weeks=weeks,
        decimal=decimal,
        encoding=encoding,
        missing=[as_text(cell) for cell in as_list(missing)],
    )
    notes: list[str] = []
    table, guessed = _open_table(source, options)
    try:
        values = read_records(table, options, notes)
        frames = [tabulate(records, table, options, notes) for records in values]
    except ValueError as error:
        if guessed and not str(error).isascii():
            raise ValueError(f"{error} The file was read as {guessed}; if names look wrong, pass encoding=.") from None
        raise
    frame = pd.concat(frames, axis=1).sort_index()
    frame.attrs = dict(values[0].attrs)
    unsure = [quote(label) for label in frame.columns if not label.isascii()]
    if guessed and unsure:
        notes.append(f"The file is not UTF-8 and was read as {guessed}. Check {listing(unsure)}, or pass encoding=.")
    for note in dict.fromkeys(notes):
        warnings.warn(note, JaxepiWarning, stacklevel=2)
    if by:
        return frame.rename_axis(columns=table.names[table.find(by, "by")])
    if value is None or isinstance(value, str):
        return frame.iloc[:, 0].rename(frame.columns[0] or None)
    return frame


def _open_table(source: Any, options: Options) -> tuple[TextTable, str | None]:
    """The table, and its encoding if that is only a guess."""
    content = source if isinstance(source, pd.DataFrame) else load(source)
    if isinstance(content, bytes) and is_zip(content):
        return read_workbook(content, options.sheet, options.columns), None
    if options.sheet is not None:
        raise ValueError(f"sheet={options.sheet!r} was given, but the source is not a workbook. Leave sheet out.")
    if isinstance(content, pd.DataFrame):
        return read_frame(content), None
    if isinstance(content, str):
        return read_text(content.removeprefix("\ufeff"), options.columns), None
    labels = [as_text(label) for labels in options.where.values() for label in labels]
    text, guessed = decode(content, options.encoding, options.columns + labels)
    return read_text(text, options.columns), guessed
