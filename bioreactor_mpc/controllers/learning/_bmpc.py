"""Batch MPC: a linear model, and a Kalman filter on the error of the whole batch."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import DivergenceError, SettingsError
from ..._interfaces import NO_SAMPLE, Move, Observation, all_references, sampled_outputs
from ...estimators import BatchErrors
from .._bounds import scalar_bounds
from ._batches import batch_reference, held, input_costs, plan_in_batch, solve_plans, within_bounds


@dataclass(frozen=True, eq=False)
class BMPC:
    """Predictive control on a Kalman estimate of the batch's error, after Lee et al. (1999).

    A batch's error is the sum of a part that returns in the next batch, a part that does not, and
    white noise. The first two wander along time as random walks. Each measurement corrects the
    estimate of the errors still to come, and each finished batch corrects the part that returns.
    The cost is that of `INMPC`, on a linear model with one input and one output. The first batch
    holds the initial input. A missing sample corrects nothing, and is recorded as the fallback
    ``"no-sample"``.

    Parameters
    ----------
    step_response : array_like
        The output 0, 1, 2, ... samples after a unit step of the input. The first value is the
        level before the step acts, and the last is taken to hold for ever.
    sample_time : float
        The time between moves.
    horizon : int
        The samples predicted, with a free input for each.
    change_weight, move_weight : float
        The price of leaving the last batch's input, and of moving the input.
    noise_variance : float
        The variance of the measurement noise.
    batch_variance : float
        The variance that each sample adds to the error that will not return.
    drift_variance : float
        The variance that each sample adds to the change, between two batches, of the error that
        returns. It also stands for the model's error, and keeps the filter learning.
    initial_variance : float
        The variance that each sample adds to the error that returns, before the first batch.
    input_bounds : pair, optional
        ``(lower, upper)``, kept over the whole horizon.
    transform : callable, optional
        Applied to the measurement and the reference, to make the plant look linear. It takes
        numbers and arrays. The step response and the variances are then in its units.

    Examples
    --------
    >>> import numpy as np
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.models import Model
    >>> tank = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
    >>> rough = 1.3 * (1 - np.exp(-np.arange(10.0)))  # a gain that is 30 % too high
    >>> controller = BMPC(
    ...     rough, sample_time=1, horizon=5, change_weight=0.1, noise_variance=1e-4,
    ...     batch_variance=1e-3, drift_variance=1e-2, initial_variance=1.0,
    ... )
    >>> run = simulate(
    ...     tank, controller, duration=10, batches=8,
    ...     initial_state=0, initial_input=0, reference=lambda t: min(t / 4, 1),
    ... )
    >>> run.batch(8).rms() < run.batch(1).rms() / 100
    True
    """

    step_response: ArrayLike = field(repr=False)
    _: KW_ONLY
    sample_time: float
    horizon: int
    change_weight: float
    move_weight: float = 0.0
    noise_variance: float
    batch_variance: float
    drift_variance: float
    initial_variance: float
    input_bounds: Bounds | None = None
    transform: Callable[[ArrayLike], ArrayLike] | None = None
    learns = True  # so `simulate` warns of a single batch

    def __post_init__(self) -> None:
        response = _checks.array("step_response", self.step_response)
        if response.ndim != 1 or len(response) < 2:
            raise SettingsError("step_response must be a list of at least two numbers.")
        _checks.positive("sample_time", self.sample_time)
        if np.ptp(response[: _checks.count("horizon", self.horizon) + 1]) == 0:
            raise SettingsError(f"step_response must move within the horizon ({self.horizon}).")
        object.__setattr__(self, "step_response", response)
        for name in ("change_weight", "noise_variance"):
            _checks.positive(name, getattr(self, name))
        for name in ("move_weight", "batch_variance", "drift_variance", "initial_variance"):
            _checks.non_negative(name, getattr(self, name))
        scalar_bounds("input_bounds", self.input_bounds)
        if self.transform is not None and not callable(self.transform):
            raise SettingsError(f"transform must be a function or None, not {self.transform!r}.")

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law, which has learnt nothing yet."""
        return _Law(self)


class _Law:
    def __init__(self, settings: BMPC) -> None:
        self._settings = settings
        self._bounds = scalar_bounds("input_bounds", settings.input_bounds)
        self._batches = 0

    def __call__(self, seen: Observation) -> Move:
        t, horizon = seen.step, self._settings.horizon
        if t == 0:
            self._begin_batch(batch_reference(seen, "BMPC"), seen.previous_input[0])
        present = math.isfinite(seen.measurement[0]) or sampled_outputs(seen).all()
        self._outputs[t] = output = self._transformed(seen.measurement[0]) if present else np.nan
        fallback = "" if present else NO_SAMPLE
        if self._batches == 1:
            return Move(self._inputs[t], fallback=fallback)
        errors, last = self._errors[t:], self._inputs[t]
        if present:
            corrections = self._gains[t] * (self._reference[t] - output - errors[0])
            errors[: len(corrections)] += corrections[: len(errors)]
            errors[len(corrections) :] += corrections[-1]
        plan = self._from_errors @ errors[1 : 1 + horizon] + self._from_inputs[t]
        plan += self._from_previous * seen.previous_input[0]
        inputs, status = within_bounds(plan, self._hessian, *self._bounds)
        move = Move(inputs[0], status=status, fallback=fallback)
        if seen.keep_plan:
            change = inputs - held(self._last_inputs, horizon)[t : t + horizon]
            left = (
                errors[1 : 1 + horizon]
                - np.convolve(self._pulse[1 : 1 + horizon], change)[:horizon]
            )
            expected = held(self._reference, horizon)[t + 1 : t + 1 + horizon] - left
            move.plan = plan_in_batch(seen, inputs, self._untransformed(expected, seen))
        self._inputs[t] = move.input
        errors -= self._pulse[: len(errors)] * (self._inputs[t] - last)
        return move

    def _transformed(self, output: ArrayLike) -> Any:
        if self._settings.transform is None:
            return output
        result = np.asarray(self._settings.transform(output))
        if not math.isfinite(result.sum() if result.ndim else result):
            raise DivergenceError(
                "the transform of the output or of the reference is not finite.",
                "Use a transform that is defined wherever the noisy output may go.",
            )
        return result

    def _untransformed(self, values: Array, seen: Observation) -> Array:
        """The outputs behind transformed values, from a table around those seen; NaN beyond it."""
        if self._settings.transform is None:
            return values
        near = np.append(all_references(seen), seen.measurement[sampled_outputs(seen)])
        margin = max(np.ptp(near), 0.1 * np.abs(near).max()) or 1.0
        outputs = np.linspace(near.min() - margin, near.max() + margin, 1000)
        with np.errstate(all="ignore"):
            table = np.asarray(self._settings.transform(outputs))
        order = np.argsort(table)[: np.isfinite(table).sum()]
        return np.interp(values, table[order], outputs[order], left=np.nan, right=np.nan)

    def _set_up(self, reference: Array, initial_input: float) -> None:
        settings, horizon, samples = self._settings, self._settings.horizon, len(reference)
        self._reference: Array = self._transformed(reference)
        self._inputs: Array = np.full(samples, initial_input).clip(*self._bounds)
        self._last_inputs = self._inputs.copy()
        self._outputs: Array = np.empty(samples)
        self._returning: Array = np.zeros(samples)
        response = held(np.asarray(settings.step_response), samples + horizon)
        self._pulse: Array = np.diff(response[: samples + horizon], prepend=response[0])
        output, move = np.indices((horizon, horizon))
        G = np.tril(self._pulse[np.abs(output - move) + 1])
        stay = G.T @ G + settings.change_weight * np.eye(horizon)
        self._hessian: Array = G.T @ G + input_costs(
            horizon, settings.change_weight, settings.move_weight
        )
        self._from_errors: Array = solve_plans(self._hessian, G.T)
        self._from_last_inputs: Array = solve_plans(self._hessian, stay)
        first = settings.move_weight * np.eye(horizon, 1)
        self._from_previous: Array = solve_plans(self._hessian, first)[:, 0]

    def _begin_batch(self, reference: Array, initial_input: float) -> None:
        settings, horizon, samples = self._settings, self._settings.horizon, len(reference)
        self._batches += 1
        if self._batches == 1:
            return self._set_up(reference, initial_input)
        errors = BatchErrors(
            samples,
            noise=settings.noise_variance,
            passing=settings.batch_variance,
            drift=settings.drift_variance,
            initial=settings.initial_variance,
        )
        # What the finished batch's changes of input did to the error is known, so it needs no gain.
        self._returning -= np.convolve(self._pulse, self._inputs - self._last_inputs)[:samples]
        surprise = self._reference - self._outputs - self._returning
        # A random walk from zero is best guessed on the straight line between its known points.
        gaps, there = np.flatnonzero(np.isnan(surprise)), np.flatnonzero(~np.isnan(surprise))
        surprise[gaps] = np.interp(gaps, np.append(-1, there), np.append(0.0, surprise[there]))
        self._returning += errors.lesson(self._batches - 1, surprise)
        self._last_inputs = self._inputs.copy()
        self._errors: Array = held(self._returning, horizon)
        self._gains: Array = errors.gains(self._batches)
        windows = sliding_window_view(held(self._inputs, horizon - 1), horizon)
        self._from_inputs: Array = windows @ self._from_last_inputs.T
