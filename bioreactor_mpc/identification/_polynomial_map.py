"""The static part of a fitted Hammerstein model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import SettingsError


@dataclass(frozen=True)
class PolynomialMap:
    """A polynomial over the tested inputs, with a mean slope of 1, which it keeps beyond them."""

    polynomial: Polynomial
    reach = (-np.inf, np.inf)

    def __call__(self, input: ArrayLike) -> Any:
        values = _checks.array("input", input)
        inside = np.clip(values, *self.polynomial.domain)
        return (self.polynomial(inside) + values - inside)[()]

    @property
    def monotonic(self) -> bool:
        return bool((self.polynomial.deriv().linspace(500)[1] > 0).all())

    def inverse(self, value: ArrayLike) -> Any:
        """The input that gives this value."""
        if not self.monotonic:
            raise SettingsError("static_map is not monotonic, so it has no inverse.")
        values = _checks.array("value", value)
        inputs, levels = np.real(self.polynomial.linspace(500))
        inside = np.clip(values, levels[0], levels[-1])
        found, slope = np.interp(inside, levels, inputs), self.polynomial.deriv()
        for _ in range(3):
            found = found - (self.polynomial(found) - inside) / slope(found)
        return (found + values - inside)[()]
