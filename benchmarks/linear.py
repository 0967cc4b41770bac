"""The cascade's MPC step against cvxpy with parameters, and against bare DAQP as the floor.

The paper's two steps never meet a bound, so short pulses beyond the input's reach are added. cvxpy
is tried with and without the states as unknowns, on each QP solver, and the fastest counts. All
sides use the same observer, and the time is that of the whole step.
"""

from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import daqp
import numpy as np

from bioreactor_mpc import Move, Observation
from bioreactor_mpc.controllers import OffsetFreeMPC
from bioreactor_mpc.papers.cascade import Cascade

from ._rows import row
from ._timing import best_ms

STUDY = Cascade(feedthrough=1, realisation="observable", first_step=0.5637)
SOLVERS = {
    "DAQP": {},
    "OSQP": {"eps_abs": 1e-5, "eps_rel": 1e-5},
    "CLARABEL": {},
    "HIGHS": {},
}


def reference(time: float) -> float:
    sign = 1 if time % 40 < 20 else -1
    return sign * (2.0 if time % 20 >= 16 else STUDY.scenario.first_step)


def _prediction(mpc: OffsetFreeMPC) -> tuple[np.ndarray, np.ndarray]:
    """The outputs along the horizon are ``free @ state + forced @ inputs``."""
    (A, B, C, D), N = mpc.observer.matrices, mpc.horizon
    ahead = np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(N + 1)])
    pulses = (ahead[:-1] @ B).ravel() + D.item() * np.eye(N)[0]
    return ahead[1:], sum(h * np.eye(N, k=-k) for k, h in enumerate(pulses))


@dataclass
class BareDaqp:
    """Condensed by hand and factorised once. Each solve starts from the last active set."""

    mpc: OffsetFreeMPC
    sample_time = STUDY.scenario.sample_time

    def start(self):
        mpc, N = self.mpc, self.mpc.horizon
        (free, forced), moves = _prediction(mpc), np.eye(N) - np.eye(N, k=-1)
        weighted = mpc.output_weight * forced.T
        H = weighted @ forced + mpc.move_weight * moves.T @ moves
        F = np.column_stack([weighted @ free, -mpc.move_weight * moves[0], -weighted.sum(axis=1)])
        lower, upper = (np.full(N, side, dtype=float) for side in mpc.input_bounds)
        solver, observe = daqp.Model(), mpc.observer.start()
        solver.setup(H, np.zeros(N), np.empty((0, N)), upper, lower)

        def law(seen: Observation) -> Move:
            known = np.concatenate([observe(seen).state, seen.previous_input, seen.reference])
            solver.update(f=F @ known)
            return Move(solver.solve()[0][0])

        return law


@dataclass
class Cvxpy:
    mpc: OffsetFreeMPC
    solver: str
    condensed: bool

    def __post_init__(self) -> None:
        mpc, N = self.mpc, self.mpc.horizon
        A, B, C, D = mpc.observer.matrices
        self.sample_time, self.known = mpc.sample_time, cp.Parameter(len(A) + 2)
        start, before, target = self.known[:-2], self.known[-2:-1], self.known[-1]
        self.u = u = cp.Variable(N)
        rules = [u >= mpc.input_bounds[0], u <= mpc.input_bounds[1]]
        if self.condensed:
            free, forced = _prediction(mpc)
            y = free @ start + forced @ u
        else:
            x = cp.Variable((len(A), N + 1))
            rules += [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u[None]]
            y = C[0] @ x[:, 1:] + D.item() * u
        moves = cp.diff(cp.hstack([before, u]))
        cost = mpc.output_weight * cp.sum_squares(y - target)
        self.problem = cp.Problem(
            cp.Minimize(cost + mpc.move_weight * cp.sum_squares(moves)), rules
        )

    def start(self):
        observe = self.mpc.observer.start()

        def law(seen: Observation) -> Move:
            parts = [observe(seen).state, seen.previous_input, seen.reference]
            self.known.value = np.concatenate(parts)
            self.problem.solve(solver=self.solver, warm_start=True, **SOLVERS[self.solver])
            return Move(self.u.value[0])

        return law


def _loop(controller, samples: int = 160):
    return STUDY.simulate(controller, samples=samples, reference=reference)


def _step_ms(controllers: list, repeats: int) -> np.ndarray:
    """Each one's mean step on the observations of our own run, without the plant and the recording.

    It is the least of several runs. Taking turns shares out any noise.
    """
    run = _loop(STUDY.controller("MPC"))
    previous, references = np.append(0, run["u"])[:, None], run["reference"][:, None]
    seen = [
        Observation(measurement=y, previous_input=previous[k], references=references, step=k)
        for k, y in enumerate(run["y"][:, None])
    ]
    laws = [controller.start() for controller in controllers]
    for law in laws:
        law(seen[0])  # cvxpy compiles at its first solve

    def replay(law) -> None:
        for sample in seen:
            law(sample)

    rounds = [[best_ms(partial(replay, law), 1)[0] for law in laws] for _ in range(repeats)]
    return np.min(rounds, axis=0) / len(seen)


def _cost(run) -> float:
    s, moves = STUDY.scenario, np.diff(run["u"], prepend=0)
    return s.output_weight * np.square(run.error()).sum() + s.move_weight * moves @ moves


def compare() -> list[dict]:
    mpc = STUDY.controller("MPC")
    forms = [Cvxpy(mpc, solver, condensed) for solver in SOLVERS for condensed in (True, False)]
    # Against DAQP a run takes 3 ms, so many are needed to find one that nothing disturbed.
    peers = [
        ("linear-mpc", forms[_step_ms(forms, 1).argmin()], 20),
        ("linear-mpc-daqp", BareDaqp(mpc), 500),
    ]
    cost = _cost(_loop(mpc))
    return [
        row(name, *_step_ms([mpc, peer], repeats), cost / _cost(_loop(peer)) - 1)
        for name, peer, repeats in peers
    ]


def record() -> list[dict]:
    mpc = STUDY.controller("MPC")
    saturated = float(np.isclose(np.abs(_loop(mpc)["u"]), STUDY.input_bounds()[1]).mean())
    longer = STUDY.controller("MPC", horizon=10 * mpc.horizon)
    short, long = (best_ms(partial(_loop, mpc, n), 3)[0] for n in (160, 1600))
    return [
        {"name": "linear MPC: steps on a bound", "value": 100 * saturated, "unit": "%"},
        {
            "name": "linear MPC: ten times the horizon",
            "value": float(np.divide(*_step_ms([longer, mpc], 10))),
            "unit": "times",
        },
        {"name": "linear MPC: ten times the run", "value": long / short, "unit": "times"},
    ]
