"""The paper's Tables 1 and 2, and the values that it leaves open."""

from __future__ import annotations

from dataclasses import dataclass

from ... import _checks
from ..._checks import count, finite, fraction, non_negative, whole
from ..._errors import SettingsError
from .._ranges import Between, OneOf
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
        5.50e-4,
        "mol/L",
        "corrected",
        "Wb4 at the start, to give the printed pH",
        non_negative,
        plausible=OneOf((5.50e-4, 4.50e-4), "mended to fit the printed pH, or only in its sign"),
    )
    model_order: int = parameter(
        1,
        "",
        "assumed",
        "the number of coefficients in each of A and B",
        count,
        plausible=OneOf((1, 2), "mixing is one lag; a second is a common allowance"),
    )
    move_weight: float = parameter(
        0.01,
        "",
        "calibrated",
        "λ; small, as the peaks of Fig. 11 need",
        non_negative,
        plausible=Between(0.001, 1.0, "from nearly free moves to the price of an error", log=True),
    )
    forgetting: float = parameter(
        0.97,
        "",
        "assumed",
        "ρ",
        fraction,
        plausible=Between(0.95, 0.99, "the paper's own interval"),
    )
    initial_covariance: float = parameter(
        100.0,
        "",
        "assumed",
        "P(0): a vague first guess",
        plausible=Between(1.0, 1e6, "from a trusted first guess to none at all", log=True),
    )
    preview: str = parameter(
        "no",
        "",
        "assumed",
        "whether the controllers see a new set-point coming",
        lambda name, value: _checks.choice(name, value, ("no", "yes")),
        plausible=OneOf(("no", "yes"), "eq. 25 allows either"),
    )
    rate_bound: float = parameter(
        1.0,
        "pH",
        "calibrated",
        "ANCMPC's largest move of v; loose enough for Fig. 10",
        plausible=Between(0.05, 2.0, "from a tenth of a set-point step to four steps", log=True),
    )
    base_flow_bound: float = parameter(
        30.0,
        "ml/s",
        "assumed",
        "ANCMPC's largest q3",
        plausible=Between(20.0, 200.0, "above the flow at rest, well below 400", log=True),
    )
    pH_bounds: tuple[float, ...] = parameter(
        (5.0, 9.0),
        "",
        "assumed",
        "ANCMPC's bounds on pH",
        plausible=Between((4.0, 8.0), (6.0, 10.0), "0.5 to 2.5 pH beyond the set-points"),
    )
    saturation: float = parameter(
        450.0,
        "ml/s",
        "calibrated",
        "where ANMPC's q3 is cut off; a little over the 400 of Fig. 11",
        plausible=Between(400.0, 1000.0, "the paper says only that its peaks pass 400", log=True),
    )
    noise: float = parameter(
        0.0,
        "pH",
        "calibrated",
        "standard deviation of the probe; none, as the errors are said to vanish",
        non_negative,
        plausible=Between(0.0, 0.01, "noise is mentioned, yet the errors are said to vanish"),
    )
    trial_noise: float = parameter(
        0.01,
        "pH",
        "assumed",
        "the noise in the runs that test H11",
        plausible=Between(0.005, 0.05, "from a quiet probe to a poor one", log=True),
    )
    seed: int = parameter(
        0, "", "assumed", "seeds the noise", whole, plausible=Between(0, 999, "any will do")
    )
    set_point: float = parameter(
        6.5,
        "pH",
        "calibrated",
        "simulation 1: a step down from pH 7, to the flow of Fig. 7",
        plausible=OneOf((6.5, 7.0, 7.5), "the three levels that the paper names"),
    )
    acid_step_sample: int = parameter(
        100,
        "",
        "assumed",
        "simulation 1: when q1 steps",
        count,
        plausible=Between(10, 400, "some time before all is settled at sample 500"),
    )
    samples: int = parameter(
        3000,
        "",
        "assumed",
        "simulation 1: its length",
        count,
        plausible=Between(1000, 3000, "two to six times the 500 samples of settling"),
    )
    set_points: tuple[float, ...] = parameter(
        (7.0, 6.5, 7.0, 7.5, 7.0),
        "pH",
        "assumed",
        "simulation 2; the paper names the two rises",
        plausible=OneOf(
            ((7.0, 6.5, 7.0, 7.5, 7.0), (6.5, 7.0, 7.5, 7.0, 6.5), (6.5, 6.5, 7.0, 7.5, 7.5)),
            "orders with just those two rises",
        ),
    )
    hold: int = parameter(
        100,
        "samples",
        "calibrated",
        "simulation 2: time at each set-point; short enough for Fig. 10",
        count,
        plausible=Between(50, 300, "five to thirty horizons"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.control_horizon(self.control_horizon, self.horizon)
        _checks.bounds("pH_bounds", self.pH_bounds, 1)
        if self.model_order > 2:
            raise SettingsError(f"model_order must be 1 or 2, not {self.model_order}.")
        if self.samples <= max(SETTLED_SAMPLE, self.acid_step_sample):
            raise SettingsError(
                f"samples must exceed both {SETTLED_SAMPLE} and acid_step_sample, "
                f"not be {self.samples}."
            )
