"""Acid-base equilibrium: from the reaction invariants to the pH, and back."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import SettingsError

# Halving a table of 1024 steps brings the root within 0.01 pH. The slope of the charge balance
# changes by at most a few per cent over that distance, so Newton's method then cannot go astray.
_LOWEST, _HIGHEST, _STEPS = -3.0, 17.0, 1024
_NEWTON_STEPS = 3
_CHUNK = 8192  # states solved at once; the work arrays then stay in the processor's cache


@dataclass(frozen=True)
class Buffer:
    """A weak acid with any number of protons, in water.

    Two amounts, both in mol/L, are untouched by the fast acid-base reactions. ``Wb`` is the
    total of all the buffer's forms. ``Wa`` is the excess of strong acid over strong base:
    ``[H+] - [OH-] - Wb * charge(pH)``. Together they fix the pH.

    Parameters
    ----------
    pK : sequence of float
        The dissociation constants in order; none for unbuffered water.
    water_pK : float
        The negative logarithm of water's ion product.

    Examples
    --------
    >>> carbonate = Buffer([6.35, 10.25])
    >>> round(carbonate.pH(-4.5e-4, 5.5e-4), 2)
    7.0
    >>> carbonate.pH([1e-3, 0.0, -1e-3], 0.0).round(2)
    array([ 3.,  7., 11.])
    """

    pK: tuple[float, ...]
    _: KW_ONLY
    water_pK: float = 14.0

    def __post_init__(self) -> None:
        values = np.atleast_1d(_checks.array("pK", self.pK)).tolist()
        object.__setattr__(self, "pK", tuple(_checks.within("pK", k, -10, 20) for k in values))
        _checks.within("water_pK", self.water_pK, 10, 16)

    def pH(self, Wa: ArrayLike, Wb: ArrayLike) -> Any:
        """The pH at which the charges balance: a float for two numbers, else an array."""
        if isinstance(Wa, float) and isinstance(Wb, float):
            return self._solve_one(float(Wa), float(Wb))
        acid, total = _broadcast(Wa, Wb, "Wa")
        flat_acid, flat_total = acid.ravel(), total.ravel()
        result = np.empty(acid.size)
        for start in range(0, acid.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            result[part] = self._solve_many(flat_acid[part], flat_total[part])
        return result.reshape(acid.shape) if acid.ndim else float(result[0])

    def Wa(self, pH: ArrayLike, Wb: ArrayLike) -> Any:
        """The invariant ``Wa`` that gives this pH: the inverse of `pH`, in closed form."""
        level: Any = pH
        total: Any = Wb
        if not (isinstance(pH, float) and isinstance(Wb, float) and abs(pH) < 20 and 0 <= Wb < 20):
            level, total = _broadcast(pH, Wb, "pH")
        return -self._balance(10.0**level, 0.0, total)[0]

    def charge(self, pH: ArrayLike) -> Any:
        """The mean number of protons that a molecule of the buffer has given up."""
        return self._moments(10.0 ** _checks.array("pH", pH))[0]

    def gradient(self, Wa: ArrayLike, Wb: ArrayLike) -> tuple[Any, Any]:
        """The exact derivatives of the pH with respect to ``Wa`` and ``Wb``, in L/mol."""
        x = 10.0 ** self.pH(Wa, Wb)
        by_acid = -1.0 / (math.log(10) * self._balance(x, 0.0, np.asarray(Wb, dtype=float))[1])
        return by_acid, by_acid * self._moments(x)[0]

    @cached_property
    def _constants(self) -> list[tuple[float, float, float]]:
        """For each proton: its dissociation constant, its number, and the square of that."""
        return [(10.0**-value, n + 1.0, (n + 1.0) ** 2) for n, value in enumerate(self.pK)]

    def _moments(self, x: Any) -> tuple[Any, Any]:
        """Mean and variance of the buffer's charge at ``x = 10**pH``, a float or an array."""
        share, total, first, second = 1.0, 1.0, 0.0 * x, 0.0
        for constant, protons, square in self._constants:
            share = share * constant * x
            total = total + share
            first = first + protons * share
            second = second + square * share
        mean = first / total
        return mean, second / total - mean * mean

    def _balance(self, x: Any, Wa: Any, Wb: Any) -> tuple[Any, Any]:
        """The charge balance at ``x = 10**pH``, and its derivative with respect to ln x."""
        mean, variance = self._moments(x)
        hydroxide, hydrogen = 10.0**-self.water_pK * x, 1.0 / x
        return Wa + Wb * mean + (hydroxide - hydrogen), Wb * variance + hydroxide + hydrogen

    def _polish(self, x: Any, Wa: Any, Wb: Any) -> Any:
        for _ in range(_NEWTON_STEPS + len(self.pK) // 4):
            balance, slope = self._balance(x, Wa, Wb)
            x = x * (1.0 - balance / slope)
        return x

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """On the grid: the buffer's charge, water's charge, and x midway to the next point."""
        levels, step = np.linspace(_LOWEST, _HIGHEST, _STEPS + 1, retstep=True)
        x = 10.0**levels
        return self._moments(x)[0], self._balance(x, 0.0, 0.0)[0], x * 10.0 ** (step / 2)

    @cached_property
    def _lists(self) -> list[list[float]]:
        return [column.tolist() for column in self._table]

    def _solve_one(self, Wa: float, Wb: float) -> float:
        charge, water, midway = self._lists
        above = bisect_left(range(_STEPS + 1), -Wa, key=lambda i: Wb * charge[i] + water[i])
        if not (0 < above <= _STEPS and 0 <= Wb < math.inf):
            _broadcast(Wa, Wb, "Wa")
            raise _out_of_range(Wa, Wb)
        return math.log10(self._polish(midway[above - 1], Wa, Wb))

    def _solve_many(self, Wa: Array, Wb: Array) -> Array:
        charge, water, midway = self._table
        wanted = -Wa
        outside = (Wb * charge[0] + water[0] >= wanted) | (Wb * charge[-1] + water[-1] < wanted)
        if outside.any():
            raise _out_of_range(Wa[outside][0], Wb[outside][0])
        # The charge balance rises with pH, so a bracketed root is the only root.
        below = np.zeros(len(Wa), dtype=np.intp)
        stride = _STEPS // 2
        while stride:
            trial = Wb * charge[stride:].take(below) + water[stride:].take(below)
            below += stride * (trial < wanted)
            stride //= 2
        return np.log10(self._polish(midway.take(below), Wa, Wb))


def _broadcast(first: ArrayLike, Wb: ArrayLike, name: str) -> tuple[Array, Array]:
    values, total = _checks.array(name, first), _checks.array("Wb", Wb)
    _checks.non_negative("Wb, a concentration,", total.min(initial=0.0))
    try:
        values, total = np.broadcast_arrays(values, total)
    except ValueError:
        raise SettingsError(
            f"{name} and Wb must have matching shapes, not {values.shape} and {total.shape}."
        ) from None
    return values, total


def _out_of_range(Wa: float, Wb: float) -> SettingsError:
    return SettingsError(
        f"Wa = {Wa:g} and Wb = {Wb:g} give no pH between {_LOWEST:g} and {_HIGHEST:g}. "
        "Are they in mol/L?"
    )
