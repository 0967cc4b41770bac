"""Reaching the terminal region by making the terminal cost dearer.

The region bounds the terminal cost V itself, so its multiplier is just a *price* that makes V count
``1 + price`` times. A planner therefore solves problems without the region, and looks for the
least price at which V is within the level.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..._checks import Array

_GAP = 1e-5  # of the cost, that a plan may lose by ending inside the region's edge


@dataclass(slots=True)
class Candidate:
    """A plan: one row a sample, the states with one more, and its costs at no price.

    `excess` says how far it exceeds each limit in each sample, and is None if it keeps them all.
    """

    inputs: Array
    states: Array
    running_cost: float
    terminal_cost: float
    excess: Array | None = None


def first_price(free: Candidate, level: float) -> float:
    """A guess, from the best plan without the region."""
    return min(math.sqrt(free.terminal_cost / level), 30.0)


def search_price(
    best_at: Callable[[float], Candidate | None], free: Candidate, level: float, price: float
) -> tuple[float, Candidate]:
    """The price, and the best plan in the region or, failing that, the nearest to it.

    It is a safeguarded secant search from `price`. If it stalls, as when `best_at` finds no plan,
    the price is 0 and the plan is the best so far.
    """
    low, high, last_price, last, best = 0.0, math.inf, 0.0, free, free
    for _ in range(40):
        if (plan := best_at(price)) is None:
            break
        spare = level - plan.terminal_cost
        allowed = _GAP * (plan.running_cost + plan.terminal_cost) / price
        # At the highest price, the running cost no longer counts.
        highest = max(1e8, 1e3 * plan.running_cost / (plan.terminal_cost + 1e-100))
        if 0 <= spare <= allowed or (spare < 0 and price >= highest / 2):
            return price, plan
        if spare >= 0 or high == math.inf:
            best = plan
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
        last_price, last = price, plan
        if high == math.inf:
            price = min(secant, 100 * price, highest)
        elif low < secant < high:
            price = secant
        else:
            price = math.sqrt(low * high) if low else high / 30
    return 0.0, best
