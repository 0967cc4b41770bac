"""What plants, estimators and controllers say to the closed loop, and hear from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._checks import Array
from ._errors import RunError, SettingsError

#: A run uses these names itself, so no signal may have one.
RESERVED = ("t", "batch", "reference", "status", "fallback", "solve_time")
#: What a run's ``fallback`` says where an estimator or an observer went without a measurement.
NO_SAMPLE = "no-sample"
_USE_AN_OBSERVER = "Fill the gap, or use a controller with an observer, such as OffsetFreeMPC."


@dataclass(slots=True, kw_only=True)
class Estimate:
    """What an estimator believes at one sample.

    Attributes
    ----------
    state : ndarray
        The estimate of the model's states.
    parameters : mapping
        The estimated parameters, by name.
    signals : mapping
        Numbers to record in the run, by name. A name ``X_hat`` gets the unit of ``X``.
    fallback : str
        The name of the fallback used at this sample, if any.
    """

    state: Array
    parameters: Mapping[str, float] = field(default_factory=dict)
    signals: Mapping[str, float] = field(default_factory=dict)
    fallback: str = ""


@dataclass(slots=True, kw_only=True)
class Observation:
    """All that a controller may know at one sample. The plant's true state is not in it.

    Attributes
    ----------
    measurement : ndarray
        The outputs, with noise, sampled just before the input moves. NaN means no sample, or
        one whose result is not yet known.
    late : mapping of int to ndarray
        The results that have only now come in, under the number of samples since they were taken.
        Each is like `measurement`, with NaN for the other outputs.
    previous_input : ndarray
        The input held up to now.
    references : ndarray or None
        The reference for the whole batch, one row a sample and one column an output.
    step, batch : int
        The sample within the batch, from 0, and the batch, from 1.
    estimate : Estimate or None
        The estimator's answer, if the loop has an estimator.
    parameters : mapping
        The present values of the plant's parameters that are measured, by name.
    keep_plan : bool
        Whether the run keeps plans, so that the controller should give its `Plan`.
    inputs, outputs : tuple of str
        The plant's names for these signals, for messages; empty if unknown.
    """

    measurement: Array
    previous_input: Array
    references: Array | None = None
    step: int = 0
    batch: int = 1
    estimate: Estimate | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    keep_plan: bool = False
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    late: Mapping[int, Array] = field(default_factory=dict)

    @property
    def reference(self) -> Array:
        """The reference now, one number an output."""
        references = all_references(self)
        return references[min(self.step, len(references) - 1)]

    def preview(self, horizon: int) -> Array:
        """The reference at the next `horizon` samples, held at its last value past the end."""
        rows = np.arange(self.step + 1, self.step + 1 + horizon)
        return all_references(self).take(rows, axis=0, mode="clip")


def all_references(seen: Observation) -> Array:
    """The reference for the whole batch, for a controller that cannot do without."""
    if seen.references is None:
        raise SettingsError("reference is missing, and this controller needs one.")
    return seen.references


def input_name(seen: Observation, index: int) -> str:
    return seen.inputs[index] if seen.inputs else f"input {index + 1}"


def output_name(seen: Observation, index: int) -> str:
    return seen.outputs[index] if seen.outputs else f"output {index + 1}"


def sampled_outputs(seen: Observation) -> NDArray[np.bool_]:
    """Which outputs have a sample. Whoever predicts through the others records `NO_SAMPLE`."""
    values = np.asarray(seen.measurement, dtype=float)
    present = np.isfinite(values)
    if np.count_nonzero(np.isinf(values)):
        name = output_name(seen, int(np.isinf(values).argmax()))
        raise RunError(f"the measurement of {name} is infinite.", "Pass NaN for no sample.")
    return present


def require_samples(seen: Observation, controller: str, advice: str = _USE_AN_OBSERVER) -> None:
    """Refuse a missing sample, for a controller that has no means to predict through it."""
    if not (present := sampled_outputs(seen)).all():
        name = output_name(seen, int(present.argmin()))
        raise RunError(
            f"the measurement of {name} is missing (NaN), and {controller} needs every sample.",
            advice,
        )


def single(seen: Observation, controller: str) -> tuple[float, float]:
    """The measurement and the previous input, for a controller that handles one of each."""
    if len(seen.measurement) != 1 or len(seen.previous_input) != 1:
        raise SettingsError(
            f"plant has {len(seen.previous_input)} input(s) and {len(seen.measurement)} "
            f"output(s), but {controller} handles one of each."
        )
    return seen.measurement.item(), seen.previous_input.item()


@dataclass(slots=True)
class Plan:
    """What a predictive controller expects, in the plant's own units.

    Attributes
    ----------
    inputs, outputs : array_like
        One row a sample: the input over it, and the outputs at its end. If there are fewer
        inputs, the last one is held.
    signals : mapping
        Any other predictions by name, such as states: a value for now and one after each sample.
    """

    inputs: ArrayLike
    outputs: ArrayLike
    signals: Mapping[str, ArrayLike] = field(default_factory=dict)


@dataclass(slots=True)
class Move:
    """A controller's answer at one sample.

    Attributes
    ----------
    input : array_like
        The input to hold until the next sample.
    status : str
        How it was found: ``"optimal"`` from a checked solve, ``"explicit"`` from a formula.
    fallback : str
        The name of the fallback used at this sample, if any.
    signals : mapping
        Numbers to record in the run, by name; the same names at every sample.
    plan : Plan, optional
        The plan of which this is the first move, if the observation asked for it.
    """

    input: ArrayLike
    status: str = field(default="explicit", kw_only=True)
    fallback: str = field(default="", kw_only=True)
    signals: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    plan: Plan | None = field(default=None, kw_only=True)


class Controller(Protocol):
    """Settings from which a control law can be started any number of times.

    So that `simulate` can warn of idle settings, a controller may also have ``input_bounds``, a
    true ``learns`` if it needs several batches, and ``schedules``, its own functions of time.
    """

    @property
    def sample_time(self) -> float:
        """The time between moves, in the plant's time unit."""

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law, which keeps its own memory from sample to sample."""


class Estimator(Protocol):
    """Settings from which a filter can be started any number of times.

    An estimator or a controller that reads `Observation.late` has a true ``uses_late_samples``.
    """

    @property
    def sample_time(self) -> float:
        """The time between measurements, in the plant's time unit."""

    def start(self) -> Callable[[Observation], Estimate]:
        """A fresh filter, which keeps its own memory from sample to sample."""


class Plant(Protocol):
    """A process that can be sampled. Vectors follow the order of the names.

    A plant that changes with time has a true attribute ``uses_time``. Both of its methods are
    then also given ``time=``.
    """

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the manipulated inputs."""

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the measured outputs. An output may be a state."""

    @property
    def parameters(self) -> Mapping[str, float]:
        """The nominal value of everything that a disturbance may change."""

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each signal that has one, and of time under ``"t"``."""

    def advance(self, state: Array, input: Array, parameters: Array, duration: float) -> Array:
        """The state after `input` and `parameters` have been held for `duration`."""

    def measure(self, state: Array, input: Array, parameters: Array) -> Array:
        """The outputs at `state`, while `input` is still held."""


def clock(plant: Plant) -> Callable[[float], dict[str, float]]:
    """From a time, the keyword arguments that the plant's methods need for it."""
    uses_time = getattr(plant, "uses_time", False)
    return lambda time: {"time": time} if uses_time else {}
