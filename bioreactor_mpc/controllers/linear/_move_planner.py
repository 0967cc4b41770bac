"""The best moves of one input, given a linear prediction of one output."""

from __future__ import annotations

import numpy as np

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import DivergenceError, InfeasibleError, SolverError
from ...solvers import solve_qp, solve_soft_qp
from .._bounds import checked_move_bounds, require_softening, scalar_bounds


class MovePlanner:
    """Minimises ``output_weight |free + G Δu - reference|² + move_weight |Δu|²`` within bounds."""

    def __init__(
        self,
        *,
        horizon: int,
        control_horizon: int | None,
        output_weight: float,
        move_weight: float,
        input_bounds: Bounds | None = None,
        move_bounds: Bounds | None = None,
        output_bounds: Bounds | None = None,
        fallback: str | None = None,
    ) -> None:
        self.moves = _checks.control_horizon(control_horizon, _checks.count("horizon", horizon))
        ratio = _checks.non_negative("move_weight", move_weight) / _checks.positive(
            "output_weight", output_weight
        )
        self._penalty = ratio * np.eye(self.moves)
        self._soften = _checks.choice("fallback", fallback, (None, "soften")) == "soften"
        self._move = tuple(side.item() for side in checked_move_bounds(move_bounds, 1))
        self._input = scalar_bounds("input_bounds", input_bounds)
        self._output = scalar_bounds("output_bounds", output_bounds)
        self._soft = [] if output_bounds is None else ["output_bounds"]
        self._bounded = np.isfinite([self._move, self._input, self._output]).any()
        # The rows of the QP's bounds: each move, each input that they add up to, each output.
        counts = [self.moves, self.moves, horizon]
        self._lower, self._upper = np.repeat([self._move, self._input, self._output], counts, 0).T
        self._sums = np.tri(self.moves)

    def next_input(
        self, G: Array, free: Array, reference: Array, previous: float
    ) -> tuple[float, str, str]:
        """The input to apply, how it was found, and the fallback used."""
        H, f = G.T @ G + self._penalty, (free - reference) @ G
        if not np.isfinite(H.sum() + f.sum()):
            raise DivergenceError(
                "the model's prediction is no longer finite.", "Shorten the horizon."
            )
        if not self._bounded:
            return previous + _unconstrained(H, f), "explicit", ""
        shift = np.concatenate([np.zeros(self.moves), np.full(self.moves, previous), free])
        rows = np.concatenate([self._sums, G])
        lower, upper = self._lower - shift, self._upper - shift
        try:
            move, fallback = solve_qp(H, f, rows, lower, upper)[0], ""
        except InfeasibleError:
            require_softening(previous, self._input, self._move, self._soft, self._soften)
            move, fallback = solve_soft_qp(H, f, rows, lower, upper, soft=len(G))[0], "soften"
        # The solver meets its bounds up to rounding; an actuator should see them met exactly.
        move = min(max(float(move), self._move[0]), self._move[1])
        return min(max(previous + move, self._input[0]), self._input[1]), "optimal", fallback


def _unconstrained(H: Array, f: Array) -> float:
    try:
        return float(np.linalg.solve(H, -f)[0])
    except np.linalg.LinAlgError:
        raise SolverError(
            "some moves have no effect within the horizon, so the best one is not defined.",
            "Give move_weight a value above zero, or lengthen the horizon.",
        ) from None
