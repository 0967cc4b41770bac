"""Generalised predictive control in its polynomial form (Clarke, Mohtadi and Tuffs, 1987)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._errors import SettingsError
from ..._interfaces import Move, Observation, require_samples, single
from ...models import System, polynomials
from ._carima import Predictor, predictor, remember
from ._move_planner import MovePlanner
from ._settings import Bounded


@dataclass(frozen=True, eq=False)
class GPC(Bounded):
    """Generalised predictive control of one output by one input.

    The model is in increments, so the loop has integral action and needs no operating point. It
    takes the plant to have been at rest before the first sample.

    Parameters
    ----------
    system : control.TransferFunction, control.StateSpace or IntervalTransferFunction
        The model, continuous or sampled at `sample_time`.
    sample_time : float
        The time between moves.
    horizon, control_horizon : int
        The samples predicted, and the moves planned (by default as many).
    output_weight, move_weight : float
        The prices of a squared error and of a squared move.
    input_bounds, move_bounds, output_bounds : pair, optional
        ``(lower, upper)`` in the plant's own units. With none, the law is a formula.
    noise_filter : sequence of float
        The polynomial T in rising powers of 1/z, such as ``(1, -0.8)``. Roots near 1 make the
        loop calmer under noise and model error, and slower to reject disturbances.
    preview : bool
        Whether the controller sees changes of the reference coming.
    fallback : {None, "soften"}
        Whether output bounds that cannot be met become a penalty instead of an error.

    Examples
    --------
    >>> import control
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.models import Model
    >>> plant = Model(lambda y, u: {"y": 2 * u - y}, states=["y"], inputs=["u"])
    >>> gpc = GPC(control.tf(1.5, [1, 1]), sample_time=0.5, horizon=8, input_bounds=(0, 1))
    >>> run = simulate(plant, gpc, duration=20, initial_state=0, initial_input=0, reference=1)
    >>> print(run["y"][-1].round(4))  # no offset, although the model's gain is wrong
    1.0
    """

    system: System
    _: KW_ONLY
    output_weight: float = 1.0
    move_weight: float = 1.0
    noise_filter: Sequence[float] = (1.0,)
    preview: bool = False
    fallback: Literal["soften"] | None = None

    def __post_init__(self) -> None:
        self._require_effect(self._predictor.G)

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""
        G, F, H = self._predictor
        planner, T = self._planner, noise_polynomial(self.noise_filter)
        outputs, moves = np.zeros(F.shape[1]), np.zeros(H.shape[1])  # both filtered by 1/T
        before = 0.0

        def law(seen: Observation) -> Move:
            nonlocal before
            y, u = single(seen, "GPC")
            if not math.isfinite(y):
                require_samples(seen, "GPC")
            if seen.step == 0:
                outputs[:], moves[:], before = y / T.sum(), 0.0, u
            remember(outputs, y - T[1:] @ outputs[: len(T) - 1])
            remember(moves, u - before - T[1:] @ moves[: len(T) - 1])
            before = u
            reference = seen.preview(self.horizon)[:, 0] if self.preview else seen.reference
            return planner.move(G, F @ outputs + H @ moves, reference, u, seen)

        return law

    @cached_property
    def _planner(self) -> MovePlanner:
        return MovePlanner(self, self.output_weight, self.move_weight, self.fallback)

    @cached_property
    def _predictor(self) -> Predictor:
        moves, T = self._planner.moves, noise_polynomial(self.noise_filter)
        A, B = polynomials(self.system, self.sample_time)
        return predictor(A.tolist(), B.tolist(), self.horizon, moves, T.tolist())


def noise_polynomial(coefficients: Sequence[float]) -> Array:
    """The checked polynomial T."""
    T = _checks.array("noise_filter", coefficients)
    if T.ndim != 1 or not T.size or T[0] != 1:
        raise SettingsError(f"noise_filter must be a list that starts with 1, not {coefficients}.")
    if np.abs(np.roots(T)).max(initial=0.0) >= 1:
        raise SettingsError("noise_filter must have all its roots inside the unit circle.")
    return T
