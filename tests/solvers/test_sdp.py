import numpy as np
import pytest

from bioreactor_mpc import InfeasibleError, SolverError
from bioreactor_mpc.solvers import _sdp
from bioreactor_mpc.solvers._sdp import SdpSeries, solve_sdp

MATRIX = np.array([[2.0, -1.0, 0.3], [-1.0, 0.5, 0.7], [0.3, 0.7, -1.0]])
ABOVE = np.array([-MATRIX, np.eye(3)])  # t I - MATRIX >= 0
both = pytest.mark.parametrize("solver", ["clarabel", "scs"])


@both
def test_it_finds_the_largest_eigenvalue(solver):
    answer = solve_sdp(np.ones(1), [ABOVE], solver)
    assert answer[0] == pytest.approx(np.linalg.eigvalsh(MATRIX)[-1], rel=1e-4)


@both
def test_contradicting_inequalities_are_infeasible(solver):
    with pytest.raises(InfeasibleError):
        solve_sdp(np.ones(1), [ABOVE, np.array([[[1.0]], [[-1.0]]])], solver)


@both
def test_an_unbounded_problem_is_a_failure_but_not_infeasible(solver):
    with pytest.raises(SolverError, match="without an answer") as caught:
        solve_sdp(-np.ones(1), [ABOVE], solver)
    assert not isinstance(caught.value, InfeasibleError)


def test_a_wrong_answer_is_caught_whatever_its_status(monkeypatch):
    monkeypatch.setattr(_sdp, "_clarabel", lambda *problem: (np.ones(1), np.ones(6), "solved"))
    with pytest.raises(SolverError, match=r"reports 'solved', but .* eigenvalue"):
        solve_sdp(np.ones(1), [ABOVE], "clarabel")


def test_numbers_that_are_not_finite_never_reach_the_solver():
    with pytest.raises(SolverError, match="not finite"):
        solve_sdp(np.ones(1), [ABOVE * np.nan], "clarabel")


@both
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_careful_solve_is_not_upset_by_the_size_of_a_variable(solver, size):
    block = np.array([-MATRIX, size * np.eye(3), np.zeros((3, 3))])
    answer = solve_sdp(np.array([size, 0]), [block], solver, careful=True)
    assert size * answer[0] == pytest.approx(np.linalg.eigvalsh(MATRIX)[-1], rel=1e-4)


def test_a_series_follows_a_drifting_eigenvalue_as_blocks_come_and_go(monkeypatch):
    series = SdpSeries("clarabel")
    series.solve(np.ones(1), {"above": ABOVE})
    monkeypatch.delattr(_sdp, "_clarabel")
    for k in range(1, 6):
        matrix = MATRIX + 0.01 * k * np.diag([1, -2, 3])
        blocks = {"above": np.array([-matrix, np.eye(3)])}
        if k % 2:
            blocks["positive"] = np.array([[[0.0]], [[1.0]]])
        answer = series.solve(np.ones(1), blocks)
        assert answer[0] == pytest.approx(np.linalg.eigvalsh(matrix)[-1], abs=2e-8)


def test_a_problem_with_no_answer_is_refused_in_a_series_too():
    series = SdpSeries("clarabel")
    series.solve(np.ones(1), {"above": ABOVE})
    with pytest.raises(InfeasibleError):
        series.solve(np.ones(1), {"above": ABOVE, "below": np.array([[[1.0]], [[-1.0]]])})
    with pytest.raises(SolverError, match="without an answer"):
        series.solve(-np.ones(1), {"above": ABOVE})
    with pytest.raises(SolverError, match="not finite"):
        series.solve(np.ones(1), {"above": ABOVE * np.nan})


def test_an_interruption_that_scs_reports_is_no_failure(monkeypatch):
    answer = {"x": np.full(1, np.nan), "info": {"status": "interrupted", "status_val": -5}}
    monkeypatch.setattr("scs.SCS.solve", lambda self: answer)
    with pytest.raises(KeyboardInterrupt):
        solve_sdp(np.ones(1), [ABOVE], "scs")
