"""What a nonlinear controller predicts from: the state, and the parameters to come."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._errors import RunError, SettingsError
from ..._interfaces import Observation, Plan, require_samples
from ...models import Symbolic
from ...simulation import Schedule, sample


class Belief:
    """Puts together what is measured, estimated and forecast.

    Attributes
    ----------
    constant : bool
        Whether the parameters are the same all along every horizon.
    """

    def __init__(
        self,
        model: Symbolic,
        sample_time: float,
        horizon: int,
        forecast: Mapping[str, Schedule] | None,
    ) -> None:
        if not isinstance(forecast or {}, Mapping):
            raise SettingsError(f"forecast must map parameters to functions, not {forecast!r}.")
        self._model, self._sample_time, self._forecast = model, sample_time, dict(forecast or {})
        _checks.known("forecast", self._forecast, model.parameters)
        self._ahead = np.arange(horizon, dtype=float)
        self._measured = np.array(
            [model.outputs.index(s) for s in model.states if s in model.outputs], dtype=int
        )
        self._estimated = [f"{name}_hat" for name in model.states]
        self.constant = not (self._forecast or model.uses_time)
        self._nominal = np.tile(model.nominal, (horizon, 1))

    def state(self, seen: Observation) -> Array:
        model = self._model
        model.require_sizes(seen)
        if seen.estimate is not None:
            state = _checks.vector("The estimator's state", seen.estimate.state, len(model.states))
            # An estimator on another model may list the same states in another order.
            order = [*seen.estimate.signals][: len(state)]
            if order != self._estimated and sorted(order) == sorted(self._estimated):
                return np.array([seen.estimate.signals[name] for name in self._estimated])
            return state
        if len(self._measured) < len(model.states):
            hidden = ", ".join(name for name in model.states if name not in model.outputs)
            raise SettingsError(
                f"estimator is missing, and the controller needs one for unmeasured {hidden}."
            )
        state = seen.measurement[self._measured]
        if not math.isfinite(sum(state.tolist())):
            states_only = replace(seen, measurement=state, outputs=model.states)
            require_samples(states_only, "NMPC without an estimator", "Give the loop an EKF.")
        return state

    def parameters(self, seen: Observation) -> Array:
        """One row a sample. A forecast is shifted to pass through a value that is known now."""
        if self.constant and not (seen.parameters or (seen.estimate and seen.estimate.parameters)):
            return self._nominal
        model, times = self._model, np.multiply(seen.step + self._ahead, self._sample_time)
        known = {**(seen.estimate.parameters if seen.estimate else {}), **seen.parameters}
        rows = np.tile(model.values(known), (len(times), 1))
        for name, schedule in self._forecast.items():
            try:
                values = sample(f"forecast[{name!r}]", schedule, times, 1)[:, 0]
            except LookupError as error:
                raise SettingsError(
                    f"forecast[{name!r}] has no value for some time up to {times[-1]:g}. It must "
                    "reach one horizon beyond the end of the run."
                ) from error
            rows[:, [*model.parameters].index(name)] = values + (
                known.get(name, values[0]) - values[0]
            )
        if model.uses_time:
            rows[:, -1] = times
        return rows

    def examine_start(self, error: RunError, state: Array, input: Array, parameters: Array) -> None:
        """After a failed search, raise a better error if the cause may lie where it started."""
        model = self._model
        model.require_defined(state, input, parameters, slopes=True)
        for i in np.flatnonzero(state < 0):
            at_zero = np.where(np.arange(len(state)) == i, 0.0, state)
            if model.rates(at_zero, input, parameters)[i] >= 0:
                raise type(error)(
                    f"{error.cause} The plan starts from {model.states[i]} = {state[i]:.3g}.",
                    "If that cannot be negative, give the loop an EKF with state_bounds. "
                    f"Otherwise: {error.advice}",
                ) from error

    def plan(self, states: Array, inputs: Array, parameters: Array) -> Plan:
        """With the outputs after each sample, while that sample's input is still held."""
        model = self._model
        rows = zip(states[1:], inputs, model.later(parameters, self._sample_time), strict=True)
        outputs = np.array([model.measure(*row) for row in rows])
        return Plan(inputs, outputs, dict(zip(model.states, states.T, strict=True)))
