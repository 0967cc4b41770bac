"""Small dense quadratic programs, solved by DAQP and checked."""

from __future__ import annotations

import daqp
import numpy as np

from .._checks import Array
from .._errors import InfeasibleError, SolverError

_INFEASIBLE = -1
_REASONS = {
    -2: "it cycled",
    -3: "the problem is unbounded",
    -4: "it reached its iteration limit",
    -5: "the cost is not convex",
}
_UNBOUNDED = 1e30  # DAQP's infinity
_TOLERANCE = 1e-6


def solve_qp(H: Array, f: Array, A: Array, lower: Array, upper: Array) -> Array:
    """Minimise ``x' H x / 2 + f' x`` subject to ``lower <= [x; A x] <= upper``.

    The bounds have one entry for each variable and then one for each row of `A`.

    Raises
    ------
    InfeasibleError
        If no x meets the bounds. Callers that know why say so in an error of their own.
    SolverError
        If the solver stops early, or its answer is not feasible and stationary.
    """
    if not np.isfinite(H.sum() + f.sum() + A.sum()) or not (lower <= upper).all():
        if (lower > upper).any():
            raise InfeasibleError("the constraints contradict each other.", "Widen the bounds.")
        raise SolverError(
            "the quadratic program holds numbers that are not finite.",
            "The prediction has diverged: shorten the horizon or check the model.",
        )
    # DAQP's tolerances are absolute, so the cost is brought to size 1.
    scale = H.diagonal().max() or 1.0
    H, f = np.ascontiguousarray(H / scale), f / scale
    x, _, flag, info = daqp.solve(
        H,
        f,
        np.ascontiguousarray(A),
        np.minimum(upper, _UNBOUNDED),
        np.maximum(lower, -_UNBOUNDED),
        primal_tol=1e-9,
    )
    if flag == _INFEASIBLE:
        raise InfeasibleError("no input meets all the constraints.", "Widen the bounds.")
    advice = "Raise the weight on the moves, which makes the problem better conditioned."
    if flag != 1:
        raise SolverError(f"the QP solver failed: {_REASONS.get(flag, f'flag {flag}')}.", advice)
    values = np.concatenate([x, A @ x])
    excess = (np.maximum(lower - values, values - upper) / (1 + np.abs(values))).max()
    multipliers = info["lam"]
    curvature = H @ x
    gradient = curvature + f + multipliers[: len(x)] + multipliers[len(x) :] @ A
    slope = np.abs(gradient).max() / (1 + np.abs(f).max() + np.abs(curvature).max())
    if not (excess <= _TOLERANCE and slope <= _TOLERANCE):
        raise SolverError(
            f"the QP solver's answer fails its check (constraints off by {max(excess, 0):.1e}, "
            f"gradient {slope:.1e}).",
            advice,
        )
    return x
