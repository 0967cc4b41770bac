"""Whether a RobustMPC's LMIs are feasible, by cvxpy and by none of the controller's own code."""

import warnings
from contextlib import contextmanager
from unittest.mock import patch

import cvxpy as cp
import numpy as np

from bioreactor_mpc import InfeasibleError
from bioreactor_mpc.controllers import RobustMPC
from bioreactor_mpc.models import sampled_vertices

DECREASE = 1e-6  # in a sample; a slower one cannot be told from none


def is_feasible(robust, state, offset=0.0):
    """True only if a gain and an ellipsoid were found that pass a check by eigenvalues.

    `offset` is the estimated disturbance on the outputs. Neither the weights nor the form matter:
    any strict decrease bounds the cost, and Huang's two gains may be the same.
    """
    (A, B), (A0, B0, C, D) = robust.vertices, sampled_vertices(robust.system, robust.sample_time)
    C, D = np.pad(C @ A0, ((0, 0), (0, 0), (0, A.shape[1] - A0.shape[1]))), C @ B0 + D
    (count, n, m), (u0, y0) = B.shape, robust.operating_point or (0, 0)
    u_room = _room(robust.input_bounds, np.zeros(m) + u0)
    y_room = _room(robust.output_bounds, np.zeros(C.shape[1]) + y0 + offset)
    if y_room.min() <= 0:
        return False
    # Each row of `limited` takes [x, u] to a signal that must stay within 1.
    limited = np.vstack(
        [np.eye(n + m)[n:] / u_room[:, None], *(np.dstack([C, D]) / y_room[:, None])]
    )
    limited = np.unique(limited[limited.any(axis=1)], axis=0)
    moved = sum(np.abs(np.linalg.matrix_power(A, k) @ B).max(axis=(0, 2)) for k in range(n))
    T = np.diag(np.where(moved > 0, moved, 1.0))
    for _ in range(6):
        T = T * np.linalg.norm(np.linalg.solve(T, state))
        x, As, Bs = np.linalg.solve(T, state), np.linalg.solve(T, A @ T), np.linalg.solve(T, B)
        S = 1 / np.maximum(np.abs(Bs).max(axis=(0, 1)), 1 / u_room).clip(1e-300)
        Bs, rows = Bs * S, np.hstack([limited[:, :n] @ T, limited[:, n:] * S])
        # The ellipsoid is X / a, so the LMIs are homogeneous, and feasible if t can exceed zero.
        X, Y = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
        a, t = cp.Variable((1, 1)), cp.Variable()
        rules = [X << np.eye(n), X >> a[0, 0] * np.outer(x, x), a >= t]
        for k in range(count):
            after = As[k] @ X + Bs[k] @ Y
            rules.append(cp.bmat([[(1 - DECREASE) * X - t * np.eye(n), after.T], [after, X]]) >> 0)
        for row in rows:
            signal = row[None] @ cp.vstack([X, Y]) / (size := max(np.abs(row).max(), 1))
            rules.append(cp.bmat([[0.9999 * a / size**2, signal], [signal.T, X]]) >> 0)
        try:
            with warnings.catch_warnings(action="ignore"):
                cp.Problem(cp.Maximize(t), rules).solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return False
        if X.value is None:
            return False
        values, vectors = np.linalg.eigh(X.value)
        if values[0] > 0:
            root, gain = vectors * np.sqrt(values), np.linalg.solve(X.value, Y.value.T).T
            root = root * np.linalg.norm(np.linalg.solve(root, x))
            closed = np.linalg.solve(root, (As + Bs @ gain) @ root)
            factor = np.linalg.eigvalsh(closed.swapaxes(1, 2) @ closed).max()
            peaks = np.linalg.norm(rows @ np.vstack([root, gain @ root]), axis=1)
            if factor < 1 - DECREASE / 2 and (peaks <= 1).all():
                return True
        T = T @ vectors * np.sqrt(values.clip(0) / max(values[-1], 1e-300) + 1e-3)
    return False


@contextmanager
def refusals():
    """Collects the arguments of `is_feasible` for each problem that a run calls infeasible."""
    found, certify = [], RobustMPC._certify

    def watched(robust, problem, state, offset, seen):
        try:
            return certify(robust, problem, state, offset, seen)
        except InfeasibleError:
            found.append((robust, state, offset))
            raise

    with patch.object(RobustMPC, "_certify", watched):
        yield found


def _room(bounds, centre):
    lower, upper = bounds or (None, None)
    below = np.inf if lower is None else centre - lower
    return np.minimum(below, np.inf if upper is None else upper - centre) + 0 * centre
