"""Rows from delimited text."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from ._table import HEAD_ROWS, TextTable, build, collect, holds_data, names_found

# On a tie the earlier wins: a comma may be a decimal mark, a tab may not.
_SEPARATORS = "\t;|, "
_SAMPLE_CHARACTERS = 1_000_000


def read_text(text: str, wanted: Sequence[str]) -> TextTable:
    _refuse_other_formats(text[:2000])
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text[:1000], re.IGNORECASE)
    if declared:
        separator = declared[1]
        text = text[declared.end() :]
    else:
        lines = filter(str.strip, io.StringIO(text[:_SAMPLE_CHARACTERS], newline=None))
        sample = list(itertools.islice(lines, HEAD_ROWS))
        separator = max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate, wanted))
    return build(collect(_records(text, separator)), wanted, separator)


def _refuse_other_formats(start: str) -> None:
    if re.match(r"\s*<(!doctype|html|\?xml|table|head|body)", start, re.IGNORECASE):
        raise ValueError("The file is a web page or XML, not a table. Download the raw CSV file or workbook.")
    if re.match(r'\s*(\[\s*[\[{]|\{\s*")', start):
        raise ValueError("The file is JSON. Load it with pandas.read_json and pass the DataFrame.")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise ValueError("The file is not text or a workbook. Save the table as CSV or .xlsx.")


def _fit(sample: Sequence[str], separator: str, wanted: Sequence[str]) -> tuple[bool, int, bool, int]:
    """How well a separator makes a table of the first lines."""
    try:
        rows = collect(enumerate(csv.reader(sample, delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return False, 0, False, 0
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    regular = max(widths.values(), default=0)
    found = names_found([row for row in rows if len(row.cells) > 1], wanted)
    # Spaces also part words, so they count only where nothing else splits most lines.
    splits_most = separator != " " and widths.total() > len(rows) / 2
    return splits_most or (separator != " " and found > 1), found, splits_most, regular


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    # One byte to a character, where StringIO would take four.
    stream = io.TextIOWrapper(io.BytesIO(text.encode("utf-8", "replace")), encoding="utf-8")
    lines = map(str.strip, stream, itertools.repeat(" \n")) if separator == " " else stream
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            if reader.line_num > line and (separator == " " or _swallowed_rows(record, separator)):
                raise csv.Error("a quoted cell runs over the rows below it")
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f'Line {line} cannot be read: {error}. Close or remove its stray quote (").') from None


def _swallowed_rows(record: Sequence[str], separator: str) -> bool:
    inner_lines = (inner.split(separator) for cell in record for inner in cell.split("\n")[1:])
    return any(len(cells) >= max(len(record), 2) and holds_data(cells) for cells in inner_lines)
