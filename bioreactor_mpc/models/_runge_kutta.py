"""A model from one sample to the next by Runge-Kutta steps, whose number is checked as it runs."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from .._checks import Array
from .._errors import DivergenceError
from ..solvers import Buffered, side_by_side
from ._symbolic import Symbolic

_TOLERANCE = 1e-4  # of each state's size, over one sample
_PATIENCE = 8  # checks between attempts to do with fewer substeps


def runge_kutta(
    model: Symbolic, x: Any, u: Any, p: Any, duration: Any, substeps: int
) -> tuple[Any, list[tuple[float, Any]]]:
    """The symbolic state after `duration`, and (weight, state) pairs that integrate over it."""
    h, nodes = duration / substeps, []
    for substep in range(substeps):
        inner, total, passed = x, 0, 0.0
        for weight, reach in ((h / 6, h / 2), (h / 3, h / 2), (h / 3, h), (h / 6, 0.0)):
            nodes.append((weight, inner))
            rate = model.f(inner, u, model.later(p, substep * h + passed))
            inner, total, passed = x + reach * rate, total + weight * rate, reach
        x = x + total
    return x, nodes


class Substeps:
    """How many Runge-Kutta steps a sample needs, judged by comparing with twice as many."""

    def __init__(self, model: Symbolic, duration: float, most: int = 512) -> None:
        self.count, self._most = 1, most
        self._model, self._duration = model, duration
        self._accepted = 0

    def settle(self, states: Array, inputs: Array, parameters: Array) -> bool:
        """Raise `count` until it is accurate from these states, and say whether it rose."""
        old = self.count
        while not self._accurate(self.count, states, inputs, parameters):
            self._double()
        return self.count > old

    def rejects(self, states: Array, inputs: Array, parameters: Array) -> bool:
        """Whether a path made with `count` steps, one row a sample, must be made again with more.

        The count only doubles, since the states of an inaccurate path may be nonsense.
        """
        if not self._accurate(self.count, states, inputs, parameters):
            self._double()
            return True
        self._accepted += 1
        due = self.count > 1 and self._accepted % _PATIENCE == 0
        if due and self._accurate(self.count // 2, states, inputs, parameters, margin=0.3):
            self.count //= 2
        return False

    def _double(self) -> None:
        if self.count >= self._most:
            raise DivergenceError(
                f"the model cannot be predicted over {self._duration:g} time units, even in "
                f"{self._most} steps: it is too stiff, or not finite, along the way.",
                "Shorten sample_time, or replace the fastest balance by its steady state.",
            )
        self.count *= 2

    def _accurate(
        self, count: int, states: Array, inputs: Array, parameters: Array, margin: float = 1.0
    ) -> bool:
        model, duration, rows = self._model, self._duration, len(states)
        compare = model.built(_comparison, duration, count, rows)
        (errors,) = compare(states, inputs, parameters, np.abs(states).max(axis=0))
        return bool(errors.max() <= margin * _TOLERANCE)


def _comparison(model: Symbolic, duration: float, count: int, rows: int) -> Buffered:
    each = model.built(_error, duration, count)
    return Buffered.of(side_by_side(each, rows))


def _error(model: Symbolic, duration: float, count: int) -> ca.Function:
    """How far `count` steps end from twice as many, as a share of each state's size."""
    x, u, p = model.symbols()
    largest = ca.SX.sym("largest", x.numel())
    sizes = ca.fmax(largest, 1e-4 * model.reach(largest, u, p, duration))
    sizes = ca.if_else(sizes > 0, sizes, 1e-12)
    # At rest even an unstable method is exact, so the state is nudged to wake the fast modes.
    nudged = x + 1e-3 * sizes * (0.6 + 0.4 * np.cos(2.4 * np.arange(x.numel())))
    h = ca.SX.sym("h")
    step = ca.Function("step", [x, u, p, h], [runge_kutta(model, x, u, p, h, 1)[0]])

    def after(steps: int) -> ca.SX:
        state, length = nudged, duration / steps
        for i in range(steps):
            state = step(state, u, model.later(p, i * length), length)
        return state

    coarse, fine = after(count), after(2 * count)
    errors = ca.fabs(coarse - fine) / ca.fmax(sizes, ca.fabs(fine))
    return ca.Function("error", [x, u, p, largest], [ca.densify(errors)])
