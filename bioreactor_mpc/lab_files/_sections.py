"""Telling the rows of one table from those of the other tables in its file."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from .._errors import DataError
from ._cells import NO_VALUE, is_value, tidy
from ._serial import STAMP
from ._sources import Rows

_NUMERIC = re.compile(r" *[-+]?\d[\d.,:/ -]*").fullmatch  # quicker than is_value, and mostly enough
_TITLE = re.compile(r"\[.+\]|[=*]{3}.+").fullmatch


def reach(row: Sequence[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1].strip()), 0)


@dataclass
class Sections:
    """A table runs until another header, and goes on wherever its own header is repeated."""

    header: list[str]
    positions: Sequence[int]  # of the wanted names in the header
    has_wanted: Callable[[list[str]], bool]
    starts: list[int] = field(default_factory=list)  # the lines that repeat the header
    skipped: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    _widths: set[int] = field(default_factory=set)  # of our rows so far

    def own(self, rows: Iterable[tuple[int, list[str]]]) -> Rows:
        """Those of the rows below the header that belong to it."""
        if not self.positions:
            yield from rows
            return
        name, inside = self.header[self.positions[0]], True
        words: list[tuple[int, list[str]]] = []  # the rows since the last one with a value
        for item in rows:
            row = item[1]
            values = any(map(_NUMERIC, row)) or any(map(is_value, map(tidy, row)))
            if not values or (name in row and self._repeats(row)):
                words.append(item)
                continue
            if words:
                inside, kept = self._sort_out(words, row, inside)
                yield from kept
                words = []
            if inside:
                self._widths.add(len(row))
                yield item
            else:
                self.skipped["of other tables"].append(item[0])
        yield from self._sort_out(words, [], inside)[1]

    def _repeats(self, row: list[str]) -> bool:
        return all(at < len(row) and tidy(row[at]) == self.header[at] for at in self.positions)

    def _sort_out(
        self, words: list[tuple[int, list[str]]], following: list[str], inside: bool
    ) -> tuple[bool, list[tuple[int, list[str]]]]:
        """Whether the row that follows these rows of words is ours, and which of them are."""
        lines, rows = [line for line, _ in words], [[*map(tidy, row)] for _, row in words]
        for at, row in enumerate(rows):
            if self._repeats(row):
                self.starts.append(lines[at])
                self.skipped["repeating the header"] += lines[at:]
                return True, words[:at] if inside else []
        for at, row in enumerate(rows):
            if following and self._is_header(row, rows[:at], following):
                if self.has_wanted(row):
                    raise DataError(
                        f"line {lines[at]} starts a second table, with other columns. "
                        "Split the file there, or pass over the lines above with skip (--skip)."
                    )
                inside = False
            elif following and reach(row) == 1 and _TITLE(row[0]):  # a section with no header
                inside &= len(following) >= min(self._widths, default=0)
        if not inside:
            self.skipped["of other tables"] += lines
        return inside, words if inside else []

    def _is_header(self, row: list[str], above: list[list[str]], following: list[str]) -> bool:
        """Whether a row of words heads a table, and is no mere remark among our rows."""
        names = {cell for cell in row if cell.casefold() not in NO_VALUE} - {STAMP}
        if len(names) < 2 or row[0].startswith("#"):
            return False
        own, ours, next_ = reach(row), reach(self.header), reach(following)
        titled = any(reach(other) == 1 for other in above)
        announced = titled or bool(names & {*self.header}) or (bool(above) and own != ours)
        return announced and (own in (ours, next_) or (len(following) == len(row) != ours > next_))
