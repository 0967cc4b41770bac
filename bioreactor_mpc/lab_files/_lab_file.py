"""Reading columns of numbers from a file as a laboratory saved it, or from a DataFrame."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import DataError, SettingsError
from ._cells import Column, Style, marks_in, tidy, to_numbers
from ._clock import CLOCKS, DATE_ORDERS, holds_stamps, to_seconds, without_summer_time
from ._dates import other_half, to_seconds_by_both, with_dates
from ._layout import SKIP, Layout, find_layout, locate, matches, split_unit
from ._reactors import names_replicates, require_one_reactor
from ._sources import MOST_LINES, SEPARATORS, as_text, open_sources
from ._table import SECTION, collect, count_of

if TYPE_CHECKING:
    import pandas as pd

_EPOCH = 719_163 * 86_400.0  # 1970, on the count of days that clock stamps use


@dataclass(frozen=True)
class LabFile:
    """A CSV, TSV or xlsx file, and how to read what it leaves ambiguous.

    The encoding, the separator, the decimal mark, the header and rows of units are found from
    the file. An option is needed only when a message asks for it. A file may hold 4 GB and
    30 million lines, which is over eleven months of logging once a second.

    Parameters
    ----------
    path : str or path
    where : mapping of str to str or number, optional
        Read only the rows with these values in these columns, such as ``{"unit": "A"}``.
        ``{"section": 2}`` takes the second of several tables that have the same header.
    skip : int
        The number of lines at the top of the file that are no part of the table.
    sample_time : float, optional
        The time from one row to the next, for a file with no time column or with a wrong one.
    decimal : {".", ","}, optional
        The decimal mark. The other of the two may then group thousands.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year.
    clock : {"h:m", "m:s"}, optional
        What a stamp such as ``12:30`` means when it has no date.
    date_column : str, optional
        The column with the dates, if the time column holds only the time of day and several
        columns hold dates.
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
    where: Mapping[str, Any] | None = field(default=None, hash=False)
    skip: int = 0
    sample_time: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise SettingsError(f"path must name a file, not be a {type(self.path).__name__}.")
        _checks.choice("decimal", self.decimal, (None, ".", ","))
        _checks.choice("date_order", self.date_order, (None, *DATE_ORDERS))
        _checks.choice("clock", self.clock, (None, *CLOCKS))
        _checks.choice("separator", self.separator, (None, *SEPARATORS))
        object.__setattr__(self, "skip", _checks.count("skip", self.skip, least=0))
        if self.sample_time is not None:
            _checks.positive("sample_time", self.sample_time)
        if self.where is not None and not (
            isinstance(self.where, Mapping)
            and all(isinstance(k, str) and np.isscalar(v) for k, v in self.where.items())
        ):
            raise SettingsError(
                f"where must give one value for each column, as in {{'unit': 'A'}}, not "
                f"{self.where!r}."
            )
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
            With `sample_time` no such column is read, and this names the one that is made; it
            is ``"time"`` by default.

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
            If anything is wrong or ambiguous, or if the rows in time are of several reactors.
            The message gives the line or the column, and the remedy.
        """
        return self._read(columns, time, None, False)

    @contextmanager
    def _opened(self, wanted: Sequence[str]) -> Iterator[Layout]:
        opened = open_sources(
            Path(self.path).expanduser(),
            encoding=self.encoding,
            separator=self.separator,
            sheet=self.sheet,
            skip=self.skip,
        )
        with naming(self), opened as sources:
            chosen = [name for name in self.where or {} if name != SECTION]
            yield find_layout(sources, [*wanted, *chosen], self.skip)

    def _read(
        self, columns: Sequence[str], time: str | None, along: str | None, samples: bool
    ) -> pd.DataFrame:
        clock = time if self.sample_time is None else None  # the time column to read
        wanted, notes = _wanted(columns, clock), list[str]()
        if self.sample_time is not None:
            time = made = time or "time"
            if made in wanted:
                raise SettingsError(f"{made!r} is a column of values. Give time another name.")
            notes.append(f"Took the rows to be {self.sample_time:g} apart, and read no time.")
        dated = [self.date_column] if clock is not None and self.date_column else []
        where = {name: str(value) for name, value in (self.where or {}).items()}
        with self._opened(wanted + dated) as layout:
            positions = locate(wanted + dated, layout.names, layout.units)
            if clock is not None and not dated and layout.data:
                positions += other_half(layout.data[0], positions)
            notes += _describe(layout)
            with _advising_skip(layout.header < 0):
                cells, others = collect(layout, positions, where, notes)
                half = cells.pop() if len(cells) > len(wanted) else None
                if dated and half:
                    cells[0], half = with_dates(half, cells[0]), None
                seen = frozenset(marks_in(cell for row in layout.data for cell in row))
                style = Style(self.decimal, seen, layout.source.separator, self.missing)
                values, units, origins, lines = {}, {}, {}, cells[0].lines
                if self.sample_time is not None:
                    values[made], units[made] = self.sample_time * np.arange(1.0 * len(lines)), ""
                for name, position, column in zip(wanted, positions, cells, strict=False):
                    read = self._convert(column, name == clock, half, style, notes)
                    values[name], unit, origins[name] = read
                    units[name] = unit or layout.units[position]
                    column.blocks.clear()
                labels = ((column.name, column.cells()) for column in others)
                table = _table(values, units, labels, lines, "line", time, along, notes, samples)
                return _with_origin(table, origins.get(time or ""), samples)

    def _convert(
        self, column: Column, is_time: bool, half: Column | None, style: Style, notes: list[str]
    ) -> tuple[Array, str, float | None]:
        """The numbers, their unit, and for clock stamps the first one.

        `half` has the dates for a column of times of day, or the other way round.
        """
        if not (is_time and holds_stamps(column)):
            return *to_numbers(column, style, notes), None
        options: Any = {"date_order": self.date_order, "clock": self.clock, "missing": self.missing}
        if half is not None:
            seconds, origin = to_seconds_by_both(column, half, notes, **options)
        else:
            seconds, origin = to_seconds(column, notes, **options)
        return seconds, "s", origin


Data: TypeAlias = "str | os.PathLike[str] | LabFile | pd.DataFrame"


def read_any(
    data: Data,
    *columns: str,
    time: str | None = None,
    along: str | None = None,
    samples: bool = False,
) -> pd.DataFrame:
    """What `LabFile.read` returns, from a path, a `LabFile` or a DataFrame.

    Where there is no time, `along` names the column against which the rest must be one curve.
    With `samples`, the rows may be in any order, replicates are welcome, a column may be empty,
    and for clock stamps ``attrs["origin"]`` has the stamp of time 0, in seconds.
    """
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return _from_frame(data, _wanted(columns, time), time, along, samples)
    return _file(data)._read(columns, time, along, samples)


def find_columns(data: Data, wanted: Sequence[str]) -> tuple[list[str], list[str]]:
    """Those of the `wanted` names that mean a column of the table, and all of its columns.

    Where ``t`` and ``T`` would mean the same column, the one that is spelt like it has it.
    """
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        names, units = _frame_columns(data)[0], list[str]()
    else:
        with _file(data)._opened(wanted) as layout:
            names, units = layout.names, layout.units
    places = {name: matches(name, names, units) for name in wanted}
    spelt = {
        at: name
        for name in wanted
        for at in places[name]
        if name in (names[at], split_unit(names[at])[0])
    }
    held = [name for name in wanted if any(spelt.get(at, name) == name for at in places[name])]
    return held, [name for name in names if name]


def _file(data: Data) -> LabFile:
    if not isinstance(data, str | os.PathLike | LabFile):
        raise SettingsError(
            f"data must be a path, a LabFile or a DataFrame, not a {type(data).__name__}."
        )
    return data if isinstance(data, LabFile) else LabFile(data)


@contextmanager
def naming(file: LabFile) -> Iterator[None]:
    """Put the file's name before any message about its content."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{Path(file.path).name}: {error}") from None


@contextmanager
def _advising_skip(headless: bool) -> Iterator[None]:
    """With no header to show where the table starts, any fault may lie in the lines before it."""
    try:
        yield
    except DataError as error:
        advice = f" {SKIP}" if headless and "--skip" not in str(error) else ""
        raise DataError(f"{error}{advice}") from None


def _wanted(columns: Sequence[str], time: str | None) -> list[str]:
    wanted = [*columns] if time is None else [time, *columns]
    if not columns or not all(isinstance(name, str) and name.strip() for name in wanted):
        raise SettingsError(f"columns must be given by their names, not as {wanted!r}.")
    return wanted


def _describe(layout: Layout) -> list[str]:
    notes = [] if layout.source.separator else [f"Read the sheet {layout.source.name!r}."]
    if layout.skip:
        notes.append(f"Skipped the first {layout.skip:,} line{'s' * (layout.skip > 1)}.")
    for position in layout.unnamed:
        what = "row names" if any(row[position:][:1] != [""] for row in layout.data) else "nothing"
        notes.append(f"The header has no name for column {position + 1}, which holds {what}.")
    above = range(layout.header if layout.header >= 0 else layout.start)
    below = range(len(above) + 1, layout.start)
    for rows, what in ((above, "above the table"), (below, "of units or text below the header")):
        if lines := [layout.lines[index] for index in rows if any(layout.head[index])]:
            notes.append(f"Skipped {count_of(lines, what)}.")
    return notes


def _frame_columns(frame: pd.DataFrame) -> tuple[list[str], list[pd.Series]]:
    """The names and the values of the columns, and then of the index."""
    if not 0 < len(frame) <= MOST_LINES:
        raise DataError(f"the DataFrame must have 1 to {MOST_LINES:,} rows, not {len(frame):,}.")
    series = [frame.iloc[:, position] for position in range(frame.shape[1])]
    names = [tidy(str(name)) for name in frame.columns]
    for level, title in enumerate(frame.index.names):
        if (index := str(title or "index")) not in names:
            series, names = (
                [*series, frame.index.get_level_values(level).to_series()],
                [*names, index],
            )
    return names, series


def _from_frame(
    frame: pd.DataFrame, wanted: list[str], time: str | None, along: str | None, samples: bool
) -> pd.DataFrame:
    names, series = _frame_columns(frame)
    # A table from LabFile.read keeps its line numbers; any other counts its rows from 0.
    place = "line" if frame.index.name == "line" and frame.index.dtype.kind == "i" else "row"
    lines = frame.index.to_numpy() if place == "line" else np.arange(len(frame))
    notes = [*frame.attrs.get("notes", ())] if place == "line" else []
    values, units, positions = {}, {}, locate(wanted, names)
    origins: dict[str, float | None] = {}

    def texts(position: int) -> Column:
        column = Column(names[position], lines, place)
        column.extend([as_text(value) for value in series[position]])
        return column

    for name, position in zip(wanted, positions, strict=True):
        data, unit = series[position], ""
        if data.dtype.kind in "mM" and name == time and data.notna().any():
            first = data.dropna().iloc[0]
            values[name], unit = (data - first).dt.total_seconds().to_numpy(float), "s"
            dated = data.dtype.kind == "M"
            origins[name] = first.timestamp() + _EPOCH if dated else first.total_seconds()
            if dated and first.tzinfo is None:
                origin, column = first.to_pydatetime(warn=False), Column(name, lines, place)
                values[name] = without_summer_time(values[name], [origin], column, notes)
        elif data.dtype.kind in "biuf":
            values[name] = data.to_numpy(dtype=float, na_value=np.nan)
            if (infinite := np.isinf(values[name])).any():
                raise DataError(f"{place} {lines[infinite.argmax()]}: {name!r} is infinite.")
        else:
            is_time, row = name == time, [str(other.iloc[0]) for other in series]
            half = next(map(texts, other_half(row, positions)), None) if is_time else None
            values[name], unit, origins[name] = LabFile("")._convert(
                texts(position), is_time, half, Style(), notes
            )
        known = frame.attrs.get("units", {}).get(names[position], "")
        units[name] = unit or known or split_unit(names[position])[1]
    labels = (
        (names[at], other.astype(str) if other.dtype == object else other)  # Cells may be lists.
        for at, other in enumerate(series)
        if at not in positions
    )
    table = _table(values, units, labels, lines, place, time, along, notes, samples)
    return _with_origin(table, origins.get(time or ""), samples)


def _with_origin(table: pd.DataFrame, origin: float | None, samples: bool) -> pd.DataFrame:
    if samples and origin is not None:
        table.attrs["origin"] = origin
    return table


def _table(
    values: dict[str, Array],
    units: dict[str, str],
    labels: Iterable[tuple[str, Any]],
    lines: np.ndarray,
    place: str,
    time: str | None,
    along: str | None,
    notes: list[str],
    samples: bool,
) -> pd.DataFrame:
    """The rows that are of use, in the order of time."""
    import pandas as pd

    table = pd.DataFrame(values, index=pd.Index(lines, name=place))
    for name in values:
        if table[name].isna().all() and (name == time or not samples):
            raise DataError(f"column {name!r} has no values.")
    others = [name for name in values if name != time]
    empty = table[others].isna().all(axis=1).to_numpy()
    untimed = ~empty & (False if time is None else np.isnan(values[time]))
    for rows, what in ((empty, f"with no {' or '.join(others)}"), (untimed, "with no time")):
        if rows.any():
            notes.append(f"Skipped {count_of(lines[rows], what, place)}.")
    table = table[~empty & ~untimed]
    if table.empty and not samples:
        raise DataError("no row holds both a time and a value.")
    if samples:
        labels = (label for label in labels if not names_replicates(label[0]))
    for name in others:
        if len(gaps := table.index[table[name].isna()]) and not samples:
            notes.append(f"Found {count_of(gaps, f'with no {name}', place)}.")
    if key := along or time:
        signals = {name: values[name] for name in others if name != key}
        require_one_reactor(values[key], signals, labels, timed=key == time)
    if samples and not table[time].is_monotonic_increasing:
        notes.append("The rows were not in the order of time, and were sorted as one run.")
        table = table.sort_values(time, kind="stable")
    elif time is not None:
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
            + ("Perhaps summer time ended here. " if shift else "")
            + "If the clock was reset and the rows are evenly spaced, give sample_time "
            "(--sample-time). If a new run starts here, split the file or pass over the lines "
            "above with skip (--skip). Otherwise mend the stamp, or sort the rows."
        )
    return table
