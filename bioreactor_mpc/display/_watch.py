"""A run replayed with the plan that its controller had at each moment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .. import _checks
from .._checks import Bounds
from .._errors import SettingsError
from ..simulation import Run
from ._explore import present
from ._panels import Curve, Panel, Style, panels
from ._scenes import Slider, whole_range
from ._show import show

_MOST_FRAMES = 40


def watch(
    run: Run,
    *names: str,
    caption: str,
    alt: str,
    bounds: Mapping[str, Bounds] | None = None,
    events: Mapping[float, str] | None = None,
    labels: Mapping[str, str] | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> None:
    """Show a time slider with a play button: what has happened so far, and what is planned.

    The slider has at most 40 stops, so a long run skips samples; `start` and `stop` pick out a
    part. It opens, and the PDF shows it, at a moment when the plan has much to do. A single plan
    is shown as a still.

    Parameters
    ----------
    run : Run
        From ``simulate(..., keep_plans=True)``. Of several batches give one, as ``run.batch(2)``.
    *names : str
        The signals to show; by default the outputs and the inputs. One that the controller does
        not predict, such as a disturbance, shows its past alone.
    caption, alt : str
        As for `show`.
    bounds, events, labels, limits : mapping, optional
        As for `panels`.
    start, stop : float, optional
        The first and the last time of the slider; by default those of the run.

    Examples
    --------
    >>> import control
    >>> from bioreactor_mpc import controllers, models, simulate
    >>> lag = control.tf(2, [3, 1])
    >>> gpc = controllers.GPC(lag, sample_time=1, horizon=6, control_horizon=2)
    >>> plant = models.LinearPlant(lag, sample_time=1)
    >>> rest = {"initial_state": 0, "initial_input": 0}
    >>> run = simulate(plant, gpc, duration=9, reference=1, keep_plans=True, **rest)
    >>> watch(run, caption="Only the first move is used.", alt="A plan that moves along.")
    [A plan that moves along.]
    Only the first move is used.
    """
    plans = _plans(run, start, stop)
    names = names or (*run.outputs, *run.inputs)
    for name in names:
        _checks.choice("names", name, run.signals)
    first, last = min(plans), max(plans)
    if not any(name in plans[first] for name in names):
        planned = ", ".join(name for name in plans[first].signals if name != "t")
        raise SettingsError(f"names must include a signal that is planned: {planned}.")
    # A plan that looks very far ahead would squeeze the run into a corner.
    furthest = last + 2 * (last - first) if len(plans) > 1 else math.inf
    end = min(max(plan.t[-1] for plan in plans.values()), furthest)
    end = max(end, last + run.sample_time)
    shown = run.between(first, end + run.sample_time / 2)
    marks = {at: label for at, label in (events or {}).items() if first <= at <= end}
    whole = panels(shown, *names, bounds=bounds, events=marks, labels=labels, limits=limits)

    frames = {
        now: [_at(now, panel, name, shown, plan) for name, panel in zip(names, whole, strict=True)]
        for now, plan in plans.items()
    }
    ranges = [whole_range(stack) for stack in zip(*frames.values(), strict=True)]

    def view(time: float) -> list[Panel]:
        return [
            replace(panel, xlim=(first, end), ylim=panel.ylim or ylim)
            for panel, ylim in zip(frames[time], ranges, strict=True)
        ]

    def activity(now: float) -> float:
        """How far the plan gets from where it starts, as a share of each axis."""
        ahead = (plans[now].signals.get(name, np.zeros(1)) for name in names)
        travels = (np.nan_to_num(abs(np.mean(values) - values[0])) for values in ahead)
        return sum(way / (high - low) for way, (low, high) in zip(travels, ranges, strict=True))

    times = list(plans)
    if len(times) == 1:
        show(view(first), caption=caption, alt=alt)
        return
    opening = max(times[math.ceil(len(times) / 8) :], key=activity)  # with some past to show
    slider = Slider(times, start=opening, label=whole[0].xlabel.replace("time", "Time", 1))
    present(view, {"time": slider}, caption, alt, playable=True)


def _plans(run: Run, start: float | None, stop: float | None) -> dict[float, Run]:
    """The plans to show, by the time at which each was made."""
    _checks.instance("run", run, Run)
    if not run.plans:
        raise SettingsError("run holds no plans. Make it with simulate(..., keep_plans=True).")
    if "batch" in run and np.ptp(run["batch"]):
        raise SettingsError("run holds several batches. Give one, such as run.batch(2).")
    part = run.between(
        -np.inf if start is None else _checks.finite("start", start),
        np.inf if stop is None else _checks.finite("stop", stop) + run.sample_time / 2,
    )
    made = [(t, plan) for t, plan in zip(part.t.tolist(), part.plans, strict=True) if plan]
    if not made:
        raise SettingsError(
            f"run has no plan from t = {part.t[0]:g} to {part.t[-1]:g}. Widen start and stop, or "
            "give a later batch of a controller that learns."
        )
    return dict(made[:: math.ceil(len(made) / _MOST_FRAMES)])


def _at(now: float, whole: Panel, name: str, run: Run, plan: Run) -> Panel:
    """One signal's panel at one moment, made from its panel for the whole run."""
    past, held = run.t <= now, name in run.inputs
    style: Style = "stairs" if held else "line"
    curves = [Curve(run.t[past], run[name][past], label="so far", style=style, colour="blue")]
    if name in plan:
        t, values = plan.t, plan[name]
        if held:  # dotted stairs, corner by corner
            t, values = np.repeat(t, 2)[1:], np.repeat(values, 2)[:-1]
        curves.append(Curve(t, values, label="plan", style="dotted", colour="vermilion"))
        curves.append(Curve(t[:1], values[:1], style="points", colour="vermilion"))
    aims = [curve for curve in whole.curves if curve.style == "dashed"]
    return replace(whole, curves=[*aims, *curves], events={**whole.events, now: "now"})
