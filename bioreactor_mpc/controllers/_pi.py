"""Proportional-integral control with anti-windup: the baseline that MPC has to beat."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Bounds
from .._errors import SettingsError
from .._interfaces import Move, Observation, require_samples
from ._bounds import checked_move_bounds


@dataclass(frozen=True, kw_only=True, eq=False)
class PI:
    """One PI loop for each input.

    With the error ``e = reference - measurement``, a loop asks for ``v = gain * e + I``, applies
    ``u``, which is ``v`` cut to the bounds, and updates its integral by::

        I += sample_time / integral_time * (gain * e + u - v)

    The term ``u - v`` is the anti-windup (back-calculation, with the integral time or one sample,
    whichever is longer, as its tracking time). Each batch starts with ``I`` at the held input.

    Parameters
    ----------
    gain : array_like
        Input per unit of error, one number a loop. It has the sign of the plant's gain.
    integral_time : array_like
        In the plant's time unit; ``math.inf`` gives proportional control.
    sample_time : float
        The time between moves.
    input_bounds, move_bounds : pair, optional
        ``(lower, upper)`` for the input, and for its change from one sample to the next. Where
        the two conflict, the input bounds hold.
    pairing : sequence of int, optional
        For each input, the index of the output that it controls. By default input i controls
        output i, and there must be as many outputs as inputs.
    anti_windup : bool
        False leaves out the term ``u - v``, to show what it is for.

    Examples
    --------
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.models import Model
    >>> tank = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
    >>> pi = PI(gain=3.0, integral_time=1.0, sample_time=0.1, input_bounds=(0, 2))
    >>> run = simulate(tank, pi, duration=10, initial_state=0, initial_input=0, reference=1)
    >>> print(run["q"].max(), run["h"][-1].round(3))
    2.0 1.0
    """

    gain: ArrayLike
    integral_time: ArrayLike
    sample_time: float
    input_bounds: Bounds | None = None
    move_bounds: Bounds | None = None
    pairing: Sequence[int] | None = None
    anti_windup: bool = True

    def __post_init__(self) -> None:
        _checks.choice("anti_windup", self.anti_windup, (True, False))
        self.start()  # which checks every other setting
        loops = np.size(self.gain)
        limits = [_checks.bounds("", pair, loops) for pair in (self.input_bounds, self.move_bounds)]
        if not (
            np.isfinite(limits).any(axis=(0, 1)) & np.isfinite(self._integral_times(loops))
        ).any():
            _checks.idle(self, ["anti_windup"], "unless a loop has both an integral and a bound")

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""
        loops = _checks.array("gain", self.gain).size
        gain = _checks.vector("gain", self.gain, _checks.count("the length of gain", loops))
        reset = _checks.positive("sample_time", self.sample_time) / self._integral_times(loops)
        # Tracking faster than one sample would overshoot, and grow beyond twice that rate.
        tracking = np.minimum(reset, 1.0) * self.anti_windup
        lower, upper = _checks.bounds("input_bounds", self.input_bounds, loops)
        fall, rise = checked_move_bounds(self.move_bounds, loops)
        outputs = self._outputs(loops)
        integral = np.empty(0)

        def law(seen: Observation) -> Move:
            nonlocal integral
            held = seen.previous_input
            if seen.step == 0 or not integral.size:
                self._check_plant(seen, outputs)
                integral = held.copy()
            proportional = gain * (seen.reference - seen.measurement)[outputs]
            if not math.isfinite(sum(proportional.tolist())):
                paired = np.isin(np.arange(len(seen.measurement)), outputs)
                require_samples(
                    replace(seen, measurement=np.where(paired, seen.measurement, 0)), "PI"
                )
            wanted = proportional + integral
            allowed = np.minimum(np.maximum(wanted, held + fall), held + rise)
            applied = np.minimum(np.maximum(allowed, lower), upper)
            integral = integral + reset * proportional + tracking * (applied - wanted)
            return Move(applied)

        return law

    def _integral_times(self, loops: int) -> Array:
        times = _checks.vector("integral_time", self.integral_time, loops, allow_infinite=True)
        if (times <= 0).any():
            raise SettingsError(f"integral_time must be above zero, not {self.integral_time!r}.")
        return times

    def _outputs(self, loops: int) -> list[int]:
        if self.pairing is None:
            return list(range(loops))
        if np.shape(self.pairing) != (loops,):
            raise SettingsError(
                f"pairing must list one output for each of the {loops} gain(s), "
                f"not {self.pairing!r}."
            )
        outputs = [_checks.count("pairing", index, least=0) for index in self.pairing]
        if len(set(outputs)) < loops:
            raise SettingsError(f"pairing gives two loops the same output: {self.pairing!r}.")
        return outputs

    def _check_plant(self, seen: Observation, outputs: list[int]) -> None:
        inputs, measured = len(seen.previous_input), len(seen.measurement)
        if inputs != len(outputs):
            raise SettingsError(
                f"gain holds {len(outputs)} number(s), but the plant has {inputs} input(s)."
            )
        if max(outputs) >= measured or (self.pairing is None and measured != inputs):
            raise SettingsError(
                f"pairing must say which of the plant's {measured} output(s), counted from 0, "
                f"each input controls, but is {self.pairing!r}."
            )
