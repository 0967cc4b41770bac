import cvxpy as cp
import daqp
import numpy as np
import pytest

from bioreactor_mpc import InfeasibleError, SolverError
from bioreactor_mpc.solvers._qp import solve_qp

BOX = (np.eye(2), np.array([-3.0, 0.0]), np.ones((1, 2)), np.full(3, -1.0), np.ones(3))


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_cvxpy_at_any_scale_of_the_cost(seed, scale):
    random = np.random.default_rng(seed)
    root, A, f = random.normal(size=(8, 5)), random.normal(size=(4, 5)), 5 * random.normal(size=5)
    x = cp.Variable(5)
    limits = [cp.abs(x) <= 0.5, cp.abs(A @ x) <= 0.5]
    cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + f @ x), limits).solve(cp.CLARABEL)
    ours = solve_qp(scale * root.T @ root, scale * f, A, np.full(9, -0.5), np.full(9, 0.5))
    assert ours == pytest.approx(x.value, abs=1e-5)


def test_infeasible_and_non_finite_problems_raise():
    H, f, A, _, _ = BOX
    with pytest.raises(InfeasibleError):
        solve_qp(H, f, A, np.array([0.0, 0, 3]), np.array([1.0, 1, 4]))
    with pytest.raises(SolverError, match="not finite"):
        solve_qp(H, f * np.nan, *BOX[2:])


@pytest.mark.parametrize(
    ("answer", "flag"), [([3.0, 0.0], 1), ([0.0, 0.0], 1), ([np.nan, 0.0], 1), ([1.0, 0.0], -4)]
)
def test_a_wrong_answer_from_the_solver_is_not_passed_on(monkeypatch, answer, flag):
    reply = (np.array(answer), 0.0, flag, {"lam": np.zeros(3)})
    monkeypatch.setattr(daqp, "solve", lambda *args, **options: reply)
    with pytest.raises(SolverError):
        solve_qp(*BOX)
