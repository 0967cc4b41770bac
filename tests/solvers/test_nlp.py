import casadi as ca
import numpy as np
import pytest

from bioreactor_mpc import InfeasibleError, SolverError
from bioreactor_mpc.solvers._nlp import Program

NONE = np.empty(0)


def program(cost, constraints, size):
    z = ca.SX.sym("z", size)
    return Program(z, ca.SX.sym("p", 0), cost(z), ca.vertcat(ca.SX(0, 1), *constraints(z)))


def test_both_solvers_find_the_known_answer_of_hock_and_schittkowski_71():
    problem = program(
        lambda z: z[0] * z[3] * (z[0] + z[1] + z[2]) + z[2],
        lambda z: [z[0] * z[1] * z[2] * z[3], ca.sumsqr(z)],
        4,
    )
    start = np.array([1.0, 5, 5, 1])
    bounds = np.array([1, 1, 1, 1, 25, 40.0]), np.array([5, 5, 5, 5, np.inf, 40])
    known = pytest.approx([1, 4.7430, 3.8211, 1.3794], abs=1e-4)
    assert problem.sqp(start, NONE, *bounds) == known
    assert problem.ipopt(start, NONE, *bounds, what="answer") == known


@pytest.mark.parametrize(("top", "answer"), [(np.inf, [1, 1]), (0.5, [0.5, 0.25])])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_sqp_descends_rosenbrocks_valley_at_any_scale(top, answer, scale):
    problem = program(
        lambda z: scale * (100 * (z[1] - z[0] ** 2) ** 2 + (1 - z[0]) ** 2), lambda z: [], 2
    )
    found = problem.sqp(np.array([-1.2, 1]), NONE, np.full(2, -np.inf), np.array([top, np.inf]))
    assert found == pytest.approx(answer, abs=1e-5)


def test_an_infeasible_problem_is_an_error():
    problem = program(lambda z: z[0], lambda z: [z[0] ** 2], 1)
    with pytest.raises(InfeasibleError, match="no answer"):
        problem.solve(
            np.ones(1), NONE, np.array([-1, 4.0]), np.array([1, 5.0]), solver="sqp", what="answer"
        )


@pytest.mark.parametrize("cost", [lambda z: z[0], lambda z: ca.log(z[0] - 5)])
def test_an_unbounded_or_undefined_problem_is_an_error(cost):
    free = np.array([np.inf])
    with pytest.raises(SolverError, match="no answer"):
        program(cost, lambda z: [], 1).solve(
            np.ones(1), NONE, -free, free, solver="sqp", what="answer"
        )
