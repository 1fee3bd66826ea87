"""From the text of a time column to dates or numbers."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._calendar import Attrs, Dates, resolve
from ._dates import lacks_a_year, month_number, split_date, split_numbered
from ._numbers import decimal_mark, number_readings
from ._options import Options
from ._table import TextTable
from ._text import listing, mentions, plain, quote, unit_named

_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
_UNIX_EPOCH = datetime.date(1970, 1, 1)
# Numbers too large to be a count of days or a year: (lowest, highest, units in a day, day zero, what they are).
_CLOCKS = (
    (25_000, 60_000, 1, _SPREADSHEET_EPOCH, "spreadsheet day numbers"),
    (5e8, 4e9, 86_400, _UNIX_EPOCH, "Unix seconds (UTC)"),
    (5e11, 4e12, 86_400_000, _UNIX_EPOCH, "Unix milliseconds (UTC)"),
)
_LARGEST_YEAR = 3000
_SMALLEST_CODED_DATE = 100_000


def parse_times(
    texts: np.ndarray, name: str, table: TextTable, options: Options, notes: list[str]
) -> tuple[pd.Index, Attrs]:
    """A date or a number for each text, missing where it is neither; and the period that they stand for."""
    codes, distinct = pd.factorize(texts)
    written = {text: parts for text in distinct if (parts := split_date(text))}
    numbers = {} if len(written) > len(distinct) / 2 else _plain_numbers(distinct, name, table, options.decimal)
    if len(written) >= len(numbers):
        dates, attrs = resolve(written, name, options.date_order, options.weeks, notes)
    else:
        dates, attrs = _numbers_as_dates(numbers, name, options, notes)
    if numbers and not dates:
        numbered = split_numbered(next(iter(numbers)))
        unit = numbered[0] if numbered else unit_named(name)
        index = pd.Index([numbers.get(text, np.nan) for text in distinct], dtype=float, name=name)
        return index[codes], {"period": unit} if unit else {}
    # Microseconds, since nanoseconds do not reach back to the plague years.
    days = np.array([dates.get(text) for text in distinct], dtype="datetime64[us]")
    return pd.DatetimeIndex(days, name=name)[codes], attrs


def time_texts(table: TextTable, columns: Sequence[int], weeks: str | None) -> np.ndarray:
    """The time of each row as one text, joining year, month, week and day where they have a column each."""
    if len(columns) == 1:
        return table.cells[:, columns[0]]
    names = table.names
    year = next((i for i in columns if mentions(names[i], "year")), columns[0])
    rest = sorted((i for i in columns if i != year), key=lambda i: not mentions(names[i], "month"))
    monthly = mentions(names[rest[0]], "month")
    if len(rest) == 2 and (monthly or year == columns[0]) and not any(mentions(names[i], "week") for i in rest):
        form = "{}-{}-{}"
    elif len(rest) == 1 and monthly:
        form = "{}-M{}"
    elif len(rest) == 1 and (weeks or mentions(names[rest[0]], "week")):
        form = "{}-{}"
    else:
        raise ValueError(
            f"time={[names[i] for i in columns]} does not make a date. Give one column of dates, "
            "[year, month, day], [year, month], or [year, week] with weeks='iso' or weeks='mmwr'."
        )

    def join(cells: tuple[str, ...]) -> str:
        parts = [_part_of_date(cell) for cell in cells]
        return form.format(*parts) if all(map(str.isdigit, parts)) else " ".join(filter(None, cells))

    rows = list(map(tuple, table.cells[:, [year, *rest]]))
    joined = {cells: join(cells) for cells in set(rows)}
    return np.array([joined[cells] for cells in rows], dtype=object)


def _part_of_date(cell: str) -> str:
    number = re.fullmatch(r"(?:w|kw|week)? ?(\d+)(?:[.,]0+)?", plain(cell), re.IGNORECASE)
    return number[1] if number else str(month_number(cell) or cell)


def _plain_numbers(texts: Sequence[str], name: str, table: TextTable, decimal: str | None) -> dict[str, float]:
    # 13.03 is a number too, but a column of them in which the decimals never pass 12 is not.
    yearless = [text for text in texts if lacks_a_year(text) or re.fullmatch(r"\d\d\.(0[1-9]|1[0-2])", text)]
    if len(yearless) > max(1, len(texts) / 2):
        raise ValueError(
            f"Column {quote(name)} holds no times that can be read: the year is missing. Dates with no year, such as "
            f"{quote(yearless[0])}, could be in any. Write them in full, as 2020-03-31."
        )
    readings = {text: number_readings(parts[1] if (parts := split_numbered(text)) else text) for text in texts}
    mark = decimal or decimal_mark({text: found for text, found in readings.items() if found}, name, table)
    return {text: found[mark] for text, found in readings.items() if mark in found}


def _numbers_as_dates(numbers: dict[str, float], name: str, options: Options, notes: list[str]) -> tuple[Dates, Attrs]:
    """The dates that the numbers stand for; nothing if they are plain times."""
    low = min(numbers.values())
    high = max(numbers.values())
    for lowest, highest, per_day, epoch, kind in _CLOCKS:
        # Day numbers from before 1968 could be a count of days, unless the column is called a date.
        if epoch == _SPREADSHEET_EPOCH and mentions(name, "date"):
            lowest = _LARGEST_YEAR
        if lowest <= low and high <= highest:
            first = epoch + datetime.timedelta(low // per_day)
            notes.append(f"Column {quote(name)} was read as {kind}, so that {low:.0f} is {first}. Check that date.")
            return {text: epoch + datetime.timedelta(number // per_day) for text, number in numbers.items()}, {}
    if low < _SMALLEST_CODED_DATE:
        return {}, {}
    if low > 190_000 and high < 210_000 and (options.weeks or mentions(name, "week") or mentions(name, "month")):
        periods = {text: split_date(f"{number // 100:.0f}-{number % 100:.0f}") for text, number in numbers.items()}
        return resolve({text: parts for text, parts in periods.items() if parts}, name, None, options.weeks, notes)
    raise ValueError(
        f"Column {quote(name)} holds numbers such as {listing(map(quote, list(numbers)[:2]))}, which look like coded "
        "dates. For a year and a week, pass weeks='iso' or weeks='mmwr'. Otherwise write dates as 2020-03-31, "
        "or count time from the start of the outbreak."
    )
