"""A filter run over tables of measurements, each at its own times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from .._errors import DataError, RunError, locate
from .._interfaces import NO_SAMPLE
from ..models import Model
from ..simulation import Run, companion, unit_of
from ._history import Memory, Sample

if TYPE_CHECKING:
    import pandas as pd

_JITTER = 0.1  # the share of a sample time by which a step may exceed it, and not be divided
_MOST_ROWS = 1_000_000


def filtered(
    memory: Memory,
    model: Model,
    sample_time: float,
    tables: Sequence[Any],
    time: str,
    columns: Mapping[str, str],
) -> Run:
    """The estimates at every time in the tables; see `EKF.replay`."""
    table = _divided(_merged(model, tables, time, columns), sample_time)
    times, outputs = table.index.to_numpy(), table[[*model.outputs]].to_numpy()
    logged = _held(table.drop(columns=[*model.outputs]), sample_time)
    inputs = logged[[*model.inputs]].to_numpy()
    known = {name: logged[name].to_numpy() for name in model.parameters if name in logged}
    # Replicates share a time, and so the input that led up to it.
    before = np.maximum(np.searchsorted(times, times) - 1, 0)
    given = {"t": times, **{name: logged[name].to_numpy() for name in logged}}
    for name, values in zip(model.outputs, outputs.T, strict=True):
        given[companion("measured", name, model.outputs)] = values
    rows: list[Mapping[str, float]] = []
    seconds: list[float] = []

    def run() -> Run:
        signals = {name: values[: len(rows)] for name, values in given.items()}
        signals |= {name: np.array([row[name] for row in rows]) for name in (rows or [{}])[0]}
        return Run(
            signals=signals,
            units={name: unit_of(name, model) for name in signals},
            inputs=model.inputs,
            outputs=tuple(f"{name}_hat" for name in model.states),
            sample_time=sample_time,
            status=np.full(len(rows), "recorded"),
            fallback=np.where(np.isnan(outputs[: len(rows)]).any(axis=1), NO_SAMPLE, ""),
            solve_time=np.array(seconds),
        )

    for k, duration in enumerate(np.diff(times, prepend=times[0]).tolist()):
        started, parameters = perf_counter(), {name: each[k] for name, each in known.items()}
        try:
            memory = memory.after(
                Sample(times[k], duration, inputs[before[k]], outputs[k], parameters)
            )
        except RunError as error:
            locate(error, f"row {k} ({time} = {times[k]:g}): ", k, run())
            raise
        rows.append(memory.estimate().signals)
        seconds.append(perf_counter() - started)
    return run()


def _merged(
    model: Model, tables: Sequence[Any], time: str, columns: Mapping[str, str]
) -> pd.DataFrame:
    """One column a signal and one row a time, with a further row for each replicate."""
    import pandas as pd

    names = (*model.inputs, *model.outputs, *model.parameters)
    _checks.known("columns", columns, names)
    found: dict[str, list[pd.Series]] = {}
    for number, table in enumerate(tables, 1):
        if not isinstance(table, pd.DataFrame):
            raise DataError(
                f"table {number} must be a DataFrame, not a {type(table).__name__}. "
                "Read a file with pandas or LabFile, and turn a Run into one with to_pandas()."
            )
        offer = f"It has: {', '.join(map(str, table))}."
        present = [name for name in names if columns.get(name, name) in table]
        if time not in table or not present:
            wanted = f"any of {', '.join(names)}" if time in table else f"the time, {time!r}"
            raise DataError(f"table {number} has no column for {wanted}. {offer}")
        times = _numbers(table, time, number)
        for name in present:
            series = pd.Series(_numbers(table, columns.get(name, name), number), times).dropna()
            if series.index.hasnans:
                raise DataError(f"table {number} has a value of {name} with no time.")
            found.setdefault(name, []).append(series)
    for name in (*model.inputs, *model.outputs, *columns):
        if name not in found:
            raise DataError(
                f"no table has the column {columns.get(name, name)!r}. "
                f"Say which one holds {name}, as in columns={{{name!r}: ...}}."
            )
    joined = {name: pd.concat(parts) for name, parts in found.items()}
    if not any(len(joined[name]) for name in model.outputs):
        raise DataError(f"the tables hold no sample of {' or '.join(model.outputs)}.")
    for series in joined.values():
        series.index = pd.MultiIndex.from_arrays([series.index, series.groupby(level=0).cumcount()])
    return pd.concat(joined, axis=1).sort_index().droplevel(1)


def _numbers(table: pd.DataFrame, column: str, number: int) -> Any:
    try:
        if table[column].to_numpy().dtype.kind not in "mM":
            values = table[column].to_numpy(dtype=float, na_value=np.nan)
            if values.ndim == 1 and not np.isinf(values).any():
                return values
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"{column!r} in table {number} must be one column of finite numbers or empty cells, "
        "in the model's units."
    )


def _divided(table: pd.DataFrame, sample_time: float) -> pd.DataFrame:
    """The table with empty rows in its long gaps, as a linearisation does not hold for long."""
    import pandas as pd

    times = table.index.to_numpy()
    parts = np.ceil(np.diff(times) / sample_time - _JITTER)
    if parts.sum() > _MOST_ROWS:
        raise DataError(
            f"the times from {times[0]:g} to {times[-1]:g} span {parts.sum():.3g} samples of "
            f"{sample_time:g}. Give them in the model's unit of time."
        )
    between = [
        time
        for k in np.flatnonzero(parts > 1)
        for time in np.linspace(times[k], times[k + 1], int(parts[k]) + 1)[1:-1]
    ]
    empty = pd.DataFrame(np.nan, np.array(between, dtype=float), table.columns)
    return pd.concat([table, empty]).sort_index(kind="stable")


def _held(logged: pd.DataFrame, sample_time: float) -> pd.DataFrame:
    """Inputs and parameters, each held from one logged value to the next."""
    start = logged.index[0]
    for name in logged:
        if logged[name][logged.index <= start + sample_time].isna().all():
            raise DataError(f"{name} has no value at the start of the tables, time {start:g}.")
    return logged.ffill().bfill()
