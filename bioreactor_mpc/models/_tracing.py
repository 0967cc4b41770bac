"""Turning a user's Python function into CasADi expressions, and explaining the usual slips."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import SettingsError
from ..solvers import operations

_ADVICE = "Use numpy's functions (np.exp, np.fmax), not math's, and no `if` on a signal."
_JUMPS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL)


def asks_for_time(function: Any) -> bool:
    """Whether it has an argument ``t`` that needs a value. One with a default keeps that."""
    wanted = inspect.signature(function).parameters.get("t") if callable(function) else None
    return wanted is not None and wanted.default is wanted.empty


def trace(
    what: str,
    function: Callable[..., Any],
    symbols: Mapping[str, ca.SX],
    usual: Mapping[str, float],
) -> dict[str, ca.SX]:
    """What a user's function makes of the symbols that it names; a lone result is under "".

    `usual` holds the values of the symbols that have one.
    """
    if not callable(function):
        raise SettingsError(f"{what} must be a function, not {function!r}.")
    wanted = inspect.signature(function).parameters.values()
    takes_all = any(item.kind is item.VAR_KEYWORD for item in wanted)
    named = [item for item in wanted if item.kind is not item.VAR_KEYWORD]
    _checks.known(what, [i.name for i in named if i.default is i.empty], symbols)
    names = [*symbols] if takes_all else [i.name for i in named if i.name in symbols]

    def call(values: Mapping[str, Any]) -> Mapping[str, Any]:
        results = function(**{name: values[name] for name in names})
        return results if isinstance(results, Mapping) else {"": results}

    try:
        with warnings.catch_warnings():
            # CasADi 3.8 announces new array semantics, which do not touch scalar symbols.
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
            results = call(symbols)
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise SettingsError(f"{what} failed on symbols ({reason}). {_ADVICE}") from error
    if what == "equations" and "" in results:
        raise SettingsError("equations must return a dict with one rate for each state.")
    traced = {key: _number(what, key or "its result", value) for key, value in results.items()}
    together = ca.Function(what, [ca.vertcat(*symbols.values())], [*traced.values()])
    _require_agreement(what, call, together, [*traced], {k: usual.get(k) for k in symbols})
    return traced


def _number(what: str, name: str, value: Any) -> ca.SX:
    try:
        result = ca.SX(value)
    except (NotImplementedError, TypeError):
        raise SettingsError(f"{what} gives {value!r} for {name}, not a number.") from None
    if not result.is_scalar():
        raise SettingsError(f"{what} must give one number for {name}.")
    # math.exp turns a symbol into NaN without a word.
    probe = ca.Function("probe", ca.symvar(result), [result])
    for i in range(probe.n_instructions()):
        if probe.instruction_id(i) == ca.OP_CONST and np.isnan(probe.instruction_constant(i)):
            raise SettingsError(f"{what} gives NaN for {name}. {_ADVICE}")
    return ca.densify(result)


def _require_agreement(
    what: str,
    call: Callable[[Mapping[str, Any]], Mapping[str, Any]],
    traced: ca.Function,
    keys: list[str],
    usual: Mapping[str, float | None],
) -> None:
    """Call the function on numbers too, and refuse it if the traced form gives other results.

    The NaN that math's functions make of a symbol can vanish again in a `min` or an `if`.
    """
    points = _points(len(usual))
    for column, value in enumerate(usual.values()):
        if value is not None:
            points[::2, column] = value
    expected = np.array([part.full()[0] for part in traced.map(len(points)).call([points.T])]).T
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for point, row in zip(points.tolist(), expected.tolist(), strict=False):
            try:
                results = call(dict(zip(usual, point, strict=True)))
                numbers = [float(results[key]) for key in keys]
            except Exception:
                continue  # The point lies outside the range in which the equations hold.
            for key, number, ours in zip(keys, numbers, row, strict=True):
                if abs(number - ours) > 1e-4 * min(abs(number), abs(ours)) + 1e-9 * min(
                    map(abs, point)
                ) and math.isfinite(number + ours):
                    raise SettingsError(
                        f"{what} gives {number:.6g} for {key or 'its result'} when called on "
                        f"numbers, but {ours:.6g} by its traced form at the same point. {_ADVICE}"
                    )


def _points(size: int) -> Array:
    """Trial values, one row a point: mostly positive, and of everyday sizes before extreme ones."""
    random = np.random.default_rng(0)
    decades = np.append(np.zeros(24), np.linspace(-7, 13, 24))[:, None]
    signs = np.where(random.random((len(decades), size)) < 0.2, -1.0, 1.0)
    return signs * 10 ** (decades + random.uniform(-2, 2, signs.shape))


def is_smooth(function: ca.Function) -> bool:
    """Whether it has neither a jump nor a kink, nor calls a function that may hide one."""
    rough = {*_JUMPS, ca.OP_COPYSIGN, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_ATAN2, ca.OP_CALL}
    rough |= {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN}
    return rough.isdisjoint(operations(function))


def switched_by(function: ca.Function) -> set[tuple[int, int]]:
    """The (argument, entry) pairs that feed a comparison, a sign or a rounding: a jump."""
    sources: dict[int, set[tuple[int, int]]] = {}
    found: set[tuple[int, int]] = set()
    for i in range(function.n_instructions()):
        operation, inputs = function.instruction_id(i), function.instruction_input(i)
        if operation == ca.OP_INPUT:
            feeding = {(inputs[0], inputs[1])}
        else:
            feeding = set().union(*(sources.get(place, ()) for place in inputs))
        if operation in _JUMPS:
            found |= feeding
        if operation != ca.OP_OUTPUT:
            sources |= dict.fromkeys(function.instruction_output(i), feeding)
    return found
