"""Sequential quadratic programming for small dense problems, with DAQP for the steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import daqp
import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dpotrs

from .._checks import Array
from ._qp import UNBOUNDED, within

_EQUALITY = 5  # DAQP's mark for one
_NONE = np.empty(0)


@dataclass(slots=True)
class Point:
    """A problem's values and derivatives at `z`.

    `estimate` is a Gauss-Newton Hessian, or a function that makes it if it is needed. `exact` maps
    the constraints' multipliers to the Hessian of the Lagrangian. At least one must be given.
    `extra` is the caller's own.
    """

    z: Array
    cost: float
    gradient: Array
    estimate: Array | Callable[[], Array] | None = None
    exact: Callable[[Array], Array] | None = None
    constraints: Array | None = None
    jacobian: Array | None = None
    extra: Any = None

    def gauss_newton(self) -> Array:
        assert self.estimate is not None
        return self.estimate() if callable(self.estimate) else self.estimate


def minimise(
    evaluate: Callable[[Array], Point],
    start: Array,
    lower: Array,
    upper: Array,
    *,
    tolerance: float = 1e-10,
    iterations: int = 60,
) -> Point | None:
    """A point that meets the first-order conditions for a minimum, or None if none was found.

    The bounds have one entry for each variable and then one for each constraint. A point is
    accepted when it is feasible, and the next step is negligible or promises less than
    `tolerance` of the cost. Gauss-Newton steps give way to Newton's when they are slow.
    """
    size = len(start)
    low, high = lower[:size], upper[:size]
    # A trial step may overflow. That shows as a cost that is not finite, and is then shortened.
    with np.errstate(all="ignore"):
        point = evaluate(np.minimum(np.maximum(start, low), high))
        multipliers, prices = _first_multipliers(point, lower, upper), np.zeros(len(lower) - size)
        newton, promised = point.estimate is None, math.inf
        for iteration in range(iterations):
            if point.exact is not None and newton:
                hessian = _convex(point.exact(multipliers), point, multipliers, lower, upper)
            else:
                hessian = point.gauss_newton()
            if not (found := _step(hessian, point, lower, upper)):
                return None
            step, multipliers, factor = found
            excess = _excess(point, lower, upper)
            feasible = not len(excess) or _small(excess, point)
            gain = -float(point.gradient.dot(step))
            if feasible and (abs(gain) <= tolerance * abs(point.cost) or _tiny(step, point, 1e-11)):
                return point
            if len(excess):
                prices = np.maximum(1.5 * np.abs(multipliers), 0.5 * prices) + 1e-9
            better = _search(evaluate, hessian, point, step, prices, lower, upper)
            if better is None:
                # Rounding hides any further gain: accept only if there was next to none.
                stalled = abs(gain) <= 1e-7 * abs(point.cost) or _tiny(step, point, 1e-7)
                if feasible and stalled:
                    return point
                if newton or point.exact is None:
                    return None
                newton = True
                continue
            # The last Hessian is enough to show that a gain is well below the tolerance.
            if factor is not None:
                left = better.gradient.dot(dpotrs(factor, better.gradient, lower=True)[0])
                if left <= 0.5 * tolerance * abs(better.cost) < math.inf:
                    return better
            newton = newton or (iteration >= 2 and gain > 0.05 * promised)
            point, promised = better, gain
    return None


def minimise_in_units(
    evaluate: Callable[[Array], Point],
    start: Array,
    lower: Array,
    upper: Array,
    unit: Array,
    **options: Any,
) -> Point | None:
    """The same for a problem with bounds alone, whose variables are measured in `unit`."""
    if set(unit.tolist()) == {1.0}:
        return minimise(evaluate, start, lower, upper, **options)
    squares = np.outer(unit, unit)

    def scaled(z: Array) -> Point:
        point = evaluate(z * unit)
        own = replace(point, z=z, gradient=point.gradient * unit, extra=point)
        if point.estimate is not None:
            own.estimate = lambda: point.gauss_newton() * squares
        if (exact := point.exact) is not None:
            own.exact = lambda multipliers: exact(multipliers) * squares
        return own

    found = minimise(scaled, start / unit, lower / unit, upper / unit, **options)
    return None if found is None else found.extra


def _first_multipliers(point: Point, lower: Array, upper: Array) -> Array:
    """A least-squares guess, so that the first Hessian has the constraints' curvature too."""
    size, J, values = len(point.z), point.jacobian, point.constraints
    multipliers = np.zeros(len(lower) - size)
    if J is not None and values is not None and math.isfinite(J.sum() + point.gradient.sum()):
        margin = 1e-2 * (np.abs(J) @ np.abs(point.z))
        near = (values <= lower[size:] + margin) | (values >= upper[size:] - margin)
        free = (lower[:size] < point.z) & (point.z < upper[:size])
        multipliers[near] = np.linalg.lstsq(J[near].T[free], -point.gradient[free], rcond=1e-8)[0]
    return multipliers


def _tiny(step: Array, point: Point, tolerance: float) -> bool:
    most = tolerance * (np.abs(point.z) + 1e-4)
    return within(step, -most, most)


def _small(excess: Array, point: Point) -> bool:
    """Each constraint is judged against the size of its own terms."""
    assert point.jacobian is not None
    return bool((excess <= 1e-9 * (np.abs(point.jacobian) @ (np.abs(point.z) + 1e-4))).all())


def _excess(point: Point, lower: Array, upper: Array) -> Array:
    values, size = point.constraints, len(point.z)
    if values is None:
        return _NONE
    return np.maximum(np.maximum(lower[size:] - values, values - upper[size:]), 0.0)


def _step(
    hessian: Array, point: Point, lower: Array, upper: Array, values: Array | None = None
) -> tuple[Array, Array, Array | None] | None:
    """The quadratic model's best step, its multipliers, and the Cholesky factor if it is free.

    `values` replaces the constraints' own.
    """
    size = len(point.z)
    diagonal = hessian.diagonal()
    diagonal = diagonal + (1e-16 * max(diagonal.tolist()) or 1.0)
    if point.jacobian is None:
        # Most steps meet no bound, and one Cholesky solve is far quicker than a QP.
        H = hessian.copy()
        H.ravel()[:: size + 1] = (1 + 1e-11) * diagonal
        factor, free, failed = dposv(H.T, -point.gradient, lower=True, overwrite_a=True)
        if not failed and math.isfinite(point.cost) and within(point.z + free, lower, upper):
            return free, _NONE, factor
    # DAQP's tolerances are absolute, so curvatures, slopes and rows are all brought to size 1.
    scale = diagonal**-0.5
    H = hessian * scale * scale[:, None]
    H.flat[:: size + 1] = 1 + 1e-11
    f = point.gradient * scale
    length = math.sqrt(f @ f)
    if point.jacobian is None:
        A, norms, here, stretch = np.empty((0, size)), _NONE, point.z, scale
        sense = np.zeros(size, dtype=np.intc)
    else:
        A = point.jacobian * scale
        norms = np.sqrt((A * A).sum(axis=1)) + 1e-100
        A /= norms[:, None]
        here = np.concatenate([point.z, point.constraints if values is None else values])
        stretch = np.concatenate([scale, norms])
        sense = np.where(lower == upper, _EQUALITY, 0).astype(np.intc)
        length += float((_excess(point, lower, upper) / norms).sum())
    if not math.isfinite(length + point.cost + H.sum()):
        return None
    if length == 0:
        return np.zeros(size), np.zeros(len(norms)), None
    stretch = stretch * length
    above = np.minimum((upper - here) / stretch, UNBOUNDED)
    below = np.maximum((lower - here) / stretch, -UNBOUNDED)
    step, _, flag, info = daqp.solve(H, f / length, A, above, below, sense, primal_tol=1e-11)
    if flag != 1:
        return None
    # A step onto a bound overshoots by a hair, so that clipping lands on it exactly.
    step[info["lam"][:size] != 0] *= 1 + 1e-10
    return step * stretch[:size], info["lam"][size:] * length / norms, None


def _convex(hessian: Array, point: Point, multipliers: Array, lower: Array, upper: Array) -> Array:
    """A positive definite Hessian that keeps the curvature along the directions still free."""
    size = len(point.z)
    if not math.isfinite(hessian.sum() + point.gradient.sum()):
        return hessian
    slope = point.gradient
    if point.jacobian is not None:
        slope = slope + multipliers @ point.jacobian
    held = ((point.z <= lower[:size]) & (slope > 0)) | ((point.z >= upper[:size]) & (slope < 0))
    # Without curvature, a step should be about as large as the variables themselves.
    sizes = np.abs(point.z) + 1e-3 * np.abs(point.z).max() + 1e-9
    diagonal = np.abs(hessian.diagonal())
    floor = np.abs(point.gradient * sizes).max() + 1e-3 * (diagonal * sizes**2).max() or 1.0
    scale = (diagonal + 1e-3 * floor / sizes**2) ** -0.5
    H = hessian * scale * scale[:, None]
    if point.jacobian is not None:
        rows = point.jacobian[(multipliers != 0) | (lower == upper)[size:]] * scale
        rows /= np.sqrt((rows * rows).sum(axis=1, keepdims=True)) + 1e-100
        rows[:, held] = 0
        across = rows.T @ np.linalg.solve(rows @ rows.T + 1e-13 * np.eye(len(rows)), rows)
        along = np.eye(size) - across
        H = along @ H @ along + across
    H[held] = H[:, held] = 0
    H[held, held] = 1
    least = 1e-10 if point.estimate is not None else 1e-5
    if dpotrf(H - least * np.eye(size), lower=True)[1]:  # some curvature is below the least
        values, vectors = np.linalg.eigh(H)
        H = (vectors * np.maximum(np.abs(values), least)) @ vectors.T
    return H / scale / scale[:, None]


def _search(
    evaluate: Callable[[Array], Point],
    hessian: Array,
    point: Point,
    step: Array,
    prices: Array,
    lower: Array,
    upper: Array,
) -> Point | None:
    """Backtrack until the cost, plus the priced excess of the constraints, has fallen enough."""
    size = len(step)

    def at(move: Array) -> Point:
        return evaluate(np.minimum(np.maximum(point.z + move, lower[:size]), upper[:size]))

    def merit(trial: Point) -> float:
        return trial.cost + (float(prices @ _excess(trial, lower, upper)) if len(prices) else 0.0)

    before = merit(point)
    slope = point.gradient.dot(step) - (before - point.cost)
    length = 1.0
    while length > 1e-7:
        trial = at(length * step)
        wanted = before + 1e-2 * length * slope
        if merit(trial) < wanted:
            return trial
        if length == 1 and trial.constraints is not None and point.jacobian is not None:
            # A good step can look bad because the constraints curve: correct for that once.
            bent = _step(hessian, point, lower, upper, trial.constraints - point.jacobian @ step)
            if bent and merit(trial := at(bent[0])) < wanted:
                return trial
        length *= 0.35
    return None
