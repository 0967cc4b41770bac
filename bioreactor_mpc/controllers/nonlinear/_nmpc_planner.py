"""Solving NMPC's problem at one sample after another, each time from the last answer."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..._checks import Array
from ..._errors import SolverError
from ...models import Substeps, Symbolic
from ...solvers import minimise
from ._shooting import Plan, Shooting, Task, block_of

_HIGHEST_PRICE = 1e8  # at which the running cost no longer counts
_GAP = 1e-5  # of the cost, that a plan may lose by ending inside the region's edge


class Planner:
    """Finds the best plan that ends in the terminal region.

    The region bounds the terminal cost V itself, so its multiplier is just a *price* that makes V
    count ``1 + price`` times. The planner solves problems with input bounds alone, and looks for
    the least price at which V is within the level.
    """

    def __init__(
        self,
        model: Symbolic,
        *,
        sample_time: float,
        horizon: int,
        blocks: int,
        weights: tuple[Array, Array],
        bounds: tuple[Array, Array],
        integral: bool,
        solver: str,
    ) -> None:
        self._model, self._solver = model, solver
        self._settings = (sample_time, horizon, blocks, *weights, integral)
        self._horizon, self._blocks = horizon, blocks
        self._lower, self._upper = (np.tile(side, blocks) for side in bounds)
        self._substeps = Substeps(model, sample_time)
        # The next guess is the last plan one sample on, averaged over each block.
        members = np.eye(blocks)[block_of(horizon, blocks)]
        later = members[np.minimum(np.arange(1, horizon + 1), horizon - 1)]
        self._shift = (members / members.sum(axis=0)).T @ later
        self.forget()

    def forget(self) -> None:
        """Start the next search afresh."""
        self._free: Plan | None = None  # the last plan without the region
        self._priced: tuple[float, Array] | None = None  # the last price, and its moves

    def plan(self, task: Task, level: float) -> tuple[Plan, float]:
        """The best plan and 0; or the best without the region, and the least V over `level`."""
        parameters = task.data[: len(self._model.parameters)]
        if self._free is None:
            self._refine_at_ends(task, parameters)
        while True:
            self._problem = self._model.built(Shooting, *self._settings, self._substeps.count)
            try:
                plan = free = self._without_region(task)
                shortfall, priced = 0.0, None
                if free.terminal_cost > level:
                    price, pressed = self._with_region(task, free, level)
                    priced = (price, pressed.moves)
                    if pressed.terminal_cost <= level:
                        plan = pressed
                    else:
                        shortfall = pressed.terminal_cost / level
            except SolverError:
                if self._refine_at_ends(task, parameters):
                    continue
                raise
            inputs = self._problem.inputs(plan.moves)
            if not self._substeps.rejects(plan.states[:-1], inputs, parameters):
                self._free, self._priced = free, priced
                return plan, shortfall

    def _refine_at_ends(self, task: Task, parameters: Array) -> bool:
        """Check the substeps where a plan starts and where it should end."""
        held = task.data[len(parameters) + len(task.state) :]
        return self._substeps.settle(np.array([task.state, task.target]), held, parameters)

    def _shifted(self, moves: Array) -> Array:
        return (self._shift @ moves.reshape(self._blocks, -1)).ravel()

    def _without_region(self, task: Task) -> Plan:
        if self._free is None:
            moves = np.tile(task.data[-(len(self._lower) // self._blocks) :], self._blocks)
        else:
            moves = self._shifted(self._free.moves)
        if self._solver == "sqp" and (plan := self._sqp(task, moves, 0.0)):
            return plan
        # A straight path to the target is a safe guess even where a simulated one would run away.
        states = np.linspace(task.state, task.target, self._horizon + 1)
        if self._free is not None:
            states = np.vstack([self._free.states[1:], self._free.states[-1]])
        return self._problem.ipopt(task, Plan(moves, states, 0.0, 0.0), self._lower, self._upper)

    def _sqp(self, task: Task, moves: Array, price: float) -> Plan | None:
        evaluate = partial(self._problem.evaluate, task=task, price=price)
        tolerance = 1e-12 if price else 1e-9
        point = minimise(evaluate, moves, self._lower, self._upper, tolerance=tolerance)
        return None if point is None else point.extra

    def _with_region(self, task: Task, free: Plan, level: float) -> tuple[float, Plan]:
        """The price, and the best plan in the region or, failing that, the nearest to it."""
        guess = free
        if self._solver == "sqp":
            price, moves = min(math.sqrt(free.terminal_cost / level), 30.0), free.moves
            if self._priced is not None:
                price, moves = self._priced[0], self._shifted(self._priced[1])
            price, guess = self._search_price(task, free, level, price, moves)
            if price and guess.terminal_cost > level:
                # A local minimum must not pass for proof: ask again from another start.
                other = self._sqp(task, free.moves, _HIGHEST_PRICE)
                if other is not None and other.terminal_cost < guess.terminal_cost:
                    price, guess = self._search_price(task, free, level, price, other.moves)
            if price:
                return price, guess
        try:
            return 1.0, self._problem.ipopt(task, guess, self._lower, self._upper, level)
        except SolverError:
            # IPOPT does not always know an infeasible problem for one, so look for the nearest.
            assert task.terminal_weight is not None
            pressed = Task(task.state, task.data, task.target, 1e6 * task.terminal_weight)
            nearest = self._problem.ipopt(pressed, guess, self._lower, self._upper)
            nearest.terminal_cost /= 1e6
            if nearest.terminal_cost <= level:
                return 1.0, self._problem.ipopt(task, nearest, self._lower, self._upper, level)
            return _HIGHEST_PRICE, nearest

    def _search_price(
        self, task: Task, free: Plan, level: float, price: float, moves: Array
    ) -> tuple[float, Plan]:
        """A safeguarded secant search. If it stalls, the price is 0 and the plan a guess."""
        low, high, last_price, last, guess = 0.0, math.inf, 0.0, free, free
        for _ in range(40):
            if (plan := self._sqp(task, moves, price)) is None:
                break
            spare = level - plan.terminal_cost
            allowed = _GAP * (plan.running_cost + plan.terminal_cost) / price
            if 0 <= spare <= allowed or (spare < 0 and price >= _HIGHEST_PRICE):
                return price, plan
            if spare >= 0 or high == math.inf:
                guess = plan
            low, high = (price, high) if spare < 0 else (low, price)
            if high < low * (1 + 1e-7):
                break
            # 1/√V is nearly linear in the price, as in a trust-region method.
            aim = level - min(allowed, level) / 2
            wanted, now, before = (
                (V + 1e-300) ** -0.5 for V in (aim, plan.terminal_cost, last.terminal_cost)
            )
            slope = (now - before) / (price - last_price)
            secant = price + (wanted - now) / slope if slope > 0 else math.inf
            last_price, last, moves = price, plan, plan.moves
            if high == math.inf:
                price = min(secant, 100 * price, _HIGHEST_PRICE)
            elif low < secant < high:
                price = secant
            else:
                price = math.sqrt(low * high) if low else high / 30
        return 0.0, guess
