"""The pH of a mixture at rest, as a function of the titrant in it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import SettingsError
from ._buffer import Buffer


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The composition of a liquid, as its two reaction invariants.

    Parameters
    ----------
    Wa : float
        Strong acid minus strong base, in mol/L. Each sodium ion of a buffer salt counts as base.
    Wb : float
        Total buffer, in mol/L.

    Examples
    --------
    >>> Solution(Wa=-0.03, Wb=0.03)  # 0.03 mol/L sodium bicarbonate
    Solution(Wa=-0.03, Wb=0.03)
    """

    Wa: float
    Wb: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "Wa", _checks.finite("Wa", self.Wa))
        object.__setattr__(self, "Wb", _checks.non_negative("Wb", self.Wb))


@dataclass(frozen=True)
class TitrationCurve:
    """The pH after mixing a titrant into a sample, and the inverse: a Hammerstein static map.

    Parameters
    ----------
    buffer : Buffer
        The weak acid in the sample, the titrant or both.
    sample, titrant : Solution
        What is titrated, and with what.
    amount : float
        The volume of the sample, or its flow. The titrant is counted in the same unit.

    Examples
    --------
    >>> curve = TitrationCurve(
    ...     Buffer([4.76]), sample=Solution(Wa=0, Wb=0.1), amount=25, titrant=Solution(Wa=-0.1)
    ... )
    >>> round(curve(12.5), 2)  # half neutralised, so the pH is the pK
    4.76
    >>> round(curve.inverse(7.0), 2)
    24.86
    """

    buffer: Buffer
    _: KW_ONLY
    sample: Solution
    amount: float
    titrant: Solution

    def __post_init__(self) -> None:
        _checks.instance("buffer", self.buffer, Buffer)
        _checks.instance("sample", self.sample, Solution)
        _checks.instance("titrant", self.titrant, Solution)
        object.__setattr__(self, "amount", _checks.positive("amount", self.amount))
        if self._ends[0] == self._ends[1]:
            raise SettingsError("titrant has the pH of the sample, so it cannot change it.")

    def __call__(self, added: ArrayLike) -> Any:
        """The pH with this much titrant."""
        return self.buffer.pH(*self.invariants(added))

    def invariants(self, added: ArrayLike) -> tuple[Any, Any]:
        """``Wa`` and ``Wb`` of the mixture with this much titrant."""
        titrant: Any = added
        if not (isinstance(added, float) and 0 <= added < np.inf):
            titrant = _checks.array("added", added)
            _checks.non_negative("added, the amount of titrant,", titrant.min(initial=0.0))
        share = titrant / (titrant + self.amount)
        return (
            self.sample.Wa + share * (self.titrant.Wa - self.sample.Wa),
            self.sample.Wb + share * (self.titrant.Wb - self.sample.Wb),
        )

    def inverse(self, pH: ArrayLike) -> Any:
        """The titrant that gives this pH. It grows without limit towards the titrant's own pH."""
        level: Any = pH if isinstance(pH, float) else _checks.array("pH", pH)
        start, end = self._ends
        # Rounding may put the sample's own pH a hair before the start.
        progress = (level - start) / (end - start)
        reached = (progress >= -1e-9) & (progress < 1)
        if reached is not True and not np.all(reached):
            raise SettingsError(
                f"pH {np.extract(~np.asarray(reached), level)[0]:g} cannot be reached: it is "
                f"{start:.4g} with no titrant, and only approaches {end:.4g} with more and more."
            )
        # The charge balance is linear in the invariants, and so in the two amounts.
        x = 10.0**level
        lack = self.buffer._balance(x, self.sample.Wa, self.sample.Wb)[0]
        supply = -self.buffer._balance(x, self.titrant.Wa, self.titrant.Wb)[0]
        added = np.maximum(self.amount * lack / supply, 0.0)
        return added if added.ndim else float(added)

    @property
    def reach(self) -> tuple[float, float]:
        """The lowest and the highest pH of the curve. The titrant's end is only approached."""
        return min(self._ends), max(self._ends)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        first, last = (self.buffer.pH(one.Wa, one.Wb) for one in (self.sample, self.titrant))
        return first, last
