"""The values of the trial on a nonlinear plant, which the paper does not make."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from ..._checks import choice, finite, non_negative, within
from ..._errors import SettingsError
from .._scenario import Parameters, parameter


@dataclass(frozen=True, kw_only=True)
class NonlinearScenario(Parameters):
    carrousel_reflux: float = parameter(
        10.0, "", "calibrated", "C2, C11: reflux ratio at rest, where the gain is of Tab. 1's order"
    )
    carrousel_test_steps: tuple[float, ...] = parameter(
        (-5.0, -2.5, 2.5, 5.0), "", "assumed", "C2, C11: reflux steps that are fitted", finite
    )
    carrousel_check_step: float = parameter(
        1.0, "", "assumed", "C2: a reflux step left out of the fit", finite
    )
    carrousel_pole_pull: float = parameter(
        0.1,
        "",
        "calibrated",
        "C2, C11: pull of each fit towards the nominal poles, so that the LMIs are feasible",
        non_negative,
    )
    carrousel_vertices: str = parameter(
        "fits",
        "",
        "assumed",
        "C11: RMPC's vertices are the fits, or all the intervals' corners",
        partial(choice, options=("fits", "corners")),
    )
    carrousel_set_point_step: float = parameter(
        0.1, "mg/L", "assumed", "C11: the set-point lies this far above rest, then below"
    )
    carrousel_daily_swing: float = parameter(
        0.15,
        "",
        "assumed",
        "C11: relative amplitude of the feed flow over a day",
        partial(within, lower=0, upper=0.9),
    )
    carrousel_storm: float = parameter(
        2.0, "", "assumed", "C11: rain multiplies the feed flow, and dilutes it, by this"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, sizes in (
            ("carrousel_test_steps", self.carrousel_test_steps),
            ("carrousel_check_step", (self.carrousel_check_step,)),
        ):
            if 0 in sizes or self.carrousel_reflux + min(sizes) < 0:
                raise SettingsError(
                    f"{name} must move the reflux from carrousel_reflux "
                    f"({self.carrousel_reflux:g}), and not below zero."
                )
