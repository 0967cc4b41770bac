"""Faults of loggers that leave a file readable: a probe's error values, and stamps cut short."""

from __future__ import annotations

import numpy as np

from .._checks import Array

#: What probes and loggers write for "no reading": runs of nines, the ends of 16 bits, and the
#: failures of the DS18B20 (in °C and °F) and of the MAX31865.
_INPUT_ERRORS = (-999, -999.9, -999.99, -9999, -9999.9, -99999, 9999, 9999.9, 99999, -32768)
_OUTPUT_ERRORS = (
    *_INPUT_ERRORS, -99, -99.9, -99.99, 999, 999.9, 999.99, 32767, 65535, 3276.7, -3276.8,
    6553.5, -127, 85, -196.6, 185, -242.02, 988.79,
)  # fmt: skip


def error_values(signal: Array, *, is_input: bool) -> np.ndarray:
    """Where the signal leaps to a well-known error value. One that it drifts through is kept."""
    present = np.flatnonzero(~np.isnan(signal))
    values, found = signal[present], np.zeros(len(signal), dtype=bool)
    suspect = np.isin(values, _INPUT_ERRORS if is_input else _OUTPUT_ERRORS)
    found[present] = leaps(values, suspect)
    return found


def leaps(values: Array, suspect: np.ndarray) -> np.ndarray:
    """The suspects that lie much further from the values on either side than any step goes."""
    sound = np.flatnonzero(~suspect)
    steps = np.abs(np.diff(values[sound]))
    if not suspect.any() or not steps.any():
        return np.zeros(len(values), dtype=bool)
    after = np.searchsorted(sound, np.arange(len(values)))
    sides = values[sound[np.clip([after - 1, after], 0, len(sound) - 1)]]
    distance = np.maximum(sides.min(axis=0) - values, values - sides.max(axis=0))
    far = distance > max(12 * np.median(steps[steps > 0]), 2 * np.quantile(steps[steps > 0], 0.95))
    # A quick plant may rest at such a value until its first step, which then looks like a leap.
    resting = (after == 0) & (sound[0] > 3) & (distance < 2 * np.ptp(values[sound]))
    return suspect & far & ~resting


def lost_digits(time: Array, output: Array) -> bool:
    """Whether rows that share a stamp follow one another, and are no repeats of one reading.

    If they do, the output moves within a stamp as it does from the stamp before to the one after.
    """
    time, output = time[~np.isnan(output)], output[~np.isnan(output)]
    first = np.flatnonzero(np.diff(time, prepend=np.nan) != 0)
    if not 3 <= len(first) <= 0.9 * len(time):
        return False
    last = np.append(first[1:], len(time)) - 1
    within = (output[last] - output[first])[last > first]
    across = output[np.minimum(last + 1, len(time) - 1)] - output[np.maximum(first - 1, 0)]
    across = across[last > first]
    if not across.any() or not within.any():
        return False
    slope = within @ across / (across @ across)
    error = np.sum((within - slope * across) ** 2) / max(len(within) - 1, 1) / (across @ across)
    return bool(slope > max(0.15, 4 * np.sqrt(error)))


def spread_evenly(time: Array) -> Array:
    """Times for rows whose stamps were cut: each new stamp falls on the first row that bears it."""
    first = np.flatnonzero(np.diff(time, prepend=np.nan) != 0)
    steps, counts = np.diff(time[first]), np.diff(first)
    joined = steps < 1.55 * np.quantile(steps, 0.5, method="lower")
    # A stamp at the start, or after a gap, may have lost its first rows.
    whole = joined & np.append(False, joined[:-1])
    spacing = (
        steps[whole].sum() / counts[whole].sum() if whole.any() else steps.min() / counts.max()
    )
    spread = np.empty(len(time))
    for stretch in np.split(np.arange(len(first)), np.flatnonzero(~joined) + 1):
        rows = np.arange(first[stretch[0]], np.append(first, len(time))[stretch[-1] + 1])
        known = first[stretch[1:] if len(stretch) > 1 else stretch]
        late = time[known] - spacing * known
        # Unless rows were lost, the stamps differ from an even clock only by their cutting.
        line = np.polyfit(known - known[0], late, 1) if len(known) > 2 else [0.0, late[0]]
        even = np.ptp(late - np.polyval(line, known - known[0])) <= 1.3 * spacing
        shift = np.polyval(line, rows - known[0]) if even else np.interp(rows, known, late)
        spread[rows] = spacing * rows + shift
    return np.maximum.accumulate(spread)
