"""The cascade's robust step against the full problem on 512 vertices in cvxpy with Clarabel.

Both sides solve Kothare's form, in which the full problem is half the size of Huang's. The states
are five of a closed loop; the first is a cold start, with no working set yet. The cost compared is
γ, the bound on the closed loop's cost from each state. The peer takes a minute or two.
"""

from dataclasses import dataclass, field
from functools import partial

import cvxpy as cp
import numpy as np

from bioreactor_mpc import Controller
from bioreactor_mpc.papers.cascade import Cascade

from ._timing import best_ms

STUDY = Cascade()
STEPS = [0, 10, 20, 30, 40]
STATE = ("x1_hat", "x2_hat", "x3_hat", "x4_hat", "error_sum1")


@dataclass
class Timed:
    """A controller that notes the processor time of each of its steps."""

    inner: Controller
    times: list[float] = field(default_factory=list)

    @property
    def sample_time(self) -> float:
        return self.inner.sample_time

    def start(self):
        law = self.inner.start()

        def timed(seen):
            ms, move = best_ms(partial(law, seen), 1)
            self.times.append(ms)
            return move

        return timed


def _full_problem(robust) -> tuple[cp.Problem, cp.Parameter, cp.Parameter]:
    """The problem for a state of length 1; the bound on the input carries the state's size."""
    n, one = len(STATE), np.ones((1, 1))
    x, limit = cp.Parameter((n, 1)), cp.Parameter((1, 1))
    X, Y, gamma = cp.Variable((n, n), symmetric=True), cp.Variable((1, n)), cp.Variable()
    weights = np.diag([robust.state_weight] * (n - 1) + [robust.integral_weight])
    cost = cp.vstack([np.sqrt(weights) @ X, np.sqrt(robust.input_weight) * Y])
    blank, bound = np.zeros((n, n + 1)), gamma * np.eye(n + 1)
    lmis = [[[one, x.T], [x, X]], [[limit, Y], [Y.T, X]]]
    for A, B in zip(*robust.vertices, strict=True):
        after = A @ X + B @ Y
        lmis.append([[X, after.T, cost.T], [after, X, blank], [cost, blank.T, bound]])
    return cp.Problem(cp.Minimize(gamma), [cp.bmat(lmi) >> 0 for lmi in lmis]), x, limit


def compare() -> list[dict]:
    ours = Timed(STUDY.controller("RMPC", form="kothare"))
    run = STUDY.simulate(ours, samples=STEPS[-1] + 1)
    problem, x, limit = _full_problem(ours.inner)
    x.value, limit.value = np.ones(x.shape), np.ones(limit.shape)
    problem.get_problem_data(cp.CLARABEL)  # compiles it, outside the timing
    times, gaps = [], []
    for step in STEPS:
        state = np.array([[run[name][step]] for name in STATE])
        size = np.linalg.norm(state)
        x.value, limit.value = state / size, np.array([[STUDY.input_bounds[1] / size]]) ** 2
        ms, gamma = best_ms(partial(problem.solve, solver=cp.CLARABEL, warm_start=True), 1)
        times.append(ms)
        gaps.append(abs(run["cost_bound"][step] / (gamma * size**2) - 1))
    ours_ms, peer_ms = np.mean(np.take(ours.times, STEPS)), np.mean(times)
    return [
        {
            "name": "robust-mpc",
            "ours_ms": float(ours_ms),
            "peer_ms": float(peer_ms),
            "ratio": float(peer_ms / ours_ms),
            "cost_difference": float(max(gaps)),
        }
    ]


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
