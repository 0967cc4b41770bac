"""Figs. 1 to 7, redrawn from what the text says of them, and the errors of all controllers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from ...display import COLOURS, Curve, Panel, Schematic, draw, figure, panels
from ._loops import Loops
from ._trials import ACCURACY, Trials


def _process(study: Loops) -> Figure:
    sheet = Schematic(5.0)
    sheet.vessel((5, 1.7), (3.6, 2.6), f"{study.scenario.volume:g} L, stirred\nWa4, Wb4, h")
    sheet.arrow((0.4, 3.7), (3.8, 3.7), (3.8, 2.5), colour="purple")
    sheet.text((0.4, 4.0), "acid q1 (HCl)", align="left")
    sheet.arrow((5, 4.4), (5, 2.5), colour="green")
    sheet.text((5, 4.7), "buffer q2 (phosphate)")
    sheet.arrow((9.6, 3.7), (6.2, 3.7), (6.2, 2.5), colour="orange")
    sheet.text((9.6, 4.0), "base u = q3 (NaOH)", align="right")
    sheet.arrow((6.8, 2.3), (9.6, 2.3))
    sheet.text((9.6, 1.95), "overflow q4", align="right")
    sheet.arrow((3.5, 1.0), (2.4, 1.0), colour="blue")
    sheet.box((1.4, 1.0), (2.0, 1.0), "pH probe\n(noisy)")
    return sheet.figure


def _titration(study: Loops) -> Figure:
    s, curve = study.scenario, study.plant().titration_curve()
    flows = np.linspace(0, s.largest_flow, 3001)
    pH = curve(flows)
    slope = np.abs(np.gradient(pH, flows))
    used = np.where((pH >= min(s.levels)) & (pH <= max(s.levels)), 1.0, np.nan)
    return draw(
        [
            Panel(
                [
                    Curve(flows, values, label="at rest"),
                    Curve(flows, values * used, label="range of the reference"),
                ],
                xlabel="base flow u (L/s)",
                ylabel=label,
                log=values is slope,
            )
            for values, label in ((pH, "pH"), (slope, "slope (pH per L/s)"))
        ]
    )


def _base_trajectory(study: Loops) -> Figure:
    s, run = study.scenario, study.run("INMPC")
    last, this = run.batch(1), run.batch(2)
    now = this.t[len(this) * 3 // 8]
    past = np.where(this.t <= now, 1.0, np.nan)
    ahead = np.where((this.t >= now) & (this.t <= now + s.horizon * s.sample_time), 1.0, np.nan)
    stack = []
    for name, label in (("pH", "pH"), ("u", "u (L/s)")):
        curves = [
            Curve(last.t, last[name], label="last batch (base)", colour="grey"),
            Curve(this.t, this[name] * past, label="this batch", colour="blue"),
            Curve(
                this.t, this[name] * ahead, label="over the horizon", colour="blue", style="dotted"
            ),
        ]
        stack.append(Panel(curves, xlabel="time (s)", ylabel=label, events={now: "now"}))
    return draw(stack)


def _batches(name: str, study: Loops) -> Figure:
    run = study.run(name)
    both = np.concatenate([run["pH"], run["reference"]])
    # The room at the top keeps the label of the acid step off the curves.
    limits = {"pH": (both.min() - 0.1, both.max() + 0.15 * np.ptp(both) + 0.1)}
    return draw(panels(run, events=_step(study), limits=limits))


def _step(study: Loops) -> dict[float, str]:
    s = study.scenario
    return {s.step_time: "acid step"} if s.acid_step and s.step_time < s.duration else {}


def _hard_cases(study: Loops) -> Figure:
    stack = []
    for label, case in study.hard_cases.items():
        runs = {name: case.run(name).batch(-1) for name in ("INMPC", "filtered INMPC")}
        stack.append(replace(panels(runs, "pH", events=_step(case))[0], ylabel=f"pH, {label}"))
    return draw(stack)


def _errors(study: Loops) -> Figure:
    names = ("INMPC", "BMPC", "transformed BMPC", "ILC", "tuned ILC")
    return _learning_curves({name: study.trials(name) for name in names})


def _tuned(study: Loops) -> Figure:
    names = ("INMPC", "BMPC", "transformed BMPC", "ILC", "MPC")
    return _learning_curves({name: study.tuning(name).trials for name in names})


def _learning_curves(results: dict[str, Trials]) -> Figure:
    fig, ax = figure(height=4.2)
    for (name, trials), marker in zip(results.items(), "osD^v", strict=True):
        batches = np.arange(1, len(trials.median) + 1)
        (line,) = ax.plot(batches, trials.median, marker=marker, markersize=5, label=name)
        low, high = trials.errors.min(axis=0), trials.errors.max(axis=0)
        ax.fill_between(batches, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    ax.axhline(ACCURACY, color=COLOURS["black"], linestyle="--", linewidth=1.2, label="0.05 pH")
    ax.set(xlabel="batch", ylabel="RMS error of the true pH", yscale="log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(NullLocator())
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0)
    return fig


FIGURES: dict[str, Callable[[Loops], Figure]] = {
    "fig01": _process,
    "fig02": _titration,
    "fig03": _base_trajectory,
    "fig04": partial(_batches, "ILC"),
    "fig05": partial(_batches, "BMPC"),
    "fig06": partial(_batches, "INMPC"),
    "fig07": _hard_cases,
    "errors": _errors,
    "tuned": _tuned,
}
