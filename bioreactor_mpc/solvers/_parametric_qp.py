"""A quadratic program that is solved again and again for new values of a few parameters."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from ._qp import QP, solve_soft_qp


class ParametricQP:
    """Minimises ``v' cost v`` over z, where v stacks the unknowns z and the parameters.

    `bounds` holds a lower and an upper row, for z and then for ``rows @ v``. The last `soft` rows
    may be softened. Building raises LinAlgError unless there is exactly one minimum.
    """

    def __init__(self, cost: Array, rows: Array, bounds: Array, *, soft: int) -> None:
        size = bounds.shape[1] - len(rows)
        if not np.isfinite(cost).all() or not cost[:size, :size].any():
            raise np.linalg.LinAlgError("The cost is not finite, or is flat.")
        cost = cost / cost.diagonal()[:size].max()
        self._H, self._F = np.ascontiguousarray(cost[:size, :size]), cost[:size, size:]
        if np.linalg.eigvalsh(self._H)[0] < 1e-13:
            raise np.linalg.LinAlgError("The cost is flat in some direction.")
        self._A = np.ascontiguousarray(rows[:, :size])
        self._shift = np.pad(rows[:, size:], ((size, 0), (0, 0)))
        self._lower, self._upper = bounds
        self._soft, self._qp = soft, QP(self._H, self._A)
        best = -np.linalg.solve(self._H, self._F)
        self._unconstrained = np.vstack([best, self._A @ best]) + self._shift

    def solve(self, parameters: Array) -> Array:
        """The checked z."""
        # A convex problem's free minimum is its answer whenever it meets the bounds.
        values = self._unconstrained @ parameters
        if ((self._lower <= values) & (values <= self._upper)).all():
            return values[: len(self._H)]
        shift = self._shift @ parameters
        return self._qp.solve(self._F @ parameters, self._lower - shift, self._upper - shift)

    def soften(self, parameters: Array) -> Array:
        """The z for which the soft rows may leave their bounds, at a high price."""
        # The stiffest variable has curvature 1, so the unit is the largest effect on a soft row.
        unit = np.abs(self._A[len(self._A) - self._soft :]).max(initial=0.0) or 1.0
        shift = self._shift @ parameters
        bounds = self._lower - shift, self._upper - shift
        return solve_soft_qp(
            self._H, self._F @ parameters, self._A, *bounds, soft=self._soft, unit=unit
        )
