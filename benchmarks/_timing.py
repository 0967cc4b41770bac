"""The stopwatch that the benchmarks share."""

from collections.abc import Callable
from time import process_time
from typing import TypeVar

from bioreactor_mpc import Controller, Move, Observation

_Result = TypeVar("_Result")


def best_ms(work: Callable[[], _Result], repeats: int) -> tuple[float, _Result]:
    """The least processor time that `work` took, in milliseconds, and what it returned."""
    times = []
    for _ in range(repeats):
        started = process_time()
        result = work()
        times.append(process_time() - started)
    return 1000 * min(times), result


class Timed:
    """A controller that notes the processor time of each of its steps, in milliseconds."""

    def __init__(self, inner: Controller) -> None:
        self.inner, self.sample_time = inner, inner.sample_time
        self.times: list[float] = []

    def start(self) -> Callable[[Observation], Move]:
        law = self.inner.start()

        def timed(seen: Observation) -> Move:
            started = process_time()
            move = law(seen)
            self.times.append(1000 * (process_time() - started))
            return move

        return timed
