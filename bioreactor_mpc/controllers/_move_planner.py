"""The best moves of one input, given a linear prediction of one output."""

from __future__ import annotations

import numpy as np

from .. import _checks
from .._checks import Array, Bounds
from .._errors import DivergenceError, InfeasibleError, SettingsError, SolverError
from ..solvers._qp import solve_qp

# What a squared unit of output beyond a softened bound costs, against a squared unit of error.
_SOFT_WEIGHT = 1e4


class MovePlanner:
    """Minimises ``output_weight |free + G Δu - reference|² + move_weight |Δu|²`` within bounds."""

    def __init__(
        self,
        *,
        horizon: int,
        control_horizon: int | None,
        output_weight: float,
        move_weight: float,
        input_bounds: Bounds | None,
        move_bounds: Bounds | None,
        output_bounds: Bounds | None,
        fallback: str | None,
    ) -> None:
        self.moves = _checks.control_horizon(control_horizon, _checks.count("horizon", horizon))
        ratio = _checks.non_negative("move_weight", move_weight) / _checks.positive(
            "output_weight", output_weight
        )
        self._penalty = ratio * np.eye(self.moves)
        self._soften = _checks.choice("fallback", fallback, (None, "soften")) == "soften"
        self._move, self._input, self._output = (
            np.concatenate(_checks.bounds(name, value, 1)).tolist()
            for name, value in (
                ("move_bounds", move_bounds),
                ("input_bounds", input_bounds),
                ("output_bounds", output_bounds),
            )
        )
        if not self._move[0] <= 0 <= self._move[1]:
            raise SettingsError(f"move_bounds must allow the input to rest, unlike {move_bounds}.")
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
            self._explain(previous)
            move, fallback = self._softened(H, f, rows, lower, upper), "soften"
        # The solver meets its bounds to 1e-9; an actuator should see them met exactly.
        move = min(max(float(move), self._move[0]), self._move[1])
        return min(max(previous + move, self._input[0]), self._input[1]), "optimal", fallback

    def _explain(self, previous: float) -> None:
        """Raise the error that names the cause, unless softening the outputs is the cure."""
        if previous + self._move[1] < self._input[0] or previous + self._move[0] > self._input[1]:
            raise InfeasibleError(
                "the input lies further outside input_bounds than move_bounds can bring it back.",
                "Start within the bounds, or allow larger moves.",
            ) from None
        if not self._soften:
            raise InfeasibleError(
                "no input within its bounds keeps the predicted output within output_bounds.",
                'Widen the bounds, or pass fallback="soften".',
            ) from None

    def _softened(self, H: Array, f: Array, rows: Array, lower: Array, upper: Array) -> float:
        """The first move when each predicted output may leave its bounds, at a high price."""
        moves, horizon = self.moves, len(rows) - self.moves
        cost = np.diag(np.full(moves + horizon, _SOFT_WEIGHT))
        cost[:moves, :moves] = H
        slack = np.eye(len(rows), horizon, -moves)
        return solve_qp(
            cost,
            np.pad(f, (0, horizon)),
            np.hstack([rows, slack]),
            np.insert(lower, moves, np.full(horizon, -np.inf)),
            np.insert(upper, moves, np.full(horizon, np.inf)),
        )[0]


def _unconstrained(H: Array, f: Array) -> float:
    try:
        return float(np.linalg.solve(H, -f)[0])
    except np.linalg.LinAlgError:
        raise SolverError(
            "some moves have no effect within the horizon, so the best one is not defined.",
            "Give move_weight a value above zero, or lengthen the horizon.",
        ) from None
