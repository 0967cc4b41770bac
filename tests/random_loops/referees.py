"""Second opinions on an InfeasibleError, from solvers that the controllers do not use."""

from contextlib import contextmanager
from unittest import mock

import casadi as ca
import numpy as np
from scipy.optimize import linprog, minimize

from bioreactor_mpc import InfeasibleError, controllers
from bioreactor_mpc.controllers.nonlinear import _economic, _nmpc
from bioreactor_mpc.controllers.nonlinear._tracking import Aim
from bioreactor_mpc.models import symbolic
from bioreactor_mpc.solvers._qp import QP
from tests.controllers.robust_reference import is_feasible, refusals


@contextmanager
def witnessed():
    """Note the last problem that was put to a QP solver or to NMPC's planners."""
    evidence, build, solve, best = {}, QP.__init__, QP.solve, _nmpc._Law._best
    most_profitable = _economic._Law.best

    def noting_build(self, H, A, *rest, **options):
        self.rows = np.vstack([np.eye(len(H)), A])
        build(self, H, A, *rest, **options)

    def noting_solve(self, f, lower, upper):
        try:
            return solve(self, f, lower, upper)
        except InfeasibleError:
            evidence["qp"] = self.rows, lower, upper
            raise

    def noting_best(self, seen, state, aim):
        evidence["nmpc"] = seen, state, aim, self._limits
        return best(self, seen, state, aim)

    def noting_profit(self, seen, state, parameters):
        aim = Aim(parameters, np.concatenate([state, seen.previous_input])[None])
        evidence["nmpc"] = seen, state, aim, self.limits
        return most_profitable(self, seen, state, parameters)

    with (
        mock.patch.object(_economic._Law, "best", noting_profit),
        mock.patch.object(QP, "__init__", noting_build),
        mock.patch.object(QP, "solve", noting_solve),
        mock.patch.object(_nmpc._Law, "_best", noting_best),
        refusals() as refused,
    ):
        evidence["robust"] = refused
        yield evidence


def false_alarm(error, plant, controller, options, exact, evidence):
    """Whether a referee finds feasible what the error calls infeasible."""
    if "unreachable" in error.cause:
        return reference_is_reachable(error, plant, controller, options)
    if isinstance(controller, controllers.NMPC | controllers.EconomicNMPC):
        if "terminal region" in error.cause or "bound of" in error.cause:
            return plan_exists(controller, *evidence["nmpc"], "terminal region" in error.cause)
        return False
    if isinstance(controller, controllers.RobustMPC):
        return any(is_feasible(*refused) for refused in evidence["robust"][-1:])
    return "qp" in evidence and has_room(*evidence["qp"])


def has_room(rows, lower, upper):
    """Whether some x has ``lower < rows @ x < upper`` by a clear margin, by HiGHS."""
    A, b = np.vstack([rows, -rows]), np.concatenate([upper, -lower])
    A, b = A[np.isfinite(b)], b[np.isfinite(b)]
    both = np.column_stack([A, b])
    present = both != 0
    for _ in range(50):  # Bring the geometric mean of each row and each column to 1.
        for axis in (1, 0):
            logs = np.log(np.abs(both), where=present, out=np.zeros_like(both))
            both /= np.exp(
                logs.sum(axis, keepdims=True) / np.maximum(present.sum(axis, keepdims=True), 1)
            )
    both /= np.maximum(np.abs(both).max(axis=1, keepdims=True), 1e-300)
    A, b = both[:, :-1], both[:, -1]
    margin = np.column_stack([A, np.ones(len(A))])
    free = [(-1e6, 1e6)] * A.shape[1]
    found = linprog(-np.eye(margin.shape[1])[-1], margin, b, bounds=[*free, (None, 1)])
    return found.success and (b - A @ found.x[:-1]).min() > 1e-5


def reference_is_reachable(error, plant, controller, options):
    """Whether the model that is the plant itself can rest at the reference, within the bounds."""
    system = getattr(controller.system, "nominal", controller.system)
    upset = any(schedule(1e99) for schedule in options.get("disturbances", {}).values())
    if plant.system is not system or upset or np.any(options.get("noise", 0)):
        return False
    if getattr(controller, "state_bounds", None) or isinstance(controller, controllers.RobustMPC):
        return False
    reference = options["reference"]
    wanted = reference(error.step * plant.sample_time) if callable(reference) else reference
    u0, y0 = plant.operating_point
    gain = np.atleast_2d(system.dcgain())
    if gain.shape[0] != gain.shape[1] or not np.isfinite(gain).all():
        return False
    pairs = (
        (u0 + np.linalg.solve(gain, np.atleast_1d(wanted - y0)), controller.input_bounds),
        (np.atleast_1d(wanted), controller.output_bounds),
    )
    for values, bounds in pairs:
        lower, upper = bounds or (None, None)
        if (lower is not None and (values <= lower).any()) or (
            upper is not None and (values >= upper).any()
        ):
            return False
    return True


def plan_exists(controller, seen, state, aim, limits, with_region):
    """Whether SLSQP, on fine Runge-Kutta steps of the inputs alone, finds a plan with room."""
    model, horizon = symbolic(controller.model), len(aim.parameters)
    blocks, steps = getattr(controller, "blocks", None) or horizon, 40
    size = np.abs(seen.previous_input) + np.abs(aim.wanted[-1, len(state) :][: len(model.inputs)])
    x, u, p = model.symbols()
    h = controller.sample_time / steps
    k1 = model.f(x, u, p)
    k2 = model.f(x + h / 2 * k1, u, p)
    k3 = model.f(x + h / 2 * k2, u, p)
    after = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + model.f(x + h * k3, u, p))
    limited = (
        ca.DM(limits.selection) @ ca.vertcat(after, u, model.h(after, u, p))
        if len(limits.ceilings)
        else 0
    )
    step = ca.Function("step", [x, u, p], [after, limited])
    z = ca.MX.sym("z", len(size), blocks)
    inputs = ca.diag(size) @ z
    each = inputs[:, np.repeat(np.arange(horizon) * blocks // horizon, steps).tolist()]
    path, signals = step.mapaccum(horizon * steps)(
        state, each, np.repeat(aim.parameters, steps, 0).T
    )
    room = [ca.MX(1)]
    for row, ceiling in enumerate(limits.ceilings):
        room.append(
            (ceiling - signals[row, 3::4].T)
            / (abs(ceiling) or abs(limits.selection[row, : len(state)] @ state) or 1)
        )
    moves = inputs - ca.horzcat(seen.previous_input, inputs)[:, :blocks]
    for i, sides in enumerate(limits.moves.T):
        room += [
            (moves[i, :].T - side) * sign / size[i]
            for side, sign in zip(sides, (1, -1), strict=True)
            if np.isfinite(side)
        ]
    if with_region:
        offset = path[:, -1] - aim.wanted[-1, : len(state)]
        room.append(
            ca.log(2) - ca.log(1 + ca.bilin(aim.terminal_weight, offset, offset) / aim.level)
        )
    room = ca.vertcat(*room)
    value = ca.Function("room", [ca.vec(z)], [room])
    slope = ca.Function("slope", [ca.vec(z)], [ca.jacobian(room, z)])
    constraints = {
        "type": "ineq",
        "fun": lambda v: np.nan_to_num(value(v[:-1]).full().ravel(), nan=-1e3) - v[-1],
        "jac": lambda v: np.column_stack(
            [np.nan_to_num(slope(v[:-1]).full()), -np.ones(room.numel())]
        ),
    }
    bounds = [*np.tile(limits.inputs / size, blocks).T, (None, 0.01)]
    with np.errstate(all="ignore"):
        for guess in (0.5, 0.1, 1.0):
            start = np.append(np.clip(guess, *np.array(bounds[:-1]).T), -10.0)
            last = np.eye(len(start))[-1]
            found = minimize(
                lambda v: -v[-1],
                start,
                jac=lambda v, last=last: -last,
                bounds=bounds,
                constraints=constraints,
                options={"maxiter": 40},
            )
            if (value(found.x[:-1]).full() > 2e-3).all():
                return True
    return False
