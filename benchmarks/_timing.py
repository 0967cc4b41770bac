"""The stopwatch that the benchmarks share."""

from collections.abc import Callable
from time import process_time
from typing import TypeVar

_Result = TypeVar("_Result")


def best_ms(work: Callable[[], _Result], repeats: int) -> tuple[float, _Result]:
    """The least processor time that `work` took, in milliseconds, and what it returned."""
    times = []
    for _ in range(repeats):
        started = process_time()
        result = work()
        times.append(process_time() - started)
    return 1000 * min(times), result
