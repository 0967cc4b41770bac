"""The values of the batch pH study."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

from ... import _checks
from ..._checks import count, finite, fraction, non_negative, whole
from ..._errors import SettingsError
from .._ranges import Between, OneOf
from .._scenario import Parameters, parameter

_pH = partial(_checks.within, lower=0, upper=14)

_STRENGTH = Between(
    0.009, 0.011, "The feeds must be about equally strong if the test flows are to neutralise"
)
_WEIGHTS = OneOf(
    [(change, move) for change in (5e3, 2e4, 1e5) for move in (0.0, 3e5)],
    "From eager to cautious, with and without a price on moves",
)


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
        0.5,
        "pH²",
        "paper",
        "The noise of a hard case, read as a variance",
        non_negative,
        plausible=OneOf((0.5, 0.25), "The paper's level of 0.5 may be a standard deviation"),
    )
    test_flows: tuple[float, ...] = parameter(
        (0.010, 0.012), "L/s", "paper", "Base flows that identify BMPC's model (unit assumed)"
    )
    ilc_gain: float = parameter(6e-4, "L/s per pH", "paper", "ILC's gain (unit assumed)")
    median_window: int = parameter(4, "samples", "paper", "The median's half-width l", whole)
    median_drop: int = parameter(2, "samples", "paper", "Dropped on each side, r = s", whole)
    ewma_weight: float = parameter(0.2, "", "paper", "The newest batch's share", fraction)

    acid_flow: float = parameter(
        0.009,
        "L/s",
        "calibrated",
        "HCl flow q1",
        plausible=Between(0.008, 0.012, "Of the size of the paper's two test flows"),
    )
    buffer_flow: float = parameter(
        0.002,
        "L/s",
        "assumed",
        "Buffer flow q2",
        plausible=Between(0.001, 0.004, "A small side stream", log=True),
    )
    acid_strength: float = parameter(
        0.01, "mol/L", "assumed", "HCl in its feed", plausible=_STRENGTH
    )
    buffer_strength: float = parameter(
        0.02,
        "mol/L",
        "assumed",
        "Phosphate in its feed, half KH₂PO₄ and half Na₂HPO₄",
        plausible=Between(0.01, 0.04, "One to four times as strong as the acid", log=True),
    )
    base_strength: float = parameter(
        0.01, "mol/L", "assumed", "NaOH in its feed", plausible=_STRENGTH
    )
    pK: tuple[float, ...] = parameter(
        (2.15, 7.20, 12.35),
        "",
        "assumed",
        "Phosphoric acid",
        _pH,
        plausible=Between((2.0, 6.8, 12.0), (2.2, 7.25, 12.4), "Dissolved salts lower them"),
    )
    duration: float = parameter(
        400.0,
        "s",
        "assumed",
        "Length of a batch",
        plausible=OneOf((300.0, 400.0, 500.0), "It must outlast the step at 225 s"),
    )
    levels: tuple[float, ...] = parameter(
        (7.0, 8.5),
        "pH",
        "calibrated",
        "The reference's two levels",
        _pH,
        plausible=Between(
            (6.5, 7.5), (7.2, 9.0), "A rise from the buffer's shelf, where the gain is low"
        ),
    )
    initial_pH: float = parameter(
        7.0,
        "",
        "assumed",
        "Each batch starts at rest here",
        _pH,
        plausible=Between(6.5, 7.2, "Near the first level"),
    )
    ramp: tuple[float, ...] = parameter(
        (100.0, 200.0),
        "s",
        "assumed",
        "Start and end of the ramp between them",
        non_negative,
        plausible=Between((75, 155), (145, 225), "The paper wants another gain from 150 s on"),
    )
    first_flow: float = parameter(
        0.010,
        "L/s",
        "assumed",
        "Base flow throughout batch 1",
        plausible=Between(0.009, 0.012, "Near the test flows"),
    )
    largest_flow: float = parameter(
        0.03,
        "L/s",
        "assumed",
        "Upper bound on the base flow",
        plausible=Between(0.03, 0.05, "Enough to answer the doubled acid flow"),
    )
    batches: int = parameter(
        10,
        "",
        "assumed",
        "Batches in a run",
        partial(count, least=2),
        plausible=Between(8, 12, "More than ILC's five, and few enough to draw"),
    )
    seed: int = parameter(
        0,
        "",
        "assumed",
        "The first noise sequence, which the figures show",
        whole,
        plausible=Between(0, 99, "Any noise will do"),
    )
    seeds: int = parameter(
        5,
        "",
        "assumed",
        "Noise sequences behind each verdict",
        count,
        plausible=OneOf((1,), "One a draw, to keep the survey quick"),
    )

    horizon: int = parameter(
        30,
        "samples",
        "assumed",
        "Horizon of INMPC and BMPC",
        count,
        plausible=Between(10, 40, "Up to most of the tank's time constant"),
    )
    inmpc_weights: tuple[float, ...] = parameter(
        (2e4, 0.0),
        "(pH s/L)²",
        "calibrated",
        "INMPC's change and move weights",
        non_negative,
        plausible=_WEIGHTS,
    )
    bmpc_weights: tuple[float, ...] = parameter(
        (2e4, 0.0),
        "(pH s/L)²",
        "calibrated",
        "BMPC's change and move weights",
        non_negative,
        plausible=_WEIGHTS,
    )
    transformed_weights: tuple[float, ...] = parameter(
        (2e4, 0.0),
        "(pH s/L)²",
        "assumed",
        "The same for BMPC behind the transform",
        non_negative,
        plausible=_WEIGHTS,
    )
    bmpc_variances: tuple[float, ...] = parameter(
        (1e-4, 1e-3, 1e-2),
        "pH²",
        "assumed",
        "BMPC's batch, drift and initial variances",
        non_negative,
        plausible=Between(
            (1e-5, 1e-4, 1e-3),
            (1e-3, 1e-2, 1e-1),
            "Matters of taste, so two decades each",
            log=True,
        ),
    )
    ewma_start: int = parameter(
        5,
        "",
        "calibrated",
        "The batch with which the EWMA starts",
        count,
        plausible=Between(1, 6, "At once, or when the learning has settled"),
    )
    ilc_delay: int = parameter(
        1,
        "samples",
        "assumed",
        "ILC's delay d",
        whole,
        plausible=Between(1, 5, "The paper's model has no dead time"),
    )
    # No claim uses these two. They keep what `tuning("ILC")` finds with the values above.
    tuned_ilc_gain: float = parameter(9e-4, "L/s per pH", "assumed", "The tuned ILC's gain")
    tuned_ilc_delay: int = parameter(20, "samples", "assumed", "The tuned ILC's delay", whole)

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
