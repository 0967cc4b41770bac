"""Collecting the wanted cells from the rows below the header."""

from __future__ import annotations

from array import array
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import islice
from operator import itemgetter

import numpy as np

from .._errors import DataError
from ._cells import NO_VALUE, Column, is_value, tidy
from ._layout import Layout

_BLOCK = 50_000  # rows held as separate strings at any one time
_FOOTER = 20  # rows at the end that may be a summary
_SHORT = "with too few cells"


def count_of(lines: Sequence[int] | np.ndarray, what: str, place: str = "line") -> str:
    """Such as "2 rows without values (lines 4, 316)"."""
    many = len(lines) > 1
    listed = ", ".join(str(line) for line in lines[:3]) + (", ..." if len(lines) > 3 else "")
    rows = f"{len(lines):,} row{'s' * many} {what}".rstrip()
    return f"{rows} ({place}{'s' * many} {listed})"


def collect(layout: Layout, positions: Sequence[int], notes: list[str]) -> list[Column]:
    """The cells of the columns at `positions`. The first column marks where a summary starts."""
    shape = _Shape(layout)
    columns = [Column(layout.names[position] or f"#{position + 1}") for position in positions]
    pick = itemgetter(*positions, 0)  # With two items or more it always gives a tuple.
    width, last = shape.width, shape.width - 1
    key, name = positions[0], layout.head[layout.header][positions[0]] if layout.header >= 0 else ""
    complete = width > max(positions)
    lines, stride = array("q"), len(positions) + 1
    held: list[str] = []  # flat, since a tuple for each row would keep the garbage collector busy
    skipped: dict[str, list[int]] = defaultdict(list)
    for line, row in islice(layout.source.rows(), layout.start, None):
        if not (complete and len(row) == width and row[0][:1] != "#" and (row[last] or any(row))):
            if reason := shape.reason_to_skip(line, row):
                skipped[reason].append(line)
                continue
            row = row + [""] * (len(layout.names) - len(row))
        if name and name in row[key] and tidy(row[key]) == name:
            if any(tidy(row[at]) != layout.head[layout.header][at] for at in positions):
                raise DataError(
                    f"line {line} starts a second table, with other columns. Split the file there."
                )
            skipped["repeating the header"].append(line)
            shape.after_header = line
            continue
        if line - shape.after_header <= layout.start and not any(map(is_value, map(tidy, row))):
            skipped["repeating the header"].append(line)
            continue
        lines.append(line)
        held += pick(row)
        if len(held) == (_BLOCK + _FOOTER) * stride:
            _store(columns, held[: _BLOCK * stride])
            del held[: _BLOCK * stride]
    footer = _footer(held[::stride][-_FOOTER:])
    if 0 < footer < len(lines):
        skipped["of text below the table"] = lines[-footer:].tolist()
        del lines[-footer:], held[-footer * stride :]
    _store(columns, held)
    short = skipped.get(_SHORT, [])
    if len(short) > min(len(lines), max(10, len(lines) / 20)):
        raise DataError(
            f"{count_of(short, 'have fewer cells than the header')}, so their values cannot be "
            "placed. Give every row all its separators."
        )
    if not lines:
        raise DataError("it has column names, but no rows of data.")
    notes += [f"Skipped {count_of(where, why)}." for why, where in skipped.items()]
    for column in columns:
        column.lines = np.frombuffer(lines, dtype=np.int64)
    return columns


def _store(columns: list[Column], cells: list[str]) -> None:
    for index, column in enumerate(columns):
        column.extend(cells[index :: len(columns) + 1])


def _footer(cells: list[str]) -> int:
    """How many of the last rows have a word, such as "Mean", in their first wanted cell."""
    count = 0
    for back, cell in enumerate(map(tidy, reversed(cells)), 1):
        if is_value(cell) or cell.lstrip("+-")[:1].isdigit():
            break
        if cell.casefold() not in NO_VALUE:
            count = back
    return count


class _Shape:
    """How wide the rows should be, and what to do with one that is not."""

    def __init__(self, layout: Layout) -> None:
        self.separator = layout.source.separator
        self.named = len(layout.names)
        self.after_header = -(10**9)
        rows = layout.data or [layout.names]
        usual = Counter(map(len, rows)).most_common(1)[0][0]
        #: Rows of this width need no second look.
        self.width = min(usual, self.named) if self.separator != " " else self.named
        filled = Counter(index for row in rows for index, cell in enumerate(row) if cell)
        steady = [index for index in range(self.named) if filled[index] > 0.9 * len(rows)]
        # Some programs leave out empty cells at the end, but only where cells are often empty.
        self.least = self.named if self.separator == " " else max(steady, default=0) + 1
        self.usual = usual

    def reason_to_skip(self, line: int, row: list[str]) -> str:
        """Why the row is no data; empty if it is. A row that may be shifted is refused."""
        if not self.separator:
            return "" if any(cell.strip() for cell in row) else "without values"
        if len(row) == self.usual > self.named and not any(row[self.named :]) and row[0].isdigit():
            return ""
        cells = [tidy(cell) for cell in row]
        if not any(cells):
            return "without values"
        if cells[0].startswith("#") and cells[0].casefold() not in NO_VALUE:
            return "of comment"
        if len(row) != self.named and not any(map(is_value, cells)):
            return "of text"
        if self.separator == " " and len(row) != self.named and not is_value(cells[0]):
            return "of text"
        if len(row) < self.least:
            return _SHORT
        surplus = cells[self.named :]
        spilt = len(row) > max(self.usual, self.named) and self.least < self.named
        if any(map(is_value, surplus)) or (spilt and is_value(cells[self.named - 1])):
            cause = {
                ",": "Commas cannot be both separators and, without quotes, part of a number.",
                " ": "Where spaces separate the cells, put quotes round any that hold a space.",
            }.get(self.separator, "Name every column, or remove the stray separator.")
            raise DataError(
                f"line {line} has {len(row)} cells, but the header has {self.named}. {cause}"
            )
        return ""
