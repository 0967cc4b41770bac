"""The values that a paper's authors could have used, where they do not say which they did."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from random import Random
from typing import Any

import numpy as np

from .. import _checks
from .._errors import SettingsError


def as_text(value: Any) -> str:
    """A scenario's value as ``--set`` takes it."""
    parts = value if isinstance(value, tuple) else (value,)
    return ",".join(part if isinstance(part, str) else f"{part:.12g}" for part in parts)


@dataclass(frozen=True)
class Between:
    """A plausible range, from which a survey draws evenly.

    Parameters
    ----------
    lower, upper : float or tuple of float
        Its ends. For a value that is a tuple, each entry has ends of its own.
    reason : str
        Why the authors' value should lie here.
    log : bool
        Whether each decade is equally likely, as suits a weight.
    """

    lower: Any
    upper: Any
    reason: str
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        lower, upper = _checks.array("lower", self.lower), _checks.array("upper", self.upper)
        if lower.shape != upper.shape or (lower > upper).any():
            raise SettingsError(f"No value lies between {self.lower} and {self.upper}.")
        if self.log and (lower <= 0).any():
            raise SettingsError(f"lower must be above zero on a log scale, not {self.lower}.")

    def __contains__(self, value: Any) -> bool:
        return bool(np.all(np.less_equal(self.lower, value) & np.less_equal(value, self.upper)))

    def __str__(self) -> str:
        scale = " (log scale)" if self.log else ""
        ends = np.broadcast(np.atleast_1d(self.lower), self.upper)
        return "; ".join(f"{lower:g} to {upper:g}" for lower, upper in ends) + scale

    def _draw(self, random: Random, like: Any) -> Any:
        """One value, of the same type as `like`."""
        if isinstance(like, tuple):
            ends = (np.broadcast_to(end, len(like)).tolist() for end in (self.lower, self.upper))
            return tuple(self._real(random, *pair) for pair in zip(*ends, strict=True))
        if isinstance(like, int):
            return min(math.floor(self._spread(random, self.lower, self.upper + 1)), self.upper)
        return self._real(random, self.lower, self.upper)

    def _real(self, random: Random, lower: float, upper: float) -> float:
        # Four digits can be typed after --set, and are the same on every machine.
        rounded = float(f"{self._spread(random, lower, upper):.4g}")
        return float(min(max(rounded, lower), upper))

    def _spread(self, random: Random, lower: float, upper: float) -> float:
        share = random.random()
        return lower * (upper / lower) ** share if self.log else lower + (upper - lower) * share


@dataclass(frozen=True)
class OneOf:
    """A few plausible alternatives, from which a survey draws evenly.

    Parameters
    ----------
    options : sequence
        The alternatives. A single one fixes the value for the survey.
    reason : str
        Why the authors' value should be among them.
    """

    options: Sequence[Any]
    reason: str

    def __post_init__(self) -> None:
        if isinstance(self.options, str) or not len(self.options):
            raise SettingsError(f"options must list at least one value, not {self.options!r}.")
        object.__setattr__(self, "options", tuple(self.options))

    def __contains__(self, value: Any) -> bool:
        return value in self.options

    def __str__(self) -> str:
        return " or ".join(
            f"({as_text(option).replace(',', ', ')})"
            if isinstance(option, tuple)
            else as_text(option)
            for option in self.options
        )

    def _draw(self, random: Random, like: Any) -> Any:
        # Python promises a stable sequence for random(), but not for choice().
        return self.options[int(random.random() * len(self.options))]
