"""Figures 1 to 6, redrawn from what the paper's text says of them, and two schematics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from numpy.linalg import eigvalsh

from ...display import Curve, Panel, Schematic, draw, panels
from ._loops import Loops

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIME = "time (h)"
_SYMBOLS = {"offset-free": "Y", "economic": "μm"}


def _events(study: Loops, case: str) -> dict[float, str]:
    upset = study.scenario.upset(case)
    return {upset.time: f"{_SYMBOLS[case]} → {upset.after:g}"}


def _draw(stack: list[Panel]) -> Figure:
    """The panels, with room above the first one's curves for the upset's label."""
    fig = draw(stack)
    bottom, top = fig.axes[0].get_ylim()
    fig.axes[0].set_ylim(bottom, top + 0.15 * (top - bottom))
    return fig


def _states(study: Loops, case: str) -> Figure:
    run = study._run(case)
    # The paper draws the moving targets, which a panel would otherwise drop for the references.
    run = replace(run, signals={k: v for k, v in run.signals.items() if "reference" not in k})
    return _draw(panels(run, "X", "S", "P", events=_events(study, case)))


def _inputs(study: Loops, case: str) -> Figure:
    run, events = study._run(case), _events(study, case)
    curves = [
        Curve(run.t, run["theta"], label="plant", style="stairs", colour="grey"),
        Curve(run.t, run["theta_hat"], label="estimate", style="dotted", colour="vermilion"),
    ]
    label = f"{_SYMBOLS[case]} ({run.units['theta']})"
    parameter = Panel(curves, xlabel=_TIME, ylabel=label, events=events)
    return _draw([*panels(run, "D", "Sf", events=events), parameter])


def _terminal(study: Loops, case: str) -> Figure:
    run, upset = study._run(case), study.scenario.upset(case)
    regions = [study.region(case, when) for when in ("before", "after")]
    times = [0.9 * upset.time, 0.97 * upset.duration]
    printed = partial(Curve, label="printed", style="points", colour="black")
    levels = [
        Curve(run.t, run["terminal_level"], label="ours", colour="blue"),
        printed(times, [region.printed_level for region in regions]),
    ]
    eigenvalues = [
        Curve(run.t, run[f"eigenvalue{i}"], label="ours" if i == 1 else "", colour="blue")
        for i in (1, 2, 3)
    ]
    values = [value for region in regions for value in eigvalsh(region.printed_weight)]
    eigenvalues.append(printed([time for time in times for _ in range(3)], values))
    panel = partial(Panel, xlabel=_TIME, log=True, events=_events(study, case))
    return draw([panel(levels, ylabel="level α"), panel(eigenvalues, ylabel="eigenvalues of W∞")])


def _reactor(study: Loops) -> Figure:
    sheet = Schematic(3.7)
    sheet.vessel((5, 1.5), (3.4, 2.6), "biomass $X$\nsubstrate $S$\nproduct $P$", colour="green")
    sheet.arrow((2.4, 3.2), (4.0, 3.2), (4.0, 2.25), colour="orange")
    sheet.text((1.2, 3.0), "sterile feed:\ndilution rate $D$\nsubstrate $S_f$")
    sheet.arrow((6.7, 2.0), (8.0, 2.0), colour="purple")
    sheet.text((8.9, 2.0), "harvest, at\nthe same rate")
    sheet.arrow((6.4, 0.65), (7.8, 0.65), colour="blue")
    sheet.box((8.8, 0.65), (2.0, 0.9), "probes for\n$X$ and $S$ only")
    return sheet.figure


def _loop(study: Loops) -> Figure:
    sheet = Schematic(4.5)
    sheet.box((1.4, 3.6), (2.2, 1.0), "target\n(eqs. 14–17)", colour="green")
    sheet.box((5.0, 3.6), (2.6, 1.0), "terminal cost and\nregion (eqs. 19–24)", colour="purple")
    sheet.box((8.6, 3.6), (2.2, 1.0), "NMPC\n(eq. 18)")
    sheet.box((8.6, 0.8), (2.2, 1.0), "fermenter", colour="grey")
    sheet.box((5.0, 0.8), (2.6, 1.0), "adaptive EKF\n(eq. 13)", colour="vermilion")
    sheet.arrow((2.5, 3.6), (3.7, 3.6))
    sheet.arrow((6.3, 3.6), (7.5, 3.6))
    sheet.arrow((9.0, 3.1), (9.0, 1.3))
    sheet.arrow((7.5, 0.8), (6.3, 0.8))
    sheet.arrow((5.0, 1.3), (5.0, 3.1))
    for x in (1.4, 8.0):
        sheet.arrow((5.0, 2.2), (x, 2.2), (x, 3.1))
    sheet.text((3.1, 3.9), "$x_s$, $u_s$")
    sheet.text((6.9, 3.9), r"$W_\infty$, $\alpha$")
    sheet.text((9.5, 2.2), "$D$, $S_f$")
    sheet.text((6.9, 1.1), "$X$, $S$")
    sheet.text((4.4, 1.75), r"$\hat x$, $\hat\theta$")
    return sheet.figure


FIGURES: dict[str, Callable[[Loops], Figure]] = {
    "fig01": partial(_states, case="offset-free"),
    "fig02": partial(_inputs, case="offset-free"),
    "fig03": partial(_terminal, case="offset-free"),
    "fig04": partial(_states, case="economic"),
    "fig05": partial(_inputs, case="economic"),
    "fig06": partial(_terminal, case="economic"),
    "reactor": _reactor,
    "loop": _loop,
}
