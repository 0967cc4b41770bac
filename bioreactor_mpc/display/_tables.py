"""Tables that read well in a notebook, on the site and in the PDF."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from .._errors import SettingsError
from ._markup import Markup, markdown


class Table:
    """A small table that a notebook shows as Markdown.

    A cell may hold ``$maths$``, code between backticks, ``*emphasis*``, ``**bold**``, and links to
    pages. All else is shown as it is written: HTML, ``$/h``, ``_base_``, ``kg*m*s``, ``[S](g/L)``.

    Parameters
    ----------
    header : sequence of str
        The names of the columns.
    rows : iterable of sequences
        One value a column.
    digits : int
        The significant digits of numbers that are not whole.

    Examples
    --------
    >>> Table(["pK", "value"], [("first", 6.35), ("second", 10.2503)])
    | pK | value |
    | :-- | --: |
    | first | 6.35 |
    | second | 10.25 |
    """

    def __init__(
        self, header: Sequence[str], rows: Iterable[Sequence[Any]], *, digits: int = 4
    ) -> None:
        self.header = tuple(header)
        self.rows = [tuple(row) for row in rows]
        self._digits = digits
        for row in self.rows:
            if len(row) != len(self.header):
                raise SettingsError(f"rows must each hold {len(self.header)} values, not {row}.")

    def __repr__(self) -> str:
        rule = [
            "--:" if all(isinstance(row[column], Real) for row in self.rows) else ":--"
            for column in range(len(self.header))
        ]
        lines = (self.header, rule, *self.rows)
        return "\n".join(f"| {' | '.join(map(self._cell, line))} |" for line in lines)

    def _repr_markdown_(self) -> str:
        return repr(self)

    def _cell(self, value: Any) -> str:
        if isinstance(value, Real) and not isinstance(value, Integral):
            rounded = float(f"{float(value):.{self._digits}g}")
            return f"{rounded:g}"
        text = " ".join(str(value).splitlines())
        return (text if isinstance(value, Markup) else markdown(text)).replace("|", r"\|")
