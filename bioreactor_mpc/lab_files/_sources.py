"""Rows of text from a delimited file or a workbook, each with its line number.

Rows are split here, and not by ``pandas.read_csv``, because that pads short rows, drops the
surplus of long ones when columns are selected, and forgets the line numbers.
"""

from __future__ import annotations

import codecs
import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from .._errors import DataError
from . import _serial

#: A month of 1 s logging is 2.7 million lines, and 0.7 GB in a 45-column export.
MOST_BYTES = 4_000_000_000
MOST_LINES = 30_000_000
SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}

HEAD = 1000  # rows from which a table's form is judged

Rows = Iterator[tuple[int, list[str]]]
_Lines = Callable[[int], Iterator[str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 1 << 20
_CLOCK = r"\d{1,2}:\d\d\S*(?: +[AaPp][Mm]\b)?"
_STAMP = rf"\d{{1,4}}[-./]\w{{1,3}}[-./]\d{{1,4}} +{_CLOCK}"
#: Where blanks separate the cells, a name keeps its unit and a date may keep its time of day.
_BLANK_CELLS = {
    "spaces": rf'"[^"]*"|{_STAMP}|{_CLOCK}|[(\[][^)\]]*[)\]]|\S+(?: [(\[][^)\]]*[)\]])?',
    "numbered names": rf"{_STAMP}|{_CLOCK}|[^\W\d]\S*(?: \d+(?!\S))?(?: [(\[][^)\]]*[)\]])?|\S+",
    "single spaces": rf'"[^"]*"|{_CLOCK}|[(\[][^)\]]*[)\]]|\S+',
    "runs of spaces": rf'"[^"]*"|{_STAMP}|{_CLOCK}|[-+]?[\d.,]\S*|\S+(?: \S+)*',
}


@dataclass(frozen=True)
class Source:
    """One way to cut a file into cells: a separator, or a sheet of a workbook.

    `rows` and `lines` take the number of lines to pass over first.
    """

    name: str
    rows: Callable[[int], Rows]
    lines: _Lines
    separator: str = ""  # empty for a sheet


@contextmanager
def open_sources(
    path: Path, *, encoding: str | None, separator: str | None, sheet: str | None, skip: int
) -> Iterator[list[Source]]:
    """Every way to read the file that the options allow, the likeliest first."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise DataError("this is a pipe or a device. Save the data to a file first.")
    _require_size(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(_BLOCK)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("this is an old .xls or a locked workbook. Save it as .xlsx or CSV.")
    if start.startswith(b"PK\x03\x04"):
        with _workbook(path) as book:
            yield _sheets(book, sheet)
        return
    if sheet is not None:
        raise DataError("a sheet was named, but this is a text file and no workbook.")
    lines = partial(_lines, path, _encoding(start, encoding))
    _require_few_lines(path)
    head = [*islice(lines(skip), HEAD)]
    stamped = _serial.is_stamped(head)
    sources = [
        Source(f"{name}s", partial(_delimited, lines, mark, stamped), lines, mark)
        for name, mark in SEPARATORS.items()
        if mark != " "
    ]
    if names := _serial.labels_in(head):
        sources.append(Source("labels", lambda n: _serial.by_label(lines(n), names, n), lines, ","))
    sources += [
        Source(name, partial(_blank_separated, lines, re.compile(cell)), lines, " ")
        for name, cell in _BLANK_CELLS.items()
    ]
    sources.append(Source("one space a cell", partial(_delimited, lines, " ", False), lines, " "))
    yield [s for s in sources if separator is None or s.separator == SEPARATORS[separator]]


def _require_size(size: int) -> None:
    if size > MOST_BYTES:
        raise DataError(
            f"it holds {size / 1e9:.1f} GB, and the limit is {MOST_BYTES / 1e9:g} GB. "
            "Export fewer columns, or only the hours of the test."
        )


def _require_few_lines(path: Path) -> None:
    if path.stat().st_size <= MOST_LINES:
        return
    feeds = returns = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
            if max(feeds, returns) > MOST_LINES:
                raise DataError(
                    f"it is longer than the limit of {MOST_LINES:,} lines. "
                    "Export only the hours of the test."
                )


def _encoding(start: bytes, given: str | None) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if given is not None:
        # Without a byte-order mark Python's stream decoders refuse to choose a byte order.
        name = codecs.lookup(given).name
        return f"{name}-le" if name in ("utf-16", "utf-32") else name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start[:4096])) > len(start[:4096]) / 50:
        raise DataError("this is neither text nor an .xlsx workbook. Export it as CSV.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # Latin-1 as Windows extends it. A wrong guess cannot change a digit.
    return "utf-8"


def _lines(path: Path, encoding: str, skip: int) -> Iterator[str]:
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        yield from islice(file, skip, None)


def _delimited(lines: _Lines, separator: str, stamped: bool, skip: int) -> Rows:
    texts = _serial.stamps_apart(lines(skip), separator) if stamped else lines(skip)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=separator != " ")
    # A quote left open swallows the rows after it, which then show inside the cell.
    swallowed = re.compile(rf"[\r\n][^\r\n]*\d{re.escape(separator)} ?[-+]?\d")
    line = skip
    try:
        for row in reader:
            first, line = line + 1, skip + reader.line_num
            if line > first and any(map(swallowed.search, row)):
                raise csv.Error
            yield first, row
    except csv.Error:
        where = line + 1 if skip + reader.line_num > line else first
        raise DataError(f"line {where}: a quote is never closed, or a cell is huge.") from None


def _blank_separated(lines: _Lines, cell: re.Pattern[str], skip: int) -> Rows:
    header, full, width = "", "", 0
    for line, raw in enumerate(lines(skip), skip + 1):
        # numpy.savetxt and many loggers start the header with "# ".
        text = f"  {raw[2:]}" if raw.startswith("# ") else raw
        row = cell.findall(text)
        if row and row[0].lstrip('"+-')[:1].isdigit() and text is raw:
            if len(row) == width:
                full = text
            elif len(row) < width:
                row = _aligned(text, full, cell) or _aligned(text, header, cell) or row
        elif full and text is not raw:
            row = ["#", *row]
        elif len(row) > 1 and not (full and len(row) < width):
            header, full, width = text, "", len(row)
        yield line, [item.strip('"') for item in row]


def _aligned(text: str, model: str, cell: re.Pattern[str]) -> list[str]:
    """The cells of a row with blanks, if each lines up exactly with one cell of a full row."""
    spans = [found.span() for found in cell.finditer(model)]
    row = [""] * len(spans)
    for found in cell.finditer(text):
        start, end = found.span()
        under = [i for i, (left, right) in enumerate(spans) if left < end and start < right]
        if len(under) != 1 or row[under[0]]:
            return []
        if start != spans[under[0]][0] and end != spans[under[0]][1]:
            return []
        row[under[0]] = found[0]
    return row


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles, not values.
        try:
            _require_size(sum(item.file_size for item in zipfile.ZipFile(file).infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        except DataError:
            raise
        except Exception as error:
            raise _unreadable(error) from error
        yield book


def _unreadable(error: Exception) -> DataError:
    return DataError(f"it cannot be read as an .xlsx workbook ({error}). Save it again, or as CSV.")


def _sheets(book: Any, wanted: str | None) -> list[Source]:
    sources = [
        Source(sheet.title, partial(_sheet_rows, sheet), partial(_sheet_lines, sheet))
        for sheet in book.worksheets
    ]
    chosen = [s for s in sources if wanted is None or s.name.casefold() == wanted.casefold()]
    if not chosen:
        offer = ", ".join(repr(source.name) for source in sources)
        raise DataError(f"it has no sheet {wanted!r}. On offer: {offer}.")
    return chosen


def _sheet_lines(sheet: Any, skip: int) -> Iterator[str]:
    return ("\t".join(row) for _, row in _sheet_rows(sheet, skip))


def _sheet_rows(sheet: Any, skip: int) -> Rows:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table.
    try:
        for line, row in islice(enumerate(sheet.iter_rows(values_only=True), 1), skip, None):
            yield line, [as_text(value) for value in row]
    except Exception as error:
        raise _unreadable(error) from error


def as_text(value: Any) -> str:
    """A typed cell as text that can be read in one way only."""
    if value is None:
        return ""
    if isinstance(value, float):
        # With no decimal mark at all, 1.234 cannot be taken for a thousand and more.
        sign, digits, exponent = Decimal(repr(float(value))).as_tuple()
        whole = "-" * sign + "".join(map(str, digits))
        return f"{whole}e{exponent}" if isinstance(exponent, int) else str(value)
    if isinstance(value, datetime.timedelta) and value >= datetime.timedelta(0):
        minutes, seconds = divmod(round(value.total_seconds(), 6), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)
