"""Reading columns of numbers from a file as a laboratory saved it, or from a DataFrame."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import DataError, SettingsError
from ._cells import Column, Style, marks_in, tidy, to_numbers
from ._clock import CLOCKS, DATE_ORDERS, holds_stamps, to_seconds
from ._layout import Layout, find_layout, locate, split_unit
from ._sources import MOST_LINES, SEPARATORS, as_text, open_sources
from ._table import collect, count_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class LabFile:
    """A CSV, TSV or xlsx file, and how to read what it leaves ambiguous.

    The encoding, the separator, the decimal mark, the header and rows of units are found from
    the file. An option is needed only when a message asks for it. A file may hold 4 GB and
    30 million lines, which is over eleven months of logging once a second.

    Parameters
    ----------
    path : str or path
    decimal : {".", ","}, optional
        The decimal mark. The other of the two may then group thousands.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year.
    clock : {"h:m", "m:s"}, optional
        What a stamp such as ``12:30`` means when it has no date.
    date_column : str, optional
        The column with the dates, if the time column holds only the time of day.
    missing : sequence of str
        Further texts or numbers that stand for no value, such as ``"ERR"`` or ``"-9999"``.
    sheet : str, optional
        The sheet of a workbook.
    separator : {"comma", "semicolon", "tab", "bar", "space"}, optional
    encoding : str, optional
        For a file that is neither Unicode nor Latin-1, such as ``"gbk"``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "log.csv")
    >>> _ = path.write_text("Run 7\\nTime;pH\\n23:59:30;7,02\\n00:00:00;6,98\\n")
    >>> table = LabFile(path).read("ph", time="time")
    >>> table.to_numpy().tolist()
    [[0.0, 7.02], [30.0, 6.98]]
    >>> table.attrs["units"]
    {'time': 's', 'ph': ''}
    >>> folder.cleanup()
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    decimal: str | None = None
    date_order: str | None = None
    clock: str | None = None
    date_column: str | None = None
    missing: Sequence[str] = ()
    sheet: str | None = None
    separator: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise SettingsError(f"path must name a file, not be a {type(self.path).__name__}.")
        _checks.choice("decimal", self.decimal, (None, ".", ","))
        _checks.choice("date_order", self.date_order, (None, *DATE_ORDERS))
        _checks.choice("clock", self.clock, (None, *CLOCKS))
        _checks.choice("separator", self.separator, (None, *SEPARATORS))
        words = [self.missing] if np.ndim(self.missing) == 0 else self.missing
        object.__setattr__(self, "missing", tuple(map(str, words)))
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, UnicodeError):
            raise SettingsError(f"encoding {self.encoding!r} is not known.") from None

    def read(self, *columns: str, time: str | None = None) -> pd.DataFrame:
        """The named columns as numbers.

        Names are matched whatever their letter case, with or without their unit. ``"#3"`` is
        the third column.

        Parameters
        ----------
        *columns : str
            The columns of values.
        time : str, optional
            The column of elapsed time or of clock stamps. Stamps become seconds from the first.

        Returns
        -------
        DataFrame
            Its columns bear the names as given, time first, and its index is the line in the
            file. It has the rows that hold a time and at least one value; other cells are NaN.
            ``attrs["notes"]`` says what was skipped or assumed, and ``attrs["units"]`` has the
            unit of each column.

        Raises
        ------
        DataError
            If anything is wrong or ambiguous. The message gives the line and the remedy.
        """
        wanted = _wanted(columns, time)
        dated = [self.date_column] if time is not None and self.date_column else []
        notes: list[str] = []
        path = Path(self.path).expanduser()
        opened = open_sources(
            path, encoding=self.encoding, separator=self.separator, sheet=self.sheet
        )
        with naming(self), opened as sources:
            layout = find_layout(sources, wanted + dated)
            positions = locate(wanted + dated, layout.names, layout.units)
            notes += _describe(layout)
            cells = collect(layout, positions, notes)
            if dated:
                cells[0] = _joined(cells.pop(), cells[0])
            elif time is not None:
                notes += _unused_dates(layout, positions[0])
            seen = frozenset(marks_in(cell for row in layout.data for cell in row))
            style = Style(self.decimal, seen, layout.source.separator, self.missing)
            values, units = {}, {}
            for name, position, column in zip(wanted, positions, cells, strict=False):
                values[name], unit = self._convert(column, name == time, style, notes)
                units[name] = unit or layout.units[position]
                column.blocks.clear()
            return _table(values, units, cells[0].lines, "line", time, notes)

    def _convert(
        self, column: Column, is_time: bool, style: Style, notes: list[str]
    ) -> tuple[Array, str]:
        if is_time and holds_stamps(column):
            order, clock = self.date_order, self.clock
            seconds = to_seconds(column, notes, date_order=order, clock=clock, missing=self.missing)
            return seconds, "s"
        return to_numbers(column, style, notes)


Data: TypeAlias = "str | os.PathLike[str] | LabFile | pd.DataFrame"


def read_any(data: Data, *columns: str, time: str | None = None) -> pd.DataFrame:
    """What `LabFile.read` returns, from a path, a `LabFile` or a DataFrame."""
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return _from_frame(data, _wanted(columns, time), time)
    if not isinstance(data, str | os.PathLike | LabFile):
        raise SettingsError(
            f"data must be a path, a LabFile or a DataFrame, not a {type(data).__name__}."
        )
    return (data if isinstance(data, LabFile) else LabFile(data)).read(*columns, time=time)


@contextmanager
def naming(file: LabFile) -> Iterator[None]:
    """Put the file's name before any message about its content."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{Path(file.path).name}: {error}") from None


def _wanted(columns: Sequence[str], time: str | None) -> list[str]:
    wanted = [*columns] if time is None else [time, *columns]
    if not columns or not all(isinstance(name, str) and name.strip() for name in wanted):
        raise SettingsError(f"columns must be given by their names, not as {wanted!r}.")
    return wanted


def _describe(layout: Layout) -> list[str]:
    notes = [] if layout.source.separator else [f"Read the sheet {layout.source.name!r}."]
    above = range(layout.header if layout.header >= 0 else layout.start)
    below = range(len(above) + 1, layout.start)
    for rows, what in ((above, "above the table"), (below, "of units or text below the header")):
        if lines := [layout.lines[index] for index in rows if any(layout.head[index])]:
            notes.append(f"Skipped {count_of(lines, what)}.")
    return notes


def _unused_dates(layout: Layout, time: int) -> list[str]:
    first = dict(enumerate(layout.data[0] if layout.data else []))
    if not re.match(r"\d+:", first.get(time, "")):
        return []
    return [
        f"The dates in {name!r} were not used. If the log has a gap of a day or more, name them "
        "as date_column (--date-column)."
        for at, name in enumerate(layout.names)
        if re.match(r"\d+[-./]\w+[-./]\d", first.get(at, ""))
    ]


def _joined(dates: Column, times: Column) -> Column:
    """One column of stamps from a column of dates and one of times of day."""
    stamps = Column(f"{dates.name} {times.name}", times.lines)
    for left, right in zip(dates.blocks, times.blocks, strict=True):
        pairs = zip(left.split("\n"), right.split("\n"), strict=True)
        # A workbook's date cell carries a midnight of its own.
        stamps.extend([t.strip() and f"{d.removesuffix(' 00:00:00')} {t}" for d, t in pairs])
    return stamps


def _from_frame(frame: pd.DataFrame, wanted: list[str], time: str | None) -> pd.DataFrame:
    if not 0 < len(frame) <= MOST_LINES:
        raise DataError(f"the DataFrame must have 1 to {MOST_LINES:,} rows, not {len(frame):,}.")
    series = [frame.iloc[:, position] for position in range(frame.shape[1])]
    names = [tidy(str(name)) for name in frame.columns]
    if (index := str(frame.index.name or "index")) not in names and frame.index.nlevels == 1:
        series, names = [*series, frame.index.to_series()], [*names, index]
    # A table from LabFile.read keeps its line numbers; any other counts its rows from 0.
    place = "line" if frame.index.name == "line" and frame.index.dtype.kind == "i" else "row"
    lines = frame.index.to_numpy() if place == "line" else np.arange(len(frame))
    notes = [*frame.attrs.get("notes", ())] if place == "line" else []
    values, units = {}, {}
    for name, position in zip(wanted, locate(wanted, names), strict=True):
        data, unit = series[position], ""
        if data.dtype.kind in "mM" and name == time and data.notna().any():
            values[name] = (data - data.dropna().iloc[0]).dt.total_seconds().to_numpy(float)
            unit = "s"
        elif data.dtype.kind in "biuf":
            values[name] = data.to_numpy(dtype=float, na_value=np.nan)
            if (infinite := np.isinf(values[name])).any():
                raise DataError(f"{place} {lines[infinite.argmax()]}: {name!r} is infinite.")
        else:
            column = Column(names[position], lines, place)
            column.extend([as_text(value) for value in data])
            values[name], unit = LabFile("")._convert(column, name == time, Style(), notes)
        known = frame.attrs.get("units", {}).get(names[position], "")
        units[name] = unit or known or split_unit(names[position])[1]
    return _table(values, units, lines, place, time, notes)


def _table(
    values: dict[str, Array],
    units: dict[str, str],
    lines: np.ndarray,
    place: str,
    time: str | None,
    notes: list[str],
) -> pd.DataFrame:
    """The rows that are of use, in the order of time."""
    import pandas as pd

    table = pd.DataFrame(values, index=pd.Index(lines, name=place))
    for name in values:
        if table[name].isna().all():
            raise DataError(f"column {name!r} has no values.")
    others = [name for name in values if name != time]
    empty = table[others].isna().all(axis=1).to_numpy()
    untimed = ~empty & (False if time is None else np.isnan(values[time]))
    for rows, what in ((empty, f"with no {' or '.join(others)}"), (untimed, "with no time")):
        if rows.any():
            notes.append(f"Skipped {count_of(lines[rows], what, place)}.")
    table = table[~empty & ~untimed]
    if table.empty:
        raise DataError("no row holds both a time and a value.")
    for name in others:
        if len(gaps := table.index[table[name].isna()]):
            notes.append(f"Found {count_of(gaps, f'with no {name}', place)}.")
    if time is not None:
        table = _forwards(table, time, units[time], notes)
    table.attrs = {"notes": tuple(notes), "units": units}
    return table


def _forwards(table: pd.DataFrame, time: str, unit: str, notes: list[str]) -> pd.DataFrame:
    steps = np.diff(table[time].to_numpy())
    if (steps < 0).sum() > 1 and (steps <= 0).all():
        notes.append("Time runs backwards from first row to last, so the rows were reversed.")
        table = table.iloc[::-1].copy()
        table[time] -= min(table[time].iloc[0], 0.0)
    elif (steps < 0).any():
        at, place = int((steps < 0).argmax()), table.index.name
        shift = unit == "s" and 3000 < -steps[at] <= 3600
        raise DataError(
            f"{place} {table.index[at + 1]}: time runs backwards, by {-steps[at]:g} {unit}".rstrip()
            + f" from {place} {table.index[at]}. "
            + (
                "If summer time ended here, use a column of elapsed time, or stamps with a zone."
                if shift
                else "Mend the stamp, sort the rows or, if a new run starts here, split the file."
            )
        )
    return table
