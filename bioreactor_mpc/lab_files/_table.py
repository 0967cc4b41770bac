"""Collecting the wanted cells from the rows below the header."""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np

from .._errors import DataError
from ._cells import NO_VALUE, Column, is_value, tidy
from ._layout import Layout, locate, matches
from ._reactors import MOST_LABELS, listing, plain

SECTION = "section"  # the name of a column that counts the tables under one header
_BLOCK = 200_000  # cells held as separate strings at any one time
_FOOTER = 20  # rows at the end that may be a summary
_SHORT = "with too few cells"


def count_of(lines: Sequence[int] | np.ndarray, what: str, place: str = "line") -> str:
    """Such as "2 rows without values (lines 4, 316)"."""
    many = len(lines) > 1
    listed = ", ".join(str(line) for line in lines[:3]) + (", ..." if len(lines) > 3 else "")
    rows = f"{len(lines):,} row{'s' * many} {what}".rstrip()
    return f"{rows} ({place}{'s' * many} {listed})"


def collect(
    layout: Layout, positions: Sequence[int], where: Mapping[str, str], notes: list[str]
) -> tuple[list[Column], list[Column]]:
    """The columns at `positions`, and those others that have so few values that they may be labels.

    Only the rows that `where` describes are kept. The first column marks where a summary starts.
    """
    shape, sections, stride = _Shape(layout), layout.sections(), len(layout.names)
    columns = {at: Column(name or f"#{at + 1}") for at, name in enumerate(layout.names)}
    labels: dict[int, set[str]] = {at: set() for at in columns if at not in positions}
    choice = _Choice(layout, where, sections.starts)
    width, last, skipped = shape.width, shape.width - 1, sections.skipped
    lines, most = array("q"), (_BLOCK // stride + 1) * stride
    held: list[str] = []  # flat, since a list for each row would keep the garbage collector busy

    def store(cells: list[str]) -> None:
        for at, column in [*columns.items()]:
            column.extend(part := cells[at::stride])
            if at in labels:
                labels[at].update(part)
                if len(labels[at]) > MOST_LABELS:
                    del columns[at], labels[at]

    for line, row in sections.own(islice(layout.source.rows(layout.skip), layout.start, None)):
        usual = len(row) == width and row[0][:1] != "#" and (row[last] or any(row))
        if not usual and (reason := shape.reason_to_skip(line, row)):
            skipped[reason].append(line)
            continue
        if len(row) != stride:
            row = (row + [""] * stride)[:stride]
        if where and not choice.keeps(row):
            continue
        lines.append(line)
        held += row
        if len(held) == most + _FOOTER * stride:
            store(held[:most])
            del held[:most]
    footer = _footer(held[positions[0] :: stride][-_FOOTER:])
    if 0 < footer < len(lines):
        skipped["of text below the table"] = lines[-footer:].tolist()
        del lines[-footer:], held[-footer * stride :]
    store(held)
    short = skipped.get(_SHORT, [])
    rows = len(lines) + choice.dropped
    if len(short) > min(rows, max(10, rows / 20)):
        raise DataError(
            f"{count_of(short, 'have fewer cells than the header')}, so their values cannot be "
            "placed. Give every row all its separators."
        )
    if not lines:
        raise DataError(choice.failure() or "it has column names, but no rows of data.")
    notes += [f"Skipped {count_of(rows, why)}." for why, rows in skipped.items() if rows]
    if where:
        kept = " and ".join(f"{name} is {value}" for name, value in where.items())
        notes.append(f"Kept the {len(lines):,} of {rows:,} rows where {kept}.")
    numbers = np.frombuffer(lines, dtype=np.int64)
    for column in columns.values():
        column.lines = numbers
    others = [columns[at] for at, seen in labels.items() if len(seen) > 1]
    if sections.starts:
        others.append(Column(SECTION))
        others[-1].extend((np.searchsorted(sections.starts, numbers) + 1).astype(str).tolist())
    return [columns[at] for at in positions], others


class _Choice:
    """The test of `where`, which remembers what else was on offer."""

    def __init__(self, layout: Layout, where: Mapping[str, str], starts: list[int]) -> None:
        self.starts, self.dropped, self.plain = starts, 0, lru_cache(4 * MOST_LABELS)(plain)
        self.tests: list[tuple[str, int | None, str, dict[str, None]]] = []
        for name, value in where.items():
            counted = name == SECTION and not matches(name, layout.names)
            at = None if counted else locate([name], layout.names, layout.units)[0]
            self.tests.append((name, at, plain(value), {}))

    def keeps(self, row: list[str]) -> bool:
        for _, at, value, seen in self.tests:
            label = str(len(self.starts) + 1) if at is None else self.plain(row[at])
            if label.casefold() != value.casefold():
                self.dropped += 1
                if len(seen) < MOST_LABELS:
                    seen[label] = None
                return False
        return True

    def failure(self) -> str:
        """Why no row was kept: the last test that any row reached."""
        for name, _, value, seen in reversed(self.tests):
            if seen:
                also = " as well" * (name != self.tests[0][0])
                return f"no row has {value!r} in column {name!r}{also}. On offer: {listing(seen)}."
        return ""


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
