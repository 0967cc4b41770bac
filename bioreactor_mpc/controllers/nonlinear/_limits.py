"""The bounds of a nonlinear controller: checking them, and saying which one cannot be kept."""

from __future__ import annotations

import numpy as np

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import InfeasibleError
from ...models import Symbolic
from .._bounds import checked_move_bounds


class Limits:
    """Each finite side of a state's or an output's bounds, as a signal below a ceiling.

    Attributes
    ----------
    inputs, moves, states, outputs : ndarray
        Lower above upper.
    selection : ndarray
        Makes the limited signals from the states, inputs and outputs side by side. A lower bound
        is a ceiling on the signal's negative.
    ceilings : ndarray
    """

    def __init__(
        self,
        model: Symbolic,
        input_bounds: Bounds | None,
        move_bounds: Bounds | None,
        state_bounds: Bounds | None,
        output_bounds: Bounds | None,
    ) -> None:
        self._model, m = model, len(model.inputs)
        self.inputs = np.array(_checks.bounds("input_bounds", input_bounds, m))
        self.moves = np.array(checked_move_bounds(move_bounds, m))
        self.states = np.array(_checks.bounds("state_bounds", state_bounds, len(model.states)))
        self.outputs = np.array(_checks.bounds("output_bounds", output_bounds, len(model.outputs)))
        self._slow = bool(np.isfinite(self.moves).any())
        every = np.hstack([self.states, np.full((2, m), np.inf), self.outputs])
        sides, self._columns = np.nonzero(np.isfinite(every))
        self._signs = 2.0 * sides - 1
        self.selection = self._signs[:, None] * np.eye(every.shape[1])[self._columns]
        self.ceilings = self._signs * every[sides, self._columns]

    def __bool__(self) -> bool:
        """Whether anything but the input is bounded."""
        return len(self.ceilings) > 0 or self._slow

    def room(self, state: Array, input: Array, parameters: Array) -> Array:
        """How far each limited signal is below its ceiling."""
        outputs = self._model.measure(state, input, parameters)
        return self.ceilings - self.selection @ np.concatenate([state, input, outputs])

    def describe(self, limit: int) -> tuple[str, str]:
        """The signal's name, and the bound in words."""
        model, column, sign = self._model, self._columns[limit], self._signs[limit]
        setting = "state_bounds" if column < len(model.states) else "output_bounds"
        side = "upper" if sign > 0 else "lower"
        name = (*model.states, *model.inputs, *model.outputs)[column]
        return name, f"its {side} bound of {sign * self.ceilings[limit] + 0:g} in {setting}"

    def broken(self, excess: Array, room: Array, sample_time: float) -> InfeasibleError:
        """The error for a best plan with this `excess` in each sample, from a start with `room`."""
        sample, limit = np.argwhere(excess)[0]
        name, bound = self.describe(limit)
        cause = (
            f"no input within its bounds was found that keeps {name} within {bound}: the best "
            f"plan leaves it within {(sample + 1) * sample_time:g} time units, and goes "
            f"{excess[:, limit].max():.3g} beyond."
        )
        if sample == 0 and room[limit] < 0:
            now = self._signs[limit] * (self.ceilings[limit] - room[limit]) + 0
            cause = (
                f"{name} starts at {now:.6g}, outside {bound}, and no input within its bounds "
                "was found that brings it straight back within one sample."
            )
        return InfeasibleError(cause, 'Widen the bounds, or pass fallback="soften".')

    def applied(self, planned: Array, previous: Array) -> Array:
        """A solver meets its bounds up to rounding; an actuator should see them met exactly."""
        for bounds in (previous + self.moves, self.inputs) if self._slow else (self.inputs,):
            planned = np.minimum(np.maximum(planned, bounds[0]), bounds[1])  # quicker than clip
        return planned
