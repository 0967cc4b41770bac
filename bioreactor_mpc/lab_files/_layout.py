"""Finding the table in a file: its separator, its header, its units and the wanted columns."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

from .._errors import DataError
from ._cells import is_value, tidy
from ._sources import Source

_HEAD = 1000  # rows, among which the header must stand
_UNIT = re.compile(r"\s*(?:[(\[]([^()\[\]]*)[)\]]|\s/\s(\S+))$")


def split_unit(name: str) -> tuple[str, str]:
    """The name and the unit in ``Time (s)``, ``Time [s]`` or ``Time / s``."""
    found = _UNIT.search(name)
    return (name[: found.start()], (found[1] or found[2] or "").strip()) if found else (name, "")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def matches(wanted: str, names: Sequence[str], units: Sequence[str] = ()) -> list[int]:
    """The columns that a name may mean, by the strictest comparison that finds any."""
    wanted = tidy(wanted)
    if wanted not in names and (number := re.fullmatch(r"#([1-9]\d*)", wanted)):
        return [int(number[1]) - 1] if int(number[1]) <= len(names) else []
    bare = [split_unit(name)[0] for name in names]
    full = [f"{name} ({unit})" for name, unit in zip(names, units, strict=False)]
    comparisons: tuple[Callable[[str], str], ...] = (str, str.casefold, _letters)
    for plain in comparisons:
        for spellings in (names, bare, full):
            found = [i for i, name in enumerate(spellings) if plain(name) == plain(wanted) != ""]
            if found:
                return found
    return []


def _holds(row: Sequence[str], name: str) -> bool:
    """Whether the row has the name, perhaps without its unit, which may stand below."""
    return bool(matches(name, row) or matches(split_unit(name)[0], row))


def locate(wanted: Sequence[str], names: Sequence[str], units: Sequence[str] = ()) -> list[int]:
    """The position of each wanted column."""
    positions: list[int] = []
    for name in wanted:
        found = matches(name, names, units)
        if not found:
            offer = [other for other in names if other]
            close = difflib.get_close_matches(name, offer, n=1)
            raise DataError(
                f"there is no column {name!r}. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + f"On offer: {', '.join(repr(other[:60]) for other in offer[:200])}."
            )
        if len(found) > 1:
            offer = [f"'#{position + 1}' for {names[position]!r}" for position in found]
            raise DataError(f"{name!r} fits several columns. Write {' or '.join(offer)}.")
        if found[0] in positions:
            twin = wanted[positions.index(found[0])]
            raise DataError(f"{twin!r} and {name!r} are the same column, {names[found[0]]!r}.")
        positions += found
    return positions


@dataclass
class Layout:
    """The first rows of a file as one source cuts them, and where the table stands in them."""

    source: Source
    wanted: Sequence[str]
    lines: list[int]
    head: list[list[str]]

    @cached_property
    def _values(self) -> list[int]:
        """How many cells of each row are numbers or times."""
        return [sum(map(is_value, row)) for row in self.head]

    @cached_property
    def _body(self) -> int:
        """The first row that is as full of values as most are."""
        usual = Counter(filter(None, self._values)).most_common(1)
        filled = [sum(map(bool, row)) for row in self.head]
        rows = (i for i, n in enumerate(self._values) if n >= usual[0][0] and 2 * n >= filled[i])
        return next(rows, len(self.head)) if usual else len(self.head)

    @cached_property
    def header(self) -> int:
        """The row with most of the wanted names, or else with most names; -1 if there is none."""
        words = {
            index: {cell for cell in row if re.search(r"[^\W\d_]", split_unit(cell)[0])}
            for index, row in enumerate(self.head)
            if 2 * self._values[index] < sum(map(bool, row))
        }
        named = [name for name in self.wanted if not re.fullmatch(r"#\d+", name)]
        found = {index: sum(_holds(self.head[index], name) for name in named) for index in words}
        if most := max(found.values(), default=0):
            # Details above the table may list the names too, but no row of data follows them.
            rows = [index for index in words if found[index] == most]
            for index, following in pairwise(rows):
                width = len(self.head[index])
                between = range(max(index, self._body), following)
                if any(self._values[i] > 1 and len(self.head[i]) >= width for i in between):
                    return index
            return next((index for index in rows[::-1] if index < self._body), rows[0])
        # A row of units may have as many words as the header, so the first such row wins.
        above = [index for index in words if index < self._body]
        best = max(above, key=lambda index: len(words[index]), default=-1)
        least = max([*self._values[self._body :], 0]) / 2
        return best if best >= 0 and len(words[best]) > least else -1

    @cached_property
    def names(self) -> list[str]:
        if self.header < 0:
            return [f"#{number + 1}" for number in range(max(map(len, self.head), default=0))]
        return [" ".join(name.split()) for name in self.head[self.header]]

    @cached_property
    def start(self) -> int:
        """The first row of data."""
        rows = range(self.header + 1, len(self.head))
        least = 2 if self.header < 0 else 1
        for index in rows:
            ones = self.head[index].count("1") if index < self._body else 0  # "1" is a unit too.
            if self._values[index] >= least and (ones < self._values[index] or ones > 1):
                return index
        return len(self.head)

    @cached_property
    def units(self) -> list[str]:
        """The unit of each column, from its name or from the last row of words below it."""
        below = [row for row in self.head[self.header + 1 : self.start] if sum(map(bool, row)) > 1]
        row = below[-1] if below and self.header >= 0 else []
        if self.source.separator == " " and len(row) != len(self.names):
            row = []
        cells = [*row, *[""] * len(self.names)]
        return [
            split_unit(name)[1] or (split_unit(cell)[1] or cell).strip("-")
            for name, cell in zip(self.names, cells, strict=False)
        ]

    @cached_property
    def data(self) -> list[list[str]]:
        """The rows of data among the first rows."""
        rows = range(self.start, len(self.head))
        return [self.head[index] for index in rows if self._values[index]]

    @cached_property
    def found(self) -> int:
        return sum(bool(matches(name, self.names, self.units)) for name in self.wanted)

    @cached_property
    def merit(self) -> tuple[bool, int, bool, float, float]:
        """How well this way of cutting explains the file; higher is better."""
        rows = self.data or [[]]
        even = sum(len(row) == len(self.names) for row in rows) / len(rows)
        share = sum(self._values[self.start :]) / max(sum(bool(c) for r in rows for c in r), 1)
        table = len(self.names) > 1 and self.found > 0 and (share > 0.3 or not self.data)
        marked = self.source.separator != " " and len(self.names) > 1 and share > 0.3
        headed = self.header >= 0 and len(self.names) > 1
        return table, self.found, marked and headed, round(share, 1), round(even, 1)


def find_layout(sources: Sequence[Source], wanted: Sequence[str]) -> Layout:
    """The best way to read the wanted columns."""
    layouts, errors = [], []
    for source in sources:
        rows = []
        try:
            for line, row in islice(source.rows(), _HEAD):
                rows.append((line, [tidy(cell) for cell in row]))
        except DataError as error:
            errors.append(error)
        if not any(any(row) for _, row in rows):
            continue
        layout = Layout(source, wanted, [line for line, _ in rows], [row for _, row in rows])
        layouts.append(layout)
        if source.separator and layout.merit == (True, len(wanted), True, 1.0, 1.0):
            break
    if not layouts:
        raise errors[0] if errors else DataError("it is empty.")
    best = max(layouts, key=lambda layout: layout.merit)
    if errors and best.found < len(wanted) and len(errors) > len(sources) / 4:
        raise errors[0]
    sheets = [s.source.name for s in layouts if s.found == len(wanted) and s.data]
    if not best.source.separator and len(sheets) > 1:
        raise DataError(
            f"the sheets {', '.join(map(repr, sheets))} all hold these columns. "
            "Choose one with sheet (--sheet)."
        )
    if best.found < len(wanted) and (best.header < 0 or (not best.data and len(best.names) == 1)):
        raise DataError(
            f"no row of column names was found in its first {_HEAD} rows. "
            "Add one, or name the columns by number: '#1', '#2' and so on."
        )
    return best
