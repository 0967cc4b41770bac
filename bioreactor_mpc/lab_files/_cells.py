"""A column of text cells, and its conversion to numbers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import DataError

#: What instruments and spreadsheets write where they have no value, in lower case.
NO_VALUE = frozenset(["", "-", "--", "---", "–", "—", "na", "n/a", "n.a.", "#n/a", "#nv"]) | {
    "nan", "-nan", "nat", "<na>", "null", "none",
}  # fmt: skip

_NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d{1,3}(?:[ '’]\d{3})+|\d+|(?=[.,]\d))(?:[.,]\d*)*)"
    r"(?P<power>[eE][-+]?\d+)?"
    r"(?: ?(?P<unit>(?![eE]$)(?:[%°]|[^\W\d_])[^\s\d]*))?"
)
_TIME = re.compile(
    r"\d{8}[T_]\d|\d+[-./:]\w+[-./:]\d|\d+:\d\d|.{6,24} \d\d?:\d\d"
    r"|(?:[A-Za-z]{3,9}\.? \d\d?|\d\d?\.? [A-Za-z]{3,9}),? (?:19|20)\d\d$"
)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_OTHER = {".": ",", ",": "."}
_WORD = {".": "point", ",": "comma"}
_UNUSUAL = re.compile(r"[^-+0-9eE.,\n ]|[0-9] +[0-9]|[.,][0-9]*[.,]")
_INVISIBLE = dict.fromkeys(map(ord, "\x00\x1a\ufeff\u200b\u200e\u200f"))
_SAY_WHICH = "Say which is meant with decimal='.' or decimal=',' (--decimal)."


def tidy(cell: str) -> str:
    """A cell without padding, typographic forms, or a spreadsheet's marks for "keep as text"."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    cell = cell.translate(_INVISIBLE).strip()
    cell = cell[1:] if cell.startswith('="') else cell
    cell = cell.strip("'\"").strip()
    return f"-{cell[1:]}" if cell[:1] == "–" and cell[1:2].isdecimal() else cell


def is_value(cell: str) -> bool:
    """Whether a tidy cell looks like a number, a date or a time, and not like a name."""
    number = _NUMBER.fullmatch(cell)
    if number and number["unit"] in (None, "%"):
        return True
    return bool(_TIME.match(cell))


def decimal_mark(digits: str) -> str:
    """The decimal mark that a number proves: a point, a comma, "" for none or "?" for either."""
    marks = [character for character in digits if character in ".,"]
    if not marks:
        return ""
    last = marks[-1]
    if _GROUPED[_OTHER[last]].fullmatch(digits):
        return "?" if len(marks) == 1 else _OTHER[last]
    return last


def marks_in(cells: Iterable[str]) -> set[str]:
    """The decimal marks that any of these tidy cells prove."""
    numbers = filter(None, map(_NUMBER.fullmatch, cells))
    return {decimal_mark(n["digits"]) for n in numbers if is_plain(n["digits"])} - {"", "?"}


def is_plain(digits: str) -> bool:
    """Whether the marks make a number, and not a date or a version."""
    few = digits.count(".") + digits.count(",") < 2
    return few or any(pattern.fullmatch(digits) for pattern in _GROUPED.values())


@dataclass
class Column:
    """The cells of one column, joined in blocks so that they cost little more than the file."""

    name: str
    lines: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    place: str = "line"
    blocks: list[str] = field(default_factory=list)

    def extend(self, cells: Sequence[str]) -> None:
        block = "\n".join(cells)
        if block.count("\n") >= len(cells):
            block = "\n".join(cell.replace("\n", " ") for cell in cells)
        if cells:
            self.blocks.append(block)

    def pieces(self) -> Iterator[tuple[int, str]]:
        """Each block, with the position of its first cell."""
        start = 0
        for block in self.blocks:
            yield start, block
            start += block.count("\n") + 1

    def cells(self) -> NDArray[np.object_]:
        return np.array("\n".join(self.blocks).split("\n"), dtype=object)

    def cell(self, position: int) -> str:
        start, block = max(piece for piece in self.pieces() if piece[0] <= position)
        return block.split("\n")[position - start].strip()

    def quote(self, position: int) -> str:
        """The start of a message about one cell."""
        text = self.cell(position)
        text = text if len(text) <= 40 else f"{text[:37]}..."
        return f"{self.place} {self.lines[position]}: {text!r} in column {self.name!r}"


@dataclass(frozen=True)
class Style:
    """What is known of how the file writes its numbers."""

    decimal: str | None = None  # the user's word
    seen: frozenset[str] = frozenset()  # marks that the first rows prove, in any column
    separator: str = ""
    missing: Collection[str] = ()


def to_numbers(column: Column, style: Style, notes: list[str]) -> tuple[Array, str]:
    """The column's values, NaN where it has none, and the unit that all its cells carry."""
    absent = NO_VALUE | {tidy(word).casefold() for word in style.missing}
    units: dict[str, int] = {}
    blocks = [(at, _bare(column, at, block, absent, units)) for at, block in column.pieces()]
    mark = _choose_mark(column, blocks, style, notes)
    values = np.concatenate([_convert(column, at, block, mark) for at, block in blocks])
    for word in style.missing:
        try:
            values[values == float(word.replace(",", "."))] = np.nan
        except ValueError:
            continue
    if np.any(huge := np.abs(values) > 1e30):
        raise DataError(
            f"{column.quote(int(huge.argmax()))} is too large to be a measurement. If it stands "
            "for no value, name it in missing (--missing)."
        )
    if len(units) > 1:
        unit = min(filter(None, units), key=units.__getitem__) if "" in units else [*units][1]
        raise DataError(
            f"{column.quote(units[unit])} has a unit or a remark that other cells lack. "
            "Write the column in one unit."
        )
    return values, next(iter(units), "")


def _bare(
    column: Column, start: int, block: str, absent: Collection[str], units: dict[str, int]
) -> str:
    """The block with only signs, digits, marks and exponents. `units` gains where each starts."""
    if not _UNUSUAL.search(block) and not re.search(r"-(?![\d.,])|[-+eE] | [-+.,eE]\B", block):
        if block.strip():
            units.setdefault("", start)
        return "\n".join(map(str.strip, block.split("\n"))) if " " in block else block
    cells, known = block.split("\n"), {}
    for position, cell in enumerate(cells):
        if cell not in known:
            text = tidy(cell)
            if text.casefold() in absent:
                known[cell] = ""
            elif (number := _NUMBER.fullmatch(text)) and is_plain(number["digits"]):
                units.setdefault(number["unit"] or "", start + position)
                known[cell] = re.sub("[ '’]", "", number["digits"]) + (number["power"] or "")
            else:
                raise _not_a_number(column, start + position)
        cells[position] = known[cell]
    return "\n".join(cells)


def _not_a_number(column: Column, position: int) -> DataError:
    return DataError(
        f"{column.quote(position)} is not a number. Mend it or, if it stands for no value, "
        "name it in missing (--missing)."
    )


def _find(blocks: list[tuple[int, str]], pattern: str) -> int | None:
    """The position of the first cell that matches."""
    for start, block in blocks:
        if found := re.search(pattern, block, re.MULTILINE):
            return start + block.count("\n", 0, found.start())
    return None


def _choose_mark(
    column: Column, blocks: list[tuple[int, str]], style: Style, notes: list[str]
) -> str:
    if style.decimal is not None:
        return style.decimal
    used = [mark for mark in ".," if any(mark in block for _, block in blocks)]
    if not used:
        return "."
    if len(used) == 2:
        for mark in used:
            if _find(blocks, rf"\{_OTHER[mark]}\d{{3}}\{mark}") is not None:
                return mark
        point, comma = (column.quote(_find(blocks, rf"\{mark}") or 0) for mark in used)
        raise DataError(
            f"{point} has a point, but {comma} has a comma. Write the column in one way or, if "
            "one of them groups thousands, give the other as decimal (--decimal)."
        )
    mark, other = used[0], _OTHER[used[0]]
    if _find(blocks, rf"\{mark}\d{{3}}\{mark}") is not None:
        return other
    if _find(blocks, rf"^(?![-+]?[1-9]\d{{0,2}}\{mark}\d{{3}}$).*\{mark}") is not None:
        return mark
    # Every marked cell is like 1,234, which may be about one or about a thousand.
    first = column.quote(_find(blocks, rf"\{mark}") or 0)
    hundreds = _find(blocks, r"^[-+]?\d{3}$") is not None
    if style.seen == {mark} or (mark == "." and not style.seen and not hundreds):
        return mark
    if mark == "," and style.separator == ";" and not style.seen and not hundreds:
        notes.append(f"{first} was read with a decimal comma, as is usual beside semicolons.")
        return mark
    if mark == "," and style.separator == "," and style.seen == {"."}:
        notes.append(f"{first} was read as thousands, since other columns have decimal points.")
        return other
    raise DataError(f"{first} may have a decimal {_WORD[mark]} or group thousands. {_SAY_WHICH}")


def _convert(column: Column, start: int, block: str, mark: str) -> Array:
    other = _OTHER[mark]
    if other in block:
        for position, cell in enumerate(block.split("\n"), start):
            if other in cell and not _GROUPED[mark].fullmatch(cell):
                raise DataError(
                    f"{column.quote(position)} is no number with a decimal {_WORD[mark]}."
                )
    cells = block.replace(other, "").replace(mark, ".").split("\n")
    try:
        return np.array([cell or "nan" for cell in cells], dtype=float)
    except ValueError:
        wrong = (i for i, c in enumerate(cells, start) if c and not _NUMBER.fullmatch(c))
        raise _not_a_number(column, next(wrong, start)) from None
