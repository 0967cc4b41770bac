"""Inputs that are fixed in advance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from .. import _checks
from .._interfaces import Move, Observation
from ..simulation import Schedule


@dataclass(frozen=True)
class OpenLoop:
    """Plays back an input without looking at the plant, for step tests and the like.

    Parameters
    ----------
    input : array_like or function of time
        The input to apply; see `steps`.
    sample_time : float
        The time between samples.

    Examples
    --------
    >>> from bioreactor_mpc import simulate, steps
    >>> from bioreactor_mpc.models import Model
    >>> tank = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
    >>> test = OpenLoop(steps({0: 0.0, 2: 1.0}), sample_time=1.0)
    >>> simulate(tank, test, duration=4, initial_state=0, initial_input=0)["q"]
    array([0., 0., 1., 1.])
    """

    input: Schedule
    _: KW_ONLY
    sample_time: float

    def __post_init__(self) -> None:
        _checks.positive("sample_time", self.sample_time)
        if not callable(self.input):
            _checks.array("input", self.input)

    @property
    def schedules(self) -> dict[str, Schedule]:
        """The signals given in advance, which `simulate` checks against the samples."""
        return {"input": self.input}

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""

        def law(seen: Observation) -> Move:
            time = seen.step * self.sample_time
            return Move(self.input(time) if callable(self.input) else self.input)

        return law
