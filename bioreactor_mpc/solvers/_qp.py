"""Small dense quadratic programs, solved by DAQP and checked."""

from __future__ import annotations

import math
from collections.abc import Callable

import daqp
import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import InfeasibleError, SolverError

_OVERDETERMINED, _INFEASIBLE, _EXACT, _INEXACT = -6, -1, 1, 4  # DAQP's exit flags
_REASONS = {
    -2: "it cycled",
    -3: "the problem is unbounded",
    -4: "it reached its iteration limit",
    -5: "the cost is not convex",
    -6: "the bounds vanish beside the error, so the loop has probably diverged",
}
UNBOUNDED = 1e30  # DAQP's infinity
_TOLERANCE = 1e-6
_WARM = 1e-10  # the same for a warm solve, which has a cold one to fall back on
ROUNDING = 1e-8  # the share of a signal's size by which it may miss a bound in the dead time
_SOFT_WEIGHT = 1e4  # the price of a squared unit beyond a softened bound
_ADVICE = "Raise the weight on the moves, or shorten the horizon if the model is unstable."


class QP:
    """Minimises ``x' H x / 2 + f' x`` subject to ``lower <= [x; A x] <= upper``.

    DAQP's tolerances are absolute. So each variable, each row and the whole answer are brought to
    size 1 first, and the units of the problem decide neither the answer nor its check.
    """

    def __init__(self, H: Array, A: Array) -> None:
        if not math.isfinite(H.sum() + A.sum()):
            raise _not_finite()
        curvature = H.diagonal()
        if least(curvature) <= 0:
            curvature = np.where(curvature > 0, curvature, max(curvature.max(), 0) or 1.0)
        self._scale = curvature**-0.5
        self._H = np.ascontiguousarray(H * self._scale * self._scale[:, None])
        rows = A * self._scale
        norms = np.abs(rows).max(axis=1)
        # A row that no variable reaches, such as an output within the dead time, is met or not.
        (idle,) = (norms == 0).nonzero()
        self._idle, norms[idle] = len(H) + idle, 1.0
        self._A = np.ascontiguousarray(rows / norms[:, None])
        self._units = np.concatenate([self._scale, norms])

    def solve(self, f: Array, lower: Array, upper: Array) -> Array:
        """The checked x. The bounds have one entry for each variable, then one for each row.

        Raises
        ------
        InfeasibleError
            If no x meets the bounds. Callers that know why say so in an error of their own.
        SolverError
            If the solver stops early, or its answer is not feasible and stationary.
        """
        if not within(lower, -np.inf, upper):
            raise _infeasible() if (lower > upper).any() else _not_finite()
        f, lower, upper = f * self._scale, lower / self._units, upper / self._units
        if len(self._idle):
            if max(lower[self._idle].max(), -upper[self._idle].min()) > 0:
                raise _infeasible()
            lower[self._idle], upper[self._idle] = -np.inf, np.inf
        # Either the slope or a bound that excludes zero sets the size of the answer.
        size = _most(np.concatenate([np.abs(f), lower, -upper]))
        if not size < math.inf:
            raise _not_finite()
        if size < 1e-200:
            return np.zeros(len(f))
        far = UNBOUNDED * size
        lower, upper = np.maximum(lower, -far) / size, np.minimum(upper, far) / size
        return self._scaled(f / size, lower, upper) * (size * self._scale)

    def warm(self) -> Callable[[Array], Array | None]:
        """A quick `solve` for ``f = 0``, which starts from the bounds that held the last answer.

        It takes ``[upper, -lower]``, and gives None wherever `solve` itself must decide.
        """
        H, scale, solver = self._H, self._scale, daqp.Model()
        signals = np.concatenate([np.eye(len(H)), self._A])
        count, units, sides = len(signals), np.tile(self._units, 2), np.vstack([signals, -signals])
        far, inactive = np.full(count, UNBOUNDED), np.zeros(count, dtype=np.intc)
        solver.setup(H, np.zeros(len(H)), self._A, far, -far)
        solver.settings = {"primal_tol": 1e-11}

        def solve(room: Array) -> Array | None:
            room = room / units
            size = -least(room)
            if not 1e-200 < size < math.inf:
                return None
            room /= size
            solver.update(bupper=room[:count], blower=-room[count:])
            x, _, flag, info = solver.solve()
            gradient = H.dot(x) + info["lam"].dot(signals)
            stationary = flag == _EXACT and gradient.dot(gradient) <= _WARM**2
            if stationary and least(room - sides.dot(x)) >= -_WARM:
                return x * scale * size
            solver.update(sense=inactive)
            return None

        return solve

    def _scaled(self, f: Array, lower: Array, upper: Array) -> Array:
        H, A, count = self._H, self._A, len(f)
        x, _, flag, info = daqp.solve(H, f, A, upper, lower, primal_tol=1e-11)
        # One bound may be missed by so much that the others shrink to equalities beside it.
        if flag == _INFEASIBLE or (flag == _OVERDETERMINED and np.abs(f).max() < 1):
            # Rounding can look the same to DAQP, and one point within the bounds shows that it did.
            if self._excess(np.clip(0.0, lower[:count], upper[:count]), lower, upper) > 0:
                raise _infeasible()
            raise ill_conditioned()
        if flag not in (_EXACT, _INEXACT):
            reason = _REASONS.get(flag, f"flag {flag}")
            raise SolverError(f"the QP solver failed: {reason}.", _ADVICE)
        excess, curvature = self._excess(x, lower, upper), H.dot(x)
        gradient = curvature + f + info["lam"][:count] + info["lam"][count:].dot(A)
        slope = _most(np.abs(gradient))
        if flag == _INEXACT:
            # A multiplier may only push back from a bound that the answer touches.
            values = self._values(x)
            room = np.where(info["lam"] > 0, upper - values, values - lower) / (1 + np.abs(values))
            idle = np.where(room > _TOLERANCE, info["lam"], 0.0)
            slope = max(slope, _most(np.abs(idle)))
        slope /= 1 + _most(np.abs(curvature))
        if not (excess <= _TOLERANCE and slope <= _TOLERANCE):
            raise SolverError(
                f"the QP solver's answer fails its check (constraints off by "
                f"{max(excess, 0):.1e}, gradient {slope:.1e}).",
                _ADVICE,
            )
        return x

    def _excess(self, x: Array, lower: Array, upper: Array) -> float:
        values = self._values(x)
        return _most(np.maximum(lower - values, values - upper) / (1 + np.abs(values)))

    def _values(self, x: Array) -> Array:
        return np.concatenate([x, self._A.dot(x)])


def least(values: Array) -> float:
    """The least value, or NaN if there is one. On short arrays, argmin is quicker than min."""
    return values.item(values.argmin())


def _most(values: Array) -> float:
    return values.item(values.argmax())


def within(values: Array, lower: Array | float, upper: Array | float) -> bool:
    """Whether all the values are within their bounds, which NaN never is."""
    # On short arrays, looking for a false byte takes half as long as all().
    return 0 not in (lower <= values).tobytes() + (values <= upper).tobytes()


def solve_qp(H: Array, f: Array, A: Array, lower: Array, upper: Array) -> Array:
    """The answer to a `QP` that is solved only once."""
    return QP(H, A).solve(f, lower, upper)


def solve_soft_qp(
    H: Array,
    f: Array,
    A: Array,
    lower: Array,
    upper: Array,
    *,
    soft: int,
    unit: float | Array = 1.0,
) -> Array:
    """The same, where the last `soft` rows may leave their bounds at a high price for a `unit`."""
    size = len(H)
    cost = np.diag(np.full(size + soft, _SOFT_WEIGHT))
    cost[:size, :size] = H
    try:
        return solve_qp(
            cost,
            np.pad(f, (0, soft)),
            np.hstack([A, unit * np.eye(len(A), soft, soft - len(A))]),
            np.insert(lower, size, np.full(soft, -np.inf)),
            np.insert(upper, size, np.full(soft, np.inf)),
        )[:size]
    except InfeasibleError:
        # Callers soften only when the other rows can be met, so wider bounds would be no cure.
        raise ill_conditioned() from None


def feasible(A: Array, lower: Array, upper: Array) -> bool:
    """Whether the bounds of a `QP` may be met. Its variables should be of one size."""
    size = A.shape[1]
    try:
        solve_qp(np.eye(size), np.zeros(size), A, lower, upper)
    except SolverError as error:
        return not isinstance(error, InfeasibleError)
    return True


def conflict(
    A: Array, lower: Array, upper: Array, signals: NDArray[np.intp]
) -> list[tuple[int, int]]:
    """Bounds that cannot be met together, though without any one of them the rest can.

    `signals` numbers the signal behind each variable and row, and low numbers are let off first.
    Each bound is a signal and a side, 0 for the lower. The list is empty if all can be met.
    """
    bounds, needed = np.array([lower, upper]), []
    if feasible(A, *bounds):
        return []
    for signal in np.unique(signals).tolist():
        for side, far in enumerate((-np.inf, np.inf)):
            without = bounds.copy()
            without[side, signals == signal] = far
            if (without != bounds).any() and feasible(A, *without):
                needed.append((signal, side))
            else:
                bounds = without
    return needed


def ill_conditioned() -> SolverError:
    """The error for a problem that is known to be feasible, although DAQP says otherwise."""
    return SolverError("the QP solver failed: the problem is too ill-conditioned.", _ADVICE)


def _infeasible() -> InfeasibleError:
    return InfeasibleError("no input meets all the constraints.", "Widen the bounds.")


def _not_finite() -> SolverError:
    return SolverError(
        "the quadratic program holds numbers that are not finite.",
        "The prediction has diverged: shorten the horizon or check the model.",
    )
