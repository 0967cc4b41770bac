"""The tables of a laboratory's runs, as samples of a model's outputs under its inputs."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import DataError, SettingsError
from ..lab_files import Data, LabFile, count_of, find_columns, read_any
from ..models import Model, symbolic
from ._faults import error_values

if TYPE_CHECKING:
    import pandas as pd

_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86_400),
}


@dataclass(frozen=True)
class Experiment:
    """One run. Sample k is of the output number ``outputs[k]``; each output's are in order."""

    name: str
    start: float
    times: Array
    outputs: np.ndarray
    values: Array
    moves: Array  # the times from which each row of `inputs` is held, the first being the start
    inputs: Array

    def only(self, kept: Any) -> Experiment:
        samples = {key: getattr(self, key)[kept] for key in ("times", "outputs", "values")}
        return replace(self, **samples)


@dataclass(frozen=True)
class Reader:
    """How to find a model's signals in tables. The fields are the options of `fit_model`."""

    model: Model
    time: str | Sequence[str] | Mapping[str, str]
    columns: Mapping[str, str]

    def __post_init__(self) -> None:
        _checks.instance("columns", self.columns, Mapping)
        mapped = {"columns": self.columns, "time": self.time}
        for option, names in mapped.items():
            if isinstance(names, Mapping):
                _checks.known(option, names, self.signals)
            listed = names.values() if isinstance(names, Mapping) else np.ravel([names]).tolist()
            if not all(isinstance(name, str) and name.strip() for name in listed):
                raise SettingsError(f"{option} must name columns, not be {names!r}.")

    @property
    def signals(self) -> tuple[str, ...]:
        return (*self.model.outputs, *self.model.inputs)

    def split(self, runs: Any) -> dict[str, Any]:
        """Each run under its name."""
        if _is_table(runs) or (isinstance(runs, Mapping) and {*runs} & {*self.signals}):
            runs = [runs]
        if hasattr(runs, "ngroups"):  # a DataFrame's groupby
            runs = dict(iter(runs))
        if not isinstance(runs, Iterable):
            raise SettingsError(
                f"runs must be DataFrames, paths or LabFiles, not a {type(runs).__name__}."
            )
        if not isinstance(runs, Mapping):
            runs = {f"run {number}": run for number, run in enumerate(runs, 1)}
        if not runs:
            raise DataError("there are no runs, and so no samples to fit.")
        return {str(name): run for name, run in runs.items()}

    def read(
        self, name: str, run: Any, given: Any, start: float | None, remarks: Remarks
    ) -> Experiment:
        """`given` has the inputs that no table holds."""
        _checks.instance("inputs", given, Mapping)
        _checks.known("inputs", given, self.model.inputs)
        try:
            series = self._series(name, run, [s for s in self.signals if s not in given], remarks)
        except DataError as error:
            raise DataError(f"{name}: {error}") from None
        for signal in self.signals:
            if signal not in series and signal not in given:
                remarks.absent.setdefault(signal, []).append(name)
        series = {signal: rows for signal, rows in series.items() if rows.size}
        sampled = [series.get(signal, np.empty((2, 0))) for signal in self.model.outputs]
        times, values = np.hstack(sampled)
        if not len(times):
            wanted = " or ".join(repr(self.columns.get(s, s)) for s in self.model.outputs)
            raise DataError(f"{name} has no samples of {wanted}. {remarks.offer}")
        if start is None:
            first = min(rows[0, 0] for rows in series.values())
            start = _likely_start(name, first, times, remarks)
        if not times.max() > start:
            raise DataError(f"{name} has no samples after its start, t = {start:g}.")
        if times.min() < start:
            remarks.notes.append(
                f"{name}: left out {(times < start).sum()} sample(s) before the start."
            )
        outputs = np.repeat(np.arange(len(sampled)), [rows.shape[1] for rows in sampled])
        logs = [
            _schedule(s, given.get(s, 0.0), start) if s in given or s not in series else series[s]
            for s in self.model.inputs
        ]
        for signal, log in zip(self.model.inputs, logs, strict=True):
            if log[0, 0] > start:
                late = log[0, 0] - start > 0.05 * (times.max() - start)
                (remarks.warnings if late else remarks.notes).append(
                    f"{name}: {signal} has no value before t = {log[0, 0]:g}, so its first, "
                    f"{log[1, 0]:g}, was held from the start."
                )
        found = Experiment(name, start, times, outputs, values, *_moves(logs, start))
        return found.only(times >= start)

    def _series(
        self, name: str, run: Any, signals: list[str], remarks: Remarks
    ) -> dict[str, Array]:
        """The times above the values of each signal that has a column."""
        if isinstance(run, Mapping):
            if not all(map(_is_table, run.values())):
                raise SettingsError(
                    f"{name} is a dict, so it must give a table for each signal. Make a dict of "
                    "columns into a DataFrame."
                )
            _checks.known(name, run, self.signals)
            sources = [(data, [signal]) for signal, data in run.items() if signal in signals]
        else:
            sources = [
                (data, signals) for data in (run if isinstance(run, list | tuple) else [run])
            ]
        tables = [table for source in sources for table in self._tables(*source, remarks)]
        found: dict[str, Array] = {}
        for (label, held, table), times in zip(tables, self._clocks(tables, remarks), strict=True):
            remarks.notes += [f"{name}{label}: {note}" for note in table.attrs["notes"]]
            for signal in held:
                column = self.columns.get(signal, signal)
                values, is_input = table[column].to_numpy(), signal in self.model.inputs
                if is_input and np.isnan(values).all():
                    raise DataError(f"the column {column!r} has no values.")
                if (wrong := error_values(values, is_input=is_input) & (values < 0)).any():
                    where = count_of(table.index[wrong], "", table.index.name)
                    remarks.warnings.append(
                        f"{name}{label}: {column} leaps to a probe's error value, "
                        f"{values[wrong][0]:g}, in {where}. The fit leaves these out."
                    )
                theirs, ours = table.attrs["units"][column], self.model.units.get(signal)
                if theirs and ours and theirs.casefold() != ours.casefold():
                    remarks.notes.append(f"Took the data's {theirs} for {signal}'s {ours}.")
                rows = np.array([times, values])[:, ~np.isnan(values) & ~wrong]
                earlier = found.get(signal, rows[:, :0])
                if earlier.size and rows.size and rows[0, 0] < earlier[0, -1]:
                    remarks.warnings.append(
                        f"{name} has {signal} in several tables that overlap in time. They were "
                        "taken as one run. If they are separate runs, give them apart."
                    )
                rows = np.hstack([earlier, rows])
                found[signal] = rows[:, np.argsort(rows[0], kind="stable")]
        return found

    def _tables(
        self, data: Data, signals: list[str], remarks: Remarks
    ) -> Iterable[tuple[str, list[str], pd.DataFrame]]:
        """A label, the signals and their table, for each time column that `data` is read by."""
        if not _is_table(data):
            raise SettingsError(
                f"a run must be made of DataFrames, paths or LabFiles, not {type(data).__name__}s."
            )
        path = data.path if isinstance(data, LabFile) else data
        file = Path(path).name if isinstance(path, str | os.PathLike) else ""
        columns = {signal: self.columns.get(signal, signal) for signal in signals}
        clocks = {signal: self._time_columns(signal) for signal in signals}
        wanted = [*(clock for own in clocks.values() for clock in own), *columns.values()]
        held, offer = find_columns(data, [*dict.fromkeys(wanted)])
        remarks.columns.update(dict.fromkeys(offer))
        groups: dict[str, list[str]] = {}
        for signal in signals:
            if columns[signal] in held:
                clock = next((name for name in clocks[signal] if name in held), clocks[signal][0])
                groups.setdefault(clock, []).append(signal)
        if not groups:
            raise DataError(
                f"{file or 'a table'} has no column {' or '.join(map(repr, columns.values()))}. "
                f"On offer: {', '.join(map(repr, offer))}. Map the names with columns."
            )
        for clock, group in groups.items():
            table = read_any(data, *(columns[s] for s in group), time=clock, samples=True)
            yield f", {file}" * bool(file), group, table

    def _time_columns(self, signal: str) -> list[str]:
        if isinstance(self.time, Mapping):
            return [self.time.get(signal, "t")]
        return [self.time] if isinstance(self.time, str) else [*self.time] or ["t"]

    def _clocks(self, tables: Sequence[tuple[Any, ...]], remarks: Remarks) -> list[Array]:
        """The times of each table from one origin, and in one unit: the model's, if it has one."""
        frames = [table for *_, table in tables]
        times = [table.iloc[:, 0].to_numpy() for table in frames]
        origins = [table.attrs.get("origin") for table in frames]
        if any(origin is not None for origin in origins) and all(map(len, times)):
            if None in origins:
                raise DataError(
                    "some tables have clock stamps and some elapsed times. Use one kind."
                )
            spans = np.array([o + t[[0, -1]] for o, t in zip(origins, times, strict=True)])
            if spans[:, 0].max() - spans[:, 1].min() > np.ptp(spans, axis=1).max():
                raise DataError(
                    "the tables' clock stamps lie far apart. Write them alike, or set date_order."
                )
            zero = min(origin + min(t[0], 0) for origin, t in zip(origins, times, strict=True))
            times = [t + (origin - zero) for origin, t in zip(origins, times, strict=True)]
            remarks.notes.append("Time counts from each run's first clock stamp.")
        units = [table.attrs["units"][table.columns[0]].casefold() for table in frames]
        goal = self.model.units.get("t", "").casefold()
        if not goal and any(origins):
            remarks.notes.append("Time is in seconds, as the model has no unit for t.")
        goal = goal or next(filter(None, units), "")
        for index, unit in enumerate(units):
            if unit in _SECONDS and goal in _SECONDS and _SECONDS[unit] != _SECONDS[goal]:
                times[index] = times[index] * _SECONDS[unit] / _SECONDS[goal]
                remarks.notes.append(f"Converted times from {unit} to {goal}.")
        return times

    def account_for(self, remarks: Remarks, runs: int, *, fitting: bool) -> None:
        """Refuse or report the signals for which runs have no column."""
        for signal, lacking in remarks.absent.items():
            column, is_input = self.columns.get(signal, signal), signal in self.model.inputs
            text = f"{', '.join(lacking)}: there is no column {column!r}"
            if len(lacking) == runs and fitting and (signal in self.columns or not is_input):
                raise DataError(
                    f"{text}. {remarks.offer} Map the name with columns={{{signal!r}: ...}}"
                    + ("." if is_input else ", or keep what was measured with model.with_outputs.")
                )
            if not is_input:
                (remarks.warnings if fitting else remarks.notes).append(f"{text}, so no samples.")
            elif signal not in symbolic(self.model).unused:
                remarks.warnings.append(
                    f"{text}, so {signal} was taken to be 0, as in a plain batch. Say so with "
                    f"inputs={{{signal!r}: 0}}, or map the name with columns."
                )


class Remarks:
    """What came up while the runs were read."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.columns: dict[str, None] = {}  # of all the tables
        self.absent: dict[str, list[str]] = {}  # the runs that have no column for each signal

    @property
    def offer(self) -> str:
        return f"On offer: {', '.join(map(repr, self.columns))}."


def for_each(option: str, value: Any, runs: Sequence[str], is_one: bool) -> list[Any]:
    """An option's value for each run. Unless it `is_one` value, it is a list or a dict of them."""
    if is_one:
        return [value] * len(runs)
    if isinstance(value, Mapping):
        named = {str(name): entry for name, entry in value.items()}
        _checks.known(option, named, runs)
        value = [named[name] for name in runs if name in named]
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != len(runs):
        raise SettingsError(f"{option} must be given once, or for each of the {len(runs)} run(s).")
    return [*value]


def read_runs(
    reader: Reader, runs: Any, inputs: Any, start_time: Any, *, fitting: bool
) -> tuple[list[Experiment], Remarks]:
    named, remarks = reader.split(runs), Remarks()
    once = inputs is None or (isinstance(inputs, Mapping) and not {*map(str, inputs)} & {*named})
    given = for_each("inputs", inputs or {}, [*named], once)
    once = not isinstance(start_time, Iterable)
    starts = [
        None if start is None else _checks.finite("start_time", start)
        for start in for_each("start_time", start_time, [*named], once)
    ]
    found = [
        reader.read(name, run, own or {}, start, remarks)
        for (name, run), own, start in zip(named.items(), given, starts, strict=True)
    ]
    reader.account_for(remarks, len(found), fitting=fitting)
    return found, remarks


def _likely_start(name: str, first: float, times: Array, remarks: Remarks) -> float:
    """Zero, unless there are earlier samples or the `first` row is far later than that."""
    far = first > 3 * (times.max() - first) > 0
    start = first if far else min(times.min(), 0.0)
    if start != 0 or first > 0:
        text = f"{name} was taken to start at t = {start:g}. If it did not, give start_time."
        (remarks.warnings if far else remarks.notes).append(text)
    return start


def _is_table(data: Any) -> bool:
    import pandas as pd

    return isinstance(data, str | os.PathLike | LabFile | pd.DataFrame)


def _schedule(name: str, value: Any, start: float) -> Array:
    """A number, or a dict from times to values, as a log."""
    steps = value if isinstance(value, Mapping) and value else {start: value}
    if callable(value):
        raise SettingsError(
            f"inputs must give {name} as a number or as steps such as {{0: 0.0, 10: 0.05}}. "
            "Put any other course in a column, or in the equations with t."
        )
    return _checks.array(f"inputs[{name!r}]", sorted(steps.items())).T


def _moves(logs: Sequence[Array], start: float) -> tuple[Array, Array]:
    """The times at which any input moves, and all the inputs from then on."""
    times = np.unique(np.concatenate([[start], *(log[0] for log in logs)]).clip(start))
    held = np.empty((len(times), len(logs)))
    for column, (stamps, values) in zip(held.T, logs, strict=True):
        column[:] = values[(np.searchsorted(stamps, times, side="right") - 1).clip(0)]
    moved = np.append(True, np.diff(held, axis=0).any(axis=1))
    return times[moved], held[moved]
