"""A table of text cells, and finding its header among titles and notes."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._dates import looks_dated, split_numbered
from ._text import choices, fold, listing, names_a_time, plain, quote, tidy

MAX_CELLS = 50_000_000
HEAD_ROWS = 200  # how far down a header is looked for

_NUMBER_SHAPE = re.compile(r"[-+]?[.,]?\d[\d.,' ]*(e[-+]?\d+)?%?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]


@dataclass(frozen=True)
class TextTable:
    header: list[str]  # as written: may hold blanks and repeats
    cells: np.ndarray  # (row, column) of str
    lines: np.ndarray  # where each row is in the file
    short: np.ndarray  # rows of a text file that end before the last named column
    separator: str | None

    @property
    def names(self) -> list[str]:
        """A distinct name for each column."""
        uses = Counter(self.header)
        return [
            name if name and uses[name] == 1 else f"{name} [{position}]".strip()
            for position, name in enumerate(self.header, 1)
        ]

    def matching(self, name: str) -> list[int]:
        names = self.names
        if name in names:
            return [names.index(name)]
        return [i for i, pair in enumerate(zip(names, self.header, strict=True)) if fold(name) in map(fold, pair)]

    def find(self, name: str, argument: str) -> int:
        found = self.matching(name)
        if not found:
            raise ValueError(f"{argument}: there is no column {quote(name)}. {choices(name, self.names)}")
        if len(found) > 1:
            options = listing(quote(self.names[i]) for i in found)
            raise ValueError(f"{argument}: {len(found)} columns are called {quote(name)}. Choose from {options}.")
        return found[0]


class _TidyCache(dict[str, str]):
    """Cells repeat, so tidying each text once saves both time and memory."""

    def __missing__(self, text: str) -> str:
        self[text] = tidied = tidy(text)
        return tidied


def collect(records: Iterable[tuple[int, Sequence[str]]]) -> list[Row]:
    """Tidy every cell and leave out blank rows."""
    tidied = _TidyCache().__getitem__
    rows: list[Row] = []
    width = seen = 0
    for line, record in records:
        seen += len(record)
        if any(record) and any(cells := tuple(map(tidied, record))):
            rows.append(Row(line, cells))
            width = max(width, len(cells))
        # Blank cells cost time, and short rows cost memory once they are padded.
        if max(seen, width * len(rows)) > MAX_CELLS:
            raise ValueError(f"The table has more than {MAX_CELLS:,} cells, which is the limit. Cut it down.")
    return rows


def holds_data(cells: Iterable[str]) -> bool:
    return any(_NUMBER_SHAPE.fullmatch(plain(cell)) or looks_dated(cell) for cell in cells)


def names_found(rows: Sequence[Row], wanted: Sequence[str]) -> int:
    """The most of the wanted column names that one row near the top holds."""
    return max((_hits(_names_at(rows, i), wanted) for i in range(min(len(rows), HEAD_ROWS))), default=0)


def build(rows: Sequence[Row], wanted: Sequence[str], separator: str | None = None) -> TextTable:
    if not rows:
        raise ValueError("The file is empty. Export or download it again.")
    at = _header_position(rows[:HEAD_ROWS], wanted)
    header = _names_at(rows, at)
    body = rows[at + 1 :]
    if not body:
        raise ValueError(f"There are no rows below the header on line {rows[at].line}. Export the file again.")
    if separator:
        _check_no_shifted_cells(body, len(header), separator)
    lengths = np.array([len(row.cells) for row in body])
    width = len(header) if separator else max(len(header), int(lengths.max()))
    cells = np.full((len(body), width), "", dtype=object)
    for i, row in enumerate(body):
        cells[i, : len(row.cells)] = row.cells[:width]
    named = max(i + 1 for i, name in enumerate(header) if name)
    return TextTable(
        header=header + [""] * (width - len(header)),
        cells=cells,
        lines=np.array([row.line for row in body]),
        short=(lengths < named) & (separator is not None),
        separator=separator,
    )


def _filled(cells: Iterable[str]) -> int:
    return sum(map(bool, cells))


def _hits(names: Sequence[str], wanted: Sequence[str]) -> int:
    if not wanted:
        return 0
    folded = set(map(fold, names))
    return sum(fold(name) in folded or fold(re.sub(r"\[\d+\]$", "", name)) in folded for name in wanted)


def _names_at(rows: Sequence[Row], at: int) -> list[str]:
    """A row as a header. In a header of two rows, a blank takes the name above it."""
    names = list(rows[at].cells)
    names[:1] = [name.removeprefix("# ") for name in names[:1]]
    if at and not all(names) and _filled(rows[at - 1].cells) > 1 and not holds_data(rows[at - 1].cells):
        for i, above in enumerate(rows[at - 1].cells[: len(names)]):
            names[i] = names[i] or above
    return names


def _could_be_header(rows: Sequence[Row], at: int) -> bool:
    cells = rows[at].cells
    return _heads_dates(rows, at) if holds_data(cells) else _filled(cells) > 1


def _is_detail(cells: Sequence[str]) -> bool:
    """A label and its value, such as "Exported,2020-04-01"."""
    return _filled(cells) == 2 and not holds_data([next(filter(None, cells))])


def _heads_dates(rows: Sequence[Row], at: int) -> bool:
    cells = rows[at].cells
    dated = [i for i, cell in enumerate(cells) if looks_dated(cell) or split_numbered(cell)]
    below = [row.cells[i] for row in rows[at + 1 : at + 3] for i in dated if i < len(row.cells)]
    return len(dated) > 1 and holds_data(below) and not any(map(looks_dated, below))


def _header_position(rows: Sequence[Row], wanted: Sequence[str]) -> int:
    hits = [_hits(_names_at(rows, i), wanted) for i in range(len(rows))]
    filled = [_filled(row.cells) for row in rows]
    is_data = [count > 1 and holds_data(row.cells) for count, row in zip(filled, rows, strict=True)] + [False]
    most = max(hits)
    usual = int(np.median(filled))
    if most:
        candidates = [i for i, count in enumerate(hits) if count == most]
        if not any(_could_be_header(rows, i) for i in candidates):
            # Where dates head the columns, value= names a row below them.
            candidates += [i for i in range(candidates[0]) if _heads_dates(rows, i)]
    else:
        # With no name to go by, a row of words below the first numbers must not pass for the header.
        starts = (i for i in range(len(rows)) if is_data[i] and is_data[i + 1] and filled[i] >= usual)
        first_data = next((i for i in starts if not _is_detail(rows[i].cells)), len(rows) - 1)
        candidates = [i for i in range(first_data + 1) if filled[i] >= usual - 1] or [0]

    def likeness(i: int) -> tuple[bool, int, bool, bool, int]:
        return _could_be_header(rows, i), filled[i], any(map(names_a_time, rows[i].cells)), is_data[i + 1], -i

    at = max(candidates, key=likeness)
    is_list_of_dates = len(rows) > at + 1 and looks_dated(rows[at + 1].cells[0]) and len(rows[at + 1].cells) == 1
    if len(rows[at].cells) < 2 and not is_list_of_dates:
        raise ValueError(
            f"Line {rows[at].line} reads {quote(rows[at].cells[0])}, and no table of two or more columns was found. "
            "It needs a column of times and one of values, parted by commas, semicolons, tabs, bars or spaces."
        )
    if not most and not _could_be_header(rows, at) and holds_data(rows[at].cells[:1]):
        raise ValueError(f"Line {rows[at].line} holds data, with no column names above it. Add a header line.")
    return at


def _check_no_shifted_cells(body: Sequence[Row], width: int, separator: str) -> None:
    """An unquoted separator, as in 1,234, moves every later cell into the wrong column."""
    last_may_be_blank = any(len(row.cells) == width and not row.cells[-1] for row in body)
    for line, cells in body:
        if len(cells) > width and any(cells[width - last_may_be_blank :]) and holds_data(cells):
            raise ValueError(
                f"Line {line} has {len(cells)} cells but the header has {width}: {quote(separator.join(cells))}. "
                f"Put quotes around any cell that holds {separator!r}, or name every column."
            )
