"""What a fit looks for: parameters and initial states, each on a scale from 0 to 1."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import SettingsError
from ..models import Model, symbolic
from ._runs import Experiment, for_each
from ._uncertainty import Interval

_LISTS = (list, tuple, np.ndarray)


@dataclass(frozen=True)
class Unknown:
    """A value between bounds. Its *share* runs from 0 at the lower one to 1 at the upper.

    Between bounds of one sign the share is logarithmic, so that a search gives each decade the
    same attention. From a bound of zero it is so over three decades, and across zero it is even.
    """

    name: str
    lower: float
    upper: float
    guess: float

    @property
    def is_start(self) -> bool:
        return "(0)" in self.name

    @property
    def _knee(self) -> float:
        """Above this size the inverse hyperbolic sine is a logarithm, and below it a line."""
        near, far = sorted([abs(self.lower), abs(self.upper)])
        return far if self.lower < 0 < self.upper else near / 10 or far / 1000

    def value(self, share: Any) -> Any:
        low, high = np.arcsinh(np.array([self.lower, self.upper]) / self._knee)
        return (self._knee * np.sinh(low + share * (high - low))).clip(self.lower, self.upper)

    def share(self, value: float) -> float:
        low, at, high = np.arcsinh(np.array([self.lower, value, self.upper]) / self._knee)
        return float(np.clip((at - low) / (high - low), 0, 1))

    def interval(self, *shares: float) -> Interval:
        ends = {0.0: self.lower, 1.0: self.upper}
        return Interval(*(float(ends.get(share, self.value(share))) for share in shares))


@dataclass(frozen=True)
class Setup:
    """One run's initial state followed by the parameters, and which of them are unknown."""

    known: Array
    slots: Mapping[int, int]  # from a place in `known` to the number of its unknown


def arrange(
    model: Model, runs: Sequence[Experiment], estimate: Mapping[str, Any], initial_state: Any
) -> tuple[list[Unknown], list[Setup]]:
    """The unknowns, with those of `estimate` first, and the setup of each run."""
    names = [*model.states, *model.parameters]
    _checks.known("estimate", estimate, names)
    unknowns, setups = [], []
    for name, bounds in estimate.items():
        if name in symbolic(model).unused:
            raise SettingsError(f"estimate names {name!r}, which the equations do not use.")
        guess = model.parameters.get(name, _first_sample(model, runs[0], name))
        unknowns.append(_unknown(name, f"estimate[{name!r}]", bounds, guess))
    for run, start in zip(runs, _starts(model, runs, initial_state), strict=True):
        known = np.array([0.0] * len(model.states) + [*model.parameters.values()])
        slots = {names.index(name): number for number, name in enumerate(estimate)}
        for place, state in enumerate(model.states):
            value, option = start.get(state), f"initial_state[{state!r}]"
            if place in slots:
                continue
            if isinstance(value, Real | Interval):
                known[place] = _checks.finite(option, getattr(value, "value", value))
                continue
            bounds = _around_samples(model, run, state) if value is None else value
            label = f"{state}(0)" + f" of {run.name}" * (len(runs) > 1)
            slots[place] = len(unknowns)
            unknowns.append(_unknown(label, option, bounds, _first_sample(model, run, state)))
        setups.append(Setup(known, slots))
    return unknowns, setups


def shared_start(model: Model, runs: Sequence[Experiment], initial_state: Any) -> dict[str, Any]:
    """What `initial_state` says of all the runs alike."""
    first, *others = _starts(model, runs, initial_state)
    return {k: v for k, v in first.items() if all(np.array_equal(v, o.get(k, ())) for o in others)}


def _unknown(name: str, option: str, bounds: Any, guess: float) -> Unknown:
    if not isinstance(bounds, _LISTS) or len(bounds) != 2:
        raise SettingsError(f"{option} must be a pair of bounds (lower, upper), not {bounds!r}.")
    lower, upper = (_checks.finite(f"each bound of {option}", bound) for bound in bounds)
    if not lower < upper:
        raise SettingsError(
            f"the bounds of {option} are crossed or equal: {lower:g} is not below {upper:g}."
        )
    return Unknown(name, lower, upper, guess)


def _starts(model: Model, runs: Sequence[Experiment], given: Any) -> list[dict[str, Any]]:
    """For each run, what `initial_state` says of each state."""
    names, size, starts = [run.name for run in runs], len(model.states), []
    given = {} if given is None else given
    for start in for_each("initial_state", given, names, _is_one_start(given, names, size)):
        if not hasattr(start, "keys"):
            lone = np.isscalar(start) or (type(start) is tuple and len(start) == 2)
            entries = [start] if size == 1 and lone else start
            if not isinstance(entries, _LISTS) or len(entries) != size:
                raise SettingsError(
                    f"initial_state must have an entry for each of {', '.join(model.states)}, or "
                    f"such a list for each of the {len(runs)} run(s), not be {given!r}."
                )
            start = zip(model.states, entries, strict=True)
        starts.append(dict(start))
        _checks.known("initial_state", starts[-1], model.states)
    return starts


def _is_one_start(given: Any, runs: Sequence[str], states: int) -> bool:
    """Whether it is for all runs. Within it, a list or a dict is a run's, and a tuple bounds."""
    if not isinstance(given, _LISTS):
        return not (isinstance(given, Mapping) and {*map(str, given)} & {*runs})
    if all(isinstance(entry, list | np.ndarray) or hasattr(entry, "keys") for entry in given):
        return False
    if states == 1:
        return len(given) == 1 or (type(given) is tuple and len(given) == 2)
    if len(given) != len(runs) or any(type(e) is not tuple or len(e) != states for e in given):
        return True
    if states == len(runs) == 2 and all(map(_rises, given)):
        raise SettingsError(
            f"initial_state={given!r} may be two runs' values or two states' bounds. Write "
            "values as lists, [[...], [...]], or bounds in a dict by the states' names."
        )
    return False


def _rises(pair: Sequence[Any]) -> bool:
    return all(isinstance(end, Real) for end in pair) and pair[0] < pair[1]


def _samples(model: Model, run: Experiment, state: str) -> Array:
    number = model.outputs.index(state) if state in model.outputs else -1
    return run.values[run.outputs == number]


def _first_sample(model: Model, run: Experiment, state: str) -> float:
    return float(np.append(_samples(model, run, state), np.nan)[0])


def _around_samples(model: Model, run: Experiment, state: str) -> tuple[float, float]:
    """Wide bounds for a state that was measured. They end at zero if the samples seem to."""
    values = _samples(model, run, state)
    if not len(values):
        raise SettingsError(
            f"initial_state must give a value or bounds for {state}, as {run.name} has no samples "
            "of it."
        )
    low, high = values.min(), values.max()
    margin = 3 * np.abs(values).max() or 1.0
    return 0.0 if low > -0.2 * high else low - margin, high + margin
