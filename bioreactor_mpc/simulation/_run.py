"""The result of a simulation."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._checks import Array, Bounds
from .._errors import SettingsError
from .._files import write_whole

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

#: How a spreadsheet's formula starts. A number with a sign is none.
_FORMULA = re.compile(r"(?![-+][\d.]+(?:[eE][-+]?\d+)?\Z)\s*[-+=@]")


def companion(kind: str, output: str, outputs: tuple[str, ...]) -> str:
    """The name under which an output's ``"reference"`` or ``"measured"`` value is recorded."""
    return kind if kind == "reference" and len(outputs) == 1 else f"{output}_{kind}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Run:
    """Named signals over time, as `simulate` returns them; ``run["pH"]`` is one of them.

    Row k holds the plant's true values at ``t[k]`` and the input held from ``t[k]`` on.
    Beside the plant's own signals stand ``reference`` (``X_reference`` where there are several
    outputs), ``X_measured`` for an output with noise or gaps, each disturbed parameter, and
    whatever the estimator and the controller recorded. Repeated batches follow one another, and
    the signal ``batch`` counts them from 1. NaN marks a row in which a signal has no sample. If
    the plant's own output has such a gap, the scores over it are NaN too. A sample whose result
    came late stands in the row at which it was taken, and an estimate is what was believed then.

    Attributes
    ----------
    signals : mapping of str to ndarray
        Every signal, ``t`` included.
    units : mapping of str to str
        The unit of each signal, empty where it has none.
    inputs, outputs : tuple of str
        Which signals are manipulated, and which are measured.
    sample_time : float
        The time between rows.
    status, fallback : ndarray of str
        For each row, how the input was found, and the fallback used (empty if none).
    solve_time : ndarray
        For each row, the seconds that the estimator and the controller took.
    plans : tuple of Run
        Empty, unless `simulate` was asked to keep plans. Then, for each row, what the controller
        expected from there to the end of its horizon; None where it made no plan, as in the first
        batch of one that learns.
    """

    signals: Mapping[str, Array]
    units: Mapping[str, str]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sample_time: float
    status: NDArray[np.str_]
    fallback: NDArray[np.str_]
    solve_time: Array
    plans: tuple[Run | None, ...] = ()

    def __len__(self) -> int:
        return len(self.t)

    def __contains__(self, name: str) -> bool:
        return name in self.signals

    def __getitem__(self, name: str) -> Array:
        if name not in self.signals:
            raise KeyError(f"The run has no signal {name!r}. On offer: {', '.join(self.signals)}.")
        return self.signals[name]

    def __repr__(self) -> str:
        return f"<Run of {len(self)} samples: {', '.join(self.signals)}>"

    @property
    def t(self) -> Array:
        """The time of each row, counted from the start of its batch."""
        return self.signals["t"]

    def batch(self, number: int) -> Run:
        """One batch, counted from 1; -1 is the last."""
        batches = self.signals.get("batch", np.ones(len(self)))
        last = int(batches.max(initial=0))
        rows = batches == (last + 1 + number if number < 0 else number)
        if not rows.any():
            raise SettingsError(f"number must name one of the {last} batches, not {number}.")
        return self._rows(rows)

    def between(self, start: float, stop: float = np.inf) -> Run:
        """The rows with ``start <= t < stop``."""
        times = self.t + 1e-9 * self.sample_time
        rows = (times >= start) & (times < stop)
        if not rows.any():
            raise SettingsError(f"start and stop enclose no sample: {start} to {stop}.")
        return self._rows(rows)

    def error(self, output: str | None = None) -> Array:
        """Reference minus true output. Name the output if there are several."""
        if output is None and len(self.outputs) == 1:
            output = self.outputs[0]
        name = _checks.choice("output", output, self.outputs)
        reference = companion("reference", name, self.outputs)
        if reference not in self:
            raise SettingsError("reference was not given to simulate, so the run has no error.")
        return self[reference] - self[name]

    def iae(self, output: str | None = None) -> float:
        """The integral of the absolute error: its sum over the rows, times the sample time."""
        return float(np.abs(self.error(output)).sum() * self.sample_time)

    def ise(self, output: str | None = None) -> float:
        """The integral of the squared error: its sum over the rows, times the sample time."""
        return float(np.square(self.error(output)).sum() * self.sample_time)

    def rms(self, output: str | None = None) -> float:
        """The root mean square of the error."""
        return float(np.sqrt(np.square(self.error(output)).mean()))

    def violation(self, name: str, bounds: Bounds) -> Array:
        """How far a signal lies outside ``(lower, upper)`` in each row; zero inside."""
        lower, upper = _checks.bounds("bounds", bounds, 1)
        return np.maximum(np.maximum(lower - self[name], self[name] - upper), 0.0)

    def to_pandas(self) -> pd.DataFrame:
        """A table of the signals and the solver's record, with the units in ``attrs["units"]``."""
        import pandas as pd

        table = pd.DataFrame(dict(self.signals))
        if "batch" in self:
            table["batch"] = table["batch"].astype(int)
        table = table.assign(status=self.status, fallback=self.fallback, solve_time=self.solve_time)
        table.attrs["units"] = {**self.units, "solve_time": "s"}
        return table

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_pandas` as UTF-8 CSV at full precision, whole or not at all.

        A missing sample is an empty cell. A name or a status that a spreadsheet would run as a
        formula, such as ``=1+1`` or ``-dS/dt``, gets an apostrophe in front.
        """
        table = self.to_pandas().rename(columns=_inert)
        for name in ("status", "fallback"):
            table[name] = table[name].map({text: _inert(text) for text in table[name].unique()})
        write_whole(path, table.to_csv(index=False, lineterminator="\n"))

    def plot(self, *names: str) -> Figure:
        """Draw the named signals, one panel each; by default the outputs and the inputs."""
        # The one import that runs against the layers: it spares the reader a second import.
        from ..display import draw, panels

        return draw(panels(self, *names))

    def _rows(self, rows: NDArray[np.bool_]) -> Run:
        return replace(
            self,
            signals={name: values[rows] for name, values in self.signals.items()},
            status=self.status[rows],
            fallback=self.fallback[rows],
            solve_time=self.solve_time[rows],
            plans=tuple(compress(self.plans, rows)),
        )


def _inert(text: str) -> str:
    """The text for a cell of a CSV file. A carriage return would go unquoted, and end the row."""
    text = re.sub(r"\r\n?", "\n", str(text))
    return f"'{text}" if _FORMULA.match(text) else text
