"""Nonlinear model predictive control, plain or with a quasi-infinite horizon."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import InfeasibleError, SettingsError
from ..._interfaces import Move, Observation
from ...models import Model, symbolic
from ...solvers import SOLVERS
from ._nmpc_planner import Planner
from ._shooting import Task
from ._targets import (
    EconomicTarget,
    OffsetFreeTarget,
    OperatingPoint,
    Target,
    TargetSearch,
    checked_point,
)
from ._terminal import Design, TerminalIngredients

_BACK_OFF = 0.01  # of an input's range: a target on a bound would leave no terminal region


@dataclass(frozen=True, eq=False)
class NMPC:
    """Steers a `Model` to a target: eqs. 4 and 18 of Huang, Patwardhan and Biegler.

    The state comes from the loop's estimator, or from the measurement if every state is an output.
    Parameters that the estimator fits go into the prediction, the target and the terminal
    ingredients at every sample. Predictions use Runge-Kutta steps, whose number is raised until
    each plan agrees to 0.01 % a sample with one made in twice as many.

    A run records the target (``X_target``, ``D_target``) and ``predicted_cost``. With a terminal
    cost it also holds the plan's ``terminal_cost`` and the eigenvalues of W∞ (``eigenvalue1`` is
    the least); with a region, its ``terminal_level`` α and the ``terminal_shortfall``: the least
    terminal cost that a local search found, over α, where that is above 1, and otherwise 0.

    Parameters
    ----------
    model : Model
    sample_time : float
        The time between moves.
    horizon : int
        The samples that are predicted.
    target : OperatingPoint, OffsetFreeTarget or EconomicTarget
        A fixed point, or the problem that finds one at each sample. With terminal ingredients
        such a problem is kept 1 % inside `input_bounds`.
    state_weight, input_weight : array_like
        On the distance from the target: a number, a diagonal or a matrix.
    input_bounds : pair, optional
        ``(lower, upper)`` on the input itself.
    blocks : int, optional
        The number of equal stretches over which the input is constant; `horizon` by default.
    terminal : {"region", "cost", None}
        A terminal cost and a terminal region, the cost alone, or neither.
    decay_fraction, region
        See `terminal_ingredients`.
    running_cost : {"integral", "sum"}
        Integrate the cost along the path, or add it up at the samples, times `sample_time`.
    fallback : {None, "drop-region"}
        Where no plan is found that reaches the region, stop with an `InfeasibleError`, or plan
        with the terminal cost alone and record that.
    solver : {"sqp", "ipopt"}
        Both find a local minimum. Where SQP stalls, IPOPT is given the same problem.

    Examples
    --------
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.models import fermenter
    >>> plant, feed = fermenter().with_outputs("X", "S", "P"), [0.164, 23.4]
    >>> target = OperatingPoint(plant.steady_state(feed, guess=[7, 5, 25]), feed)
    >>> controller = NMPC(plant, sample_time=0.5, horizon=20, target=target, state_weight=1,
    ...                   input_weight=0.5, input_bounds=([0, 0], [1, 40]), terminal="cost")
    >>> run = simulate(plant, controller, duration=40, initial_state=[6, 5, 19], initial_input=feed)
    >>> print(run["P"][-1].round(1))
    24.9
    """

    model: Model
    _: KW_ONLY
    sample_time: float
    horizon: int
    target: OperatingPoint | OffsetFreeTarget | EconomicTarget
    state_weight: ArrayLike
    input_weight: ArrayLike
    input_bounds: Bounds | None = None
    blocks: int | None = None
    terminal: str | None = "region"
    decay_fraction: float = 0.95
    region: str = "cost-bound"
    running_cost: str = "integral"
    fallback: str | None = None
    solver: str = "sqp"

    def __post_init__(self) -> None:
        symbolic(self.model)
        _checks.positive("sample_time", self.sample_time)
        _checks.count("horizon", self.horizon)
        if self.blocks is not None and _checks.count("blocks", self.blocks) > self.horizon:
            raise SettingsError(f"blocks ({self.blocks}) must not exceed horizon ({self.horizon}).")
        _checks.choice("terminal", self.terminal, ("region", "cost", None))
        _checks.choice("running_cost", self.running_cost, ("integral", "sum"))
        _checks.choice("fallback", self.fallback, (None, "drop-region"))
        _checks.choice("solver", self.solver, SOLVERS)
        if not isinstance(self.target, Target):
            checked_point("target", self.target, self.model)
        elif _names(self.target.model) != _names(self.model):
            raise SettingsError("target must be set on a model with the controller's own signals.")
        _Law(self)

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""
        return _Law(self)


def _names(model: Model) -> tuple[tuple[str, ...], ...]:
    return model.states, model.inputs, model.outputs, tuple(model.parameters)


class _Law:
    def __init__(self, settings: NMPC) -> None:
        model = self._model = symbolic(settings.model)
        self._settings = settings
        Wx = _checks.weight("state_weight", settings.state_weight, len(model.states))
        Wu = _checks.weight("input_weight", settings.input_weight, len(model.inputs))
        lower, upper = _checks.bounds("input_bounds", settings.input_bounds, len(model.inputs))
        self._planner = Planner(
            model,
            sample_time=settings.sample_time,
            horizon=settings.horizon,
            blocks=settings.blocks or settings.horizon,
            weights=(Wx, Wu),
            bounds=(lower, upper),
            integral=settings.running_cost == "integral",
            solver=settings.solver,
        )
        self._design = None
        if settings.terminal is not None:
            rule = (settings.decay_fraction, settings.region)
            self._design = Design(settings.model, Wx, Wu, (lower, upper), *rule)
        if isinstance(settings.target, Target):
            if self._design:
                span = upper - lower
                span = np.where(np.isfinite(span), span, np.abs(settings.target.guess.input))
                lower, upper = lower + _BACK_OFF * span, upper - _BACK_OFF * span
            self._search = TargetSearch(settings.target, (lower, upper))
        elif self._design:
            self._design.require_centre(settings.target.state, settings.target.input)
        self._nominal = model.nominal
        self._labels = [f"{name}_target" for name in (*model.states, *model.inputs)]
        self._measured = [model.outputs.index(s) for s in model.states if s in model.outputs]
        self._kept: tuple[Array, TerminalIngredients, dict[str, float]] | None = None

    def __call__(self, seen: Observation) -> Move:
        settings = self._settings
        if seen.step == 0:
            self._planner.forget()
        state, parameters = self._belief(seen)
        target = settings.target
        if isinstance(target, Target):
            tracks = isinstance(target, OffsetFreeTarget)
            reference = seen.reference if tracks else np.zeros(len(seen.measurement))
            target = self._search(state, parameters, reference)
        data = np.concatenate([parameters, target.state, target.input])
        signals = dict(zip(self._labels, data[len(parameters) :].tolist(), strict=True))
        weight, level = None, math.inf
        if self._design:
            ingredients, eigenvalues = self._ingredients(self._design, data, target, parameters)
            weight, level = ingredients.weight, ingredients.level
            signals |= eigenvalues
        plan, shortfall = self._planner.plan(Task(state, data, target.state, weight), level)
        if shortfall and settings.fallback is None:
            raise InfeasibleError(
                "no input within the bounds was found that reaches the terminal region: the "
                f"least terminal cost is {shortfall:.3g} times its level of {level:.3g}.",
                'Lengthen the horizon, allow more blocks, or pass fallback="drop-region".',
            )
        signals["predicted_cost"] = plan.running_cost + plan.terminal_cost
        if self._design:
            signals["terminal_cost"] = plan.terminal_cost
        if settings.terminal == "region":
            signals |= {"terminal_level": level, "terminal_shortfall": shortfall}
        first = plan.moves[: len(target.input)].copy()
        fallback = "drop-region" if shortfall else ""
        return Move(first, status="optimal", fallback=fallback, signals=signals)

    def _belief(self, seen: Observation) -> tuple[Array, Array]:
        """The state and the parameters to predict from."""
        model = self._model
        model.require_sizes(seen)
        if seen.estimate is not None:
            state = _checks.vector("The estimator's state", seen.estimate.state, len(model.states))
            return state, model.values(seen.estimate.parameters)
        if len(self._measured) < len(model.states):
            hidden = ", ".join(name for name in model.states if name not in model.outputs)
            raise SettingsError(
                f"estimator is missing, and NMPC needs one for unmeasured {hidden}."
            )
        return seen.measurement[self._measured], self._nominal

    def _ingredients(
        self, design: Design, data: Array, target: OperatingPoint, parameters: Array
    ) -> tuple[TerminalIngredients, dict[str, float]]:
        """Made anew whenever the target or a parameter has moved by more than rounding."""
        if self._kept is None or (np.abs(data - self._kept[0]) > 1e-9 * np.abs(data)).any():
            search = self._settings.terminal == "region"
            found = design.around(target.state, target.input, parameters, search=search)
            values = np.linalg.eigvalsh(found.weight).tolist()
            self._kept = data, found, {f"eigenvalue{i}": v for i, v in enumerate(values, 1)}
        return self._kept[1:]
