"""Many independent runs, spread over the cores."""

from __future__ import annotations

import itertools
import pickle
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

from .. import _checks
from .._errors import BioreactorError, RunError, SettingsError
from ._cluster import dask_backend, on_cluster

#: The function itself where it runs in this process, and its pickle where it must travel.
_Task = Callable[..., Any] | bytes
_RECEIVED = threading.local()  # The threads of one worker must not share a model's buffers.

_BAD_CASES = "cases must map each argument to a list of values, or be a list of mappings."
_DIED = "the process that ran this case died."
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
    all the workers of a Dask cluster, and a sweep inside a case stays on that case's worker.

    Any exception that ends the sweep early, one from `on_outcome` too, lists the finished cases
    in its attribute ``outcomes``.

    Parameters
    ----------
    function : callable
        Does one case, and keeps nothing from one call to the next.
    cases : mapping or iterable of mappings
        Either the values of each argument, of which every combination is run with the last
        argument changing fastest, or the cases one by one.
    workers : int, optional
        The number of processes; all cores by default. With 1 the cases run in this process.
    progress : bool
        Whether to show a progress bar.
    on_outcome : callable, optional
        Called in this process with each `Outcome` as soon as it is there, for instance to save it.

    Raises
    ------
    SettingsError
        If a setting cannot be used, or `function` or a case cannot be sent to a worker.
    RunError
        If a Dask client is closed, or its cluster has no worker for 30 s, or for joblib's
        ``wait_for_workers_timeout`` if that is longer.
    KeyboardInterrupt
        On Ctrl-C the workers stop. Those of a Dask cluster first finish the case in hand.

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
    cluster = None if jobs == 1 else dask_backend()
    here = cluster is None and effective_n_jobs(jobs) == 1
    task = function if here else _pack("function", function)
    calls = {index: partial(_attempt, task, parcel) for index, parcel in parcels.items()}
    done: dict[int, Outcome] = {}
    try:
        with tqdm(total=len(listed), disable=not progress, unit="run", leave=False) as bar:
            for index, answer in on_cluster(cluster, calls) if cluster else _on_cores(jobs, calls):
                value, error = _unpack(answer)
                done[index] = Outcome(case=listed[index], value=value, error=error)
                if on_outcome is not None:
                    on_outcome(done[index])
                bar.update()
    except BaseException as stop:
        vars(stop)["outcomes"] = [done[index] for index in sorted(done)]
        stop.add_note(f"{len(done)} of {len(listed)} cases had finished: see `outcomes`.")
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


def _on_cores(
    jobs: int, calls: Mapping[int, Callable[[], bytes]]
) -> Iterator[tuple[int, bytes | None]]:
    """Each call's number and result, as they finish; None for a call that kills its process."""
    from joblib import Parallel, delayed
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    waiting, one_by_one = dict(calls), False
    while waiting:
        chosen = [next(iter(waiting))] if one_by_one else list(waiting)
        batch = [delayed(_numbered)(index, waiting[index]) for index in chosen]
        try:
            for index, answer in Parallel(n_jobs=jobs, return_as="generator_unordered")(batch):
                del waiting[index]
                yield index, answer
        except TerminatedWorkerError:
            # A dying process takes the pool with it. Only running alone shows whose fault it is.
            if one_by_one:
                del waiting[chosen[0]]
                yield chosen[0], None
            one_by_one = not one_by_one


def _numbered(index: int, call: Callable[[], bytes]) -> tuple[int, bytes]:
    return index, call()


def _attempt(task: _Task, parcel: bytes) -> bytes:
    """One case's value and error, pickled."""
    import cloudpickle

    function = _receive(task) if isinstance(task, bytes) else task
    value: Any = None
    error: Exception | None = None
    try:
        case = pickle.loads(parcel)
        # A sum shared among threads rounds differently with their number.
        with _thread_pools(len(sys.modules)).limit(limits=1):
            value = function(**case)
    except SystemExit as raised:
        if function is task:  # In the caller's own process, an exit is meant for that.
            raise
        error = RunError(f"the case called exit({raised.code!r}).", "Raise an error instead.")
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
        failure = RunError(f"the case {what}, which cannot be pickled ({reason}).", _PLAIN)
        answer = pickle.dumps((None, failure))
    return answer


@lru_cache(1)
def _thread_pools(modules: int) -> Any:
    """Finding them takes milliseconds, so it is done again only when more modules are loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _pack(name: str, item: Any) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(item)
    except Exception as reason:
        raise SettingsError(f"{name} cannot be pickled ({reason}). {_INSIDE}") from reason


def _receive(function: bytes) -> Callable[..., Any]:
    """The function in a worker. It is kept, so that the models in it are traced only once."""
    kept = vars(_RECEIVED)
    if kept.get("pickle") != function:
        try:
            kept.update(function=pickle.loads(function), pickle=function)
        except Exception as reason:
            raise SettingsError(
                f"function cannot be rebuilt in a worker ({reason}). {_INSIDE}"
            ) from reason
    return kept["function"]


def _unpack(answer: bytes | None) -> tuple[Any, Exception | None]:
    if answer is None:
        return None, RunError(_DIED, _CRASHED)
    try:
        return pickle.loads(answer)
    except Exception as reason:
        return None, RunError(f"the case's value cannot be unpickled ({reason}).", _PLAIN)
