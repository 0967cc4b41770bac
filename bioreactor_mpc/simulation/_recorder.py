"""Collecting the rows of a closed loop into a `Run`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import SettingsError
from .._interfaces import RESERVED, Move, Observation, Plan, Plant
from ._run import Run, companion


class Recorder:
    """Room for `batches` batches of the signals in `planned`, which are known in advance."""

    def __init__(
        self,
        plant: Plant,
        planned: Mapping[str, Array],
        *,
        batches: int,
        sample_time: float,
        noisy: NDArray[np.bool_],
    ) -> None:
        samples = len(planned["t"])
        self._plant = plant
        self._sample_time = sample_time
        self._noisy = noisy
        self._planned = {name: np.tile(values, batches) for name, values in planned.items()}
        if batches > 1:
            self._planned = {"batch": np.repeat(np.arange(1.0, batches + 1), samples)} | (
                self._planned
            )
        rows = batches * samples
        self._states = np.empty((rows, len(plant.states)))
        self._inputs = np.empty((rows, len(plant.inputs)))
        self._outputs = np.empty((rows, len(plant.outputs)))
        self._measured = np.empty((rows, len(plant.outputs)))
        self._seconds = np.empty(rows)
        self._extras: dict[str, Array] = {}
        self._status: list[str] = []
        self._fallback: list[str] = []
        self.plans: list[Run | None] = []

    def add(
        self,
        state: Array,
        output: Array,
        measured: Array,
        held: Array,
        seen: Observation,
        move: Move,
        seconds: float,
    ) -> None:
        row = len(self._status)
        self._states[row] = state
        self._outputs[row] = output
        self._inputs[row] = held
        self._measured[row] = measured
        self._seconds[row] = seconds
        extras, fallback = move.signals, move.fallback
        if seen.estimate is not None:
            extras = {**seen.estimate.signals, **extras}
            if seen.estimate.fallback:
                fallback = ", ".join(filter(None, (seen.estimate.fallback, fallback)))
        if row == 0:
            taken = {*self.run().signals, *RESERVED}
            if clash := taken.intersection(extras):
                raise SettingsError(f"signals must not reuse the run's own name {clash.pop()!r}.")
            self._extras = {name: np.empty(len(self._seconds)) for name in extras}
        if extras.keys() != self._extras.keys():
            changed = ", ".join(sorted(extras.keys() ^ self._extras.keys()))
            raise SettingsError(f"signals must have the same names at every sample: {changed}.")
        for name, value in extras.items():
            self._extras[name][row] = value
        self._status.append(move.status)
        self._fallback.append(fallback)
        if seen.keep_plan:
            self.plans.append(
                None if move.plan is None else self._as_run(move.plan, move, seen, seconds)
            )

    def run(self) -> Run:
        """The rows added so far."""
        plant, rows = self._plant, len(self._status)
        measured = [companion("measured", name, plant.outputs) for name in plant.outputs]
        columns: dict[str, Array] = {k: v for k, v in self._planned.items() if k in ("batch", "t")}
        columns |= zip(plant.inputs, self._inputs.T, strict=True)
        columns |= zip(plant.states, self._states.T, strict=True)
        columns |= zip(plant.outputs, self._outputs.T, strict=True)
        columns |= self._planned
        columns |= {measured[i]: self._measured[:, i] for i in np.flatnonzero(self._noisy)}
        columns |= self._extras
        return Run(
            signals={name: values[:rows].copy() for name, values in columns.items()},
            units={name: unit_of(name, plant) for name in columns},
            inputs=tuple(plant.inputs),
            outputs=tuple(plant.outputs),
            sample_time=self._sample_time,
            status=np.array(self._status, dtype=str),
            fallback=np.array(self._fallback, dtype=str),
            solve_time=self._seconds[:rows].copy(),
            plans=tuple(self.plans),
        )

    def _as_run(self, plan: Plan, move: Move, seen: Observation, seconds: float) -> Run:
        """A plan with the plant's names. It starts from the measurement."""
        plant = self._plant
        outputs = np.vstack([seen.measurement, np.reshape(plan.outputs, (-1, len(plant.outputs)))])
        ahead = np.arange(len(outputs))
        inputs = np.reshape(plan.inputs, (-1, len(plant.inputs))).take(ahead, axis=0, mode="clip")
        columns: dict[str, Array] = {"t": np.multiply(seen.step + ahead, self._sample_time)}
        columns |= zip((*plant.inputs, *plant.outputs), np.hstack([inputs, outputs]).T, strict=True)
        columns |= {name: np.array(values, dtype=float) for name, values in plan.signals.items()}
        return Run(
            signals=columns,
            units={name: unit_of(name, plant) for name in columns},
            inputs=tuple(plant.inputs),
            outputs=tuple(plant.outputs),
            sample_time=self._sample_time,
            status=np.full(len(ahead), move.status),
            fallback=np.full(len(ahead), move.fallback),
            solve_time=np.where(ahead == 0, seconds, 0.0),
        )


def unit_of(name: str, plant: Plant) -> str:
    """A signal's own unit, else that of the signal that it stands beside (X for X_hat)."""
    if name == "reference":
        name = plant.outputs[0]
    return plant.units.get(name, plant.units.get(name.rpartition("_")[0], ""))
