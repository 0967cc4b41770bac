"""Nonlinear model predictive control for profit, with no set-point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import DivergenceError, RunError, SettingsError, warn
from ..._interfaces import Move, Observation
from ...models import Model, Symbolic, asks_for_time, symbolic
from ...simulation import Run, simulate
from ...solvers import (
    HorizonPlanner,
    PlanBounds,
    Problem,
    Request,
    Solution,
    Transcription,
    best_of_starts,
)
from .._bounds import require_return
from .._fallbacks import allowed_fallbacks
from .._open_loop import OpenLoop
from ._belief import Belief
from ._doubts import warn_of_model
from ._limits import Limits
from ._tracking import limited_signals, square


@dataclass(frozen=True, eq=False)
class EconomicNMPC:
    """Runs a `Model` for the greatest profit, within bounds.

    At each sample it maximises the integral of `profit` over the horizon, plus `final_profit` at
    its end, less the weighted squares of the moves. The state, and any parameter that is
    estimated or measured, come from the loop as they do for `NMPC`.

    It needs no guess. The first plan of a batch is the best of several searches from different
    inputs, and is refined until it holds when it is simulated from start to end. Each later plan
    starts from the one before. A run records each plan's value as ``predicted_profit``.

    Parameters
    ----------
    model : Model
    sample_time : float
        The time between moves.
    horizon : int
        The samples that are predicted or, if `shrinking`, the samples of the whole batch.
    profit, final_profit : callable, optional
        The profit per unit of time, and the profit at the end of the horizon; one or both. They
        take states, inputs and parameters by name, as a model's equations do. They may take
        the time ``t`` if the equations have that argument too.
    shrinking : bool
        Whether every plan ends at sample `horizon` of the batch. A run may last one sample more,
        so that its last row shows the harvest. That row's status is ``"finished"``.
    input_bounds, move_bounds, state_bounds, output_bounds, move_weight
        As for `NMPC`. Bound the inputs if you can: the searches start all over their range.
    fallback : {None, "soften"}
        Where no plan keeps the bounds on states and outputs, take the one that exceeds them
        least, and record it. Otherwise that is an `InfeasibleError`.

    Examples
    --------
    >>> from bioreactor_mpc.models import protein_reactor
    >>> plant, start = protein_reactor(), [0, 0, 1, 5, 1]
    >>> controller = EconomicNMPC(plant, sample_time=1.5, horizon=10, shrinking=True,
    ...                           final_profit=lambda Pm: Pm, input_bounds=(0, 2))
    >>> print(controller.recipe(start)["Pm"][-1].round(1))
    32.1
    >>> run = simulate(plant, controller, duration=16.5, initial_state=start, initial_input=0)
    >>> print(run.t[-1], run["Pm"][-1].round(1))
    15.0 32.1
    """

    model: Model
    _: KW_ONLY
    sample_time: float
    horizon: int
    profit: Callable[..., Any] | None = None
    final_profit: Callable[..., Any] | None = None
    shrinking: bool = False
    input_bounds: Bounds | None = None
    state_bounds: Bounds | None = None
    output_bounds: Bounds | None = None
    move_bounds: Bounds | None = None
    move_weight: ArrayLike = 0.0
    fallback: str | None = None

    def __post_init__(self) -> None:
        model = symbolic(self.model)
        _checks.positive("sample_time", self.sample_time)
        _checks.count("horizon", self.horizon)
        _checks.choice("shrinking", self.shrinking, (False, True))
        law = _Law(self)
        x, u, p = model.symbols()
        for i, name in enumerate(model.inputs):
            priced = law.move_weight[i, i] or ca.depends_on(law.profits["profit"](x, u, p), u[i])
            if np.isinf(law.limits.inputs[:, i]).all() and not priced:
                warn(
                    f"input_bounds leaves {name} free, and nothing puts a price on it. The search "
                    "looks only near its initial value, and may miss all that is better."
                )
        if self.fallback and self.state_bounds is None and self.output_bounds is None:
            warn('fallback="soften" has no effect without state_bounds or output_bounds.')
        warn_of_model(model, None, checked=True)

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""
        return _Law(self)

    def recipe(self, initial_state: ArrayLike, initial_input: ArrayLike | None = None) -> Run:
        """The best inputs over the horizon, simulated on the model without feedback.

        Parameters
        ----------
        initial_state : array_like
        initial_input : array_like, optional
            The input before the first move; zero by default. Where zero is not allowed and moves
            are bounded or priced, it must be given.

        Returns
        -------
        Run
            One row a sample, and a last one at the end of the horizon. ``predicted_profit`` is
            the value of the whole recipe. To try it on another plant, play its inputs back with
            `OpenLoop`.
        """
        model, law = symbolic(self.model), _Law(self)
        state = _checks.vector("initial_state", initial_state, len(model.states))
        if initial_input is None:
            initial_input = np.clip(0.0, *law.limits.inputs)
            if np.any(initial_input) and (self.move_bounds is not None or law.move_weight.any()):
                raise SettingsError("initial_input must be given: the first move starts from it.")
        previous = _checks.vector("initial_input", initial_input, len(model.inputs))
        seen = Observation(measurement=np.empty(0), previous_input=previous, inputs=model.inputs)
        best = law.best(seen, state, law.belief.parameters(seen))
        inputs = [previous]
        for planned in [*best.inputs, best.inputs[-1]]:
            inputs.append(law.limits.applied(planned, inputs[-1]))
        run = simulate(
            self.model,
            OpenLoop(
                lambda t: inputs[1 + round(t / self.sample_time)], sample_time=self.sample_time
            ),
            duration=(self.horizon + 1) * self.sample_time,
            initial_state=state,
            initial_input=previous,
        )
        if best.drift > 10:
            warn(
                "recipe does not hold without feedback: the model magnifies the smallest error, "
                "so this run leaves the plan. Use the controller itself, under simulate."
            )
        return replace(
            run,
            signals={**run.signals, "predicted_profit": np.full(len(run), -best.cost)},
            units={**run.units, "predicted_profit": ""},
            status=np.array(["optimal"] * self.horizon + ["finished"]),
            fallback=np.full(len(run), "soften" if best.excess.any() else ""),
        )


class _Law:
    def __init__(self, settings: EconomicNMPC) -> None:
        s = self._settings = settings
        model = self._model = symbolic(s.model)
        self._soften = "soften" in allowed_fallbacks(s.fallback, "soften")
        limits = self.limits = Limits(
            model, s.input_bounds, s.move_bounds, s.state_bounds, s.output_bounds
        )
        self.belief = Belief(model, s.sample_time, s.horizon, None)
        self.move_weight = _checks.weight("move_weight", s.move_weight, len(model.inputs))
        self.profits = _profits(s)
        # A built problem is kept under what the profits compute now, since the same function may
        # read a price that has changed since it was last traced.
        texts = [profit.serialize() for profit in self.profits.values()]
        self._problem = model.built(
            _for_profit, s.sample_time, *texts, self.move_weight, limits.selection
        )
        self._last: tuple[HorizonPlanner, Solution] | None = None

    def __call__(self, seen: Observation) -> Move:
        s, belief = self._settings, self.belief
        state, parameters = belief.state(seen), belief.parameters(seen)
        if seen.step == 0 and seen.references is not None:
            warn("reference is not followed: EconomicNMPC goes for its profit alone.")
        if s.shrinking and seen.step > s.horizon:
            raise RunError(
                f"the batch ended at sample {s.horizon}, where the shrinking horizon ends.",
                "Shorten duration, or lengthen horizon.",
            )
        if s.shrinking and seen.step == s.horizon:
            harvest = self.profits["final_profit"](state, seen.previous_input, parameters[0])
            signals = {"predicted_profit": float(harvest)}
            return Move(seen.previous_input, status="finished", signals=signals)
        if s.shrinking:
            parameters = parameters[: s.horizon - seen.step]
        best = self.best(seen, state, parameters)
        return Move(
            self.limits.applied(best.inputs[0], seen.previous_input),
            status="optimal",
            fallback="soften" if best.excess.any() else "",
            signals={"predicted_profit": -best.cost},
            plan=belief.plan(best.states, best.inputs, parameters) if seen.keep_plan else None,
        )

    def best(self, seen: Observation, state: Array, parameters: Array) -> Solution:
        """The plan for as many samples as `parameters` has rows."""
        previous, limits = seen.previous_input, self.limits
        require_return(previous, limits.inputs, limits.moves, seen)
        request = Request(seen.step, state, previous, parameters, state, previous)
        try:
            self._last = self._from_last(request) or self._afresh(request)
        except RunError as error:
            self.belief.examine_start(error, state, previous, parameters[0])
            for name, profit in self.profits.items():
                if not np.isfinite(value := float(profit(state, previous, parameters[0]))):
                    raise DivergenceError(
                        f"{name} is {value} where the plan starts.",
                        "Keep its logarithms, roots and divisions away from zero.",
                    ) from error
            raise
        best = self._last[1]
        if best.excess.any() and not self._soften:
            room = limits.room(state, previous, parameters[0])
            raise limits.broken(best.excess, room, self._settings.sample_time)
        return best

    def _afresh(self, request: Request) -> tuple[HorizonPlanner, Solution]:
        """The search is slow, and a sweep starts every batch alike. So its result is kept."""
        s, limits = self._settings, self.limits
        bounds = (s.horizon, limits.inputs, limits.moves, limits.ceilings)
        given = (request.step, request.state, request.previous_input, request.data)
        planner, plan = self._model.built(_search, self._problem, s.sample_time, *bounds, *given)
        return planner.copy(), plan

    def _from_last(self, request: Request) -> tuple[HorizonPlanner, Solution] | None:
        """The last plan, brought up to date. None if a search from other starts is called for."""
        if self._last is None or request.step == 0:
            return None
        planner, before = self._last
        try:
            found = planner.plan(replace(request, likely_state=before.states[-1]))
        except RunError:
            return None
        return None if found.excess.any() and not self._soften else (planner, found)


def _search(
    _: Symbolic,
    problem: Transcription,
    sample_time: float,
    horizon: int,
    inputs: Array,
    moves: Array,
    ceilings: Array,
    step: int,
    state: Array,
    previous: Array,
    parameters: Array,
) -> tuple[HorizonPlanner, Solution]:
    """The best plan from several starts, made to hold without feedback, and its planner."""
    bounds = PlanBounds(np.full(horizon, True), inputs, moves, ceilings)
    request = Request(step, state, previous, parameters, state, previous)
    new_planner = partial(HorizonPlanner, problem, sample_time, bounds, "sqp")
    planner = best_of_starts(new_planner, request)[0]
    return planner, planner.plan(replace(request, open_loop=True))


def _profits(settings: EconomicNMPC) -> dict[str, ca.Function]:
    """The running and the final profit, traced."""
    model, traced = symbolic(settings.model), {}
    for name, given in (("profit", settings.profit), ("final_profit", settings.final_profit)):
        if asks_for_time(given) and not model.uses_time:
            raise SettingsError(
                f"{name} takes the time t, so the model's equations must have an argument t too. "
                "They need not use it."
            )
        traced[name] = model.expression(name, (lambda: 0.0) if given is None else given)
    x, u, p = model.symbols()
    if not any(ca.depends_on(profit(x, u, p), ca.vertcat(x, u)) for profit in traced.values()):
        raise SettingsError(
            "profit or final_profit must be given, as a function of a state or an input."
        )
    return traced


def _for_profit(
    model: Symbolic, sample_time: float, rate: str, final: str, move_weight: Array, selection: Array
) -> Transcription:
    """The planner minimises, so its cost is the profit's negative. Its data are the parameters."""
    x, u, p = model.symbols()
    passed, move = ca.SX.sym("passed"), ca.SX.sym("move", u.numel())
    now = model.later(p, passed)
    running = ca.Function.deserialize(rate)(x, u, now)
    harvest = ca.Function.deserialize(final)(x, u, model.later(p, sample_time))
    flow = [model.f(x, u, now), -running, limited_signals(model, selection, x, u, now)]
    return Transcription(
        Problem(
            flow=ca.Function("flow", [x, u, p, passed], flow),
            opening=ca.Function("opening", [x, u, p, move], [square(move_weight, move)]),
            closing=ca.Function("closing", [x, u, p], [ca.SX(0)]),
            final=ca.Function("final", [x, u, p], [-harvest]),
        )
    )
