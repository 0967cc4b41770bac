"""Validation of settings. Each check takes the field's name and returns the cleaned value."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import SettingsError, warn

Array: TypeAlias = NDArray[np.float64]
#: ``(lower, upper)``; each side is a number, one number a signal, or None for no bound.
Bounds: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise SettingsError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise SettingsError(f"{name} must be above zero, not {value}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise SettingsError(f"{name} must not be negative, but is {value}.")
    return float(value)


def within(name: str, value: Any, lower: float, upper: float) -> float:
    if not lower <= finite(name, value) <= upper:
        raise SettingsError(f"{name} must lie between {lower:g} and {upper:g}, not at {value}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """A number in (0, 1]."""
    if not 0 < finite(name, value) <= 1:
        raise SettingsError(f"{name} must be above 0 and at most 1, not {value}.")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SettingsError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def whole(name: str, value: Any) -> int:
    """A count that may be zero."""
    return count(name, value, least=0)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        offer = ", ".join(map(repr, options))
        raise SettingsError(f"{name} must be one of {offer}, not {value!r}.")
    return value


def instance(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise SettingsError(f"{name} must be a {kind.__name__}, not {value!r}.")


def known(name: str, given: Iterable[str], offer: Collection[str]) -> None:
    """Refuse any of the names in `given` that is not on offer."""
    for key in given:
        if key not in offer:
            raise SettingsError(
                f"{name} names {key!r}, which is unknown. On offer: {', '.join(offer) or 'none'}."
            )


def idle(settings: Any, names: Iterable[str], reason: str) -> None:
    """Warn of any of these fields of a dataclass that is set, although `reason` makes it idle."""
    for item in fields(settings):
        if item.name in names and not np.array_equal(
            getattr(settings, item.name), cast(Any, item.default)
        ):
            warn(f"{item.name} has no effect {reason}.")


def array(name: str, value: Any, *, allow_infinite: bool = False) -> Array:
    """A fresh array of floats, of any shape."""
    try:
        result = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise SettingsError(f"{name} must hold numbers, not {value!r}.") from None
    if np.isnan(result).any() or not (allow_infinite or np.isfinite(result).all()):
        raise SettingsError(f"{name} must hold finite numbers, not {value!r}.")
    return result


def vector(name: str, value: Any, size: int, *, allow_infinite: bool = False) -> Array:
    """`size` numbers; a single number stands for all of them."""
    result = array(name, value, allow_infinite=allow_infinite)
    if result.ndim == 0:
        return np.full(size, float(result))
    if result.shape != (size,):
        raise SettingsError(f"{name} must hold {size} number(s), but has shape {result.shape}.")
    return result


def bounds(name: str, value: Any, size: int) -> tuple[Array, Array]:
    """Lower and upper bounds, infinite where None was given."""
    try:
        low, high = (None, None) if value is None else value
    except (TypeError, ValueError):
        raise SettingsError(f"{name} must be a pair (lower, upper), not {value!r}.") from None
    lower, upper = (
        vector(name, _closed(side, end), size, allow_infinite=True)
        for side, end in ((low, -np.inf), (high, np.inf))
    )
    if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
        raise SettingsError(f"{name} is crossed: no value lies between {low} and {high}.")
    return lower, upper


def _closed(side: Any, end: float) -> Any:
    """A side of a pair of bounds, with `end` for None or for each None in it."""
    if isinstance(side, list | tuple):
        return [end if entry is None else entry for entry in side]
    return end if side is None else side


def weight(name: str, value: Any, size: int, *, definite: bool = False) -> Array:
    """A symmetric positive semidefinite matrix from a number, a diagonal or a matrix."""
    result = array(name, value)
    if result.ndim < 2:
        result = np.diag(vector(name, result, size))
    if result.shape != (size, size):
        raise SettingsError(f"{name} must be {size} by {size}, but has shape {result.shape}.")
    scale = np.abs(result).max(initial=0.0)
    if np.abs(result - result.T).max(initial=0.0) > 1e-10 * scale:
        raise SettingsError(f"{name} must be symmetric.")
    smallest = np.linalg.eigvalsh(result).min(initial=np.inf)
    if smallest < -1e-12 * scale or (definite and smallest <= 0):
        kind = "definite" if definite else "semidefinite"
        raise SettingsError(f"{name} must be positive {kind}, but has eigenvalue {smallest:.3g}.")
    return result


def control_horizon(value: Any, horizon: int) -> int:
    """The number of free moves: `horizon` if None, and never more."""
    if value is not None and count("control_horizon", value) > horizon:
        raise SettingsError(f"control_horizon ({value}) must not exceed horizon ({horizon}).")
    return horizon if value is None else int(value)
