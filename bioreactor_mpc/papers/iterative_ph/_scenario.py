"""The values of the batch pH study."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

from ... import _checks
from ..._checks import count, finite, fraction, non_negative, whole
from ..._errors import SettingsError
from .._scenario import Parameters, parameter

_pH = partial(_checks.within, lower=0, upper=14)


@dataclass(frozen=True, kw_only=True)
class Scenario(Parameters):
    """The paper leaves the plant's values to a source that we lack, so most are assumed."""

    volume: float = parameter(1.25, "L", "paper", "Liquid in the tank")
    sample_time: float = parameter(1.0, "s", "paper", "Time between samples")
    acid_step: float = parameter(0.1, "", "paper", "Relative step in the acid flow", finite)
    step_time: float = parameter(225.0, "s", "paper", "When it comes", non_negative)
    noise_variance: float = parameter(0.01, "pH²", "paper", "Measurement noise", non_negative)
    large_step: float = parameter(1.0, "", "paper", "The acid step of a hard case", finite)
    large_noise: float = parameter(
        0.5, "pH²", "paper", "The noise of a hard case, read as a variance", non_negative
    )
    test_flows: tuple[float, ...] = parameter(
        (0.010, 0.012), "L/s", "paper", "Base flows that identify BMPC's model (unit assumed)"
    )
    ilc_gain: float = parameter(6e-4, "L/s per pH", "paper", "ILC's gain (unit assumed)")
    median_window: int = parameter(4, "samples", "paper", "The median's half-width l", whole)
    median_drop: int = parameter(2, "samples", "paper", "Dropped on each side, r = s", whole)
    ewma_weight: float = parameter(0.2, "", "paper", "The newest batch's share", fraction)

    acid_flow: float = parameter(0.010, "L/s", "assumed", "HCl flow q1")
    buffer_flow: float = parameter(0.002, "L/s", "assumed", "Buffer flow q2")
    acid_strength: float = parameter(0.01, "mol/L", "assumed", "HCl in its feed")
    buffer_strength: float = parameter(
        0.02, "mol/L", "assumed", "Phosphate in its feed, half KH₂PO₄ and half Na₂HPO₄"
    )
    base_strength: float = parameter(0.01, "mol/L", "assumed", "NaOH in its feed")
    pK: tuple[float, ...] = parameter((2.15, 7.20, 12.35), "", "assumed", "Phosphoric acid", _pH)
    duration: float = parameter(400.0, "s", "assumed", "Length of a batch")
    levels: tuple[float, ...] = parameter(
        (7.0, 8.3), "pH", "assumed", "The reference's two levels", _pH
    )
    initial_pH: float = parameter(7.0, "", "assumed", "Each batch starts at rest here", _pH)
    ramp: tuple[float, ...] = parameter(
        (100.0, 200.0), "s", "assumed", "Start and end of the ramp between them", non_negative
    )
    first_flow: float = parameter(0.010, "L/s", "assumed", "Base flow throughout batch 1")
    largest_flow: float = parameter(0.03, "L/s", "assumed", "Upper bound on the base flow")
    batches: int = parameter(10, "", "assumed", "Batches in a run", partial(count, least=2))
    seeds: int = parameter(20, "", "assumed", "Noise sequences behind each verdict", count)

    horizon: int = parameter(30, "samples", "assumed", "Horizon of INMPC and BMPC", count)
    inmpc_weights: tuple[float, ...] = parameter(
        (1e4, 1e6), "(pH s/L)²", "assumed", "INMPC's change and move weights", non_negative
    )
    bmpc_weights: tuple[float, ...] = parameter(
        (3e4, 1e5), "(pH s/L)²", "assumed", "BMPC's change and move weights", non_negative
    )
    transformed_weights: tuple[float, ...] = parameter(
        (1e4, 1e5), "(pH s/L)²", "assumed", "The same for BMPC behind the transform", non_negative
    )
    bmpc_variances: tuple[float, ...] = parameter(
        (1e-4, 1e-3, 1e-2),
        "pH²",
        "assumed",
        "BMPC's batch, drift and initial variances",
        non_negative,
    )
    ilc_delay: int = parameter(1, "samples", "assumed", "ILC's delay d", whole)
    tuned_ilc_gain: float = parameter(
        1.25e-3, "L/s per pH", "assumed", "The best ILC gain we found"
    )
    tuned_ilc_delay: int = parameter(18, "samples", "assumed", "The delay that goes with it", whole)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("acid_step", "large_step"):
            if getattr(self, name) < -1:
                raise SettingsError(f"{name} must be at least -1, which stops the acid.")
        samples = self.duration / self.sample_time
        if samples < 2 or not math.isclose(samples, round(samples)):
            raise SettingsError("duration must be a whole number of samples, and at least two.")
        if self.ramp[0] >= self.ramp[1]:
            raise SettingsError(f"ramp must start before it ends, not {self.ramp}.")
        if self.test_flows[0] == self.test_flows[1]:
            raise SettingsError("test_flows must be two different flows.")
        if self.first_flow > self.largest_flow:
            raise SettingsError(f"first_flow must not exceed largest_flow ({self.largest_flow:g}).")
        if self.median_drop > self.median_window:
            raise SettingsError(
                f"median_drop must not exceed median_window ({self.median_window})."
            )
        for name in ("inmpc_weights", "bmpc_weights", "transformed_weights"):
            _checks.positive(f"{name}[0], the change weight,", getattr(self, name)[0])
