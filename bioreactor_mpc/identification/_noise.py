"""How large each sample's error is likely to be: as it was given, or as the residuals show."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ._runs import Experiment
from ._uncertainty import independent_samples

_FLOOR = 1e-6  # of an output's size: below this, errors are the integrator's
_GROWTHS = (0.0, 2.0, 5.0, 12.0, 30.0)  # of the noise, from a signal of zero to the largest


@dataclass(frozen=True)
class Noise:
    """The noise of all the samples.

    Attributes
    ----------
    absolute, relative : ndarray
        By output, as far as they were given, and otherwise NaN.
    outputs, measured : ndarray
        By sample.
    scatter : ndarray
        Each sample's standard deviation.
    growth, repeats, freedom : ndarray
        By output: how the noise grows with the signal; how many successive samples are worth one
        independent one; and the degrees of freedom of its estimate.
    """

    absolute: Array
    relative: Array
    outputs: np.ndarray
    measured: Array
    scatter: Array
    growth: Array
    repeats: Array
    freedom: Array

    @classmethod
    def of(cls, runs: Sequence[Experiment], absolute: Array, relative: Array) -> Noise:
        """Before any fit, the noise that is not given is a twentieth of the output's range."""
        outputs = np.concatenate([run.outputs for run in runs])
        measured = np.concatenate([run.values for run in runs])
        ones = np.ones(len(absolute))
        noise = cls(
            absolute, relative, outputs, measured, 0 * measured, 0 * ones, ones, np.inf * ones
        )
        for output, rows in noise.groups():
            values = measured[rows]
            spread = 0.05 * (np.ptp(values) or abs(values[0]) or 1.0)
            noise.scatter[rows] = noise._given(output, values) if noise.known[output] else spread
        return noise

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.absolute) | ~np.isnan(self.relative)

    @property
    def deviations(self) -> Array:
        """What each error is divided by in the cost."""
        return self.scatter * np.sqrt(self.repeats[self.outputs])

    def groups(self, *, estimated: bool = False) -> list[tuple[int, np.ndarray]]:
        """Each output that has samples, with its rows; if asked, only those of unknown noise."""
        outputs = [k for k in np.unique(self.outputs) if not (estimated and self.known[k])]
        return [(output, self.outputs == output) for output in outputs]

    def carried_to(self, run: Experiment) -> Noise:
        """The same noise, now taken as known, for the samples of another run."""
        absolute, relative = self.absolute.copy(), self.relative.copy()
        for output, rows in self.groups():
            size, growth = self._size(output), self.growth[output]
            if self.known[output]:
                absolute[output] = self._given(output, np.zeros(1))[0]
            else:
                absolute[output] = self.deviations[rows].min()
                relative[output] = absolute[output] * growth / size
        return Noise.of([run], absolute, relative)

    def _size(self, output: int) -> float:
        return np.abs(self.measured[self.outputs == output]).max() or 1.0

    def surprise(self, errors: Array) -> float:
        """Minus twice the log-likelihood, with each unknown level of noise at its likeliest."""
        total = 0.0
        for output, rows in self.groups():
            mean = np.mean((errors[rows] / self.scatter[rows]) ** 2)
            total += rows.sum() * (mean if self.known[output] else np.log(mean + _FLOOR**2))
        return float(total)

    def drifts(self, errors: Array) -> bool:
        """Whether the errors of any output are clearly more than noise."""
        return any(repeats_in(errors[rows]) > 1 for _, rows in self.groups())

    def with_growth(self, errors: Array) -> Noise:
        """With noise that grows with the signal, where constant noise is far less likely."""
        growth = self.growth.copy()
        for output, rows in self.groups(estimated=True):
            shapes = np.array([self._shape(output, errors, each) for each in _GROWTHS])
            variances = np.mean((errors[rows] / shapes) ** 2, axis=1) + 1e-300
            surprise = rows.sum() * np.log(variances) + 2 * np.log(shapes).sum(axis=1)
            surprise[0] -= 6 * repeats_in(errors[rows])
            growth[output] = _GROWTHS[surprise.argmin()]
        return replace(self, growth=growth)

    def with_drift(self, errors: Array) -> Noise:
        """With less weight for the outputs whose errors last from one sample to the next."""
        repeats = self.repeats.copy()
        for output, rows in self.groups(estimated=True):
            repeats[output] = repeats_in(errors[rows] / self.scatter[rows])
        return replace(self, repeats=repeats)

    def refitted(self, errors: Array, slopes: Array) -> Noise:
        """With the levels that these errors show."""
        directions, strengths, _ = np.linalg.svd(slopes / self.deviations[:, None], False)
        # The share of each sample that the unknowns have used up. The bounds hold the weak ones.
        leverage = directions**2 @ (strengths**2 / (strengths**2 + 1))
        scatter, freedom = self.scatter.copy(), self.freedom.copy()
        for output, rows in self.groups():
            left = rows.sum() - leverage[rows].sum()
            if self.known[output]:
                scatter[rows] = self._given(output, (self.measured + errors)[rows])
            elif left < 0.5:  # The fit can pass through these samples, whatever their noise.
                freedom[output] = 1.0
            else:
                shape = self._shape(output, errors, self.growth[output])
                level = np.sqrt(np.sum((errors[rows] / shape) ** 2) / left)
                scatter[rows] = np.maximum(level * shape, _FLOOR * self._size(output))
                freedom[output] = max(left / self.repeats[output], 1.0)
        return replace(self, scatter=scatter, freedom=freedom)

    def _shape(self, output: int, errors: Array, growth: float) -> Array:
        predicted = (self.measured + errors)[self.outputs == output]
        return np.hypot(1, growth * (np.abs(predicted) / self._size(output)).clip(max=1))

    def _given(self, output: int, signal: Array) -> Array:
        share = np.nan_to_num(self.relative[output])
        least = np.nan_to_num(self.absolute[output], nan=0.01 * share * self._size(output))
        return np.hypot(least, share * signal)


def repeats_in(errors: Array) -> float:
    """How many of these errors are worth one independent one: 1, unless they clearly drift."""
    drifts = errors[1:] @ errors[:-1] > 2.5 * (errors @ errors) / np.sqrt(len(errors))
    return len(errors) / independent_samples(errors) if drifts else 1.0


def by_output(option: str, given: Any, names: Sequence[str]) -> Array:
    """From one level, a list or a dict of them; NaN where there is none."""
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, list | tuple | np.ndarray) else [given] * len(names)
        _checks.vector(option, [1.0] * len(listed), len(names))
        given = dict(zip(names, listed, strict=True))
    _checks.known(option, given, names)
    levels = {k: _checks.positive(f"{option} of {k}", v) for k, v in given.items() if v is not None}
    return np.array([levels.get(name, np.nan) for name in names])
