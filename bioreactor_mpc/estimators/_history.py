"""Going back to the time of a late sample, and filtering forward again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import RunError, SettingsError
from .._interfaces import NO_SAMPLE, Estimate, Observation, output_name, sampled_outputs
from ..models import Symbolic


@dataclass(frozen=True, slots=True)
class Sample:
    """The outputs and measured parameters at `time`, after `held` has acted for `duration`."""

    time: float
    duration: float
    held: Array
    measurement: Array
    parameters: Mapping[str, float]

    def reading(self) -> Array:
        """The measurement, followed by a 1 for each output that has a sample."""
        present = np.isfinite(self.measurement)
        return np.concatenate([np.where(present, self.measurement, 0.0), present])


class Memory(Protocol):
    """All that a filter knows at one time. It never changes, so that one can go back to it."""

    def after(self, sample: Sample) -> Memory:
        """What the filter knows one sample later."""

    def estimate(self) -> Estimate:
        """What it believes."""


class History:
    """A running filter, which remembers what it knew before each sample from the first gap on."""

    def __init__(self, first: Memory, model: Symbolic, sample_time: float) -> None:
        self._model, self._sample_time = model, sample_time
        self._samples: list[Sample] = []
        self._memories = [first]  # before each of the samples, and after the last

    def __call__(self, seen: Observation) -> Estimate:
        self._model.require_sizes(seen)
        complete = sampled_outputs(seen).all()
        now = Sample(
            seen.step * self._sample_time,
            self._sample_time,
            np.array(seen.previous_input, dtype=float),
            np.array(seen.measurement, dtype=float),
            dict(seen.parameters),
        )
        filled = {age: self._filled(seen, age) for age in seen.late}
        samples, memories = self._samples, self._memories
        for age, sample in filled.items():
            samples[-age] = sample
        start = len(samples) - max(filled, default=0)
        again = memories[start : start + 1]
        for sample in (*samples[start:], now):
            again.append(again[-1].after(sample))
        if complete and not samples:
            self._memories = again[-1:]  # So far there is no gap that a late sample could fill.
        else:
            samples.append(now)
            memories[start:] = again
        estimate = again[-1].estimate()
        estimate.fallback = "" if complete else NO_SAMPLE
        return estimate

    def _filled(self, seen: Observation, age: int) -> Sample:
        """The sample of `age` steps ago, with the results that have just come in."""
        results = np.array(seen.late[age], dtype=float)
        if results.shape != (len(self._model.outputs),):
            raise SettingsError(f"late[{age}] must hold one value, or NaN, for each output.")
        arrived = sampled_outputs(replace(seen, measurement=results))
        old = (
            self._samples[-age]
            if _checks.count("An age in late", age) <= len(self._samples)
            else None
        )
        if old is None or np.isfinite(old.measurement[arrived]).any():
            raise RunError(
                f"the late sample of {output_name(seen, int(arrived.argmax()))} has no gap to "
                f"fill: {age} sample(s) ago it was already known, or the filter had not started.",
                "Count a late sample's age in samples, back from the present one.",
            )
        return replace(old, measurement=np.where(arrived, results, old.measurement))
