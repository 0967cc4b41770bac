import cvxpy as cp
import daqp
import numpy as np
import pytest

from bioreactor_mpc import InfeasibleError, SolverError
from bioreactor_mpc.solvers._qp import solve_qp, solve_soft_qp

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


@pytest.mark.parametrize("rows", [0, 4])
@pytest.mark.parametrize("seed", range(10))
def test_the_units_of_the_variables_and_rows_do_not_change_the_answer(seed, rows):
    random = np.random.default_rng(seed)
    root, A, f = random.normal(size=(8, 5)), random.normal(size=(rows, 5)), random.normal(size=5)
    H, limit = root.T @ root, np.full(5 + rows, 0.1)
    units = 10.0 ** random.uniform(-9, 9, 5 + rows)
    x, y = units[:5], units[5:, None]
    scaled = solve_qp(H / np.outer(x, x), f / x, y * A / x, -limit * units, limit * units)
    assert scaled / x == pytest.approx(solve_qp(H, f, A, -limit, limit), abs=1e-9)


def test_a_problem_with_an_evident_solution_is_never_called_infeasible(monkeypatch):
    monkeypatch.setattr(daqp, "solve", lambda *args, **options: (np.zeros(2), 0.0, -1, {}))
    with pytest.raises(SolverError, match="ill-conditioned"):
        solve_qp(np.eye(2), np.zeros(2), np.empty((0, 2)), np.ones(2), np.full(2, 2.0))


def test_a_row_that_no_variable_reaches_is_met_or_not():
    H, f, _, lower, upper = BOX
    assert solve_qp(H, f, np.zeros((1, 2)), lower, upper) == pytest.approx([1, 0])
    with pytest.raises(InfeasibleError):
        solve_qp(H, f, np.zeros((1, 2)), np.array([-1, -1, 0.5]), upper)


def test_a_soft_row_gives_way_and_a_hard_bound_does_not():
    H, f, A, _, _ = BOX
    lower, upper = np.array([0.0, 0, 3]), np.array([1.0, 1, 4])
    assert solve_soft_qp(H, f, A, lower, upper, soft=1) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("answer", "multipliers", "right"),
    [
        ([1.0, 0.0], [2.0, 0.0, 0.0], True),
        ([0.5, 0.0], [2.5, 0.0, 0.0], False),  # held back by a bound that it does not touch
        ([-1.0, 0.0], [4.0, 0.0, 0.0], False),  # pulled onto the wrong bound
        ([3.0, 0.0], [0.0, 0.0, 0.0], False),
    ],
)
def test_an_inexact_answer_is_judged_on_its_merits(monkeypatch, answer, multipliers, right):
    # The solver is handed the problem divided by 3, its slope.
    reply = (np.divide(answer, 3), 0.0, 4, {"lam": np.divide(multipliers, 3)})
    monkeypatch.setattr(daqp, "solve", lambda *args, **options: reply)
    if right:
        assert solve_qp(*BOX) == pytest.approx([1, 0])
    else:
        with pytest.raises(SolverError, match="fails its check"):
            solve_qp(*BOX)


def test_a_bound_far_out_of_reach_is_infeasible_and_no_divergence():
    A = np.array([[1.0, 0.0], [0.0, 1.0], [1e-13, 1e-13]])
    lower, upper = np.array([-1, -1, -1, -1, 1.0]), np.array([1, 1, 1, 1, 2.0])
    with pytest.raises(InfeasibleError):
        solve_qp(np.eye(2), np.ones(2), A, lower, upper)
