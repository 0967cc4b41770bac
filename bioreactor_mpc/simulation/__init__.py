"""The closed loop, its result, the signals that are given in advance, and many runs at once."""

from ._loop import simulate
from ._recorder import unit_of as unit_of
from ._run import Run
from ._run import companion as companion
from ._schedules import Schedule as Schedule
from ._schedules import sample as sample
from ._schedules import steps as steps
from ._sweep import Outcome as Outcome
from ._sweep import sweep as sweep

__all__ = ["Run", "simulate"]
