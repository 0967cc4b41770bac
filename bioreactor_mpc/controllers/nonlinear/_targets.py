"""Where NMPC should steer to: eqs. 14 to 17 of Huang, Patwardhan and Biegler."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import SettingsError, SolverError
from ...models import Model, Substeps, Symbolic, runge_kutta, symbolic
from ...solvers import SOLVERS, Buffered, Program, magnitudes

_INTERVALS = 20  # into which a lookahead is cut


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """A state and the input that holds it. Given to `NMPC`, it is a target that never moves.

    Examples
    --------
    >>> OperatingPoint([7.293, 5.169, 24.9], [0.164, 23.4]).input
    array([ 0.164, 23.4  ])
    """

    state: Array
    input: Array

    def __init__(self, state: ArrayLike, input: ArrayLike) -> None:
        object.__setattr__(self, "state", np.atleast_1d(_checks.array("state", state)))
        object.__setattr__(self, "input", np.atleast_1d(_checks.array("input", input)))


def checked_point(name: str, point: Any, model: Model) -> OperatingPoint:
    if not isinstance(point, OperatingPoint):
        raise SettingsError(f"{name} must be an OperatingPoint(state, input), not {point!r}.")
    _checks.vector(f"{name}.state", point.state, len(model.states))
    _checks.vector(f"{name}.input", point.input, len(model.inputs))
    return point


def point_sizes(model: Symbolic, point: OperatingPoint, bounds: Array) -> tuple[Array, Array]:
    """The sizes of the states and of the inputs near a point, also of those that are zero there."""
    at = point.state, point.input, model.nominal
    slopes = np.hstack(model.jacobians(*at)[:2])
    return magnitudes(point.state[None], point.input[None], bounds, model.rates(*at), slopes, 1.0)


@dataclass(frozen=True, eq=False)
class Target:
    """What the two target problems share: all but the cost."""

    model: Model
    _: KW_ONLY
    guess: OperatingPoint
    input_bounds: Bounds | None = None
    state_bounds: Bounds | None = None
    lookahead: float | None = None
    solver: str = "sqp"

    def __post_init__(self) -> None:
        symbolic(self.model)
        checked_point("guess", self.guess, self.model)
        _checks.choice("solver", self.solver, SOLVERS)
        if self.lookahead is not None:
            _checks.positive("lookahead", self.lookahead)
        TargetSearch(self)

    def _goal(self) -> Any:
        """The weight on the outputs, or the profit as a serialised function."""
        raise NotImplementedError

    def _solve(self, state: ArrayLike | None, reference: Array) -> OperatingPoint:
        now = self.guess.state if state is None else state
        now = _checks.vector("state", now, len(self.model.states))
        return TargetSearch(self)(now, symbolic(self.model).nominal, reference)


@dataclass(frozen=True, eq=False, kw_only=True)
class OffsetFreeTarget(Target):
    """The steady state whose outputs lie nearest to the reference (eq. 14, or eq. 15).

    Parameters
    ----------
    model : Model
    guess : OperatingPoint
        Where the first search starts. Among several steady states, it decides which is found.
    output_weight : array_like
        A number, a diagonal or a matrix. A zero leaves that output free.
    input_bounds, state_bounds : pair, optional
        ``(lower, upper)`` on the target. Under `NMPC` the controller's own bounds hold as well.
    lookahead : float, optional
        Solve the dynamic form: hold one input for this long from the present state, and take the
        state at the end. It suits only a plant that settles by itself within that time.
    solver : {"sqp", "ipopt"}
        Where SQP stalls, IPOPT is given the same problem.

    Examples
    --------
    >>> from bioreactor_mpc.models import fermenter
    >>> nominal = OperatingPoint([7.293, 5.169, 24.9], [0.164, 23.4])
    >>> target = OffsetFreeTarget(fermenter(cell_yield=0.8), guess=nominal)
    >>> target.solve([7.293, 5.169]).input.round(3)
    array([ 0.164, 14.285])
    """

    output_weight: ArrayLike = 1.0

    def solve(self, reference: ArrayLike, *, state: ArrayLike | None = None) -> OperatingPoint:
        """The target at the model's parameters. A lookahead starts from `state`, or the guess."""
        return self._solve(state, _checks.vector("reference", reference, len(self.model.outputs)))

    def _goal(self) -> Array:
        return _checks.weight("output_weight", self.output_weight, len(self.model.outputs))


@dataclass(frozen=True, eq=False, kw_only=True)
class EconomicTarget(Target):
    """The steady state of greatest profit (eq. 16, or eq. 17).

    The other settings are those of `OffsetFreeTarget`.

    Parameters
    ----------
    profit : callable
        Takes states, inputs and parameters by name, as a model's equations do.

    Examples
    --------
    >>> from bioreactor_mpc.models import fermenter
    >>> guess = OperatingPoint([6, 5, 19], [0.2, 20])
    >>> EconomicTarget(fermenter(), guess=guess, profit=lambda D, P: D * P).solve().input.round(2)
    array([ 0.16, 23.4 ])
    """

    profit: Callable[..., Any]

    def solve(self, *, state: ArrayLike | None = None) -> OperatingPoint:
        """The target at the model's parameters. A lookahead starts from `state`, or the guess."""
        return self._solve(state, np.zeros(len(self.model.outputs)))

    def _goal(self) -> str:
        # Built problems are kept under what the function computes now, since the same function
        # may read a price that has changed since it was last traced.
        return symbolic(self.model).expression("profit", self.profit).serialize()


class TargetSearch:
    """A target problem that is solved again and again, each time from the last answer."""

    def __init__(self, target: Target, allowed: Array | None = None) -> None:
        """`allowed` holds a controller's own bounds on the states, inputs and outputs."""
        model = self._model = symbolic(target.model)
        self._target, self._goal, self._last = target, target._goal(), target.guess
        n, m = len(model.states), len(model.inputs)
        sides = (
            _checks.bounds("state_bounds", target.state_bounds, n),
            _checks.bounds("input_bounds", target.input_bounds, m),
            _checks.bounds("output_bounds", None, len(model.outputs)),
        )
        bounds = np.hstack([np.array(pair) for pair in sides])
        if allowed is not None:
            bounds = np.array([np.fmax(bounds[0], allowed[0]), np.fmin(bounds[1], allowed[1])])
            for name, part in zip(
                ("state", "input"), np.split(bounds, [n, n + m], axis=1), strict=False
            ):
                _checks.bounds(f"{name}_bounds, with the target's,", part.tolist(), part.shape[1])
        # What is not a variable of the search is bounded by a row among its constraints.
        variables = range(n + m) if target.lookahead is None else range(n, n + m)
        finite = np.flatnonzero(np.isfinite(bounds).any(axis=0)).tolist()
        self._bounded = tuple(row for row in finite if row not in variables)
        at_rest = np.zeros((2, n if target.lookahead is None else 0))
        self._lower, self._upper = np.hstack(
            [bounds[:, variables], at_rest, bounds[:, self._bounded]]
        )
        if target.lookahead is not None:
            self._substeps = Substeps(model, target.lookahead / _INTERVALS)
        self._asked = np.empty(0)
        self._size = np.concatenate(point_sizes(model, target.guess, bounds[:, n : n + m]))
        self._scaled: dict[Program, Any] = {}

    def __call__(self, state: Array, parameters: Array, reference: Array) -> OperatingPoint:
        steady = self._target.lookahead is None
        data = np.concatenate([parameters, reference] if steady else [parameters, reference, state])
        if not np.array_equal(data, self._asked):
            self._last = self._steady(data) if steady else self._dynamic(data, parameters)
            self._asked = data
        return self._last

    def _steady(self, data: Array) -> OperatingPoint:
        program = self._model.built(_steady_program, self._goal, self._bounded)
        found = self._minimum(program, np.concatenate([self._last.state, self._last.input]), data)
        return OperatingPoint(*np.split(found, [len(self._last.state)]))

    def _dynamic(self, data: Array, parameters: Array) -> OperatingPoint:
        model, held = self._model, self._last.input
        settings = (self._goal, self._bounded, self._target.lookahead)

        def path() -> Array | None:
            """The states under `held`, or None if they need more substeps."""
            states = model.built(_dynamic_program, *settings, self._substeps.count)[1](held, data)
            return None if self._substeps.rejects(states[0][:-1], held, parameters) else states[0]

        while path() is None:
            pass
        # A search may profit from the integration's own error, and then does so again however
        # many substeps it is given, at twice the cost each time.
        most = max(64, 4 * self._substeps.count)
        while self._substeps.count <= most:
            program = model.built(_dynamic_program, *settings, self._substeps.count)[0]
            held = self._minimum(program, held, data)
            if (states := path()) is not None:
                return OperatingPoint(states[-1], held)
        raise SolverError(
            f"the search for a target keeps ending at inputs, such as {held.round(4).tolist()}, "
            "under which the model cannot be predicted accurately.",
            "Bound the inputs to where the model holds, or shorten lookahead.",
        )

    def _minimum(self, program: Program, start: Array, data: Array) -> Array:
        solver = self._target.solver
        if program not in self._scaled:
            self._scaled[program] = program.in_units(start, data, self._size[-len(start) :])
        scaled = self._scaled[program]
        return scaled.solve(start, data, self._lower, self._upper, solver=solver, what="target")


def _cost(model: Symbolic, goal: Any, x: Any, u: Any, p: Any, reference: Any) -> Any:
    if isinstance(goal, str):
        return -ca.Function.deserialize(goal)(x, u, p)
    return ca.bilin(ca.sparsify(ca.DM(goal)), *[model.h(x, u, p) - reference] * 2)


def _rows(model: Symbolic, bounded: tuple[int, ...], x: Any, u: Any, p: Any) -> Any:
    signals = ca.vertcat(x, u, model.h(x, u, p))
    return ca.vertcat(type(x)(0, 1), *(signals[row] for row in bounded))


def _steady_program(model: Symbolic, goal: Any, bounded: tuple[int, ...]) -> Program:
    x, u, p = model.symbols()
    reference = ca.SX.sym("reference", len(model.outputs))
    cost = _cost(model, goal, x, u, p, reference)
    constraints = ca.vertcat(model.f(x, u, p), _rows(model, bounded, x, u, p))
    return Program(ca.vertcat(x, u), ca.vertcat(p, reference), cost, constraints)


def _dynamic_program(
    model: Symbolic, goal: Any, bounded: tuple[int, ...], lookahead: float, substeps: int
) -> tuple[Program, Buffered]:
    """The problem in the held input, and the path that an input gives."""
    x, u, p = model.symbols()
    reference = ca.SX.sym("reference", len(model.outputs))
    after, nodes = runge_kutta(model, x, u, p, lookahead / _INTERVALS, substeps)
    economic = isinstance(goal, str)
    terms = (weight * _cost(model, goal, node, u, p, reference) for weight, node in nodes)
    interval = ca.Function("interval", [x, u, p, reference], [after, 0 if economic else sum(terms)])
    sizes = {"held": u, "parameters": p, "wanted": reference, "start": x}
    held, parameters, wanted, start = (ca.MX.sym(k, v.numel()) for k, v in sizes.items())
    clock = ca.horzcat(
        *(model.later(parameters, i * lookahead / _INTERVALS) for i in range(_INTERVALS))
    )
    states, costs = interval.mapaccum(_INTERVALS)(start, held, clock, wanted)
    end, data = states[:, -1], ca.vertcat(parameters, wanted, start)
    # Eq. 17 values the end alone, and eq. 15 the whole way there.
    cost = _cost(model, goal, end, held, parameters, wanted) if economic else ca.sum2(costs)
    limited = _rows(model, bounded, end, held, parameters)
    return Program(held, data, cost, limited), Buffered([held, data], [ca.horzcat(start, states)])
