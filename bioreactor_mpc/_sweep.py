"""Many independent runs, spread over the cores."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from . import _checks
from ._errors import SettingsError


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
        What the call raised; None if it succeeded.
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
) -> list[Outcome]:
    """Call ``function(**case)`` for every case, and keep failures beside successes.

    The outcomes come in the order of the cases. Make the seed part of each case, and they are
    the same for any number of workers. Under ``joblib.parallel_config(backend="dask")`` the
    cases run on a Dask cluster.

    Parameters
    ----------
    function : callable
        Does one case.
    cases : mapping or iterable of mappings
        Either the values of each argument, of which every combination is run with the last
        argument changing fastest, or the cases one by one.
    workers : int, optional
        The number of processes; all cores by default.
    progress : bool
        Whether to show a progress bar.

    Examples
    --------
    >>> outcomes = sweep(lambda a, b: a / b, {"a": [6], "b": [3, 0]}, workers=1, progress=False)
    >>> [(outcome.value, type(outcome.error).__name__) for outcome in outcomes]
    [(2.0, 'NoneType'), (None, 'ZeroDivisionError')]
    """
    from joblib import Parallel, delayed
    from tqdm import tqdm

    if not callable(function):
        raise SettingsError(f"function must be callable, not {function!r}.")
    listed = _list_cases(cases)
    jobs = -1 if workers is None else _checks.count("workers", workers)
    results = Parallel(n_jobs=jobs, return_as="generator")(
        delayed(_attempt)(function, case) for case in listed
    )
    return list(tqdm(results, total=len(listed), disable=not progress, unit="run", leave=False))


def _list_cases(cases: Any) -> list[dict[str, Any]]:
    try:
        if not isinstance(cases, Mapping):
            return [{**case} for case in cases]
        grid = itertools.product(*cases.values())
        return [dict(zip(cases, values, strict=True)) for values in grid]
    except TypeError:
        raise SettingsError(
            "cases must map each argument to a list of values, or be a list of mappings."
        ) from None


def _attempt(function: Callable[..., Any], case: dict[str, Any]) -> Outcome:
    try:
        return Outcome(case=case, value=function(**case))
    except Exception as error:
        return Outcome(case=case, error=error)
