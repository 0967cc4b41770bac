"""Nonlinear programs given as CasADi expressions: built once, solved by SQP or IPOPT, checked."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from .._checks import Array
from .._errors import InfeasibleError, SolverError
from ._buffers import Buffered
from ._scales import units
from ._sqp import Point, minimise

SOLVERS = ("sqp", "ipopt")
_IPOPT = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-10,
        "acceptable_tol": 1e-7,
        "acceptable_constr_viol_tol": 1e-8,
        "max_iter": 300,
        "bound_relax_factor": 0.0,
    },
}


class Program:
    """Minimise `cost` over `variables`, with bounds on them and on `constraints`.

    Bounds have one entry for each variable and then one for each constraint.
    """

    def __init__(self, variables: Any, parameters: Any, cost: Any, constraints: Any) -> None:
        self._problem = {"x": variables, "p": parameters, "f": cost, "g": ca.densify(constraints)}
        self._local = threading.local()

    def solve(
        self, start: Array, parameters: Array, lower: Array, upper: Array, *, solver: str, what: str
    ) -> Array:
        """A local minimum. Where SQP stalls, IPOPT is given the same problem."""
        found = self.sqp(start, parameters, lower, upper) if solver == "sqp" else None
        return self.ipopt(start, parameters, lower, upper, what=what) if found is None else found

    def in_units(self, start: Array, parameters: Array, size: Array) -> Program | _InUnits:
        """The same problem, solved in units that suit variables of this `size` near `start`."""
        _, gradient, _, jacobian = self._first(start, parameters)
        curvature = self._second(start, parameters, 0.0)[0].diagonal()
        cost = np.abs(gradient[0]) @ size + np.abs(curvature) @ size**2
        found = units(np.concatenate([size, np.abs(jacobian) @ size, [cost]]))
        return self if (found == 1).all() else _InUnits(self._scalable, found)

    @cached_property
    def _scalable(self) -> Program:
        """With the units of the variables, the constraints and the cost as last parameters."""
        x, p, f, g = self._problem.values()
        z, unit = type(x).sym("z", x.numel()), type(x).sym("unit", x.numel() + g.numel() + 1)
        cost, values = ca.Function("program", [x, p], [f, g])(z * unit[: x.numel()], p)
        return Program(
            z, ca.vertcat(p, unit), cost / unit[-1], values / unit[x.numel() : unit.numel() - 1, 0]
        )

    def sqp(self, start: Array, parameters: Array, lower: Array, upper: Array) -> Array | None:
        """A local minimum by Newton's SQP, or None if it stalls."""

        def evaluate(z: Array) -> Point:
            cost, gradient, values, jacobian = self._first(z, parameters)
            point = Point(z, cost[0, 0], gradient[0])
            point.exact = lambda multipliers: self._second(z, parameters, multipliers)[0]
            if len(lower) > len(z):
                point.constraints, point.jacobian = values[0], jacobian
            return point

        point = minimise(evaluate, start, lower, upper, tolerance=1e-12, iterations=40)
        return None if point is None else point.z

    def ipopt(
        self, start: Array, parameters: Array, lower: Array, upper: Array, *, what: str
    ) -> Array:
        """A local minimum by IPOPT; `what` names it in the error."""
        if not hasattr(self._local, "solver"):
            self._local.solver = ca.nlpsol("program", "ipopt", self._problem, _IPOPT)
        solver, size = self._local.solver, len(start)
        bounds = {"lbx": lower[:size], "ubx": upper[:size], "lbg": lower[size:]}
        try:
            answer = solver(x0=start, p=parameters, ubg=upper[size:], **bounds)
        except SystemError as error:
            # This is how Ctrl-C comes out of CasADi under Python 3.13.
            if isinstance(error.__cause__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        status = solver.stats()["return_status"]
        if status in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
            # CasADi turns Ctrl-C into one of these. As a SolverError it would be retried.
            raise KeyboardInterrupt
        if status == "Infeasible_Problem_Detected":
            raise InfeasibleError(f"no {what} was found within the bounds.", "Widen the bounds.")
        values = np.concatenate([answer["x"].full().ravel(), answer["g"].full().ravel()])
        with np.errstate(invalid="ignore"):
            excess = (np.maximum(lower - values, values - upper) / (1 + np.abs(values))).max()
        solved = status in ("Solve_Succeeded", "Solved_To_Acceptable_Level")
        if status == "Search_Direction_Becomes_Too_Small":
            # Rounding ended the search, which is harmless if the point is stationary by then.
            history = solver.stats()["iterations"]
            solved = max(history["inf_du"][-1], history["mu"][-1]) <= 1e-6
        if not (solved and excess <= 1e-6):
            reason = f"constraints off by {excess:.1e}" if solved else status.replace("_", " ")
            raise SolverError(
                f"no {what} was found (IPOPT: {reason.lower()}).",
                "Start from a closer guess, and bound the inputs to where the model holds.",
            )
        return np.clip(values[:size], lower[:size], upper[:size])

    @cached_property
    def _first(self) -> Buffered:
        x, p, f, g = self._problem.values()
        return Buffered([x, p], [f, ca.gradient(f, x), g, ca.jacobian(g, x).T], matrices=True)

    @cached_property
    def _second(self) -> Buffered:
        x, p, f, g = self._problem.values()
        multipliers = type(x).sym("multipliers", g.numel())
        hessian, _ = ca.hessian(f + ca.dot(multipliers, g), x)
        return Buffered([x, p, multipliers], [hessian], matrices=True)


@dataclass(frozen=True)
class _InUnits:
    program: Program
    unit: Array

    def solve(
        self, start: Array, parameters: Array, lower: Array, upper: Array, **how: Any
    ) -> Array:
        of_bounds, of_variables = self.unit[:-1], self.unit[: len(start)]
        given, bounds = np.append(parameters, self.unit), np.array([lower, upper]) / of_bounds
        found = self.program.solve(
            np.divide(start, of_variables), given, bounds[0], bounds[1], **how
        )
        return np.multiply(found, of_variables)
