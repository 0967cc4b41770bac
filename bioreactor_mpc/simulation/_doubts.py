"""Warnings of runs that end without an error, and yet are not what was asked for."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import warn
from .._interfaces import Controller
from ._run import Run
from ._schedules import Steps

_PROBES = 20  # in each sample, at which a function of time is looked at
_MOST_PROBED = 1000  # samples, from the start of the run
_STUCK = 10  # samples on a bound


def warn_of_settings(
    controller: Controller, schedules: Mapping[str, Any], times: Array, batches: int
) -> None:
    """`schedules` are the signals given in advance. A controller may name more of its own."""
    if batches == 1 and getattr(controller, "learns", False):
        warn(f"{type(controller).__name__} learns from batch to batch, and batches is 1.")
    sample_time = controller.sample_time
    for name, schedule in {**schedules, **getattr(controller, "schedules", {})}.items():
        if callable(schedule):
            find = _short_level if isinstance(schedule, Steps) else _short_pulse
            if (time := find(schedule, times, sample_time)) is not None:
                warn(
                    f"{name} has a pulse near t = {time:g} that samples of {sample_time:g} cannot "
                    "follow. It is held over each sample, so the pulse is stretched, cut or lost. "
                    "Shorten sample_time, or spread the same dose over whole samples."
                )


def warn_of_unused(model: Any, disturbances: Iterable[str]) -> None:
    from ..models import symbolic

    for name in set(disturbances) & symbolic(model).unused:
        warn(f"disturbances[{name!r}] has no effect: the equations do not use {name}.")


def warn_of_unread(late: list[str], *parts: object) -> None:
    """Warn if late results would reach neither the estimator nor the controller."""
    if late and not any(getattr(part, "uses_late_samples", False) for part in parts):
        warn(
            f"sample_delay makes the samples of {', '.join(late)} late, and nothing in this loop "
            "can use a late sample, so they count as missing. Give the loop an EKF."
        )


def _short_level(steps: Any, times: Array, sample_time: float) -> float | None:
    """The start of the first level whose length the samples change by over a tenth."""
    for start, stop in pairwise(steps.times):
        if start == 0 and stop >= sample_time:
            continue  # The first level is no pulse, but what the signal is to begin with.
        held = (
            math.ceil(stop / sample_time - 1e-9) - math.ceil(start / sample_time - 1e-9)
        ) * sample_time
        if start < times[-1] and abs(held - (stop - start)) > 0.1 * (stop - start):
            return float(start)
    return None


def _short_pulse(function: Any, times: Array, sample_time: float) -> float | None:
    """The time of the first rise and fall, or fall and rise, within one sample."""
    from scipy.ndimage import black_tophat, white_tophat

    fine = np.arange(_PROBES * min(len(times) - 1, _MOST_PROBED) + 1) * sample_time / _PROBES
    try:
        if not np.array_equal(function(0.0), function(0.0)):
            return None  # It draws random numbers, one for each sample.
        values = np.array([function(time) for time in fine.tolist()], dtype=float)
    except Exception:
        return None  # It knows only the samples' own times, as a table does.
    values, width = values.reshape(len(fine), -1), (_PROBES - 1, 1)
    span = np.ptp(values, axis=0)
    padded = np.pad(values, ((_PROBES, _PROBES), (0, 0)), mode="edge")
    brief = (white_tophat(padded, width) + black_tophat(padded, width))[_PROBES:-_PROBES]
    found = (brief > 0.2 * span).any(axis=1)
    # A pulse at the very start has no rise, only a fall.
    found[0] |= (np.abs(values[:_PROBES] - values[0]).mean(axis=0) > 0.5 * span).any()
    return float(fine[found.argmax()]) if found.any() else None


def warn_if_stuck(controller: Controller, run: Run) -> None:
    """Warn if a single loop ends at rest on an input bound, short of its reference."""
    bounds = getattr(controller, "input_bounds", None)
    if bounds is None or len(run.inputs) + len(run.outputs) > 2 or "reference" not in run:
        return
    last = run.batch(-1)
    held, error = last[run.inputs[0]], last.error()
    if len(last) < _STUCK or last.fallback[-1] or np.ptp(last["reference"][-_STUCK:]):
        return
    size = np.abs(error).max()
    drift = np.ptp(error[-_STUCK:]) * len(last) / _STUCK  # if it went on for as long again
    for side, (bound,) in zip(
        ("lower", "upper"), _checks.bounds("input_bounds", bounds, 1), strict=True
    ):
        if np.allclose(held[-_STUCK:], bound, rtol=0, atol=1e-6 * np.abs(held).max()) and (
            abs(error[-1]) > max(0.02 * size, 2 * drift)
        ):
            warn(
                f"reference {last['reference'][-1]:g} was not reached: {run.outputs[0]} rests at "
                f"{last[run.outputs[0]][-1]:.4g}, with {run.inputs[0]} on its {side} bound."
            )
