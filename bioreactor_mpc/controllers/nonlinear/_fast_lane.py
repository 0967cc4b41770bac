"""NMPC's quick planner, for a model that is not stiff and has bounds on its input alone."""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from ..._checks import Array
from ..._errors import DivergenceError
from ...models import Substeps, Symbolic
from ...solvers import minimise_in_units, units
from ._region import Candidate, first_price, search_price
from ._shooting import Shooting, Task, block_of

_MOST_SUBSTEPS = 128
_STIFF = 30  # time constants of the fastest mode in one sample


class FastLane:
    """Finds the best plan by Gauss-Newton steps on the moves alone.

    It gives up where its search stalls, and where the model is stiff. The general
    lane then takes over.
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
        input_size: Array,
    ) -> None:
        self._model = model
        self._settings = (sample_time, horizon, blocks, *weights, integral)
        self._blocks = blocks
        self._shooting = cache(partial(model.built, Shooting, *self._settings))
        self._lower, self._upper = (np.tile(side, blocks) for side in bounds)
        self._unit = np.tile(units(input_size), blocks)
        self._substeps = Substeps(model, sample_time, _MOST_SUBSTEPS)
        # The next guess is the last plan one sample on, averaged over each block.
        members = np.eye(blocks)[block_of(horizon, blocks)]
        later = np.eye(horizon)[np.minimum(np.arange(1, horizon + 1), horizon - 1)]
        self._shift = (members / members.sum(axis=0)).T @ later
        self._starts = members.argmax(axis=0)
        self.forget()

    def forget(self) -> None:
        """Start the next search afresh."""
        self._free: Candidate | None = None  # the last plan without the region
        self._priced: tuple[float, Candidate] | None = None  # the last price, and its plan
        self._lives = 3  # times that the prediction may diverge, before this lane stops trying

    def plan(self, task: Task, level: float) -> tuple[Candidate, float] | None:
        """The best plan and 0; or the best without the region, and the least V over `level`."""
        try:
            found = None if self._lives <= 0 else self._plan(task, level)
        except DivergenceError:
            self._lives, self._substeps.count, found = self._lives - 1, 1, None
        if found is None:
            self._free = self._priced = None
        return found

    def follow(self, plan: Candidate) -> None:
        """Start the next search from a plan of the other lane."""
        self._free = plan

    def _plan(self, task: Task, level: float) -> tuple[Candidate, float] | None:
        parameters = task.data[: len(self._model.parameters)]
        if self._free is None:
            held = task.data[len(parameters) + len(task.state) :]
            A = [self._model.jacobians(x, held, parameters)[0] for x in (task.state, task.target)]
            fastest = np.abs(np.linalg.eigvals(np.where(np.isfinite(A), A, 0.0))).max()
            if fastest * self._settings[0] > _STIFF:
                self._lives = 0
                return None
            self._refine_at_ends(task, parameters)
        while True:
            self._problem = self._shooting(self._substeps.count)
            plan = free = self._without_region(task)
            shortfall, priced = 0.0, None
            if free is not None and free.terminal_cost > level:
                price, pressed = self._with_region(task, free, level)
                priced = (price, pressed)
                if not price:
                    plan = None
                elif pressed.terminal_cost <= level:
                    plan = pressed
                else:
                    shortfall = pressed.terminal_cost / level
            if plan is None:
                if not self._refine_at_ends(task, parameters):
                    return None
            elif not self._substeps.rejects(plan.states[:-1], plan.inputs, parameters):
                self._free, self._priced = free, priced
                return plan, shortfall

    def _refine_at_ends(self, task: Task, parameters: Array) -> bool:
        """Check the substeps where a plan starts and where it should end."""
        held = task.data[len(parameters) + len(task.state) :]
        return self._substeps.settle(np.array([task.state, task.target]), held, parameters)

    def _shifted(self, plan: Candidate) -> Array:
        return self._shift.dot(plan.inputs).ravel()

    def _without_region(self, task: Task) -> Candidate | None:
        if self._free is not None:
            return self._sqp(task, self._shifted(self._free), 0.0)
        held = task.data[-(len(self._lower) // self._blocks) :]
        return self._sqp(task, np.tile(held, self._blocks), 0.0)

    def _sqp(self, task: Task, moves: Array, price: float) -> Candidate | None:
        evaluate = partial(self._problem.evaluate, task=task, price=price)
        tolerance = 1e-12 if price else 1e-9
        point = minimise_in_units(
            evaluate, moves, self._lower, self._upper, self._unit, tolerance=tolerance
        )
        return None if point is None else point.extra

    def _with_region(self, task: Task, free: Candidate, level: float) -> tuple[float, Candidate]:
        """See `search_price`."""
        price, moves = first_price(free, level), free.inputs[self._starts].ravel()
        if self._priced is not None:
            price, moves = self._priced[0], self._shifted(self._priced[1])

        def best_at(price: float) -> Candidate | None:
            nonlocal moves
            if (plan := self._sqp(task, moves, price)) is not None:
                moves = plan.inputs[self._starts].ravel()
            return plan

        price, best = search_price(best_at, free, level, price)
        if price and best.terminal_cost > level:
            # The last sample's plan may have led into a poor local minimum.
            moves = free.inputs[self._starts].ravel()
            other = best_at(price)
            if other is not None and other.terminal_cost < best.terminal_cost:
                return search_price(best_at, free, level, price)
        return price, best
