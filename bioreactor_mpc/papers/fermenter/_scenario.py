"""The paper's tables, its printed results, and the values that it leaves open."""

from __future__ import annotations

from dataclasses import dataclass

from ... import _checks
from ..._checks import count, non_negative, whole
from ..._errors import SettingsError
from .._ranges import Between, OneOf
from .._scenario import Parameters, parameter

#: Table 2, and half of the last digit of each entry.
TABLE_2 = {"X": 7.293, "S": 5.169, "P": 24.9, "D": 0.164, "Sf": 23.4}
PRECISION = {"X": 5e-4, "S": 5e-4, "P": 0.05, "D": 5e-4, "Sf": 0.05}
#: The economic target before the upset, and its X afterwards.
PRINTED_TARGET = {"X": 8.21, "S": 5.137, "P": 36.13}
PRINTED_BIOMASS = 9.85
#: W∞ and α of each scenario, before and after its upset.
PRINTED_REGIONS = {
    ("offset-free", "before"): (
        [[58.5791, -3.0981, -15.8994], [-3.0981, 5.3694, 4.0738], [-15.8994, 4.0738, 6.3555]],
        1.8792,
    ),
    ("offset-free", "after"): (
        [[59.1187, -1.4220, -14.6016], [-1.4220, 4.9367, 1.8887], [-14.6016, 1.8887, 4.1183]],
        1.9895,
    ),
    ("economic", "before"): (
        [[119.76, -9.9521, -11.572], [-9.9521, 13.183, 4.3029], [-11.572, 4.3029, 2.0405]],
        16.815,
    ),
    ("economic", "after"): (
        [[80.896, -9.2124, -13.26], [-9.2124, 9.4405, 4.7057], [-13.26, 4.7057, 3.4094]],
        5.092,
    ),
}
CASES = ("offset-free", "economic")
_TIME_UNITS = ("sample", "hour")
_AIMS = ("productivity", "product")


@dataclass(frozen=True, kw_only=True)
class Upset:
    """Which parameter changes in a scenario, when (h), and from what to what."""

    name: str
    time: float
    before: float
    after: float
    duration: float


@dataclass(frozen=True, kw_only=True)
class Scenario(Parameters):
    cell_yield: float = parameter(0.4, "g/g", "paper", "Y, biomass from substrate")
    growth_max: float = parameter(0.48, "1/h", "paper", "μm, scale of the growth rate")
    product_yield: float = parameter(2.2, "g/g", "paper", "a, product from growth", non_negative)
    product_rate: float = parameter(0.2, "1/h", "paper", "b, product from upkeep", non_negative)
    product_limit: float = parameter(50.0, "g/L", "paper", "Pm, at which growth stops")
    saturation: float = parameter(1.2, "g/L", "paper", "Km, substrate saturation")
    inhibition: float = parameter(22.0, "g/L", "paper", "Ki, substrate inhibition")
    dilution: float = parameter(TABLE_2["D"], "1/h", "paper", "D at the start")
    feed: float = parameter(TABLE_2["Sf"], "g/L", "paper", "Sf at the start")
    sample_time: float = parameter(0.5, "h", "paper", "time between moves")
    horizon: int = parameter(20, "time units", "paper", "prediction horizon", count)
    blocks: int = parameter(2, "", "paper", "free moves within it", count)
    target_horizon: int = parameter(40, "time units", "paper", "horizon of eqs. 15 and 17", count)
    estimator_horizon: int = parameter(5, "time units", "paper", "window of eq. 13", count)
    state_weight: float = parameter(1.0, "", "paper", "Wx, times the identity")
    input_weight: float = parameter(0.5, "", "paper", "Wu, times the identity")
    input_variance: tuple[float, ...] = parameter(
        (0.01, 0.09), "", "paper", "the filter's variances of D and Sf", non_negative
    )
    measurement_variance: float = parameter(0.01, "(g/L)²", "paper", "the filter's R")
    yield_after: float = parameter(0.8, "g/g", "paper", "scenario 1: Y after the upset")
    yield_time: float = parameter(12.5, "h", "paper", "scenario 1: time of the upset")
    growth_after: float = parameter(0.72, "1/h", "paper", "scenario 2: μm after the upset")
    growth_time: float = parameter(35.0, "h", "paper", "scenario 2: time of the upset")
    time_unit: str = parameter(
        "sample",
        "",
        "assumed",
        "what the three horizons count",
        lambda name, value: _checks.choice(name, value, _TIME_UNITS),
        plausible=OneOf(_TIME_UNITS, "The paper lists twenty moves, but its time is in hours."),
    )
    nominal_aim: str = parameter(
        "productivity",
        "",
        "calibrated",
        "what Table 2 makes greatest: the productivity D·P, or the product P",
        lambda name, value: _checks.choice(name, value, _AIMS),
        plausible=OneOf(_AIMS, "D·P is a fermenter's usual aim, and P is that of scenario 2."),
    )
    decay_fraction: float = parameter(
        0.95,
        "",
        "calibrated",
        "κ over the slowest decay rate; from the first printed W∞",
        plausible=Between(0.05, 0.99, "Eq. 20 allows anything from 0 to 1."),
    )
    product_cap: float = parameter(
        PRINTED_TARGET["P"],
        "g/L",
        "calibrated",
        "scenario 2: largest target P; the printed one",
        plausible=OneOf(
            (PRINTED_TARGET["P"], 100.0),
            "The printed P, or in effect no cap, as the paper states none.",
        ),
    )
    productivity_weight: float = parameter(
        1.0,
        "h",
        "calibrated",
        "scenario 2: weight of D·P beside P, to break ties as the printed S does",
        non_negative,
        plausible=Between(0.1, 3, "Small enough that P stays the aim.", log=True),
    )
    dilution_bounds: tuple[float, ...] = parameter(
        (0.0, 1.0),
        "1/h",
        "assumed",
        "on D",
        non_negative,
        plausible=Between(
            (0, 0.2), (0.08, 1), "They must admit the paper's targets, from 0.09 to 0.164."
        ),
    )
    feed_bounds: tuple[float, ...] = parameter(
        (0.0, 60.0),
        "g/L",
        "assumed",
        "on Sf",
        non_negative,
        plausible=Between(
            (0, 35), (12, 100), "They must admit the paper's targets, from 14 to 30."
        ),
    )
    estimate_bounds: tuple[float, ...] = parameter(
        (0.1, 1.5),
        "",
        "assumed",
        "on the estimate of Y (g/g) or μm (1/h)",
        plausible=Between(
            (0.01, 0.9), (0.35, 2), "They must admit the true values, from 0.4 to 0.8."
        ),
    )
    initial_variance: float = parameter(
        0.0,
        "(g/L)²",
        "assumed",
        "the filter's first covariance is Q plus this times the identity",
        non_negative,
        plausible=Between(0, 1, "From a known start to the customary identity."),
    )
    durations: tuple[float, ...] = parameter(
        (50.0, 70.0),
        "h",
        "assumed",
        "of scenarios 1 and 2, to the nearest sample",
        plausible=Between(
            (25, 50), (75, 100), "The runs go on for some 15 to 60 h after their upsets."
        ),
    )
    noise: float = parameter(
        0.0,
        "g/L",
        "assumed",
        "standard deviation on X and S",
        non_negative,
        plausible=OneOf(
            (0.0, 0.01, 0.1),
            "None is mentioned, but R could be its standard deviation or its variance.",
        ),
    )
    seed: int = parameter(
        0,
        "",
        "assumed",
        "seeds that noise, and the guesses of F16",
        whole,
        plausible=Between(0, 9999, "Any seed is as good as another."),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, inside in (
            ("dilution_bounds", ["dilution"]),
            ("feed_bounds", ["feed"]),
            ("estimate_bounds", ["cell_yield", "growth_max"]),
        ):
            lower, upper = getattr(self, name)
            for other in inside:
                if not lower < (value := getattr(self, other)) < upper:
                    raise SettingsError(f"{name} must enclose {other}, which is {value:g}.")
        for name, case in zip(("yield_time", "growth_time"), CASES, strict=True):
            upset = self.upset(case)
            if not self.sample_time <= upset.time <= upset.duration - 2 * self.sample_time:
                raise SettingsError(
                    f"{name} must leave a sample before it, and two after it within durations."
                )

    def samples(self, time_units: int) -> int:
        """One of the three horizons, in samples."""
        if self.time_unit == "sample":
            return time_units
        return max(round(time_units / self.sample_time), 1)

    def upset(self, case: str) -> Upset:
        """The disturbance of the ``"offset-free"`` or the ``"economic"`` scenario."""
        first = _checks.choice("case", case, CASES) == "offset-free"
        return Upset(
            name="cell_yield" if first else "growth_max",
            time=self.yield_time if first else self.growth_time,
            before=self.cell_yield if first else self.growth_max,
            after=self.yield_after if first else self.growth_after,
            duration=round(self.durations[0 if first else 1] / self.sample_time) * self.sample_time,
        )
