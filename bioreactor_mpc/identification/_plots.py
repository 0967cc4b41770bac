"""The figures of the fits. They are imported only when one is asked for."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ..display import Curve, Panel, draw
from ..lab_files import split_unit
from ..models import Model, TitrationCurve

if TYPE_CHECKING:
    import pandas as pd

_MOST_POINTS = 6000
_RUN_COLOURS = ("blue", "vermilion", "green", "purple", "orange", "sky", "black")


def plot_step_test(
    rows: pd.DataFrame, names: Mapping[str, str], units: Mapping[str, str]
) -> Figure:
    time, input, output = (_label(names[role], units[role]) for role in ("time", "input", "output"))
    moves = _thinned(rows, "input")
    data = _thinned(rows.dropna(subset="output"), "output")
    t = data["time"]
    response = [
        Curve(t, data["output"], label="measured", style="points", colour="grey"),
        Curve(t, data["model"], label="model", colour="blue"),
        Curve(t, data["prediction"], label="predicted unseen", style="dashed", colour="vermilion"),
    ]
    errors = Curve(t, data["output"] - data["model"], style="points", colour="grey")
    steps = Curve(moves["time"], moves["input"], style="stairs", colour="orange")
    return draw(
        [
            Panel(response, xlabel=time, ylabel=output),
            Panel([errors], xlabel=time, ylabel=_label("residual", units["output"])),
            Panel([steps], xlabel=time, ylabel=input),
        ]
    )


def plot_titration(rows: pd.DataFrame, curve: TitrationCurve, volume_unit: str) -> Figure:
    data, xlabel = _thinned(rows, "pH"), _label("titrant added", volume_unit)
    added = np.linspace(data["volume"].min(), data["volume"].max(), 600)
    curves = [
        Curve(added, curve(added), label="fitted", colour="blue"),
        Curve(data["volume"], data["pH"], label="measured", style="points", colour="black"),
    ]
    errors = [
        Curve(added[[0, -1]], [0, 0], style="dashed", colour="grey"),
        Curve(data["volume"], data["residual"], style="points", colour="black"),
    ]
    return draw(
        [
            Panel(curves, xlabel=xlabel, ylabel="pH"),
            Panel(errors, xlabel=xlabel, ylabel="residual (pH)"),
        ]
    )


def plot_runs(data: pd.DataFrame, paths: Mapping[str, pd.DataFrame], model: Model) -> Figure:
    """A panel for each measured output and each input that moves, with a colour for each run."""
    xlabel, panels = _label("time", model.units.get("t", "")), []
    palette = dict(zip(paths, cycle(_RUN_COLOURS)))
    moving = [name for name in model.inputs if any(p[name].nunique() > 1 for p in paths.values())]
    for name in (*data["output"].unique(), *moving):
        curves = []
        for run, path in paths.items():
            rows = _thinned(data[(data["run"] == run) & (data["output"] == name)], "measured")
            line, colour, alone = _thinned(path, name), palette[run], len(paths) == 1
            if len(rows):
                label, shade = ("measured", "grey") if alone else ("", colour)
                curves.append(
                    Curve(rows["t"], rows["measured"], label=label, style="points", colour=shade)
                )
            label = run if not alone else "model" * (name not in moving)
            style: Any = "stairs" if name in moving else "line"
            curves.append(Curve(line["t"], line[name], label=label, style=style, colour=colour))
        panels.append(Panel(curves, xlabel=xlabel, ylabel=_label(name, model.units.get(name, ""))))
    return draw(panels)


def _label(name: str, unit: str) -> str:
    return f"{split_unit(name)[0] or name} ({unit})" if unit and unit != name else name


def _thinned(data: pd.DataFrame, column: str) -> pd.DataFrame:
    """The rows with the extremes of each short stretch, so that no spike goes missing."""
    if len(data) <= _MOST_POINTS:
        return data
    values = data[column].reset_index(drop=True)
    stretches = values.groupby(np.arange(len(data)) * (_MOST_POINTS // 2) // len(data))
    return data.iloc[np.unique([0, *stretches.idxmin(), *stretches.idxmax(), len(data) - 1])]
