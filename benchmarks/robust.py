"""The cascade's robust step against the full problem on 512 vertices in cvxpy with Clarabel.

Both sides solve Kothare's form, in which the full problem is half the size of Huang's. The states
are five of a closed loop; the first is a cold start, with no working set yet. The peer is too slow
for a loop of its own, so from each state both gains are held on the mean plant, and the costs of
those closed loops are compared, as are the two bounds γ. The peer takes a minute or two.
"""

from functools import partial

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from bioreactor_mpc.papers.cascade import Cascade

from ._rows import row
from ._timing import Timed, best_ms

STUDY = Cascade(
    feedthrough=1, realisation="observable", vertices="all", first_step=0.5637, initial_error_sum=0
)
STEPS = [0, 10, 20, 30, 40]
STATE = ("x1_hat", "x2_hat", "x3_hat", "x4_hat", "error_sum1")


def _weights(robust) -> np.ndarray:
    return np.diag([robust.state_weight] * (len(STATE) - 1) + [robust.integral_weight])


def _loop_cost(robust, gain: np.ndarray, state: np.ndarray) -> float:
    A, B = (stack.mean(axis=0) for stack in robust.vertices)
    stage = _weights(robust) + robust.input_weight * gain.T @ gain
    return (state.T @ solve_discrete_lyapunov((A + B @ gain).T, stage) @ state).item()


def _full_problem(
    robust,
) -> tuple[cp.Problem, cp.Parameter, cp.Parameter, cp.Variable, cp.Variable]:
    """The problem for a state of length 1; the bound on the input carries the state's size."""
    n, one = len(STATE), np.ones((1, 1))
    x, limit = cp.Parameter((n, 1)), cp.Parameter((1, 1))
    X, Y, gamma = cp.Variable((n, n), symmetric=True), cp.Variable((1, n)), cp.Variable()
    cost = cp.vstack([np.sqrt(_weights(robust)) @ X, np.sqrt(robust.input_weight) * Y])
    blank, bound = np.zeros((n, n + 1)), gamma * np.eye(n + 1)
    lmis = [[[one, x.T], [x, X]], [[limit, Y], [Y.T, X]]]
    for A, B in zip(*robust.vertices, strict=True):
        after = A @ X + B @ Y
        lmis.append([[X, after.T, cost.T], [after, X, blank], [cost, blank.T, bound]])
    return cp.Problem(cp.Minimize(gamma), [cp.bmat(lmi) >> 0 for lmi in lmis]), x, limit, X, Y


def compare() -> list[dict]:
    ours = Timed(STUDY.controller("RMPC", form="kothare"))
    run = STUDY.simulate(ours, samples=STEPS[-1] + 1)
    problem, x, limit, X, Y = _full_problem(ours.inner)
    x.value, limit.value = np.ones(x.shape), np.ones(limit.shape)
    problem.get_problem_data(cp.CLARABEL)  # compiles it, outside the timing
    times, gaps = [], []
    for step in STEPS:
        state = np.array([[run[name][step]] for name in STATE])
        size = np.linalg.norm(state)
        x.value, limit.value = state / size, np.array([[STUDY.input_bounds()[1] / size]]) ** 2
        ms, gamma = best_ms(partial(problem.solve, solver=cp.CLARABEL, warm_start=True), 1)
        times.append(ms)
        gaps.append(abs(run["cost_bound"][step] / (gamma * size**2) - 1))
        gains = ours.inner.certificate(state.ravel()).gain, Y.value @ np.linalg.inv(X.value)
        our_cost, peer_cost = (_loop_cost(ours.inner, gain, state) for gain in gains)
        gaps.append(abs(our_cost / peer_cost - 1))
    return [row("robust-mpc", np.take(ours.times, STEPS).mean(), np.mean(times), max(gaps))]


def record() -> list[dict]:
    family = STUDY.family
    ends = [family.sampled(STUDY.scenario.sample_time, m) for m in (family.minimal, family.maximal)]
    cases = {
        "512 vertices, Huang's form": {},
        "512 vertices, Kothare's form": {"form": "kothare"},
        "512 vertices, Kothare's form, SCS": {"form": "kothare", "solver": "scs"},
        "2 vertices, Kothare's form": {"form": "kothare", "system": ends, "nominal": family},
    }
    rows = []
    for name, changes in cases.items():
        timed = Timed(STUDY.controller("RMPC", **changes))
        STUDY.simulate(timed, samples=20)
        value = float(np.median(timed.times))
        rows.append({"name": f"robust MPC: median step, {name}", "value": value, "unit": "ms"})
    return rows
