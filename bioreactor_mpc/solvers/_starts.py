"""Searching from several starts, for a problem that has poor local minima."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np

from .._checks import Array
from .._errors import RunError
from ._transcription import HorizonPlanner, Request, Solution


def best_of_starts(
    new_planner: Callable[[], HorizonPlanner], request: Request
) -> tuple[HorizonPlanner, Solution]:
    """The best plan from a spread of first guesses, and the planner that can go on from it.

    Plans are compared only once each agrees with the integrator, since a coarse mesh flatters
    some of them. The winner is then refined until it holds without feedback.
    """
    found: list[tuple[HorizonPlanner, Solution]] = []
    for inputs in _spread(new_planner().bounds.inputs, request.previous_input, len(request.data)):
        planner = new_planner()
        with suppress(RunError):
            found.append((planner, planner.plan(replace(request, first_inputs=inputs))))
    if all(plan.excess.any() for _, plan in found):
        # Before the bounds are blamed, the slower and surer methods have their turn.
        planner = new_planner()
        with suppress(RunError) if found else nullcontext():
            found.append((planner, planner.plan(request)))
    planner, _ = min(found, key=lambda pair: (pair[0].overshoot(pair[1]), pair[1].cost))
    return planner, planner.plan(replace(request, open_loop=True))


def _spread(bounds: Array, previous: Array, samples: int) -> Iterator[Array]:
    """Inputs, one row a sample, that are steady, rising, falling and random across their range."""
    # An open side is taken to lie as far off as the input is large.
    near = np.clip(previous, *bounds)
    size = np.abs(np.where(np.isfinite(bounds), bounds, near)).max(axis=0)
    reach = np.array([[-1], [1]]) * np.where(size > 0, size, 1.0)
    low, high = np.where(np.isfinite(bounds), bounds, near + reach)
    time = (np.arange(samples)[:, None] + 0.5) / samples
    shares = [np.full_like(time, share) for share in (0.2, 0.02, 0.7)]
    shares += [time**3, 0.5 * (1 - time)]
    random = np.random.default_rng(0)
    for _ in range(3):
        shares.append(random.random((4, len(low)))[(4 * time[:, 0]).astype(int)] ** 2)
    for share in shares:
        yield low + share * (high - low)
