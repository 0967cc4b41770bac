"""Clock stamps as seconds from the first of them."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress

import numpy as np

from .._checks import Array
from .._errors import DataError
from ._cells import NO_VALUE, Column, tidy

DATE_ORDERS = ("dmy", "mdy", "ymd")
CLOCKS = ("h:m", "m:s")

_DAY = 86_400.0
#: Between them, these change their clocks on the dates and at the hours that most places do.
_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "America/Santiago",
    "Asia/Jerusalem", "Australia/Sydney", "Pacific/Auckland",
)  # fmt: skip
_DATE = (
    r"\d{1,4}[-./]\d\d?[-./]\d{1,4}|\d{8}"
    r"|\d\d?[-. ]+[A-Za-z]{3,9}[-., ]+\d\d(?:\d\d)?|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
)
_STAMP = re.compile(
    rf"^ *(?:({_DATE})(?:[T_, ]+|$))?"
    r"(?:(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))? ?([AaPp](?=\.?[Mm]))?(?:\.?[Mm]\.?)?"
    r" ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)? *$",
    re.MULTILINE | re.ASCII,
)


#: Rarer forms of a stamp, and the same in the usual form.
_RESPELT = (
    (r"^(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? ", ""),
    (r"^([A-Za-z]{3}) +(\d\d?) (\S+:\S+) (\d{4})$", r"\1 \2 \4 \3"),
    (r"^((?:19|20)\d\d[01]\d[0-3]\d)[T_ ]?(\d\d)(\d\d)(\d\d)(Z?)$", r"\1 \2:\3:\4\5"),
    (r"(?<= )(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3"),
    (r"(\d:\d\d:\d\d):(\d{3})$", r"\1.\2"),
)


def _usual(cell: str) -> str:
    cell = tidy(cell)
    for pattern, form in _RESPELT:
        cell = re.sub(pattern, form, cell)
    # This is how Python and pandas print a duration.
    return re.sub(r"^(\d+) days?,? (\d+)", lambda m: str(24 * int(m[1]) + int(m[2])), cell)


def holds_stamps(column: Column) -> bool:
    """Whether most of the first cells are dates or times of day, and not plain numbers."""
    for block in column.blocks:
        cells = [cell for cell in map(_usual, block.split("\n", 200)[:200]) if cell]
        if cells:
            stamps = sum(not cell.isdigit() and bool(_STAMP.match(cell)) for cell in cells)
            packed = all(re.fullmatch(r"20\d\d(0\d|1[012])([012]\d|3[01])", c) for c in cells)
            return packed or 2 * stamps > len(cells)
    return False


def kind_of(cell: str) -> str:
    """Whether a cell is just a "date" or just a "clock"; empty if it is neither or both."""
    found = _STAMP.match(_usual(cell).removesuffix(" 00:00:00"))
    if not found or cell.isdigit() or bool(found[1]) == bool(found[2]):
        return ""
    return "date" if found[1] else "clock"


def to_seconds(
    column: Column,
    notes: list[str],
    *,
    date_order: str | None,
    clock: str | None,
    missing: Collection[str],
) -> tuple[Array, float]:
    """Seconds from the first stamp, NaN where there is none; and that stamp in seconds."""
    absent = NO_VALUE | {word.casefold() for word in missing}
    dates = {"": 0}
    parts = [_split(column, start, block, absent, dates) for start, block in column.pieces()]
    codes, seconds, paired, zoned = (np.concatenate(part) for part in zip(*parts, strict=True))
    present, days = ~np.isnan(seconds), [0.0]
    for flags, what in ((codes > 0, "date"), (zoned, "time zone")):
        _require_alike(column, flags, present, what)
    if len(dates) > 1:
        seconds, days = _with_dates(column, codes, seconds, [*dates], date_order, notes)
        if not zoned.any():
            origins = [datetime.datetime.fromordinal(int(day)) for day in days]
            seconds = without_summer_time(seconds, origins, column, notes)
    else:
        _require_alike(column, ~paired, present, "third field")
        period = _DAY
        if paired.any() and _minutes_and_seconds(column, int(paired.argmax()), clock):
            whole = np.floor(seconds / 60)
            seconds, period = whole + (seconds - 60 * whole), 3600.0
        seconds[present] = _unwrapped(seconds[present], period, notes)
    first = seconds[present][0]
    return np.round(seconds - first, 6), days[0] * _DAY + first


def without_summer_time(
    seconds: Array, origins: Iterable[datetime.datetime], column: Column, notes: list[str]
) -> Array:
    """Local times, in seconds from one of `origins`, less each jump that the calendar explains."""
    rows = np.flatnonzero(~np.isnan(seconds))
    if len(rows) < 10 or not np.ptp(seconds[rows]):  # too little to show the usual step
        return seconds
    if (np.diff(seconds[rows]) < 0).sum() > (np.diff(seconds[rows]) > 0).sum():
        rows = rows[::-1]
    steps, jumps = np.diff(seconds[rows]), np.zeros(len(rows))
    usual = np.quantile(np.abs(steps[steps != 0]), 0.8, method="lower")
    for change in (3600.0, -3600.0):
        # A jump leaves an ordinary step once it is taken out, and is not one before.
        ordinary = (steps >= 0 if (steps == 0).sum() > 2 else steps > 0) & (steps <= 1.5 * usual)
        mended = (steps - change > 0) & (steps - change <= 1.5 * usual)
        for at in np.flatnonzero(mended & ~ordinary)[:100]:
            ends = seconds[rows[at : at + 2]]
            if any(change in _clock_changes(origin, *ends) for origin in origins):
                jumps[at + 1] = change
                notes.append(
                    f"Summer time {'began' if change > 0 else 'ended'} before {column.place} "
                    f"{column.lines[rows[at + 1]]}, so the clock's jump of an hour was taken out."
                )
    seconds = seconds.copy()
    seconds[rows] -= np.cumsum(jumps)
    return seconds


def _clock_changes(origin: datetime.datetime, start: float, end: float) -> set[float]:
    """By how many seconds each zone moved its clocks between two local times."""
    before, after = (origin + datetime.timedelta(seconds=time) for time in (start, end))
    changes = set()
    with suppress(zoneinfo.ZoneInfoNotFoundError):  # The fit still tests the gap.
        for zone in map(zoneinfo.ZoneInfo, _ZONES):
            first, second = before.replace(tzinfo=zone), after.replace(tzinfo=zone, fold=1)
            # A local time that the zone skips shows that the log was not kept in it.
            if all(t == t.astimezone(datetime.UTC).astimezone(zone) for t in (first, second)):
                changes.add(
                    (after - before).total_seconds() - (second.timestamp() - first.timestamp())
                )
    return changes


def _split(
    column: Column, start: int, block: str, absent: Collection[str], dates: dict[str, int]
) -> tuple[np.ndarray, ...]:
    """Each cell's date as a code, its time of day, and if it has just two fields, or a zone."""
    import pandas as pd

    found = _STAMP.findall(block)
    if len(found) != block.count("\n") + 1:
        cells = ["" if c.casefold() in absent else c for c in map(_usual, block.split("\n"))]
        for position, cell in enumerate(cells, start):
            if not _STAMP.match(cell):
                raise _not_a_time(column, position)
        found = _STAMP.findall("\n".join(cells))

    def field(index: int, read: Callable[[str], float]) -> np.ndarray:
        # A block holds few different values of any one field, so each is read once.
        codes, texts = pd.factorize(np.array([match[index] for match in found], dtype=object))
        return np.array([*map(read, texts)])[codes]

    date = field(0, lambda text: dates.setdefault(text, len(dates)))
    hour, minute, second = (field(i, lambda text: float(text or "nan")) for i in (1, 2, 3))
    fraction = field(4, lambda text: float(f"0.{text}"))
    half = field(5, lambda text: "ap".index(text.lower()) if text else -1)
    zone = field(6, _offset)
    wrong = (minute > 59) | (second > 60) | (hour > np.where(half >= 0, 12, np.inf))
    wrong |= (date > 0) & (hour > 24)
    if wrong.any():
        raise _not_a_time(column, start + int(wrong.argmax()))
    paired = np.isnan(second) & ~np.isnan(hour) & (half < 0)
    hour = np.where(half >= 0, hour % 12 + 12 * half, hour)
    seconds = 3600 * hour + 60 * minute + np.nan_to_num(second) + fraction - np.nan_to_num(zone)
    seconds[np.isnan(hour) & (date > 0)] = 0.0  # Spreadsheets write midnight as a bare date.
    return date, seconds, paired, ~np.isnan(zone)


def _offset(zone: str) -> float:
    if not zone or zone[0] not in "+-":
        return 0.0 if zone else np.nan
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return int(f"{zone[0]}1") * (3600.0 * int(digits[:2]) + 60 * int(digits[2:]))


def _not_a_time(column: Column, position: int) -> DataError:
    return DataError(
        f"{column.quote(position)} is not a time. Stamps such as 2024-03-31 14:05:00, "
        "31.03.2024 14:05, 3/31/2024 2:05 PM and 14:05:00.5 are understood."
    )


def _require_alike(column: Column, flags: np.ndarray, present: np.ndarray, what: str) -> None:
    has, lacks = flags & present, ~flags & present
    if has.any() and lacks.any():
        raise DataError(
            f"{column.quote(int(lacks.argmax()))} has no {what}, unlike {column.place} "
            f"{column.lines[has.argmax()]}. Write all the stamps in one way."
        )


def _minutes_and_seconds(column: Column, position: int, clock: str | None) -> bool:
    if clock is None and not re.search(r"\d[.,]\d", column.cell(position)):
        raise DataError(
            f"{column.quote(position)} may be hours and minutes, or minutes and seconds. "
            "Say which with clock='h:m' or clock='m:s' (--clock)."
        )
    return clock != "h:m"


def _unwrapped(seconds: Array, period: float, notes: list[str]) -> Array:
    """Times of day made to run on where the clock starts again. Other steps back are kept."""
    steps = np.diff(seconds)
    if not steps.any() or seconds.max() > period:
        return seconds
    usual = np.median(steps[steps != 0] % period)
    slack = min(max(10 * usual, period / 24), period / 2)
    wraps = (steps < 0) & (steps + period <= slack)
    if wraps.any():
        event = "midnight" if period == _DAY else "the full hour"
        notes.append(f"The stamps have no date, and were taken to pass {event} {wraps.sum()}×.")
    return seconds + period * np.concatenate([[0], np.cumsum(wraps)])


def _with_dates(
    column: Column,
    codes: np.ndarray,
    seconds: Array,
    texts: list[str],
    given: str | None,
    notes: list[str],
) -> tuple[Array, list[float]]:
    """Seconds from the first date's midnight, and the days that this date may be."""
    readings, origins, failures = {}, {}, []
    for order in DATE_ORDERS if given is None else (given,):
        days = np.array([0.0] + [_day(text, order) for text in texts[1:]])
        if np.isnan(days).any():
            failures.append(int(np.isnan(days[codes]).argmax()))
        else:
            readings[order], origins[order] = (days[codes] - days[1]) * _DAY + seconds, days[1]
    if not readings:
        how = f"in the order {given}" if given else "in the same order as the others"
        raise DataError(f"{column.quote(max(failures))} is not a date {how}.")
    present = ~np.isnan(seconds)
    first, *others = readings.values()
    if all(np.array_equal(first, other, equal_nan=True) for other in others):
        return first, [*origins.values()]
    spans = {order: float(np.ptp(times[present])) for order, times in readings.items()}
    # No convention puts the month first between dots.
    if "." in texts[1] and min(spans, key=spans.__getitem__) == "dmy":
        notes.append(f"Dates such as {texts[1]} were read as day.month.year.")
        return readings["dmy"], [origins["dmy"]]
    differs = np.any([(first != other) & present for other in others], axis=0)
    offer = " or ".join(f"{order!r} ({span / 3600:.4g} h in all)" for order, span in spans.items())
    raise DataError(
        f"{column.quote(int(differs.argmax()))} is ambiguous: day and month could be either way "
        f"round. Set date_order (--date-order) to {offer}."
    )


def _day(text: str, order: str) -> float:
    """The number of the day, or NaN if the text is no date in this order."""
    import pandas as pd

    try:
        if re.search("[A-Za-z]", text):
            return float(pd.to_datetime(text, dayfirst=text[0].isdigit()).toordinal())
        fields = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.split("[-./]", text)
        named = dict(zip("ymd" if len(fields[0]) == 4 else order, fields, strict=True))
        if len(named["y"]) not in (2, 4):
            return np.nan
        year = int(named["y"]) + (2000 if len(named["y"]) == 2 else 0)
        return float(datetime.date(year, int(named["m"]), int(named["d"])).toordinal())
    except ValueError:
        return np.nan
