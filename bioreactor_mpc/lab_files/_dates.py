"""Stamps whose date and time of day stand in two columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import Array
from .._errors import DataError
from ._cells import Column
from ._clock import DATE_ORDERS, kind_of, to_seconds


def other_half(row: Sequence[str], positions: Sequence[int]) -> list[int]:
    """The column that completes the stamp in the first of `positions`, if the row has one.

    Of several, that is the nearest.
    """
    kinds = dict(enumerate(map(kind_of, row)))
    lacking = {"date": "clock", "clock": "date"}.get(kinds.get(positions[0], ""))
    found = [at for at, kind in kinds.items() if kind == lacking and at not in positions]
    return sorted(found, key=lambda at: abs(at - positions[0]))[:1]


def with_dates(dates: Column, times: Column) -> Column:
    """One column of stamps from a column of dates and one of times of day."""
    stamps = Column(f"{dates.name} {times.name}", times.lines, times.place)
    for left, right in zip(dates.blocks, times.blocks, strict=True):
        pairs = zip(left.split("\n"), right.split("\n"), strict=True)
        # A workbook's date cell carries a midnight of its own.
        stamps.extend([t.strip() and f"{d.removesuffix(' 00:00:00')} {t}" for d, t in pairs])
    return stamps


def to_seconds_by_both(
    named: Column, other: Column, notes: list[str], **options: Any
) -> tuple[Array, float]:
    """Seconds by both columns, unless the named one is the better clock alone."""
    dates, times = (other, named) if kind_of(named.cell(0)) == "clock" else (named, other)
    stamps = with_dates(dates, times)

    def attempt(column: Column, remarks: list[str], **changes: Any) -> tuple[Array, float] | None:
        try:
            return to_seconds(column, remarks, **options | changes)
        except DataError:
            return None

    # A clock that starts at zero may count the time elapsed, which passes no midnight.
    elapsed = times is named and re.fullmatch(r"0?0:00(:00\S*)?", times.cell(0))
    paired = times.cell(0).count(":") == 1 and options["clock"] != "h:m"
    doubtful = options["clock"] == "m:s" or (paired and len({*dates.cells()}) == 1)
    remarks = [f"Joined {dates.name!r} to {times.name!r}, as date_column (--date-column) does."]
    both = None if doubtful else attempt(stamps, remarks)
    alone = attempt(named, [])
    if both is not None and (alone is None or not _suffices(alone[0], both[0], bool(elapsed))):
        notes += remarks
        return both
    if both is None and not doubtful and not elapsed:
        readings = [attempt(stamps, [], date_order=order) for order in DATE_ORDERS]
        valid = [reading for reading in readings if reading is not None]
        if valid and (alone is None or not any(_suffices(alone[0], r[0], False) for r in valid)):
            return to_seconds(stamps, notes, **options)  # It asks for the order of the dates.
    return to_seconds(named, notes, **options)


def _suffices(alone: Array, both: Array, elapsed: bool) -> bool:
    """Whether the second column adds nothing, or only spoils a clock that runs on without it."""
    own, joint = (np.diff(times[~np.isnan(times)]) for times in (alone, both))
    if own.shape != joint.shape or np.array_equal(own, joint):
        return True
    return bool((own >= 0).all() and own.any() and (elapsed or (joint < 0).any()))
