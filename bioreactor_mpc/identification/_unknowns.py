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


def shared_start(
    unknowns: Sequence[Unknown], setups: Sequence[Setup], found: Mapping[str, Interval], shared: int
) -> dict[str, Any]:
    """What the runs' starts have in common, as `initial_state` for another run.

    `found` is the first run's, and the first `shared` unknowns belong to all the runs.
    """
    common: dict[str, Any] = {}
    for place, state in enumerate(found):
        own = [unknowns[k] for setup in setups if (k := setup.slots.get(place, -1)) >= shared]
        if own:
            common[state] = min(u.lower for u in own), max(u.upper for u in own)
        elif len({setup.known[place] for setup in setups}) == 1:
            common[state] = found[state].value
    return common


def _unknown(name: str, option: str, bounds: Any, guess: float) -> Unknown:
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise SettingsError(f"{option} must be a pair of bounds (lower, upper), not {bounds!r}.")
    lower, upper = (_checks.finite(f"each bound of {option}", bound) for bound in bounds)
    if not lower < upper:
        raise SettingsError(
            f"the bounds of {option} are crossed or equal: {lower:g} is not below {upper:g}."
        )
    return Unknown(name, lower, upper, guess)


def _starts(model: Model, runs: Sequence[Experiment], given: Any) -> list[Mapping[str, Any]]:
    """For each run, what `initial_state` says of each state."""
    names, size = [run.name for run in runs], len(model.states)
    given = {} if given is None else [given] if isinstance(given, Real) else given
    if isinstance(given, Mapping):
        once = not {*map(str, given)} & {*names}
    elif isinstance(given, list | tuple | np.ndarray):
        rows = [entry for entry in given if isinstance(entry, list | np.ndarray | Mapping)]
        tuples = [entry for entry in given if type(entry) is tuple]
        could_be_runs = len(given) == len(runs) and all(
            isinstance(entry, Mapping) or len(entry) == size for entry in rows + tuples
        )
        once = len(rows + tuples) < len(given) or not could_be_runs
        if size == 1 and len(given) > 1:
            once = False
        elif not once and not rows and size == len(runs) == 2 and all(map(_rises, tuples)):
            raise SettingsError(
                f"initial_state={given!r} may be two runs' values or two states' bounds. Write "
                "values as lists, [[...], [...]], or bounds in a dict by the states' names."
            )
    else:
        raise SettingsError(f"initial_state must be a list or a dict, not {given!r}.")
    starts = []
    for start in for_each("initial_state", given, names, once):
        if not isinstance(start, Mapping):
            start = [start] if size == 1 and not isinstance(start, list) else start
            if not isinstance(start, list | tuple | np.ndarray) or len(start) != size:
                raise SettingsError(
                    f"initial_state must have an entry for each of {', '.join(model.states)}, or "
                    f"such a list for each of the {len(runs)} run(s), not be {given!r}."
                )
            start = dict(zip(model.states, start, strict=True))
        _checks.known("initial_state", start, model.states)
        starts.append(start)
    return starts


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
    margin = max(high - low, 0.1 * abs(high)) or 1.0
    return max(low - margin, 0.0) if low > -0.2 * high else low - margin, high + margin
