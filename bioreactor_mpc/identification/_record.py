"""A logged test, put on an even grid of time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._checks import Array
from .._errors import DataError
from ..lab_files import MOST_LINES, count_of
from ._faults import error_values, lost_digits, spread_evenly

if TYPE_CHECKING:
    import pandas as pd

SAME_STAMPS = " If the stamps have lost their seconds, give sample_time (--sample-time)."


@dataclass(frozen=True)
class Record:
    """The input at every stamp, and the output where it was measured.

    Only the input is resampled. The model's response is read off at the output's own stamps, so
    no measurement is invented, and gaps or a sparse output need no special care.
    """

    time: Array
    input: Array
    output: Array  # NaN where there is none
    lines: np.ndarray
    place: str
    sample_time: float
    rows: int

    @property
    def measured(self) -> np.ndarray:
        return ~np.isnan(self.output)

    @property
    def positions(self) -> Array:
        """The stamps, in samples from the first."""
        exact = (self.time - self.time[0]) / self.sample_time
        whole = np.round(exact)
        return whole if np.abs(exact - whole).max() < 0.01 else exact

    def without_gap(self, before: int) -> Record:
        """As if the row at this position had come one sample after the row above it."""
        time = self.time.copy()
        time[before:] -= time[before] - time[before - 1] - self.sample_time
        return replace(self, time=time)

    def held(self, values: Array) -> Array:
        """The mean over each sample of a signal that is held from one stamp to the next."""
        at = self.positions
        if at[-1] == len(at) - 1 and (np.diff(at) == 1).all():
            return values
        grid = np.arange(np.ceil(at[-1]) + 2)
        at = np.append(at, grid[-1])
        area = np.concatenate([[0.0], np.cumsum(values * np.diff(at))])
        return np.diff(np.interp(grid, at, area))


def make_record(table: pd.DataFrame, unit: str, notes: list[str], warnings: list[str]) -> Record:
    """From the columns time, input and output, in that order."""
    place = str(table.index.name)
    table = table.set_axis(["t", "u", "y"], axis=1).rename_axis("line").reset_index()
    for signal, role in (("u", "input"), ("y", "output")):
        if (wrong := error_values(table[signal].to_numpy(), is_input=signal == "u")).any():
            first, *more = (f"{value:g}" for value in table[signal][wrong].unique())
            warnings.append(
                f"The {role} leaps to a probe's error value in "
                f"{count_of(table['line'][wrong].to_numpy(), '', place)}, first to "
                f"{' and to '.join([first, *more])}. The fit leaves these out. Check the probe, "
                "and name the value in missing (--missing)."
            )
            table[signal] = table[signal].mask(wrong)
    table["u"] = table["u"].ffill()
    # Loggers that write each signal on its own row repeat the stamp, perhaps the output first.
    table.loc[table["t"] == table["t"][table["u"].first_valid_index()], "u"] = table["u"].bfill()
    if (early := table["u"].isna()).any():
        where = count_of(table["line"][early].to_numpy(), "before the input's first value", place)
        notes.append(f"Skipped {where}.")
        table = table[~early]
    rows = len(table)
    if lost_digits(table["t"].to_numpy(), table["y"].to_numpy()):
        notes.append(
            "The stamps have lost their seconds or their last digits: successive rows share one. "
            "Those rows were spread evenly in time."
        )
        table = table.assign(t=spread_evenly(table["t"].to_numpy()))
    if (repeats := table["t"].diff() == 0).any():
        where = count_of(table["line"][repeats].to_numpy(), "with a repeated stamp", place)
        notes.append(f"Merged {where}, keeping the last input and the mean output.")
        merge = {"u": "last", "y": "mean", "line": "first"}
        stamps = table.groupby("t", as_index=False, sort=False)
        scatter, table = stamps["y"].var()["y"].mean(), stamps.agg(merge)
        # Repeats of one reading differ by noise, which also shows from one mean to the next.
        noise = table["y"].dropna().diff().iloc[1:].pow(2).median() * rows / len(table)
        if repeats.mean() > 0.1 and scatter > max(10 * noise, 0.01 * table["y"].var()):
            warnings.append(
                "Rows that share a stamp disagree in their output, and the fit is of their mean. "
                "If they are of several reactors, keep those of one." + SAME_STAMPS
            )
    time, lines = table["t"].to_numpy(), table["line"].to_numpy()
    if len(time) < 2:
        raise DataError("time does not advance: all the rows bear one stamp." + SAME_STAMPS)
    if not unit and 36_526 < time[0] < 73_051 and np.median(np.diff(time)) < 0.1:
        notes.append("The times look like a spreadsheet's day numbers. If so, the unit is days.")
    sample_time = _sample_time(np.diff(time), lines, place, f" {unit}".rstrip(), notes)
    return Record(
        time, table["u"].to_numpy(), table["y"].to_numpy(), lines, place, sample_time, rows
    )


def _sample_time(steps: Array, lines: np.ndarray, place: str, unit: str, notes: list[str]) -> float:
    middle = np.quantile(steps, 0.5, method="lower")
    usual = steps[(steps > 0.45 * middle) & (steps < 1.55 * middle)]
    # The mean, unlike the median, is right even if the stamps were rounded.
    sample_time = float(f"{usual.mean():.10g}")
    longest = int(steps.argmax())
    gap = f"{steps[longest]:.6g}{unit}, before {place} {lines[longest + 1]}"
    if steps.sum() / sample_time > min(max(20 * len(steps), 100_000), MOST_LINES):
        raise DataError(
            f"the record is nearly all gaps: rows are {sample_time:.6g}{unit} apart, but one gap "
            f"lasts {gap}. Mend that stamp, or keep only one test in the file."
        )
    if (gaps := steps >= 1.55 * middle).any():
        notes.append(f"Held the input over {gaps.sum():,} gap(s) in time. The longest lasts {gap}.")
    if np.abs(steps[~gaps] - sample_time).max() > 0.002 * sample_time:
        notes.append(
            f"Stamps lie {steps[~gaps].min():.4g} to {steps[~gaps].max():.4g}{unit} apart, so the "
            f"input was resampled every {sample_time:.6g}{unit}."
        )
    return sample_time
