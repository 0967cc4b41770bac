"""Finding the table in a file: its separator, its header, its units and the wanted columns."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice, pairwise

from .._errors import DataError
from ._cells import is_value, tidy
from ._sections import Sections, reach
from ._sources import HEAD, Source

SKIP = "If other lines stand before the table, pass over them with skip (--skip)."
_UNIT = re.compile(r"\s*(?:[(\[]([^()\[\]]*)[)\]]|\s/\s(\S+))$")


def split_unit(name: str) -> tuple[str, str]:
    """The name and the unit in ``Time (s)``, ``Time [s]`` or ``Time / s``."""
    found = _UNIT.search(name)
    return (name[: found.start()], (found[1] or found[2] or "").strip()) if found else (name, "")


@lru_cache(maxsize=32)
def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def matches(wanted: str, names: Sequence[str], units: Sequence[str] = ()) -> list[int]:
    """The columns that a name may mean, by the strictest comparison that finds any."""
    wanted = tidy(wanted)
    if wanted not in names and (number := re.fullmatch(r"#([1-9]\d*)", wanted)):
        return [int(number[1]) - 1] if int(number[1]) <= len(names) else []
    full = [f"{name} ({unit})" for name, unit in zip(names, units, strict=False)]
    if _letters(wanted) not in _letters("".join([*names, *full])):
        return []  # quickly, since each row of a file's head is asked
    bare = [split_unit(name)[0] for name in names]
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


def _named(wanted: Sequence[str]) -> list[str]:
    return [name for name in wanted if not re.fullmatch(r"#\d+", name)]


def _likeness(wanted: str, name: str) -> float:
    spellings = (name, split_unit(name)[0])
    return max(difflib.SequenceMatcher(None, wanted, text).ratio() for text in spellings)


def locate(wanted: Sequence[str], names: Sequence[str], units: Sequence[str] = ()) -> list[int]:
    """The position of each wanted column."""
    positions: list[int] = []
    for name in wanted:
        found = matches(name, names, units)
        if not found:
            offer = [other for other in names if other]
            close = max(offer, key=lambda other: _likeness(name, other), default="")
            raise DataError(
                f"there is no column {name!r}. "
                + (f"Did you mean {close!r}? " if _likeness(name, close) >= 0.6 else "")
                + f"On offer: {', '.join(repr(other[:60]) for other in offer[:200])}."
                + f" {SKIP}" * any(map(is_value, offer))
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
    skip: int  # the lines before these rows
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
        named = _named(self.wanted)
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
        return self._spread([" ".join(name.split()) for name in self.head[self.header]])

    def _spread(self, cells: list[str]) -> list[str]:
        """A row of names or units, with a blank for each column that the header leaves out."""
        cells = [*cells]
        for position in self.unnamed:
            cells.insert(position, "")
        return cells

    @cached_property
    def unnamed(self) -> list[int]:
        """The columns for which the header has no cell: those that are empty, or row names."""
        if self.header < 0 or not self.source.separator or len(self.data) < 3:
            return []
        header, width = self.head[self.header], Counter(map(reach, self.data)).most_common(1)[0][0]
        rows = [row for row in self.data if reach(row) == width]
        if width <= reach(header) or len(rows) < 3 or len(rows[0]) <= len(header):
            return []
        columns = [*zip(*rows, strict=False)][:width]
        if width == reach(header) + 1 and self._has_row_names(columns):
            return [0]
        empty = [at for at, column in enumerate(columns) if not any(column)]
        # Decimal commas, or an unnamed number after an empty remark, also make rows too long.
        split = self.source.separator == "," and not any("." in "".join(row) for row in rows)
        remark = any(re.search("(?i)comment|remark|note", "".join(header[at:][:1])) for at in empty)
        sure = len(empty) == width - reach(header) and is_value(rows[0][width - 1])
        # After a separator at the header's end, an unnamed last column is just as likely.
        needed = width > len(header) or any({*matches(n, header)} & {*empty} for n in self.wanted)
        return empty if sure and needed and not split and not remark else []

    def _has_row_names(self, columns: list[tuple[str, ...]]) -> bool:
        """Whether the first column names the rows, as R writes them, and the rest then fit."""
        first, key = columns[0], matches(self.wanted[0], self.head[self.header])
        numbered = all(map(str.isdigit, first))
        if len({*first}) < len(first) or (not numbered and any(map(is_value, first))):
            return False
        text = next(self.source.lines(self.lines[self.start] - 1))
        if (
            first[:3] == ("1", "2", "3")
            and text.startswith('"1"')
            and text.count('"') < 2 * len(columns)
        ):
            return True
        if not key or not (is_value(columns[-1][0]) or first[0] == "1"):
            return False
        return _rises(columns[key[0] + 1])

    def sections(self) -> Sections:
        header, named = self.head[self.header] if self.header >= 0 else [], _named(self.wanted)
        positions = [at for name in self.wanted for at in matches(name, header) if header[at]]
        return Sections(
            header, positions, lambda row: bool(named) and all(_holds(row, n) for n in named)
        )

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
        row = self._spread(below[-1]) if below and self.header >= 0 else []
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
        rows = []
        with suppress(DataError):  # It comes again if this way of cutting is chosen.
            for index, row in self.sections().own(islice(enumerate(self.head), self.start, None)):
                rows += [row] if self._values[index] else []
        return rows

    @cached_property
    def found(self) -> int:
        return sum(bool(matches(name, self.names, self.units)) for name in self.wanted)

    @cached_property
    def merit(self) -> tuple[bool, int, bool, float, float]:
        """How well this way of cutting explains the file; higher is better."""
        rows = self.data or [[]]
        even = sum(len(row) == len(self.names) for row in rows) / len(rows)
        share = sum(is_value(c) for r in rows for c in r) / max(
            sum(bool(c) for r in rows for c in r), 1
        )
        table = len(self.names) > 1 and self.found > 0 and (share > 0.3 or not self.data)
        marked = self.source.separator != " " and len(self.names) > 1 and share > 0.3
        headed = self.header >= 0 and len(self.names) > 1
        return table, self.found, marked and headed, round(share, 1), round(even, 1)


def _rises(cells: Sequence[str]) -> bool:
    """Whether a column looks like time: clock stamps, or numbers that mostly go up."""
    if all(is_value(cell) and ":" in cell for cell in cells):
        return True
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    rises = [later > number for number, later in pairwise(numbers) if later != number]
    return len(rises) > max(1, len(cells) / 10) and sum(rises) > 0.9 * len(rises)


def _layouts(
    sources: Sequence[Source], wanted: Sequence[str], skip: int, errors: list[DataError]
) -> Iterator[Layout]:
    for source in sources:
        rows = []
        try:
            for line, row in islice(source.rows(skip), HEAD):
                rows.append((line, [tidy(cell) for cell in row]))
        except DataError as error:
            errors.append(error)
        if any(any(row) for _, row in rows):
            layout = Layout(source, wanted, skip, [n for n, _ in rows], [row for _, row in rows])
            yield layout
            if source.separator and layout.merit == (True, len(wanted), True, 1.0, 1.0):
                return


def _later_headers(source: Source, named: Sequence[str], skip: int, found: int) -> Iterator[int]:
    """How many lines stand above each new row of words with as many of the names as any before."""
    keys, seen = [_letters(split_unit(name)[0]) for name in named], set()
    for above, line in enumerate(source.lines(skip), skip):
        letters = _letters(line)
        if sum(key in letters for key in keys) >= found and line not in seen:
            cells = [*map(tidy, re.split(r"[,;\t|]|  ", line.strip()))]
            count = sum(_holds([*cells, *line.split()], name) for name in named)
            if count >= found and not any(map(is_value, cells)):
                found = count
                seen.add(line)
                yield above


def find_layout(sources: Sequence[Source], wanted: Sequence[str], skip: int) -> Layout:
    """The best way to read the wanted columns, from a header anywhere below `skip` lines."""
    errors: list[DataError] = []
    layouts, named = [*_layouts(sources, wanted, skip, errors)], _named(wanted)

    def complete() -> bool:
        return any(s.found == len(wanted) and s.data for s in layouts)

    if named and not complete():
        found = max((s.found for s in layouts), default=0) - (len(wanted) - len(named))
        for group in [sources] if sources[0].separator else [[sheet] for sheet in sources]:
            for above in islice(_later_headers(group[0], named, skip, max(found, 1)), 24):
                layouts += _layouts(group, wanted, above, [])
                if complete():
                    break
    if not layouts:
        raise (
            errors[0] if errors else DataError(f"it is empty{f' below line {skip}' * bool(skip)}.")
        )
    best = max(layouts, key=lambda layout: layout.merit)
    if errors and best.found < len(wanted) and len(errors) > len(sources) / 4:
        raise errors[0]
    if best.found < len(wanted):  # A misspelt name is likelier to belong to the nearest header.
        best = max(
            (s for s in layouts if s.merit[:3] == best.merit[:3]),
            key=lambda s: (
                s.source is best.source,
                sum(max((_likeness(n, o) for o in s.names), default=0) for n in named),
            ),
        )
    sheets = dict.fromkeys(s.source.name for s in layouts if s.found == len(wanted) and s.data)
    if not best.source.separator and len(sheets) > 1:
        raise DataError(
            f"the sheets {', '.join(map(repr, sheets))} all hold these columns. "
            "Choose one with sheet (--sheet)."
        )
    if best.found < len(wanted) and (best.header < 0 or (not best.data and len(best.names) == 1)):
        raise DataError(
            "no row of column names was found. Add one, or name the columns by number: '#1', "
            f"'#2' and so on. {SKIP}"
        )
    return best
