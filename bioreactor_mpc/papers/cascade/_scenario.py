"""The paper's tables and tuning, and the values that it leaves open."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from ..._checks import choice, count, finite, non_negative, within
from ..._errors import SettingsError
from .._ranges import Between, OneOf
from .._scenario import parameter
from ._nonlinear_scenario import NonlinearScenario

#: Tab. 1: numerator and denominator in falling powers of s, with time in hours.
MODELS = {
    "nominal": ((-56e-3, 0.11, 0.12, 0.83, 0.03), (1.0, 5.72, 9.94, 16.77, 0.94)),
    "minimal": ((-52e-3, 0.10, 0.11, 0.65, 0.02), (1.0, 5.05, 7.74, 11.24, 0.63)),
    "maximal": ((-54e-3, 0.11, 0.13, 1.03, 0.04), (1.0, 6.39, 12.28, 23.06, 1.29)),
}
#: Eq. 43's weights for MPC and GPC.
PRINTED_WEIGHTS = {"output_weight": 0.01, "move_weight": 1.0}
#: Eq. 46.
OBSERVER_GAIN = (0.047, 1.935, -70.218, 300.593, 6.593)
#: The paper gives no poles. None asks for the observer's default.
OBSERVER_POLES = {"gentle": None, "fast": (0.15, 0.25, 0.35, 0.45, 0.55)}
#: Tab. 2, in the order of `ENTRIES`.
SCORES = {
    "MPC": (1.5580, 3.1161, 0.5176, 2.0704),
    "RMPC": (4.7197, 9.9396, 1.2543, 5.6376),
    "GPC": (1.5594, 3.1189, 0.5205, 2.0820),
}
ENTRIES = ("IAE, first step", "IAE, second step", "ISE, first step", "ISE, second step")

_pole = partial(within, lower=-0.999, upper=0.999)


@dataclass(frozen=True, kw_only=True)
class Scenario(NonlinearScenario):
    sample_time: float = parameter(0.5, "h", "paper", "time between moves")
    samples: int = parameter(
        151, "", "paper", "samples for each step (eq. 47)", partial(count, least=10)
    )
    horizon: int = parameter(30, "samples", "paper", "horizon N of MPC and GPC", count)
    input_bounds: tuple[float, ...] = parameter(
        (0.0, 60.0), "", "paper", "limits on the reflux ratio", finite
    )
    state_weight: float = parameter(0.01, "", "paper", "RMPC's weight on each state")
    integral_weight: float = parameter(5.0, "", "paper", "RMPC's weight on the summed error")
    input_weight: float = parameter(1.0, "", "paper", "RMPC's weight on the input")
    output_weight: float = parameter(
        1.0,
        "",
        "calibrated",
        "Q of MPC and GPC; printed as 0.01, and we swap it with R",
        plausible=OneOf((0.01, 1.0), "as eq. 43 prints it, or swapped with R"),
    )
    move_weight: float = parameter(
        0.01,
        "",
        "calibrated",
        "R of MPC and GPC; printed as 1, and we swap it with Q",
        plausible=OneOf((0.01, 1.0), "swapped with Q, or as eq. 43 prints it"),
    )
    feedthrough: float = parameter(
        0.0,
        "",
        "calibrated",
        "factor on Tab. 1's b4, which the models of eqs. 3 and 33 lack",
        non_negative,
        plausible=OneOf(
            (0.0, 0.1, 1.0), "b4 dropped as in eq. 3, misprinted by a power of ten, or as printed"
        ),
    )
    first_step: float = parameter(
        0.5,
        "mg/L",
        "calibrated",
        "rise of the reference",
        plausible=OneOf(
            (0.1, 0.2, 0.25, 0.5),
            "a round number whose square, the first term of the ISE, is below Tab. 2's sum",
        ),
    )
    second_step: float = parameter(
        2.0,
        "first steps",
        "calibrated",
        "fall of the reference",
        plausible=OneOf((2.0,), "Tab. 2 leaves no choice: MPC's IAE doubles, its ISE quadruples"),
    )
    operating_input: float = parameter(
        30.0,
        "",
        "assumed",
        "reflux ratio at the start: the middle of its range",
        finite,
        plausible=Between(20, 40, "the middle third of the bounds, with room for both steps"),
    )
    saturation_weight: float = parameter(
        1000.0,
        "",
        "assumed",
        "β of eq. 19, as in the MUP toolbox's demonstration",
        plausible=Between(1, 10000, "from equal weights to ten times MUP's example", log=True),
    )
    form: str = parameter(
        "huang",
        "",
        "corrected",
        "RMPC's LMIs, with the missing eq. 21 restored",
        partial(choice, options=("huang", "kothare")),
        plausible=OneOf(("huang", "kothare"), "the method that is cited, or the one printed"),
    )
    realisation: str = parameter(
        "controllable",
        "",
        "calibrated",
        "canonical form that gives RMPC and eq. 46 their states",
        partial(choice, options=("controllable", "observable")),
        plausible=OneOf(
            ("controllable", "observable"),
            "the two usual canonical forms; the first only in the scaling that fits eq. 46",
        ),
    )
    vertices: str = parameter(
        "crossed",
        "",
        "calibrated",
        "of RMPC: ends are the minimal and the maximal model, crossed pairs either's numerator "
        "with either's denominator, and all takes every corner",
        partial(choice, options=("ends", "crossed", "all")),
        plausible=OneOf(
            ("ends", "crossed"),
            "the two models of Fig. 2, or their four combinations; all 512 corners are plausible "
            "too, but too slow to survey",
        ),
    )
    initial_error_sum: float = parameter(
        0.3,
        "mg/L",
        "calibrated",
        "head start on RMPC's summed error; eq. 13 has none",
        finite,
        plausible=Between(0, 0.5, "from nothing to one sample's error in the largest step"),
    )
    # The observers start right and the plant is their model, so these two touch no claim.
    observer: str = parameter(
        "gentle",
        "",
        "assumed",
        "of MPC and RMPC: gentle keeps the model's poles, fast puts them at 0.15 to 0.55, and "
        "printed is eq. 46; on the nominal plant all three give the same run",
        partial(choice, options=("gentle", "fast", "printed")),
    )
    noise_pole: float = parameter(0.0, "", "assumed", "root of GPC's T(z); 0 makes T = 1", _pole)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.input_bounds[0] < self.operating_input < self.input_bounds[1]:
            raise SettingsError(
                f"operating_input ({self.operating_input:g}) must lie strictly within "
                f"input_bounds {self.input_bounds}."
            )
