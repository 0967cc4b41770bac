"""Two changes to a learner's memory: wiping it, and carrying it into another simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ..._interfaces import Move, Observation
from ...models import PHReactor


@dataclass(frozen=True, eq=False)
class FixedBase:
    """A batch filter that puts one fixed trajectory in the place of the last batch.

    With it INMPC keeps its model, its view of the reference and its feedback, and learns nothing.
    """

    trajectory: Array

    def start(self) -> Callable[[Array], Array]:
        return lambda batch: self.trajectory


def ideal_batch(
    model: PHReactor, state: Array, reference: Array, sample_time: float, largest_flow: float
) -> Array:
    """The states, pH and input with which the undisturbed model follows the reference."""
    from scipy.optimize import brentq

    flows = np.array([*model.parameters.values()])

    def advance(state: Array, flow: float) -> Array:
        return model.advance(state, np.array([flow]), flows, sample_time)

    def miss(flow: float, state: Array, wanted: float) -> float:
        return float(model.buffer.pH(*advance(state, flow)[:2]) - wanted)

    rows = []
    for wanted in [*reference[1:], reference[-1]]:
        low, high = miss(0.0, state, wanted), miss(largest_flow, state, wanted)
        if low < 0 < high:
            flow = brentq(miss, 0.0, largest_flow, args=(state, wanted))
        else:
            flow = 0.0 if low >= 0 else largest_flow
        rows.append([*state, model.buffer.pH(*state[:2]), flow])
        state = advance(state, flow)
    return np.array(rows)


@dataclass(frozen=True)
class Continued:
    """A control law that has been started already, and so keeps what it has learnt."""

    law: Callable[[Observation], Move]
    sample_time: float

    def start(self) -> Callable[[Observation], Move]:
        return self.law
