"""From the text of value cells to numbers."""

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ._options import Options
from ._table import TextTable
from ._text import fold, listing, plain, quote

_BLANKS = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"}
# Agencies also use some of these for zero or for a small count, so they are reported.
_PLACEHOLDERS = re.compile(r"[-.*:?x/…]+|n\.? ?[adr]\.?|missing|unknown|suppressed|#[a-z/0]+[!?]|#+")
_EXPONENT = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)e[-+]?\d+", re.IGNORECASE)
_EVIDENCE_ROWS = 2000
_LONGEST_NUMBER = 100


def _number_form(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)")


_FORMS = {".": _number_form(".", ","), ",": _number_form(",", ".")}


def number_readings(text: str) -> dict[str, float]:
    """The number that a text is under each decimal mark that fits it."""
    if len(text) > _LONGEST_NUMBER:
        return {}
    text = plain(text)
    if _EXPONENT.fullmatch(text):
        readings = dict.fromkeys(_FORMS, float(text.replace(",", ".")))
    else:
        readings = {
            mark: float(re.sub(rf"[^-\d{mark}]", "", text).replace(",", "."))
            for mark, form in _FORMS.items()
            if form.fullmatch(text)
        }
    return {mark: number for mark, number in readings.items() if math.isfinite(number)}


def value_readings(text: str) -> dict[str, float]:
    return number_readings(text.removesuffix("%").rstrip())


def is_missing(text: str) -> bool:
    return fold(text) in _BLANKS or bool(_PLACEHOLDERS.fullmatch(fold(text)))


def parse_values(
    texts: np.ndarray, lines: np.ndarray, name: str, table: TextTable, options: Options, notes: list[str]
) -> np.ndarray:
    codes, distinct = pd.factorize(texts)
    declared = _BLANKS | set(map(fold, options.missing))
    readings = {text: value_readings(text) for text in distinct if fold(text) not in declared}

    def place(text: str) -> str:
        return f"{quote(text)} on line {lines[np.argmax(texts == text)]}"

    unread = [text for text, found in readings.items() if not found]
    for text in unread:
        if not is_missing(text):
            raise ValueError(
                f"Column {quote(name)} has {place(text)}, which is not a number. "
                f"Correct it, or pass missing=[{quote(text)}] to read it as a missing value."
            )
    if unread:
        notes.append(
            f"In column {quote(name)}, cells such as {listing(map(place, unread))} were read as missing, not as zero. "
            "List them in missing= to confirm that."
        )
    numbers = {text: found for text, found in readings.items() if found}
    if percent := next((text for text in numbers if text.endswith("%")), None):
        notes.append(f"In column {quote(name)}, cells such as {place(percent)} were kept in per cent, not divided.")
    mark = options.decimal or decimal_mark(numbers, name, table)
    for text, found in numbers.items():
        if mark not in found:
            raise ValueError(
                f"Column {quote(name)} has {place(text)}, which is not a number if the decimal mark is {mark!r}. "
                "Write every number with one decimal mark, and pass it as decimal=."
            )
    values = np.array([numbers[text][mark] if text in numbers else np.nan for text in distinct], dtype=float)
    values[np.isin(values, [number_readings(text).get(mark, np.nan) for text in options.missing])] = np.nan
    return values[codes]


def _marks_shown(readings: Iterable[dict[str, float]]) -> list[str]:
    return list(dict.fromkeys(mark for found in readings if len(found) == 1 for mark in found))


def _marks_in_table(table: TextTable) -> set[str]:
    """The decimal marks shown by the columns that hold only numbers."""
    marks: set[str] = set()
    for column in table.cells[:: len(table.cells) // _EVIDENCE_ROWS + 1, :100].T:
        readings = [number_readings(text) for text in set(column) if not is_missing(text)]
        if sum(map(bool, readings)) >= 0.9 * len(readings):
            marks.update(_marks_shown(readings))
    return marks


def decimal_mark(readings: dict[str, dict[str, float]], name: str, table: TextTable) -> str:
    """Only texts such as 1,234 and 1.234 depend on it."""
    shown = _marks_shown(readings.values())
    unsure = {text: found for text, found in readings.items() if len(set(found.values())) > 1}
    if shown or not unsure:
        return shown[0] if shown else "."
    example = next(iter(unsure))
    written = "." if "." in plain(example) else ","
    # Among 870 and 995, a 1.020 is more likely a thousand than one. A point in a plain CSV file takes more to doubt.
    largest_whole = max((abs(found["."]) for text, found in readings.items() if text not in unsure), default=0)
    smallest_unsure = min(abs(found[written]) for found in unsure.values())
    like_thousands = largest_whole > max(smallest_unsure, 100 if table.separator == "," else 0)
    elsewhere = _marks_in_table(table)
    if len(elsewhere) == 1:
        mark = elsewhere.pop()
        if mark != written or not like_thousands:
            return mark
    else:
        commas_group = written == "," and like_thousands and table.separator == ","
        points_divide = written == "." and not like_thousands and table.separator not in (";", None)
        if commas_group or points_divide:
            return "."
    raise ValueError(
        f"The numbers in column {quote(name)} are ambiguous: {quote(example)} is {unsure[example]['.']:g} with "
        f"decimal='.' and {unsure[example][',']:g} with decimal=','. Pass one of them."
    )
