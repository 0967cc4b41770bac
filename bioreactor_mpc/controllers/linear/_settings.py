"""The settings that the predictive controllers on linear models have in common."""

from __future__ import annotations

from dataclasses import dataclass

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import SettingsError


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictive:
    """How far a controller looks ahead, and how many moves it plans."""

    sample_time: float
    horizon: int
    control_horizon: int | None = None

    @property
    def _moves(self) -> int:
        """The checked number of free moves."""
        return _checks.control_horizon(self.control_horizon, _checks.count("horizon", self.horizon))

    def _require_effect(self, response: Array) -> None:
        """Refuse a horizon within which the moves leave every output untouched."""
        if not response.any():
            raise SettingsError(f"horizon ({self.horizon}) must be longer than the dead time.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Bounded(Predictive):
    """The same, for a controller that keeps bounds."""

    input_bounds: Bounds | None = None
    move_bounds: Bounds | None = None
    output_bounds: Bounds | None = None
