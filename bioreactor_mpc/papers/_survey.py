"""A survey's result: each claim's outcome under each drawn setting, and its table."""

from __future__ import annotations

import csv
import io
import json
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._errors import DataError
from .._files import write_whole
from ..display import Table
from ._ranges import Between
from ._scenario import Parameters
from ._splits import Split, deciding
from ._survey_map import Axis, Strip, draw_map

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

#: One draw, as text: its number and the survey's seed, each drawn value, each outcome, any error.
Row: TypeAlias = dict[str, str]
#: The last means that a run raised an error, so that the test could not be made.
OUTCOMES = HOLDS, DIFFERS, FAILED = "holds", "differs", "failed"
_NO_SINGLE = "No single omitted value decides it."
_FEW = 10  # whole numbers, each of which the map can give a place of its own


class Survey:
    """A paper's claims over draws of the values that it omits, as `Study.survey` returns them.

    A draw in which a claim's run fails counts as one in which the claim does not hold.

    Attributes
    ----------
    ids : tuple of str
        The claims that were judged.
    """

    def __init__(self, _rows: Iterable[Row], _scenario: Parameters) -> None:
        self._rows, self._scenario = list(_rows), _scenario
        self.ids = tuple(key for key, text in self._rows[0].items() if text in OUTCOMES)
        self._axes = dict(self._drawn_values())
        self._splits: dict[str, Split | None] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Survey of {len(self)} draws: {', '.join(self.ids)}>"

    def holds_in(self, id: str) -> list[int]:
        """In how many draws the claim holds, and how many there are."""
        return [int((self._outcomes(id) == HOLDS).sum()), len(self)]

    def table(self) -> Table:
        """For each claim: how often it holds, how often its run fails, and what decides it."""
        rows = [
            (id, self.holds_in(id)[0], int((self._outcomes(id) == FAILED).sum()), self._rule(id))
            for id in self.ids
        ]
        return Table(["Id", f"Holds, of {len(self)}", "Run failed", "What decides it"], rows)

    def plot(self) -> Figure:
        """The map: how often each claim holds, and where along the value that decides it."""
        strips = []
        for id in self.ids:
            split = self._split(id)
            axis = None if split is None else self._axes[split.name]
            strips.append(Strip(id, self._outcomes(id), axis))
        return draw_map(strips, OUTCOMES)

    def to_pandas(self) -> pd.DataFrame:
        """One row a draw: its values, and ``holds``, ``differs`` or ``failed`` for each claim."""
        import pandas as pd

        return pd.read_csv(io.StringIO(self._text()), keep_default_na=False).drop(columns="check")

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows, each with a checksum, as UTF-8 CSV, whole or not at all."""
        write_whole(path, self._text())

    def _text(self) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, [*self._rows[0], "check"], lineterminator="\n")
        writer.writeheader()
        writer.writerows(row | {"check": _checksum(row)} for row in self._rows)
        return text.getvalue()

    def _column(self, key: str) -> NDArray[np.str_]:
        return np.array([row[key] for row in self._rows])

    def _outcomes(self, id: str) -> NDArray[np.str_]:
        return self._column(_checks.choice("id", id, self.ids))

    def _drawn_values(self) -> Iterable[tuple[str, Axis]]:
        """Each drawn value by name. A tuple drawn entry by entry gives one for each entry."""
        for name, span in self._scenario._plausible().items():
            if name not in self._rows[0]:
                continue
            texts, ours = self._column(name), getattr(self._scenario, name)
            if not isinstance(span, Between):
                yield name, Axis.of_options(name, texts, span.options, ours)
                continue
            if isinstance(ours, int) and span.upper - span.lower < _FEW:
                yield name, Axis.of_options(name, texts, range(span.lower, span.upper + 1), ours)
                continue
            numbers = np.array([text.split(",") for text in texts], dtype=float).T
            ends: Any = np.broadcast_arrays(*map(np.atleast_1d, (span.lower, span.upper, ours)))
            for i, (column, lower, upper, own) in enumerate(zip(numbers, *ends, strict=True)):
                label = f"{name}[{i}]" if isinstance(ours, tuple) else name
                yield label, Axis.of_range(label, column, lower, upper, own, log=span.log)

    def _split(self, id: str) -> Split | None:
        if id not in self._splits:
            # Seeds have no order, so a pattern in them is chance.
            values = {name: axis.values for name, axis in self._axes.items() if name != "seed"}
            self._splits[id] = deciding(values, self._outcomes(id) == HOLDS)
        return self._splits[id]

    def _rule(self, id: str) -> str:
        holds, split = self._outcomes(id) == HOLDS, self._split(id)
        if holds.all() or not holds.any():
            return "No omitted value changes it." if holds.all() else "It holds in no draw."
        if split is None:
            rare = min(holds.sum(), (~holds).sum()) < 0.1 * len(holds)
            return "Too few draws differ from the rest to tell why." if rare else _NO_SINGLE
        inside, outside = holds[split.side], holds[~split.side]
        return (
            f"It hangs most on `{split.name}`, holding in {inside.sum()} of {len(inside)} draws "
            f"where that {split.words}, and in {outside.sum()} of the other {len(outside)}."
        )

    def _account(self, id: str) -> str:
        """What a claim's note says of the survey."""
        failed = (self._outcomes(id) == FAILED).sum()
        return self._rule(id) + (f" A run failed in {failed} of the draws." if failed else "")


def read_survey(path: Path, scenario: Parameters) -> Survey:
    """The table that `Survey.to_csv` wrote."""
    rows = list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
    for line, row in enumerate(rows or [{}], start=2):
        if row.pop("check", None) != _checksum(row):
            raise DataError(
                f"{path.name}, line {line}: this is not the row that the survey wrote. "
                "Restore the file, or run `bioreactor-mpc survey` again."
            )
    return Survey(rows, scenario)


def _checksum(row: Row) -> str:
    return f"x{zlib.crc32(json.dumps(row).encode()):08x}"
