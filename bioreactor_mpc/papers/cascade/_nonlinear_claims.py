"""Claims C2 and C11, and Fig. 3: all that needs a nonlinear plant."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...display import Curve, Panel, draw
from .._claims import Finding, Verdict, claim
from ._nonlinear import Runs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEGLIGIBLE = 0.01  # of a response's own sum of squares
_STAND_IN = "The authors' nonlinear plant is not published, so the numbers are from our stand-in."


@claim(
    "C2",
    "A fourth-order model matches the step response of the nonlinear plant (Fig. 3).",
    Verdict.NOT_CHECKABLE,
)
def fourth_order_fits(study: Runs) -> Finding:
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
        tolerance=f"The model's squared residuals sum to at most {_NEGLIGIBLE:.0%} of the "
        "response's own squares.",
        holds=None,
        note=f"{_STAND_IN} There a fourth-order model of our own fit "
        f"{'passes' if left_out <= _NEGLIGIBLE else 'fails'} this test on a step that it was not "
        "fitted to. That says something of the model's structure, and nothing of Tab. 1.",
    )


@claim("C11", "On a nonlinear plant RMPC would outperform MPC and GPC.", Verdict.NOT_CHECKABLE)
def robust_wins(study: Runs) -> Finding:
    trial, s = study.nonlinear, study.scenario
    names = ("RMPC", "MPC", "GPC")
    scores = {test: [trial.run(name, test).iae() for name in names] for test in trial.tests}
    wins = sum(robust < min(others) for robust, *others in scores.values())
    vertices = "step-test fits" if s.carrousel_vertices == "fits" else "corners of the intervals"
    return Finding(
        published="expected, but not tried",
        computed={f"{test}, IAE of RMPC, MPC, GPC (mg h/L)": iae for test, iae in scores.items()},
        tolerance="RMPC has the least IAE in most of the tests.",
        holds=None,
        note=f"{_STAND_IN} There RMPC, with the {vertices} as its vertices, wins {wins} of "
        f"{len(scores)} tests against MPC and GPC with Q = {s.output_weight:g} and "
        f"R = {s.move_weight:g}. The ranking depends on the weights, which the replication "
        "notes vary.",
    )


def fig03(study: Runs) -> Figure:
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
