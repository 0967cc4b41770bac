"""Noticing that no steady state within the bounds meets the reference."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .._errors import InfeasibleError
from ..estimators import DisturbanceObserver
from ..models import operating_values
from ..solvers import solve_qp

NEAREST = "nearest-reachable"
# The estimate of the disturbance overshoots after an upset, so one sample's verdict is not enough.
_PATIENCE = 10


def frame(observer: DisturbanceObserver) -> tuple[int, Array, Array]:
    """How many of an observer's states are the model's own, and its operating input and output."""
    A, _, _, D = observer.matrices
    outputs, inputs = D.shape
    states = len(A) - (inputs if observer.disturbance == "input" else outputs)
    return states, *operating_values(observer.operating_point, inputs, outputs)


class Reach:
    """Watches one run. `lower` and `upper` bound ``[x, u, y]``, from the operating point."""

    def __init__(
        self, observer: DisturbanceObserver, lower: Array, upper: Array, *, settle: bool
    ) -> None:
        from scipy.linalg import null_space

        A, B, C, D = observer.matrices
        (n, _, self._centre), inputs, self._outputs = frame(observer), B.shape[1], len(C)
        balance = np.hstack([np.eye(n) - A[:n, :n], -B[:n]])
        signals = np.vstack([np.eye(n + inputs), np.hstack([C[:, :n], D])])
        # The steady [x, u, y] are forced @ estimate + free @ w, for any w.
        self._forced = np.zeros((len(signals), len(A)))
        self._forced[:, n:] = signals @ np.linalg.pinv(balance) @ A[:n, n:]
        self._forced[-len(C) :, n:] += C[:, n:]
        self._free = signals @ (null_space(balance) if n else np.eye(inputs))
        self._free[np.abs(self._free) < 1e-13] = 0.0
        aim = self._free @ np.linalg.pinv(self._free[-len(C) :])
        self._shortest = np.hstack([self._forced - aim @ self._forced[-len(C) :], aim])
        self._any_output = np.linalg.matrix_rank(self._free[-len(C) :]) == len(C)
        self._lower, self._upper, self._settle = lower, upper, settle
        self._misses = 0

    def target(self, estimate: Array, reference: Array) -> tuple[Array, str]:
        """The output to aim for, and the fallback's name if that is not the reference."""
        steady = self._shortest @ np.concatenate([estimate, reference])
        if self._any_output and not ((steady < self._lower) | (steady > self._upper)).any():
            self._misses = 0
            return reference, ""
        nearest = self._nearest(estimate, reference)
        size = np.abs(reference).max() + np.abs(self._forced[-self._outputs :] @ estimate).max()
        reached = nearest is not None and np.abs(nearest - reference).max() <= 1e-6 * size + 1e-12
        self._misses = 0 if reached else self._misses + 1
        if self._misses < _PATIENCE:
            return reference, ""
        if self._settle:
            return reference if nearest is None else nearest, NEAREST
        limit = (
            "the bounds allow no steady state at all"
            if nearest is None
            else f"the nearest steady output within the bounds is {_text(self._centre + nearest)}"
        )
        raise InfeasibleError(
            f"the reference {_text(self._centre + reference)} has been unreachable for "
            f"{_PATIENCE} samples: by the model and the estimated disturbance, {limit}.",
            f'Widen the bounds, move the reference, or pass fallback="{NEAREST}".',
        )

    def _nearest(self, estimate: Array, reference: Array) -> Array | None:
        forced, gain = self._forced @ estimate, self._free[-self._outputs :]
        H, unbounded = gain.T @ gain, np.full(gain.shape[1], np.inf)
        try:
            w = solve_qp(
                H + 1e-9 * (H.max() or 1.0) * np.eye(len(H)),
                (forced[-self._outputs :] - reference) @ gain,
                self._free,
                np.concatenate([-unbounded, self._lower - forced]),
                np.concatenate([unbounded, self._upper - forced]),
            )
        except InfeasibleError:
            return None
        return forced[-self._outputs :] + gain @ w


def _text(values: Array) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
