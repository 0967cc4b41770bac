"""Searching from several starts, for a problem that has poor local minima."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .._checks import Array
from .._errors import RunError
from ._requests import Request, Solution
from ._transcription import HorizonPlanner

_STRENGTHS = (1.0, 0.3, 0.1, 0.03, 0.003)  # as shares of an input's range


def best_of_starts(
    new_planner: Callable[[], HorizonPlanner], request: Request
) -> tuple[HorizonPlanner, Solution]:
    """The best plan from a spread of first guesses, and the planner that can go on from it.

    Plans are compared only once each agrees with the integrator, since a coarse mesh flatters
    some of them.
    """
    scout, found = new_planner(), []

    def search(inputs: Array) -> None:
        planner = new_planner()
        with suppress(RunError):
            found.append((planner, planner.plan(replace(request, first_inputs=inputs))))

    def winner() -> tuple[HorizonPlanner, Solution]:
        return min(found, key=lambda pair: (scout.bounds.overshoot(pair[1].excess), pair[1].cost))

    for guesses in _spread(scout.bounds.inputs, request.previous_input, len(request.data)):
        search(min(guesses, key=partial(scout.try_out, request)))
    if all(plan.excess.any() for _, plan in found):
        # Before the bounds are blamed, the slower and surer methods have their turn.
        with suppress(RunError) if found else nullcontext():
            found.append((planner := new_planner(), planner.plan(request)))
    # Neighbouring minima often differ only in the sample at which an input switches.
    inputs = winner()[1].inputs
    for shift in (-1, 1):
        search(inputs.take(np.arange(len(inputs)) + shift, axis=0, mode="clip"))
    return winner()


def _spread(bounds: Array, previous: Array, samples: int) -> Iterator[list[Array]]:
    """Steady, rising, falling and random inputs, one row a sample, each at several strengths."""
    near = np.clip(previous, *bounds)
    size = np.abs(np.where(np.isfinite(bounds), bounds, near)).max(axis=0)
    far = near + np.array([[-30], [30]]) * np.where(size > 0, size, 1.0)
    low, high = np.where(np.isfinite(bounds), bounds, far)
    rest = np.where(np.isfinite(bounds[0]), np.clip(0.0, low, high), near)
    time = (np.arange(samples)[:, None] + 0.5) / samples
    levels = np.random.default_rng(0).random((2, 4, len(low)))
    shapes = [np.ones_like(time), time**3, 1 - time, *levels[:, (4 * time[:, 0]).astype(int)]]
    ends = [high] if (rest == low).all() else [high, low]
    for shape in shapes:
        yield [rest + strength * shape * (end - rest) for end in ends for strength in _STRENGTHS]
    # The most promising guesses may all lie in one basin, so one start is not chosen at all.
    yield [np.tile(np.where(np.isfinite(bounds).all(axis=0), (low + high) / 2, near), (samples, 1))]
