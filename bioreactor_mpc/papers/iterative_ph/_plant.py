"""The phosphate reactor, and the two views of it that the controllers are given."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import Array
from ...models import Buffer, PHReactor, Solution
from ._scenario import Scenario


def reactor(scenario: Scenario) -> PHReactor:
    """The tank of eqs. 1-5, with an overflow. At 1 dm² the level in dm is the volume in litres."""
    phosphate = scenario.buffer_strength
    return PHReactor(
        Buffer(scenario.pK),
        acid_feed=Solution(Wa=scenario.acid_strength),
        # Half of the phosphate has given up one proton, and half has given up two.
        buffer_feed=Solution(Wa=-1.5 * phosphate, Wb=phosphate),
        base_feed=Solution(Wa=-scenario.base_strength),
        acid_flow=scenario.acid_flow,
        buffer_flow=scenario.buffer_flow,
        area=1.0,
        outflow="overflow",
        input_name="u",
        units={"h": "dm", "flow": "L/s"},
    )


@dataclass(frozen=True)
class Linearisation:
    """Eqs. 8-21, mended: Euler steps of the exact Jacobians along a batch."""

    plant: PHReactor
    sample_time: float

    def __call__(self, states: Array, inputs: Array, outputs: Array) -> tuple[Array, Array, Array]:
        A, B, _, _ = self.plant.linearise(states, inputs)
        # Eq. 19 needs only the pH and Wb4. The measured pH has felt the acid step, and the
        # open-loop estimate of Wa4 has not, so the slope is taken at the measured pH.
        buffer, Wb = self.plant.buffer, states[:, 1]
        slopes = buffer.gradient(buffer.Wa(outputs.clip(0, 14), Wb), Wb)
        C = np.column_stack([*slopes, np.zeros(len(Wb))])
        return np.eye(3) + self.sample_time * A, self.sample_time * B[..., 0], C


@dataclass(frozen=True)
class BaseExcess:
    """The pH turned into ``-Wa4`` at a nominal ``Wb4``, which the balances are nearly linear in.

    It is shifted and scaled to equal the pH at the two `anchors`, so that weights and variances
    mean about the same with and without it.
    """

    buffer: Buffer
    Wb: float
    anchors: tuple[float, float]

    def __call__(self, pH: ArrayLike) -> Any:
        origin, scale = self._line
        return self.anchors[0] + scale * (self._excess(pH) - origin)

    def _excess(self, pH: Any) -> Any:
        return -self.buffer.Wa(pH, self.Wb)

    @cached_property
    def _line(self) -> tuple[float, float]:
        first, second = self.anchors
        if math.isclose(first, second):
            second = first + 1
        return self._excess(first), (second - first) / (self._excess(second) - self._excess(first))
