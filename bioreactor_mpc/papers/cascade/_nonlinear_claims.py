"""Claims C2 and C11, and Fig. 3: all that needs a nonlinear plant."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...display import Curve, Panel, draw
from .._claims import Finding, Verdict, claim

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._study import Cascade

_NEGLIGIBLE = 0.01  # of a response's own sum of squares
_STAND_IN = "our own nonlinear carrousel and its operating point, as the authors' is not published"


@claim(
    "C2",
    "A fourth-order model matches the step response of the nonlinear plant (Fig. 3).",
    Verdict.WITH_ASSUMPTIONS,
)
def fourth_order_fits(study: Cascade) -> Finding:
    trial, s = study.nonlinear, study.scenario
    model = trial.model_response(trial.family.nominal)

    def residual(size: float) -> float:
        plant = trial.step_response(size)
        return float(np.square(model - plant).sum() / np.square(plant).sum())

    left_out = residual(s.carrousel_check_step)
    worst = max(s.carrousel_test_steps, key=residual)
    return Finding(
        published="a negligible sum of squared residuals",
        computed={
            f"step of {s.carrousel_check_step:+g}, left out of the fit (%)": 100 * left_out,
            f"step of {worst:+g}, the worst in the fit (%)": 100 * residual(worst),
        },
        tolerance="On the step left out, the nominal model's squared residuals sum to at most "
        f"{_NEGLIGIBLE:.0%} of the response's own squares (our reading of 'negligible').",
        holds=left_out <= _NEGLIGIBLE,
        assumptions=f"{_STAND_IN}; the sizes of the steps",
        note="This tests the model's structure with coefficients of our own fit, not Tab. 1's.",
    )


@claim("C11", "On a nonlinear plant RMPC would outperform MPC and GPC.", Verdict.DIFFERS)
def robust_wins(study: Cascade) -> Finding:
    trial, s = study.nonlinear, study.scenario
    names = ("RMPC", "MPC", "GPC")
    scores = {test: [trial.run(name, test).iae() for name in names] for test in trial.tests}
    wins = sum(robust < min(others) for robust, *others in scores.values())
    vertices = "step-test fits" if s.carrousel_vertices == "fits" else "corners of the intervals"
    return Finding(
        published="expected, but not tried",
        computed={f"{test}, IAE of RMPC, MPC, GPC (mg h/L)": iae for test, iae in scores.items()},
        tolerance="RMPC has the least IAE, the first measure of Tab. 2, in most of the tests.",
        holds=2 * wins > len(scores),
        assumptions=f"{_STAND_IN}; the tests; the observers; the {vertices} as RMPC's vertices; "
        f"Q = {s.output_weight:g} and R = {s.move_weight:g} for MPC and GPC",
        note=f"RMPC wins {wins} of {len(scores)} tests with a weight of {s.integral_weight:g} on "
        "its summed error. The ranking depends on the weights: the chapter 'Beyond the papers' "
        "varies them, and finds RMPC ahead when MPC and GPC have those of eq. 43.",
    )


def fig03(study: Cascade) -> Figure:
    trial, size = study.nonlinear, study.scenario.carrousel_check_step
    plant, model = trial.step_response(size), trial.model_response(trial.family.nominal)

    def panel(hours: float, xlabel: str) -> Panel:
        shown = trial.times <= hours
        t, ours, fitted = (np.append(0, values[shown]) for values in (trial.times, plant, model))
        curves = [
            Curve(t, fitted, label="identified nominal model", colour="blue"),
            Curve(t, ours, label="nonlinear stand-in", style="dashed", colour="vermilion"),
        ]
        return Panel(curves, xlabel=xlabel, ylabel="ΔNH10 / Δu (mg/L)")

    return draw([panel(trial.times[-1], "time (h)"), panel(4, "time (h), close-up")])
