"""A quadratic program that is solved again and again for new values of a few parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from ._qp import solve_qp

# What a squared unit beyond a softened bound costs, against the stiffest variable's effect on it.
_SOFT_WEIGHT = 1e4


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
        self._soft = soft
        best = -np.linalg.solve(self._H, self._F)
        self._unconstrained = np.vstack([best, self._A @ best]) + self._shift

    def start(self) -> Callable[[Array], Array]:
        """A function from the parameters to the checked z."""
        size = len(self._H)

        def solve(parameters: Array) -> Array:
            # A convex problem's free minimum is its answer whenever it meets the bounds.
            values = self._unconstrained @ parameters
            if ((self._lower <= values) & (values <= self._upper)).all():
                return values[:size]
            shift = self._shift @ parameters
            return solve_qp(
                self._H, self._F @ parameters, self._A, self._lower - shift, self._upper - shift
            )

        return solve

    def soften(self, parameters: Array) -> Array:
        """The z for which the soft rows may leave their bounds, at a high price."""
        size, soft, rows = len(self._H), self._soft, len(self._A)
        # Slack is counted in units of the largest effect that z has on a soft row.
        unit = np.abs(self._A[rows - soft :]).max() or 1.0
        slack = np.eye(rows, soft, soft - rows) * unit / np.sqrt(_SOFT_WEIGHT)
        H = np.eye(size + soft)
        H[:size, :size] = self._H
        shift = self._shift @ parameters
        return solve_qp(
            H,
            np.pad(self._F @ parameters, (0, soft)),
            np.hstack([self._A, slack]),
            np.insert(self._lower - shift, size, np.full(soft, -np.inf)),
            np.insert(self._upper - shift, size, np.full(soft, np.inf)),
        )[:size]
