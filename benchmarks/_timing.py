"""The stopwatch that the benchmarks share."""

import time
from collections.abc import Callable
from typing import TypeVar

from bioreactor_mpc import Controller, Move, Observation

_Result = TypeVar("_Result")
_COARSE = 2e-5  # seconds: the quickest steps that are timed one by one take five times as long


def _tick(read: Callable[[], float]) -> float:
    """The least step of a clock. It is measured, as Windows states one far finer than it keeps."""
    steps = []
    for _ in range(5):
        before = read()
        while (now := read()) == before:
            pass
        steps.append(now - before)
    return min(steps)


#: Processor time, which other programs disturb least. Windows counts that in ticks of 15.6 ms, so
#: there it is the time that passes.
clock = time.process_time if _tick(time.process_time) < _COARSE else time.perf_counter


def best_ms(work: Callable[[], _Result], repeats: int) -> tuple[float, _Result]:
    """The least time that `work` took, in milliseconds, and what it returned."""
    times = []
    for _ in range(repeats):
        started = clock()
        result = work()
        times.append(clock() - started)
    return 1000 * min(times), result


class Timed:
    """A controller that notes the time of each of its steps, in milliseconds."""

    def __init__(self, inner: Controller) -> None:
        self.inner, self.sample_time = inner, inner.sample_time
        self.times: list[float] = []

    def start(self) -> Callable[[Observation], Move]:
        law = self.inner.start()

        def timed(seen: Observation) -> Move:
            started = clock()
            move = law(seen)
            self.times.append(1000 * (clock() - started))
            return move

        return timed
