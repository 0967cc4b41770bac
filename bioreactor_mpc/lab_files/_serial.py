"""What a serial monitor adds to a log: a stamp before each line, and a name before each value."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from ._cells import is_value

STAMP = "stamp"  # the name of the column that the monitor's stamps get
_LEAD = re.compile(r"\[?((?:[\d-]{10} )?\d\d:\d\d:\d\d(?:\.\d+)?)(?: -> ?|\] (?![,;|]))")
_PAIR = re.compile(
    # Only a name that follows a separator may hold spaces.
    r"""(?:(?:^|(?<=[,;\t|>])) *([^\W\d][^:=,;\t|"]*?)|([^\W\d][\w.]*))"? *[:=] *"""
    r"""("[^"]*"|[^\s,;|}]*(?:,\d+)?)"""
)


def is_stamped(lines: Sequence[str]) -> bool:
    """Whether most lines start as in ``09:00:00.335 -> 0,10.0`` or ``[09:00:00] 0,10.0``."""
    return 2 * sum(bool(_LEAD.match(line)) for line in lines) > len(lines)


def stamps_apart(lines: Iterable[str], separator: str) -> Iterator[str]:
    """The lines with each stamp as a first cell. Before words, that cell is the column's name."""
    for line in lines:
        if found := _LEAD.match(line):
            rest = line[found.end() :]
            values = any(is_value(cell.strip()) for cell in rest.split(separator))
            line = f"{found[1] if values else STAMP}{separator}{rest}"
        yield line


def labels_in(lines: Sequence[str]) -> list[str]:
    """The names that recur, if most lines are like ``u:10.0,y:30.01``."""
    rows = [_pairs(line) for line in lines if line.strip()]
    counts = Counter(name for row in rows for name in row)
    names = [name for name, count in counts.items() if count > max(1, len(rows) / 50)]
    labelled = sum(any(name in row for name in names) for row in rows)
    return names if 2 * labelled > len(rows) else []


def by_label(lines: Iterable[str], names: list[str], skip: int) -> Iterator[tuple[int, list[str]]]:
    """The names as a header, and then each line's values beneath their names."""
    yield skip, names
    for number, line in enumerate(lines, skip + 1):
        pairs = _pairs(line)
        yield number, [pairs.get(name, "") for name in names]


def _pairs(line: str) -> dict[str, str]:
    if not (found := [*_PAIR.finditer(line)]):
        return {}
    lead = line[: found[0].start()].strip().removesuffix("->").strip(" ,;\t|[]")
    pairs = {(pair[1] or pair[2]).strip(): pair[3] for pair in found}
    return {STAMP: lead} | pairs if is_value(lead) else pairs
