"""Proportional iterative learning control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ... import _checks
from ..._checks import Bounds
from ..._interfaces import Move, Observation
from .._bounds import scalar_bounds
from ._batches import batch_reference, held, sample


@dataclass(frozen=True, kw_only=True)
class ILC:
    """Replays the last batch's input, corrected by the last batch's error.

    The law is ``u[t] += gain * error[t + delay]``, eq. 24 of Cueli and Bordons (2005), for one
    input and one output. It needs no model and has no feedback within a batch. The first batch
    holds the initial input.

    Parameters
    ----------
    gain : float
        The change of input for a unit of error. It has the sign of the plant's gain.
    delay : int
        How many samples later the error is read; past the end of the batch the last error
        stands in. A sampled plant answers one sample late at the earliest.
    sample_time : float
        The time between moves.
    input_bounds : pair, optional
        ``(lower, upper)``, to which the input is clipped.

    Examples
    --------
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.models import Model
    >>> tank = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
    >>> run = simulate(
    ...     tank, ILC(gain=1.0, sample_time=1.0), duration=10, batches=8,
    ...     initial_state=0, initial_input=0, reference=lambda t: min(t / 4, 1),
    ... )
    >>> run.batch(8).rms() < run.batch(1).rms() / 100
    True
    """

    gain: float
    delay: int = 1
    sample_time: float
    input_bounds: Bounds | None = None
    learns = True  # so `simulate` warns of a single batch

    def __post_init__(self) -> None:
        _checks.finite("gain", self.gain)
        _checks.count("delay", self.delay, least=0)
        _checks.positive("sample_time", self.sample_time)
        scalar_bounds("input_bounds", self.input_bounds)

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law, which has learnt nothing yet."""
        lower, upper = scalar_bounds("input_bounds", self.input_bounds)
        inputs = outputs = np.empty(0)

        def law(seen: Observation) -> Move:
            nonlocal inputs, outputs
            if seen.step == 0:
                reference = batch_reference(seen, "ILC")
                if len(inputs) == 0:
                    inputs = np.full(len(reference), seen.previous_input[0])
                    outputs = np.empty(len(reference))
                else:
                    delay = min(self.delay, len(reference))
                    inputs += self.gain * held(reference - outputs, delay)[delay:]
                inputs = inputs.clip(lower, upper)
            outputs[seen.step] = sample(seen, "ILC")
            return Move(inputs[seen.step])

        return law
