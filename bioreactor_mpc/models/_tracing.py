"""Turning a user's Python function into CasADi expressions, and explaining the usual slips."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .. import _checks
from .._errors import SettingsError

_ADVICE = "Use numpy's functions (np.exp, np.fmax), not math's, and no `if` on a signal."


def asks_for_time(function: Any) -> bool:
    """Whether it has an argument ``t`` that needs a value. One with a default keeps that."""
    wanted = inspect.signature(function).parameters.get("t") if callable(function) else None
    return wanted is not None and wanted.default is wanted.empty


def call(what: str, function: Callable[..., Any], symbols: dict[str, ca.SX]) -> Any:
    """Call a user's function with the symbols that it names, and explain the usual slips."""
    if not callable(function):
        raise SettingsError(f"{what} must be a function, not {function!r}.")
    wanted = inspect.signature(function).parameters.values()
    takes_all = any(item.kind is item.VAR_KEYWORD for item in wanted)
    named = [item for item in wanted if item.kind is not item.VAR_KEYWORD]
    _checks.known(what, [i.name for i in named if i.default is i.empty], symbols)
    given = symbols if takes_all else {i.name: symbols[i.name] for i in named if i.name in symbols}
    try:
        with warnings.catch_warnings():
            # CasADi 3.8 announces new array semantics, which do not touch scalar symbols.
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
            return function(**given)
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise SettingsError(f"{what} failed on symbols ({reason}). {_ADVICE}") from error


def number(what: str, name: str, value: Any, symbols: list[ca.SX]) -> ca.SX:
    try:
        result = ca.SX(value)
    except (NotImplementedError, TypeError):
        raise SettingsError(f"{what} gives {value!r} for {name}, not a number.") from None
    if not result.is_scalar():
        raise SettingsError(f"{what} must give one number for {name}.")
    # math.exp turns a symbol into NaN without a word.
    if _holds_nan(result, symbols):
        raise SettingsError(f"{what} gives NaN for {name}. {_ADVICE}")
    return result


def _holds_nan(expression: ca.SX, symbols: list[ca.SX]) -> bool:
    function = ca.Function("probe", symbols, [expression])
    return any(
        function.instruction_id(i) == ca.OP_CONST and np.isnan(function.instruction_constant(i))
        for i in range(function.n_instructions())
    )
