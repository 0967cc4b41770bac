"""When each output is sampled, with what noise, and when its result is known."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import SettingsError
from ._schedules import Schedule, sample


class Instruments:
    """What stands between the plant's outputs and the loop. The settings are `simulate`'s.

    Attributes
    ----------
    imperfect : ndarray of bool
        The outputs whose samples differ from their true values, or have gaps.
    late : list of str
        The outputs whose results come after their samples.
    """

    def __init__(
        self,
        outputs: tuple[str, ...],
        times: Array,
        sample_time: float,
        *,
        noise: ArrayLike | Mapping[str, float],
        missing: Schedule | Mapping[str, Schedule],
        sample_every: Mapping[str, float] | None,
        sample_delay: Mapping[str, float] | None,
    ) -> None:
        if isinstance(noise, Mapping):
            noise = [_checks.finite("noise", each) for each in _each("noise", noise, outputs, 0)]
        self._deviation = _checks.vector("noise", noise, len(outputs))
        _checks.non_negative("noise", self._deviation.min())
        if isinstance(missing, Mapping):
            schedules = _each("missing", missing, outputs, False)
            gaps = np.hstack([sample("missing", schedule, times, 1) for schedule in schedules])
        else:
            gaps = sample("missing", missing, times, len(outputs))
        periods = _in_samples("sample_every", sample_every, outputs, sample_time, least=1)
        self._delays = _in_samples("sample_delay", sample_delay, outputs, sample_time, least=0)
        if self._delays.max() >= len(times):
            raise SettingsError("sample_delay is as long as the run, so no result would come in.")
        self._ages = sorted(set(self._delays.tolist()) - {0})
        self._gaps = (gaps != 0) | (np.arange(len(times))[:, None] % periods != 0)
        self.imperfect = (self._deviation > 0) | self._gaps.any(axis=0)
        self.late = [name for name, delay in zip(outputs, self._delays, strict=True) if delay]

    def errors(self, random: np.random.Generator) -> Array:
        """What is added to each output in each row of one batch: noise, or NaN for no sample."""
        return np.where(
            self._gaps, np.nan, self._deviation * random.standard_normal(self._gaps.shape)
        )

    def results(self, taken: Array, step: int) -> tuple[Array, dict[int, Array]]:
        """Of the samples `taken` so far, those that arrive at `step`: fresh, and late by age."""
        if not self._ages:
            return taken[step].copy(), {}
        arrived = {
            age: np.where(self._delays == age, taken[step - age], np.nan)
            for age in (0, *self._ages)
            if age <= step
        }
        return arrived.pop(0), {age: row for age, row in arrived.items() if not np.isnan(row).all()}


def whole_samples(name: str, duration: float, sample_time: float) -> int:
    samples = duration / sample_time
    if not math.isclose(samples, round(samples), rel_tol=1e-9):
        raise SettingsError(
            f"{name} ({duration:g}) must be a whole number of samples of {sample_time:g}."
        )
    return round(samples)


def _each(name: str, values: Any, outputs: tuple[str, ...], default: Any) -> list[Any]:
    if not isinstance(values, Mapping):
        raise SettingsError(
            f"{name} must name its outputs, as in {{{outputs[0]!r}: ...}}, and not be {values!r}."
        )
    _checks.known(name, values, outputs)
    return [values.get(output, default) for output in outputs]


def _in_samples(
    name: str, durations: Any, outputs: tuple[str, ...], sample_time: float, *, least: int
) -> Any:
    """For each output its duration as a number of samples; `least` if it has none."""
    check = _checks.positive if least else _checks.non_negative
    given = _each(name, {} if durations is None else durations, outputs, least * sample_time)
    fields = [f"{name}[{output!r}]" for output in outputs]
    pairs = zip(fields, given, strict=True)
    return np.array([whole_samples(f, check(f, time), sample_time) for f, time in pairs])
