"""Checks that a model agrees with the loop in which it is used."""

from __future__ import annotations

import math
from typing import Any

from .._errors import SettingsError, warn
from .._interfaces import Observation


def require_sizes(seen: Observation, name: str, inputs: int, outputs: int) -> None:
    """Refuse a plant whose size is not that of the model in the setting `name`."""
    if len(seen.previous_input) != inputs or len(seen.measurement) != outputs:
        raise SettingsError(
            f"plant has {len(seen.previous_input)} input(s) and {len(seen.measurement)} "
            f"output(s), but {name} has {inputs} and {outputs}."
        )


def warn_of_time_base(system: Any) -> None:
    """Warn of a python-control system with dynamics that may be continuous or discrete."""
    if system.dt is None:
        warn(
            "system has dt=None, so it may be continuous or sampled, and is taken as continuous. "
            "Give it dt=0 if that is right, or else its sample time."
        )


def require_sample_time(system: Any, sample_time: float) -> None:
    """Refuse a discrete python-control system that states another sample time."""
    if system.dt is not True and not math.isclose(system.dt, sample_time):
        raise SettingsError(
            f"sample_time is {sample_time:g}, but the system is sampled at {system.dt:g}."
        )
