"""A quadratic program that is solved again and again for new values of a few parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import InfeasibleError
from ._qp import QP, ROUNDING, conflict, least, solve_soft_qp

_CANCELLED = 1e3  # times the answer, beyond which a step leaves too few of its digits


class ParametricQP:
    """Minimises ``v' cost v`` over z, where v stacks the unknowns z and the parameters.

    `bounds` holds a lower and an upper row, for z and then for ``rows @ v``. For each of their
    columns, `signals` numbers the signal, and `levels` is the value from which it is counted. Each
    signal may have its own unit. The last `soft` rows may be softened. Building raises LinAlgError
    unless there is exactly one minimum.
    """

    def __init__(
        self,
        cost: Array,
        rows: Array,
        bounds: Array,
        *,
        signals: NDArray[np.intp],
        levels: Array,
        soft: int,
    ) -> None:
        size = bounds.shape[1] - len(rows)
        self._signals, self._levels = signals, np.abs(levels)
        stiffness = _largest(cost.diagonal()[:size], signals[:size])
        if not np.isfinite(cost).all() or not (stiffness > 0).all():
            raise np.linalg.LinAlgError("The cost is not finite, or is flat.")
        # From here on, the stiffest unknown of each signal has curvature 1.
        self._unit = stiffness**-0.5
        self._H = cost[:size, :size] * self._unit * self._unit[:, None]
        self._F = cost[:size, size:] * self._unit[:, None]
        if np.linalg.eigvalsh(self._H)[0] < 1e-13:
            raise np.linalg.LinAlgError("The cost is flat in some direction.")
        self._A = rows[:, :size] * self._unit
        effects = _largest(np.abs(self._A).max(axis=1), signals[size:])
        self._A[np.abs(self._A) < 1e-14 * effects[:, None]] = 0.0
        # The unit of a soft signal's excess is the largest effect that an unknown has on it.
        self._excess = np.where(effects > 0, effects, 1.0)[len(rows) - soft :]
        self._room = np.pad(ROUNDING * ~self._A.any(axis=1), (size, 0))
        self._shift = np.pad(rows[:, size:], ((size, 0), (0, 0)))
        self._lower, self._upper = bounds / np.append(self._unit, np.ones(len(rows)))
        self._qp = QP(self._H, self._A)
        # The quick way keeps the caller's units. A lower bound is a ceiling on the negative.
        best = -np.linalg.solve(self._H, self._F)
        free = np.vstack([best * self._unit[:, None], self._A @ best]) + self._shift
        self._sides = np.asfortranarray(np.vstack([free, -free]))
        self._ceilings = np.append(bounds[1], -bounds[0])
        self._correction = QP(cost[:size, :size], self._A / self._unit)

    def start(self) -> Callable[[Array], Array]:
        """A fresh function from the parameters to the checked z."""
        correction, size, stiffness = self._correction.warm(), len(self._H), self._unit**-2

        def solve(parameters: Array) -> Array:
            # The answer is the free minimum, or the cheapest step from it that meets the bounds.
            values = self._sides.dot(parameters)
            free, room = values[:size], self._ceilings - values
            if least(room) >= 0:
                return free
            if (step := correction(room)) is not None:
                z = free + step
                if stiffness.dot(step * step) <= _CANCELLED**2 * stiffness.dot(z * z):
                    return z
            return self._from_cold(parameters)

        return solve

    def _from_cold(self, parameters: Array) -> Array:
        f, shift = self._F @ parameters, self._shift @ parameters
        try:
            return self._qp.solve(f, self._lower - shift, self._upper - shift) * self._unit
        except InfeasibleError:
            return self._qp.solve(f, *self._lenient(parameters)) * self._unit

    def soften(self, parameters: Array) -> Array:
        """The z for which the soft rows may leave their bounds, at a high price."""
        f, shift = self._F @ parameters, self._shift @ parameters
        bounds = self._lower - shift, self._upper - shift
        z = solve_soft_qp(self._H, f, self._A, *bounds, soft=len(self._excess), unit=self._excess)
        return z * self._unit

    def conflict(self, parameters: Array) -> list[tuple[int, int]]:
        """The signals and sides whose bounds cannot be met together."""
        return conflict(self._A, *self._lenient(parameters), self._signals)

    def _lenient(self, parameters: Array) -> tuple[Array, Array]:
        """The bounds with room for rounding, in the rows that no unknown reaches."""
        sizes = np.abs(self._shift) @ np.abs(parameters) + self._levels
        shift, room = self._shift @ parameters, self._room * _largest(sizes, self._signals)
        return self._lower - shift - room, self._upper - shift + room


def _largest(values: Array, signals: NDArray[np.intp]) -> Array:
    """For each value, the largest that belongs to the same signal."""
    largest = np.zeros(signals.max(initial=0) + 1)
    np.fmax.at(largest, signals, values)
    return largest[signals]
