"""Warnings of NMPC runs that go on without an error, and yet are not what was asked for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._errors import RunError, warn
from ..._interfaces import Observation
from ...models import Symbolic
from ._limits import Limits
from ._region import Candidate
from ._targets import EconomicTarget, OffsetFreeTarget, OperatingPoint, Target, TargetSearch
from ._terminal import unrest
from ._tracking import Aim

_NEAR = 0.01  # of a signal's size
_PATIENCE = 10  # samples, for a verdict that an estimate or a transient could overturn


def warn_of_model(model: Symbolic, target: OperatingPoint | Target | None, checked: bool) -> None:
    """What can be seen before a run. `checked` says that the target need not be looked at."""
    if jumps := [name for name in model.switching if name not in model.parameters]:
        warn(
            f"model has a switch in {', '.join(jumps)}. A jump has no slope, so the planner cannot "
            "see what crossing it would do. Write it with a smooth step, such as np.tanh."
        )
    if checked or model.uses_time or not isinstance(target, OperatingPoint):
        return
    if reason := unrest(model, target.state, target.input):
        warn(f"target is no steady state, so the plant cannot rest on it: {reason}")


class Doubts:
    """Watches one run, and gives each warning once."""

    def __init__(
        self,
        model: Symbolic,
        target: OperatingPoint | Target | None,
        limits: Limits,
        output_weight: Array,
        *,
        preview: bool,
    ) -> None:
        self._model, self._target, self._n = model, target, len(model.states)
        self._limits = limits
        self._follows = preview or target is None or isinstance(target, OffsetFreeTarget)
        if isinstance(target, OffsetFreeTarget):
            output_weight = _checks.weight(
                "output_weight", target.output_weight, len(model.outputs)
            )
        self._weighted = output_weight.diagonal() > 0
        self._unkept = None
        if isinstance(target, Target) and target.state_bounds is not None:
            bounds = np.array(_checks.bounds("state_bounds", target.state_bounds, self._n))
            margin = _NEAR * np.maximum(np.abs(bounds), 0.01 * np.abs(target.guess.state))
            widened = bounds + np.array([[-1.0], [1.0]]) * margin
            self._unkept = np.where(np.isfinite(limits.states), [[-np.inf], [np.inf]], widened)
        self._open, self._misses = True, 0
        self._asked: Array = np.zeros(len(model.outputs))  # the largest that each error has been
        self._size: Array = np.zeros(len(model.outputs))  # the largest that each output has been

    def look(self, seen: Observation, state: Array, aim: Aim, plan: Candidate) -> None:
        if self._unkept is not None:
            self._look_at_path(self._unkept, state, plan.states[1])
        if self._open and seen.references is not None:
            if not self._follows:
                self._look_at_idle_reference(seen.references, aim)
            elif self._weighted.any():
                self._look_at_reach(seen, aim, plan)

    def _look_at_path(self, bounds: Array, now: Array, next: Array) -> None:
        leaving = (next < np.minimum(bounds[0], now)) | (next > np.maximum(bounds[1], now))
        if leaving.any():
            self._unkept, i = None, int(leaving.argmax())
            warn(
                f"{self._model.states[i]} goes to {next[i]:.4g}, outside the target's "
                "state_bounds, which hold for the target alone. To keep them on the way, give "
                "NMPC its own state_bounds."
            )

    def _look_at_idle_reference(self, references: Array, aim: Aim) -> None:
        """A reference that agrees with the target only serves to score the run."""
        self._open = False
        if not np.allclose(references, self._aimed_outputs(aim, 0), rtol=_NEAR, atol=1e-300) or (
            isinstance(self._target, EconomicTarget)
        ):
            warn(
                f"reference is not followed: NMPC steers to its {type(self._target).__name__}. "
                "To follow it, pass an OffsetFreeTarget, or no target."
            )

    def _look_at_reach(self, seen: Observation, aim: Aim, plan: Candidate) -> None:
        """Whether the target, or a plan that has come to rest, stays short of the reference."""
        model, wanted = self._model, aim.wanted[-1, -len(self._weighted) :]
        if self._target is None:
            first, best = (
                model.measure(plan.states[row], plan.inputs[row], aim.parameters[row])
                for row in (0, -1)
            )
            certain = False
        else:
            first = best = self._aimed_outputs(aim, -1)
            certain = seen.estimate is None and getattr(self._target, "lookahead", 0) is None
        gap = np.abs(wanted - best) * self._weighted
        self._size = np.fmax(self._size, np.abs(seen.measurement))
        self._asked = np.fmax(self._asked, np.abs(wanted - seen.measurement))
        # A gap can be small beside a value in kelvin, and yet be much of the change asked for.
        size = np.maximum(np.abs(wanted), self._size)
        short = gap > np.clip(0.2 * self._asked, 1e-3 * _NEAR * size, _NEAR * size)
        if not self._misses:
            self._since = first
        # While the best within reach is still moving, it may yet arrive.
        short &= np.abs(best - self._since) < _NEAR * gap
        self._misses = self._misses + 1 if short.any() else 0
        if self._misses >= (1 if certain else _PATIENCE):
            self._misses, i = 0, int(short.argmax())
            if self._steady_state_reaches(wanted[i], i, aim):
                return
            self._open = False
            warn(
                f"reference {wanted[i]:g} for {model.outputs[i]} seems out of reach: the best that "
                f"a local search finds, with these bounds and weights, is {best[i]:.6g}."
            )

    def _steady_state_reaches(self, wanted: float, output: int, aim: Aim) -> bool:
        """A lookahead that starts from a biased estimate misses what is well within reach."""
        target, limits, parameters = self._target, self._limits, aim.parameters[-1]
        if not isinstance(target, Target) or target.lookahead is None:
            return False
        allowed = np.hstack([limits.states, limits.inputs, limits.outputs])
        search = TargetSearch(replace(target, lookahead=None), allowed)
        try:
            point = search(target.guess.state, parameters, aim.wanted[-1, -len(self._weighted) :])
        except RunError:
            return False
        gap = abs(self._model.measure(point.state, point.input, parameters)[output] - wanted)
        return bool(gap <= _NEAR * max(abs(wanted), self._size[output]))

    def _aimed_outputs(self, aim: Aim, row: int) -> Array:
        state, input, _ = np.split(aim.wanted[row], [self._n, -len(self._weighted)])
        return self._model.measure(state, input, aim.parameters[row])
