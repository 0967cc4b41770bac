"""The paper's Tables 1 and 2, and the values that it leaves open."""

from __future__ import annotations

from dataclasses import dataclass

from ... import _checks
from ..._checks import count, finite, fraction, non_negative, whole
from ..._errors import SettingsError
from .._scenario import Parameters, parameter

#: Table 2's invariants Wa4 and Wb4 as printed, in mol/L, and the pH printed beside them.
PRINTED_STATE = (-4.50e-4, -4.50e-4)
PRINTED_PH = 7.00
#: The paper looks at its first simulation from this sample on.
SETTLED_SAMPLE = 500


@dataclass(frozen=True, kw_only=True)
class Scenario(Parameters):
    area: float = parameter(200.0, "cm²", "paper", "cross-section of the vessel")
    initial_level: float = parameter(12.5, "cm", "paper", "level at the start")
    feed_Wa: tuple[float, ...] = parameter(
        (3e-3, -3e-2, -3.06e-3), "mol/L", "paper", "Wa of acid, buffer and base", finite
    )
    feed_Wb: tuple[float, ...] = parameter(
        (0.0, 3e-2, 5e-5), "mol/L", "paper", "Wb of acid, buffer and base", non_negative
    )
    pK: tuple[float, ...] = parameter((6.35, 10.2503), "", "paper", "carbonate's constants")
    sample_time: float = parameter(5.0, "s", "paper", "time between moves")
    horizon: int = parameter(10, "samples", "paper", "prediction horizon p", count)
    control_horizon: int = parameter(3, "samples", "paper", "control horizon m", count)
    acid_flow: float = parameter(15.75, "ml/s", "paper", "q1 at the start", non_negative)
    acid_flow_after: float = parameter(17.0, "ml/s", "paper", "q1 after its step", non_negative)
    buffer_flow: float = parameter(0.55, "ml/s", "paper", "q2", non_negative)
    initial_base_flow: float = parameter(13.1, "ml/s", "paper", "q3 at the start", non_negative)
    initial_Wa: float = parameter(PRINTED_STATE[0], "mol/L", "paper", "Wa4 at the start", finite)
    outflow: float = parameter(0.0, "ml/s", "paper", "eq. 1 has none", non_negative)
    initial_Wb: float = parameter(
        5.50e-4, "mol/L", "corrected", "Wb4 at the start, to give the printed pH", non_negative
    )
    move_weight: float = parameter(
        0.01, "", "calibrated", "λ; taken small, as the peaks of Fig. 11 need", non_negative
    )
    forgetting: float = parameter(0.97, "", "assumed", "ρ; the paper says 0.95 to 0.99", fraction)
    initial_covariance: float = parameter(100.0, "", "assumed", "P(0): a vague first guess")
    rate_bound: float = parameter(0.2, "pH", "assumed", "ANCMPC's largest move of v")
    base_flow_bound: float = parameter(30.0, "ml/s", "assumed", "ANCMPC's largest q3")
    pH_bounds: tuple[float, ...] = parameter((5.0, 9.0), "", "assumed", "ANCMPC's bounds on pH")
    saturation: float = parameter(1000.0, "ml/s", "assumed", "where ANMPC's q3 is cut off")
    noise: float = parameter(0.0, "pH", "assumed", "standard deviation of the probe", non_negative)
    seed: int = parameter(0, "", "assumed", "seeds that noise", whole)
    set_point: float = parameter(7.0, "pH", "assumed", "simulation 1: the initial pH is held")
    acid_step_sample: int = parameter(100, "", "assumed", "simulation 1: when q1 steps", count)
    samples: int = parameter(3000, "", "assumed", "simulation 1: its length", count)
    set_points: tuple[float, ...] = parameter(
        (7.0, 6.5, 7.0, 7.5, 7.0), "pH", "assumed", "simulation 2; the paper names the two rises"
    )
    hold: int = parameter(200, "samples", "assumed", "simulation 2: time at each set-point", count)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.control_horizon(self.control_horizon, self.horizon)
        _checks.bounds("pH_bounds", self.pH_bounds, 1)
        if self.samples <= max(SETTLED_SAMPLE, self.acid_step_sample):
            raise SettingsError(
                f"samples must exceed both {SETTLED_SAMPLE} and acid_step_sample, "
                f"not be {self.samples}."
            )
