"""The best moves of one input, given a linear prediction of one output."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dposv

from ... import _checks
from ..._checks import Array
from ..._errors import DivergenceError, InfeasibleError, SolverError, warn
from ..._interfaces import Move, Observation, Plan, input_name, output_name
from ...solvers import ROUNDING, conflict, solve_qp, solve_soft_qp, within
from .._bounds import Limited, checked_move_bounds, infeasible, require_return, scalar_bounds
from ._settings import Bounded, Predictive


class MovePlanner:
    """Minimises ``output_weight |free + G Δu - reference|² + move_weight |Δu|²`` within bounds."""

    def __init__(
        self,
        settings: Predictive,
        output_weight: float,
        move_weight: float,
        fallback: str | None = None,
        mapped: tuple[float, float] | None = None,
    ) -> None:
        """Where another signal is planned, `mapped` is its value at each of the input's bounds."""
        self.moves, horizon = settings._moves, settings.horizon
        input_bounds = move_bounds = output_bounds = None
        if isinstance(settings, Bounded):
            move_bounds, output_bounds = settings.move_bounds, settings.output_bounds
            input_bounds = settings.input_bounds
        price = _checks.non_negative("move_weight", move_weight)
        ratio = price / _checks.positive("output_weight", output_weight)
        self._penalty = ratio * np.eye(self.moves)
        self._soften = _checks.choice("fallback", fallback, (None, "soften")) == "soften"
        self._move = tuple(side.item() for side in checked_move_bounds(move_bounds, 1))
        self._stated = scalar_bounds("input_bounds", input_bounds)
        self._mapped, ends = mapped is not None, mapped or self._stated
        self._input, self._falling = (min(ends), max(ends)), ends[0] > ends[1]
        self._output = scalar_bounds("output_bounds", output_bounds)
        if self._soften and not np.isfinite(self._output).any():
            warn('fallback="soften" has no effect without output_bounds.')
        self._bounded = np.isfinite([self._move, self._input, self._output]).any()
        # The rows of the QP's bounds: each move, each input that they add up to, each output.
        counts = [self.moves, self.moves, horizon]
        self._lower, self._upper = np.repeat([self._move, self._input, self._output], counts, 0).T
        self._signals = np.repeat([0, 1, 2], counts)
        self._sums = np.tri(self.moves)

    def move(
        self, G: Array, free: Array, reference: Array, previous: float, seen: Observation
    ) -> Move:
        """The input to apply, with its plan if that is to be kept."""
        moves, status, fallback = self._best(G, free, reference, previous, seen)
        # The solver meets its bounds up to rounding; an actuator should see them met exactly.
        first = min(max(float(moves[0]), self._move[0]), self._move[1])
        input = min(max(previous + first, self._input[0]), self._input[1])
        plan = Plan(previous + moves.cumsum(), free + G @ moves) if seen.keep_plan else None
        return Move(input, status=status, fallback=fallback, plan=plan)

    def _best(
        self, G: Array, free: Array, reference: Array, previous: float, seen: Observation
    ) -> tuple[Array, str, str]:
        H, f = G.T @ G + self._penalty, (free - reference) @ G
        if not np.isfinite(H.sum() + f.sum()):
            raise DivergenceError(
                "the model's prediction is no longer finite.", "Shorten the horizon."
            )
        if not self._bounded:
            return _unconstrained(H, f), "explicit", ""
        shift = np.concatenate([np.zeros(self.moves), np.full(self.moves, previous), free])
        rows = np.concatenate([self._sums, G])
        lower, upper = self._lower - shift, self._upper - shift
        # A convex problem's free minimum is its answer whenever it meets the bounds.
        _, best, failed = dposv(H, -f)
        if not failed and within(np.concatenate([best, rows @ best]), lower, upper):
            return best, "optimal", ""
        try:
            return solve_qp(H, f, rows, lower, upper), "optimal", ""
        except InfeasibleError:
            if (
                previous + self._move[1] < self._input[0]
                or previous + self._move[0] > self._input[1]
            ):
                require_return(seen.previous_input, self._stated, (0.0, 0.0), seen)
        # Within the dead time, an output that rides on its bound needs room for rounding.
        room = np.pad(ROUNDING * np.abs(free).max() * ~G.any(axis=1), (2 * self.moves, 0))
        try:
            return solve_qp(H, f, rows, lower - room, upper + room), "optimal", ""
        except InfeasibleError:
            if not self._soften:
                found = conflict(rows, lower - room, upper + room, self._signals)
                raise self._infeasible(found, seen) from None
        return solve_soft_qp(H, f, rows, lower, upper, soft=len(G)), "optimal", "soften"

    def _infeasible(self, found: list[tuple[int, int]], seen: Observation) -> SolverError:
        name = input_name(seen, 0)
        return infeasible(
            [(signal, side ^ (signal == 1 and self._falling)) for signal, side in found],
            [
                Limited("move_bounds", f"the move of {'v' if self._mapped else name}", self._move),
                Limited("input_bounds", name, self._stated),
                Limited("output_bounds", output_name(seen, 0), self._output, seen.measurement[0]),
            ],
        )


def _unconstrained(H: Array, f: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(H, -f), dtype=float)
    except np.linalg.LinAlgError:
        raise SolverError(
            "some moves have no effect within the horizon, so the best one is not defined.",
            "Give move_weight a value above zero, or lengthen the horizon.",
        ) from None
