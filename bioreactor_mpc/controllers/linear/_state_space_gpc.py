"""Generalised predictive control, with an observer in place of the Diophantine equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np

from ..._checks import Array
from ..._interfaces import NO_SAMPLE, Move, Observation, Plan, sampled_outputs, single
from ...models import System, polynomials
from ._gpc import noise_polynomial
from ._move_planner import MovePlanner
from ._settings import Predictive


@dataclass(frozen=True, eq=False)
class StateSpaceGPC(Predictive):
    """Unconstrained GPC in observer form (eqs. 37-42 of Mojto et al., 2021).

    It makes the same moves as `GPC`, which also takes bounds. The model is in increments, so it
    needs no operating point. It takes the plant to have been at rest before the first sample.
    It predicts through a missing sample, which is recorded as the fallback ``"no-sample"``, and
    holds the input until it has had one.

    Parameters
    ----------
    system : control.TransferFunction, control.StateSpace or IntervalTransferFunction
        The model of one input and one output, continuous or sampled at `sample_time`.
    sample_time : float
        The time between moves.
    horizon, control_horizon : int
        The samples predicted, and the moves planned (by default as many).
    output_weight, move_weight : float
        The prices of a squared error and of a squared move.
    noise_filter : sequence of float
        The polynomial T in rising powers of 1/z. Its roots are the observer's poles.

    Examples
    --------
    >>> from control import tf
    >>> gpc = StateSpaceGPC(tf(1, [1, -0.5], 1), sample_time=1, horizon=5, noise_filter=(1, -0.8))
    >>> Phi, Gamma, Lambda = gpc.matrices
    >>> np.poly(Phi - np.outer(Lambda, [1, 0])).round(3) + 0
    array([ 1. , -0.8,  0. ])
    """

    system: System
    _: KW_ONLY
    output_weight: float = 1.0
    move_weight: float = 1.0
    noise_filter: Sequence[float] = (1.0,)

    def __post_init__(self) -> None:
        self._require_effect(self._prediction[0])

    @cached_property
    def matrices(self) -> tuple[Array, Array, Array]:
        """Φ, Γ and Λ of eq. 40, in observable canonical form. The output is the first state."""
        alpha, beta = polynomials(self.system, self.sample_time)
        tails = np.convolve(alpha, [1, -1])[1:], beta, noise_polynomial(self.noise_filter)[1:]
        order = max(map(len, tails))
        a, b, t = (np.pad(tail, (0, order - len(tail))) for tail in tails)
        Phi = np.eye(order, k=1)
        Phi[:, 0] = -a
        return Phi, b, t - a

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""
        (Phi, Gamma, Lambda), (G, ahead) = self.matrices, self._prediction
        at_rest = 1 - np.concatenate([[0], np.cumsum(Phi[:-1, 0])])
        coasting: Array | None = None
        doubt, before = None, 0.0

        def law(seen: Observation) -> Move:
            nonlocal coasting, doubt, before
            y, u = single(seen, "StateSpaceGPC")
            present = math.isfinite(y) or bool(sampled_outputs(seen).all())
            if seen.step == 0 or coasting is None:
                x, coasting, doubt = y * at_rest, None, None
                if not present:
                    plan = Plan([u], np.full(self.horizon, np.nan)) if seen.keep_plan else None
                    return Move(u, fallback=NO_SAMPLE, plan=plan)
            else:
                x = coasting + Gamma * (u - before)
            gain = Lambda
            if doubt is not None or not present:
                gain, doubt = _through_gap(Phi, Lambda, doubt, present)
            # Eq. 42 without its move, which is added once the plant has taken it.
            coasting, before = Phi @ x + gain * (y - x[0] if present else 0.0), u
            move = self._planner.move(G, ahead @ coasting, seen.reference, u, seen)
            move.fallback = "" if present else NO_SAMPLE
            return move

        return law

    @cached_property
    def _planner(self) -> MovePlanner:
        return MovePlanner(self, self.output_weight, self.move_weight)

    @cached_property
    def _prediction(self) -> tuple[Array, Array]:
        """G, and the rows H Φ^(j-1) of eq. 38."""
        from scipy.linalg import toeplitz

        moves, (Phi, Gamma, _) = self._planner.moves, self.matrices
        ahead = np.eye(1, len(Phi)).repeat(self.horizon, axis=0)
        for j in range(1, self.horizon):
            ahead[j] = ahead[j - 1] @ Phi
        return toeplitz(ahead @ Gamma, np.zeros(moves)), ahead


def _through_gap(
    Phi: Array, Lambda: Array, doubt: Array | None, present: bool
) -> tuple[Array, Array | None]:
    """The Kalman gain and the next covariance. Λ is that gain only once every gap has faded."""
    P = np.zeros_like(Phi) if doubt is None else doubt
    gain = (Phi @ P[0] + Lambda) / (P[0, 0] + 1) * present
    keep = Phi - np.outer(gain, np.eye(1, len(Phi)))
    P = keep @ P @ keep.T + np.outer(Lambda - gain, Lambda - gain)
    return gain, P if np.abs(P).max() > 1e-12 else None
