"""Figures 1 to 5, redrawn from what the paper's text says of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._checks import Array
from ...display import Curve, Panel, Schematic, draw
from ._loops import interval_model
from ._nonlinear import Runs
from ._nonlinear_claims import fig03

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def step_responses(times: Array) -> dict[str, Array]:
    """The response of each of Tab. 1's models, as printed, to a unit step at time zero."""
    import control

    family = interval_model(feedthrough=1.0)
    return {
        name: np.asarray(control.step_response(getattr(family, name), times).outputs)
        for name in ("nominal", "minimal", "maximal")
    }


def _flow_sheet(study: Runs) -> Figure:
    sheet = Schematic(4.5)
    for x, name in ((2.3, "1"), (3.8, "2"), (6.0, "10")):
        sheet.vessel((x, 2.3), (1.0, 1.2), name)
    for start, stop in ((0.1, 1.8), (2.8, 3.3), (4.3, 4.65), (5.15, 5.5), (6.5, 7.5), (8.9, 9.9)):
        sheet.arrow((start, 2.3), (stop, 2.3))
    sheet.text((4.9, 2.3), "…")
    sheet.box((8.2, 2.3), (1.4, 1.0), "clarifier", colour="grey")
    sheet.arrow((7.0, 2.3), (7.0, 3.6), (2.3, 3.6), (2.3, 2.9), colour="orange")
    sheet.arrow((8.2, 1.8), (8.2, 0.6), (2.3, 0.6), (2.3, 1.7), colour="green")
    sheet.arrow((8.2, 0.6), (9.9, 0.6), colour="green")
    sheet.text((4.65, 3.95), "internal reflux: $u$ times the feed (input)")
    sheet.text((0.85, 2.85), "feed\n$S_0$, $NH_0$, $NO_0$")
    sheet.text((6.0, 1.35), "$y = NH_{10}$ (output)", colour="blue")
    sheet.text((9.5, 2.65), "effluent")
    sheet.text((4.65, 0.3), "sludge reflux")
    sheet.text((9.3, 0.9), "waste")
    return sheet.figure


def _step_responses(study: Runs) -> Figure:
    looks: dict[str, dict[str, Any]] = {
        "nominal": {"colour": "vermilion"},
        "minimal": {"colour": "black", "style": "dotted"},
        "maximal": {"colour": "blue", "style": "dashed"},
    }

    def panel(hours: float, **options: Any) -> Panel:
        times = np.linspace(0, hours, 801)
        responses = step_responses(times).items()
        curves = [Curve(times, y, label=name, **looks[name]) for name, y in responses]
        return Panel(curves, ylabel="ammonium y (mg/L)", **options)

    return draw(
        [panel(75, xlabel="time (h)", ylim=(0.02, 0.065)), panel(4, xlabel="time (h), close-up")]
    )


def _closed_loop(study: Runs, *, step: int) -> Figure:
    s = study.scenario
    start = step * s.samples * s.sample_time
    # The second figure opens a little early, to show where the step starts from.
    window = start - 4 * s.sample_time, start + s.samples * s.sample_time
    runs = {name: study.run(name).between(*window) for name in ("MPC", "RMPC", "GPC")}

    def curves(signal: str, style: Any) -> list[Curve]:
        lines = [
            Curve(runs[name].t, runs[name][signal], label=name, colour=colour, style=style)
            for name, colour in (("MPC", "blue"), ("RMPC", "vermilion"))
        ]
        # A line for GPC would hide MPC's.
        t, values = runs["GPC"].t[::4], runs["GPC"][signal][::4]
        return [*lines, Curve(t, values, label="GPC", colour="green", style="points")]

    run = runs["MPC"]
    reference = Curve(run.t, run["reference"], label="reference", style="dashed", colour="black")
    return draw(
        [
            Panel([*curves("y", "line"), reference], xlabel="time (h)", ylabel="ammonium y (mg/L)"),
            Panel(
                curves("u", "stairs"),
                xlabel="time (h)",
                ylabel="reflux ratio u",
                bounds=study.input_bounds(),
            ),
        ]
    )


FIGURES: dict[str, Callable[[Any], Figure]] = {
    "fig01": _flow_sheet,
    "fig02": _step_responses,
    "fig03": fig03,
    "fig04": partial(_closed_loop, step=0),
    "fig05": partial(_closed_loop, step=1),
}
