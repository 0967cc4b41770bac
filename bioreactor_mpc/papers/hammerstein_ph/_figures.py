"""Figures 1 to 13, redrawn from what the paper's text says of them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...display import Curve, Panel, Schematic, draw, panels
from ._loops import Loops
from ._scenario import SETTLED_SAMPLE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIME = "time (s)"
_BASE = {"q3": "base flow q3"}
_SHORT = 2.6  # inches, for a figure with one simple curve
_COLOURS = {"ANCMPC": "blue", "ANMPC": "vermilion"}


def _reactor(study: Loops) -> Figure:
    sheet = Schematic(4.6)
    sheet.vessel((5, 1.35), (4.4, 2.4), "well mixed, no outflow\n$W_{a4}$, $W_{b4}$, level $h$")
    for x, start, name, colour in ((3.6, 2.2, "acid", "purple"), (6.4, 7.8, "base", "orange")):
        sheet.arrow((start, 3.3), (x, 3.3), (x, 2.1), colour=colour)
        i, role = (1, "disturbance") if name == "acid" else (3, "input")
        sheet.text(
            (start + (-1 if i == 1 else 1), 3.3),
            f"{name} $q_{i}$\n$W_{{a{i}}}$, $W_{{b{i}}}$\n({role})",
        )
    sheet.arrow((5, 3.7), (5, 2.1), colour="green")
    sheet.text((5, 4.15), "buffer $q_2$\n$W_{a2}$, $W_{b2}$")
    sheet.arrow((6.8, 1.0), (8.1, 1.0), colour="blue")
    sheet.box((8.9, 1.0), (1.6, 0.9), "pH probe\n(output)")
    return sheet.figure


def _block_diagram(study: Loops) -> Figure:
    sheet = Schematic(5.2)
    sheet.box((1.9, 4.4), (1.9, 1.0), "optimiser\n(eq. 26 or 36)")
    sheet.box((5.0, 4.4), (1.7, 1.0), "inverse of\nstatic map", colour="orange")
    sheet.box((7.7, 4.4), (1.5, 1.0), "reactor", colour="grey")
    sheet.box((6.4, 2.7), (2.2, 0.9), "recursive least\nsquares (eq. 14)", colour="green")
    sheet.box((6.4, 1.2), (2.2, 0.9), "linear model\n(eq. 8)", colour="green")
    sheet.box((1.9, 1.2), (1.9, 0.9), "predictor\n(eqs. 17, 24)")
    sheet.arrow((0.1, 4.4), (0.95, 4.4))
    sheet.arrow((2.85, 4.4), (4.15, 4.4))
    sheet.arrow((5.85, 4.4), (6.95, 4.4))
    sheet.arrow((8.45, 4.4), (9.9, 4.4))
    sheet.arrow((3.5, 4.4), (3.5, 2.7), (5.3, 2.7))
    sheet.arrow((4.6, 2.7), (4.6, 1.45), (5.3, 1.45))
    sheet.arrow((9.1, 2.7), (7.5, 2.7))
    sheet.arrow((9.1, 4.4), (9.1, 0.2), (1.9, 0.2), (1.9, 0.75))
    sheet.arrow((6.4, 2.25), (6.4, 1.65))
    sheet.arrow((5.3, 1.0), (2.85, 1.0))
    sheet.arrow((1.9, 1.65), (1.9, 3.9))
    for at, text in (
        ((0.45, 4.7), "$y_r$"),
        ((3.5, 4.7), "$v$"),
        ((6.4, 4.7), "$u = q_3$"),
        ((9.2, 4.7), "$y_p$ = pH"),
        ((6.65, 1.95), r"$\hat\theta$"),
        ((3.8, 1.3), r"$y_m$, $\hat\theta$"),
        ((1.55, 2.8), "$y_F$"),
    ):
        sheet.text(at, text)
    return sheet.figure


def _hammerstein(study: Loops) -> Figure:
    sheet = Schematic(1.8)
    sheet.box((3.0, 0.9), (2.5, 1.3), "static map\n(titration curve)", colour="orange")
    sheet.box((7.0, 0.9), (2.5, 1.3), "linear dynamics\n(mixing lag)", colour="green")
    for x, name in ((0.25, "$u(k)$"), (4.25, "$v(k)$"), (8.25, "$y_m(k)$")):
        sheet.arrow((x, 0.9), (x + 1.5, 0.9))
        sheet.text((x + 0.75, 1.2), name)
    return sheet.figure


def _static_curve(study: Loops) -> Figure:
    curve = study.plant().titration_curve()
    flows = np.linspace(0, 2 * curve.amount, 601)
    start = [study.scenario.initial_base_flow]
    curves = [
        Curve(flows, curve(flows), label="pH at rest"),
        Curve(
            flows[[0, -1]],
            [curve.reach[1]] * 2,
            label="the base's own pH",
            style="dashed",
            colour="black",
        ),
        Curve(start, curve(start), label="initial flow", style="points", colour="vermilion"),
    ]
    return draw(Panel(curves, xlabel="base flow q3 (ml/s)", ylabel="static pH"), height=3.6)


def _early(study: Loops, name: str, label: str) -> Panel:
    """One signal of simulation 1, up to twice the time that the paper speaks of."""
    s = study.scenario
    run = study.disturbance.between(0, 2 * SETTLED_SAMPLE * s.sample_time)
    return panels(run, name, labels={name: label}, events=_events(study))[0]


def _events(study: Loops) -> dict[float, str]:
    s = study.scenario
    return {
        s.acid_step_sample * s.sample_time: "acid step",
        SETTLED_SAMPLE * s.sample_time: f"sample {SETTLED_SAMPLE}",
    }


def _with_headroom(panel: Panel) -> Panel:
    """Leave room above the curves for the labels of the events."""
    values = np.concatenate([curve.y for curve in panel.curves])
    span = np.ptp(values)
    if span == 0:
        return panel
    return replace(panel, ylim=(values.min() - 0.05 * span, values.max() + 0.18 * span))


def _acid_flow(study: Loops) -> Figure:
    panel = _early(study, "q1", "acid flow q1")
    stairs = [replace(curve, style="stairs") for curve in panel.curves]
    return draw(replace(panel, curves=stairs, events={}), height=2.0)


def _outputs(study: Loops) -> Figure:
    panel = _early(study, "pH", "pH")
    model = replace(_early(study, "model", "").curves[0], label="model", colour="green")
    return draw(_with_headroom(replace(panel, curves=[*panel.curves, model])))


def _base_flow(study: Loops) -> Figure:
    return draw(_with_headroom(_early(study, "q3", _BASE["q3"])), height=_SHORT)


def _error(study: Loops, other: str, colour: str) -> Figure:
    run = study.disturbance
    curve = Curve(run.t, run["pH"] - run[other], colour=colour)
    events = dict([*_events(study).items()][-1:])  # on this scale two labels would collide
    panel = Panel([curve], xlabel=_TIME, ylabel=f"plant − {other} (pH)", events=events)
    return draw(_with_headroom(panel), height=_SHORT)


def _tracking(study: Loops) -> Figure:
    runs = {"ANCMPC": study.constrained, "ANMPC": study.unconstrained}
    return draw(panels(runs, "pH"), height=3.6)


def _flow(study: Loops, name: str) -> Figure:
    run = study.runs()[f"setpoint-{name.lower()}"]
    bounds = (0, study.scenario.base_flow_bound) if name == "ANCMPC" else None
    (panel,) = panels(run, "q3", labels=_BASE)
    curves = [replace(panel.curves[0], label=name, colour=_COLOURS[name])]
    return draw(replace(panel, curves=curves, bounds=bounds), height=_SHORT + 0.3)


def _model_gaps(study: Loops) -> Figure:
    runs = {"ANCMPC": study.constrained, "ANMPC": study.unconstrained}
    curves = [Curve(run.t, run["pH"] - run["model"], label=name) for name, run in runs.items()]
    return draw(Panel(curves, xlabel=_TIME, ylabel="plant − model (pH)"))


FIGURES = {
    "fig01": _reactor,
    "fig02": _block_diagram,
    "fig03": _hammerstein,
    "fig04": _static_curve,
    "fig05": _acid_flow,
    "fig06": _outputs,
    "fig07": _base_flow,
    "fig08": lambda study: _error(study, "reference", "blue"),
    "fig09": lambda study: _error(study, "model", "green"),
    "fig10": _tracking,
    "fig11": lambda study: _flow(study, "ANMPC"),
    "fig12": lambda study: _flow(study, "ANCMPC"),
    "fig13": _model_gaps,
}
