"""NMPC's planner for every problem: limits, moving references, forecasts and stiff models."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._checks import Array
from ..._errors import DivergenceError, RunError
from ..._interfaces import Observation
from ...solvers import HorizonPlanner, Request, best_of_starts
from ._region import Candidate, first_price, search_price
from ._tracking import Aim

_DEAR = 100  # times the running cost, at which the terminal cost is nearly all that counts


class GeneralLane:
    """Finds the best plan by collocation. The bounds come before the terminal region."""

    def __init__(self, make_planner: Callable[[], HorizonPlanner], *, has_target: bool) -> None:
        # Plans with and without a price differ, and each is the best guess for its own successor.
        self._free, self._priced = make_planner(), make_planner()
        self._make_planner, self._has_target, self._price = make_planner, has_target, 0.0

    def plan(
        self, seen: Observation, state: Array, aim: Aim, *, insist: bool
    ) -> tuple[Candidate, float]:
        """The best plan and 0; or the best without the region, and the least V over the level.

        To `insist` is to look for the region from many starts, as a miss would end the run.
        """
        n, previous = len(state), seen.previous_input
        likely = aim.wanted[-1] if self._has_target else np.append(state, previous)

        def request(price: float) -> Request:
            data, guess = aim.data(n, price), (likely[:n], likely[n : n + len(previous)])
            plain = Request(seen.step, state, previous, data, *guess, math.sqrt(1 + price))
            # A high price can buy ever wilder inputs, which a finer mesh would chase for minutes.
            return replace(plain, most_elements=8 + 2 * self._free.elements) if price else plain

        def best_at(planner: HorizonPlanner, price: float) -> Candidate:
            found = planner.plan(request(price))
            terminal = aim.terminal_cost(found.states[-1])
            running = found.cost - (1 + price) * terminal
            excess = found.excess if found.excess.any() else None
            return Candidate(found.inputs, found.states, running, terminal, excess)

        free = best_at(self._free, 0.0)
        if free.terminal_cost <= aim.level:
            self._price = 0.0
            return free, 0.0

        unchecked: list[DivergenceError] = []

        def pressed_at(price: float) -> Candidate | None:
            try:
                plan = best_at(self._priced, price)
            except DivergenceError as error:
                unchecked.append(error)
                return None
            except RunError:
                return None  # The free plan stands, and its shortfall is reported.
            return plan if plan.excess is None or free.excess is not None else None

        price = self._price or first_price(free, aim.level)
        self._price, pressed = search_price(pressed_at, free, aim.level, price)
        if insist and pressed.terminal_cost > aim.level and free.excess is None:
            price = max(_DEAR * free.running_cost / aim.level, _DEAR)
            with suppress(RunError):
                self._priced, far = best_of_starts(self._make_planner, request(price))
                if aim.terminal_cost(far.states[-1]) < 0.99 * pressed.terminal_cost:
                    self._price, other = search_price(pressed_at, free, aim.level, price)
                    pressed = min(pressed, other, key=lambda plan: plan.terminal_cost)
        if pressed.terminal_cost <= aim.level:
            return pressed, 0.0
        if insist and unchecked:
            raise unchecked[0]  # A search that broke off does not show that there is no way.
        return free, pressed.terminal_cost / aim.level
