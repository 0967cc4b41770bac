"""Signals that are given in advance: references, disturbances and open-loop inputs."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import SettingsError

#: A constant, or a function of time.
Schedule: TypeAlias = ArrayLike | Callable[[float], ArrayLike]


@dataclass(frozen=True)
class Steps:
    times: tuple[float, ...]
    values: tuple[ArrayLike, ...]

    def __call__(self, time: float) -> ArrayLike:
        # The margin keeps 3 * 0.3 from missing a step at 0.9.
        return self.values[max(bisect_right(self.times, time * (1 + 1e-12)) - 1, 0)]


def steps(levels: Mapping[float, ArrayLike]) -> Callable[[float], ArrayLike]:
    """A piecewise constant function of time, from ``{time: value from then on}``.

    Examples
    --------
    >>> acid_flow = steps({0: 15.75, 250: 17.0})
    >>> acid_flow(249.0), acid_flow(250.0)
    (15.75, 17.0)
    """
    if not isinstance(levels, Mapping) or 0 not in levels:
        raise SettingsError("levels must map times to values, and give the value at time 0.")
    times = sorted(_checks.non_negative("a time in levels", time) for time in levels)
    for time in times:
        _checks.array(f"levels[{time:g}]", levels[time])
    return Steps(tuple(times), tuple(levels[time] for time in times))


def sample(name: str, schedule: Schedule, times: Array, size: int) -> Array:
    """The schedule at `times`: one row a time, `size` columns."""
    if not callable(schedule):
        return np.tile(_checks.vector(name, schedule, size), (len(times), 1))
    values = [schedule(time) for time in times.tolist()]
    try:
        table = np.array(values, dtype=float).reshape(len(times), size)
        if np.isfinite(table).all():
            return table
    except (TypeError, ValueError):
        pass
    # Row by row is slower, but broadcasts single numbers and names the time at fault.
    rows = zip(times, values, strict=True)
    return np.array([_checks.vector(f"{name} at t = {t:g}", value, size) for t, value in rows])
