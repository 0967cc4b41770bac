"""NMPC's planner for every problem: limits, moving references, forecasts and stiff models."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._checks import Array
from ..._errors import RunError
from ..._interfaces import Observation
from ...solvers import HorizonPlanner, Request
from ._region import Candidate, first_price, search_price
from ._tracking import Aim


class GeneralLane:
    """Finds the best plan by collocation. The bounds come before the terminal region."""

    def __init__(self, make_planner: Callable[[], HorizonPlanner], *, has_target: bool) -> None:
        # Plans with and without a price differ, and each is the best guess for its own successor.
        self._free, self._priced = make_planner(), make_planner()
        self._has_target, self._price = has_target, 0.0

    def plan(self, seen: Observation, state: Array, aim: Aim) -> tuple[Candidate, float]:
        """The best plan and 0; or the best without the region, and the least V over the level."""
        n, previous = len(state), seen.previous_input
        likely = aim.wanted[-1] if self._has_target else np.append(state, previous)

        def best_at(planner: HorizonPlanner, price: float) -> Candidate:
            data, guess = aim.data(n, price), (likely[:n], likely[n : n + len(previous)])
            found = planner.plan(
                Request(seen.step, state, previous, data, *guess, math.sqrt(1 + price))
            )
            terminal = aim.terminal_cost(found.states[-1])
            running = found.cost - (1 + price) * terminal
            excess = found.excess if found.excess.any() else None
            return Candidate(found.inputs, found.states, running, terminal, excess)

        free = best_at(self._free, 0.0)
        if free.terminal_cost <= aim.level:
            self._price = 0.0
            return free, 0.0

        def pressed_at(price: float) -> Candidate | None:
            try:
                plan = best_at(self._priced, price)
            except RunError:
                return None  # The free plan stands, and its shortfall is reported.
            return plan if plan.excess is None or free.excess is not None else None

        price = self._price or first_price(free, aim.level)
        self._price, pressed = search_price(pressed_at, free, aim.level, price)
        if pressed.terminal_cost <= aim.level:
            return pressed, 0.0
        return free, pressed.terminal_cost / aim.level
