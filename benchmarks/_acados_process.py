"""The fermenter problem in acados. Each line of input asks for a closed loop; see `_acados`."""

import json
import os
import sys

import casadi as ca
import numpy as np
from acados.acados_template import AcadosOcp, AcadosOcpSolver

from ._fermenter import (
    BOUNDS,
    FEED,
    HORIZON,
    INPUT_WEIGHT,
    SAMPLE_TIME,
    START,
    STEADY,
    STEPS,
    rates,
    sampled,
)
from ._timing import clock


def _compiled(name: str, options: dict) -> AcadosOcpSolver:
    """Full SQP with the Gauss-Newton Hessian. acados multiplies the cost by the sample time."""
    ocp, n, m = AcadosOcp(), len(START), len(FEED)
    model, cost, rules = ocp.model, ocp.cost, ocp.constraints
    model.name = ocp.code_export_directory = name
    model.x, model.u, model.xdot = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("rates", n)
    model.f_expl_expr = rates(model.x, model.u)
    model.disc_dyn_expr = sampled(1)(model.x, model.u)
    cost.W, cost.yref = np.diag([1.0] * n + [INPUT_WEIGHT] * m), np.append(STEADY, FEED)
    cost.Vx, cost.Vu = np.eye(n + m, n), np.eye(n + m, m, -n)
    rules.x0, rules.idxbu, (rules.lbu, rules.ubu) = START, np.arange(m), BOUNDS
    ocp.dims.N = HORIZON
    # From a cold start, the first step takes 130 iterations at the default tolerance.
    always = {"tf": HORIZON * SAMPLE_TIME, "nlp_solver_type": "SQP", "nlp_solver_max_iter": 200}
    for option, value in {**always, "hessian_approx": "GAUSS_NEWTON", **options}.items():
        setattr(ocp.solver_options, option, value)
    return AcadosOcpSolver(ocp, json_file=f"{name}.json")


def _loop(solver: AcadosOcpSolver, tolerance: float) -> tuple[list[float], list[list[float]], bool]:
    """Each step's time and input, and whether every solve converged.

    A solve starts from the last plan as it stands. Moving that on from Python loses more time than
    it saves.
    """
    solver.reset()
    for residual in ("stat", "eq", "ineq", "comp"):
        solver.options_set(f"tol_{residual}", tolerance)
    for stage in range(HORIZON):
        solver.set(stage + 1, "x", START)
        solver.set(stage, "u", FEED)
    solver.set(0, "x", START)
    plant, state, times, inputs = sampled(40), START, [], []
    for _ in range(STEPS):
        started = clock()
        solver.set(0, "lbx", state)
        solver.set(0, "ubx", state)
        status, move = solver.solve(), solver.get(0, "u")
        times.append(1000 * (clock() - started))
        if status:
            return times, inputs, False
        inputs.append(move.tolist())
        state = plant(state, move).full().ravel()
    return times, inputs, True


def main() -> None:
    # acados and the compiler print, so the answers get a channel of their own.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    sys.stdout, solvers = sys.stderr, {}
    for line in sys.stdin:
        options, tolerance = json.loads(line)
        if (key := str(options)) not in solvers:
            solvers[key] = _compiled(f"fermenter{len(solvers)}", options)
        print(json.dumps(_loop(solvers[key], tolerance)), file=answers, flush=True)


if __name__ == "__main__":
    main()
