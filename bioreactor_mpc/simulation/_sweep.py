"""Many independent runs, spread over the cores."""

from __future__ import annotations

import itertools
import pickle
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from .. import _checks
from .._errors import BioreactorError, RunError, SettingsError

#: The function itself where it runs in this process, and its pickle where it must travel.
_Task = Callable[..., Any] | bytes
_RECEIVED: dict[bytes, Callable[..., Any]] = {}

_BAD_CASES = "cases must map each argument to a list of values, or be a list of mappings."
_CRASHED = "It ran out of memory or crashed in compiled code: run it alone to see which."
_INSIDE = "Make open files, locks and cached functions inside the function."
_PLAIN = "Return numbers, arrays or runs, and raise built-in errors."


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One case of a `sweep`.

    Attributes
    ----------
    case : dict
        The keyword arguments of the call.
    value
        What the call returned; None if it failed.
    error : Exception or None
        What the call raised; None if it succeeded. A `RunError` also stands for a case whose
        process died, or whose value or error could not be pickled.
    """

    case: dict[str, Any]
    value: Any = None
    error: Exception | None = None


def sweep(
    function: Callable[..., Any],
    cases: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]],
    *,
    workers: int | None = None,
    progress: bool = True,
    on_outcome: Callable[[Outcome], object] | None = None,
) -> list[Outcome]:
    """Call ``function(**case)`` for every case, and keep failures beside successes.

    The outcomes come in the order of the cases. Make the seed part of each case, and they are
    the same for any number of workers: each call gets its own copy of its arguments, and one
    thread for linear algebra. Under ``joblib.parallel_config(backend="dask")`` the cases run on
    a Dask cluster.

    Parameters
    ----------
    function : callable
        Does one case, and keeps nothing from one call to the next.
    cases : mapping or iterable of mappings
        Either the values of each argument, of which every combination is run with the last
        argument changing fastest, or the cases one by one.
    workers : int, optional
        The number of processes; all cores by default.
    progress : bool
        Whether to show a progress bar.
    on_outcome : callable, optional
        Called in this process with each `Outcome` as soon as it is there, for instance to save it.

    Raises
    ------
    SettingsError
        If a setting cannot be used, or `function` or a case cannot be sent to a worker.
    KeyboardInterrupt
        On Ctrl-C the workers stop, and the exception's ``outcomes`` lists the finished cases.

    Examples
    --------
    >>> outcomes = sweep(lambda a, b: a / b, {"a": [6], "b": [3, 0]}, workers=1, progress=False)
    >>> [(outcome.value, type(outcome.error).__name__) for outcome in outcomes]
    [(2.0, 'NoneType'), (None, 'ZeroDivisionError')]
    """
    from joblib import effective_n_jobs
    from tqdm import tqdm

    if not callable(function):
        raise SettingsError(f"function must be callable, not {function!r}.")
    listed = _list_cases(cases)
    jobs = -1 if workers is None else _checks.count("workers", workers)
    parcels = {i: _pack(f"cases[{i}]", case) for i, case in enumerate(listed)}
    task = function if effective_n_jobs(jobs) == 1 else _pack("function", function)
    done: dict[int, Outcome] = {}
    try:
        with tqdm(total=len(listed), disable=not progress, unit="run", leave=False) as bar:
            for index, answer in _answers(task, parcels, jobs):
                value, error = _unpack(answer)
                done[index] = Outcome(case=listed[index], value=value, error=error)
                if on_outcome is not None:
                    on_outcome(done[index])
                bar.update()
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["outcomes"] = [done[index] for index in sorted(done)]
        interrupt.add_note(f"{len(done)} of {len(listed)} cases had finished: see `outcomes`.")
        raise
    return [done[index] for index in range(len(listed))]


def _list_cases(cases: Any) -> list[dict[str, Any]]:
    try:
        if not isinstance(cases, Mapping):
            return [{**case} for case in cases]
        # Text can be iterated too, but nobody means one case for each letter.
        if not any(isinstance(values, str) for values in cases.values()):
            grid = itertools.product(*cases.values())
            return [dict(zip(cases, values, strict=True)) for values in grid]
    except TypeError as error:
        raise SettingsError(_BAD_CASES) from error
    raise SettingsError(_BAD_CASES)


def _answers(task: _Task, parcels: Mapping[int, bytes], jobs: int) -> Iterator[tuple[int, bytes]]:
    """Each case's number and pickled answer, as they finish."""
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    waiting, one_by_one = dict(parcels), False
    while waiting:
        chosen = [next(iter(waiting))] if one_by_one else list(waiting)
        calls = [delayed(_attempt)(task, index, waiting[index]) for index in chosen]
        try:
            for index, answer in Parallel(n_jobs=jobs, return_as="generator_unordered")(calls):
                del waiting[index]
                yield index, answer
        except TerminatedWorkerError:
            # A dying process takes the pool with it. Only running alone shows whose fault it is.
            if one_by_one:
                del waiting[chosen[0]]
                yield chosen[0], _failure("the process that ran this case died.", _CRASHED)
            one_by_one = not one_by_one


def _attempt(task: _Task, index: int, parcel: bytes) -> tuple[int, bytes]:
    import cloudpickle
    from threadpoolctl import threadpool_limits

    function = _receive(task) if isinstance(task, bytes) else task
    value, error = None, None
    try:
        case = pickle.loads(parcel)
        # A sum shared among threads rounds differently with their number.
        with threadpool_limits(1):
            value = function(**case)
    except Exception as raised:
        error = raised
        if not isinstance(error, BioreactorError):
            # Pickling drops the traceback, and a bug is hard to find without one.
            error.add_note("".join(traceback.format_tb(error.__traceback__)[1:]).rstrip())
    try:
        answer = cloudpickle.dumps((value, error))
        if error is not None:
            pickle.loads(answer)  # An error with its own __init__ often fails only here.
    except Exception as reason:
        what = f"returned a {type(value).__name__}" if error is None else f"raised {error!r}"
        answer = _failure(f"the case {what}, which cannot be pickled ({reason}).", _PLAIN)
    return index, answer


def _pack(name: str, item: Any) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(item)
    except Exception as reason:
        raise SettingsError(f"{name} cannot be pickled ({reason}). {_INSIDE}") from reason


def _receive(function: bytes) -> Callable[..., Any]:
    """The function in a worker. It is kept, so that the models in it are traced only once."""
    if (rebuilt := _RECEIVED.get(function)) is None:
        try:
            rebuilt = pickle.loads(function)
        except Exception as reason:
            raise SettingsError(
                f"function cannot be rebuilt in a worker ({reason}). {_INSIDE}"
            ) from reason
        _RECEIVED.clear()
        _RECEIVED[function] = rebuilt
    return rebuilt


def _unpack(answer: bytes) -> tuple[Any, Exception | None]:
    try:
        return pickle.loads(answer)
    except Exception as reason:
        return None, RunError(f"the case's value cannot be unpickled ({reason}).", _PLAIN)


def _failure(cause: str, advice: str) -> bytes:
    return pickle.dumps((None, RunError(cause, advice)))
