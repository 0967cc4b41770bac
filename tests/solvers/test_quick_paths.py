"""The solvers' short cuts against the plain ways to the same answers."""

import casadi as ca
import daqp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from bioreactor_mpc import InfeasibleError
from bioreactor_mpc.solvers import ParametricQP, Rollout, side_by_side, solve_qp, within


@pytest.mark.parametrize("samples", [1, 2, 9])
@pytest.mark.parametrize("states", [1, 3])
def test_a_rollout_equals_a_loop(samples, states):
    x, u, p = ca.SX.sym("x", states), ca.SX.sym("u"), ca.SX.sym("p", 2)
    stage = ca.Function("stage", [x, u, p], [p[0] * ca.sin(x[::-1]) + u, p[1] * ca.sum1(x)])
    rollout, random = Rollout(stage, samples), np.random.default_rng(0)
    for _ in range(2):
        state, inputs = random.normal(size=states), random.normal(size=(samples, 1))
        for after, total, input in zip(*rollout(state, inputs, [0.9, 2]), inputs, strict=True):
            assert total == pytest.approx(2 * state.sum())
            state = 0.9 * np.sin(state[::-1]) + input
            assert after == pytest.approx(state)


@pytest.mark.parametrize("samples", [1, 16, 21])
@pytest.mark.parametrize("table", [False, True])
def test_samples_side_by_side_equal_samples_one_by_one(samples, table):
    x, p, unused = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.SX.sym("unused", 0)
    a, b = ca.vertsplit(x)
    smooth = [a**2, a**-3, p**a, 2 / b, ca.tanh(a - b), ca.atan2(a, 2), ca.log1p(p), ca.sqrt(a)]
    switches = [ca.if_else(a > 0, ca.log(a), -b), ca.fmax(0, b), ca.sign(a), ca.floor(p), a != b]
    if table:
        switches.append(ca.interpolant("table", "linear", [[-9, 0, 9]], [1, 3, 2])(a))
    values = ca.vertcat(*smooth, *switches, a, 0, 1.5)
    slopes = ca.vec(ca.densify(ca.jacobian(values, x)))
    function, random = ca.Function("f", [x, p, unused], [values, slopes]), np.random.default_rng(0)
    xs, ps = random.normal(size=(2, samples)), random.uniform(size=(1, samples))
    results = side_by_side(function, samples)(xs, ps, [])
    for k in range(samples):
        for result, alone in zip(results, function(xs[:, k], ps[:, k], []), strict=True):
            np.testing.assert_allclose(result[:, k], alone, rtol=1e-14)


@pytest.mark.parametrize(
    ("value", "inside"), [(0, True), (1, True), (-1e-300, False), (2, False), (np.nan, False)]
)
def test_within(value, inside):
    assert within(np.array([0.5, value]), np.zeros(2), np.array([np.inf, 1])) == inside


def fit(M, rows, bounds):
    """The least squares of ``M z - parameters``."""
    both, count = np.hstack([M, -np.eye(len(M))]), bounds.shape[1]
    rows = np.pad(rows, ((0, 0), (0, len(M))))
    labels = {"signals": np.arange(count), "levels": np.zeros(count), "soft": 0}
    return ParametricQP(both.T @ both, rows, bounds, **labels).start()


@pytest.mark.parametrize("size", [1, 1e3, 1e8])
def test_warm_solves_equal_bounded_least_squares(size):
    random = np.random.default_rng(0)
    M, bounds = random.normal(size=(8, 4)), np.array([[-1, -np.inf, 0.1, -1], [1, 1, 2, np.inf]])
    solve = fit(M, np.empty((0, 4)), bounds)
    for wanted in size * random.normal(size=(30, 8)):
        best = lsq_linear(M, wanted, bounds, method="bvls", tol=1e-15).x
        assert solve(wanted) == pytest.approx(best, rel=1e-6, abs=1e-6)


def test_warm_solves_with_rows_equal_cold_ones_and_need_none(monkeypatch):
    random = np.random.default_rng(0)
    M, rows, limit = random.normal(size=(8, 4)), random.normal(size=(5, 4)), np.full(9, 0.3)
    cases = random.normal(size=(30, 8))
    cold = [solve_qp(M.T @ M, -wanted @ M, rows, -limit, limit) for wanted in cases]
    solve = fit(M, rows, np.array([-limit, limit]))
    monkeypatch.delattr(daqp, "solve")
    assert np.allclose([solve(wanted) for wanted in cases], cold, rtol=0, atol=1e-9)


@pytest.mark.parametrize("wrong", [0.0, -0.5, -2.0, np.nan])
def test_a_wrong_warm_answer_is_not_passed_on(monkeypatch, wrong):
    class Faulty(daqp.Model):
        def solve(self):
            # At -0.5 the multiplier fits and the bound is broken. At -2 it is the other way round.
            return np.array([wrong]), 0.0, 1, {"lam": np.array([0.5])}

    monkeypatch.setattr(daqp, "Model", Faulty)
    solve = fit(np.eye(1), np.empty((0, 1)), np.array([[-1.0], [1.0]]))
    assert solve(np.array([3.0])) == pytest.approx([1])


def test_bounds_that_conflict_are_still_an_error():
    solve = fit(np.eye(2), np.ones((1, 2)), np.array([[0.0, 0, 3], [1, 1, 4]]))
    with pytest.raises(InfeasibleError):
        solve(np.zeros(2))
