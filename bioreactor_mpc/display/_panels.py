"""Plots described as data, so that a still figure and an explorer can draw the same thing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .._checks import Bounds
from .._errors import SettingsError
from ..simulation import Run, companion
from ._style import COLOURS, CYCLE

Style = Literal["line", "dashed", "dotted", "stairs", "points"]
_FEW = 40  # points, which are drawn large

#: A signal keeps its colour through the book. Any other output is blue, any other input orange.
_SIGNAL_COLOURS = {
    "X": "green",
    "S": "blue",
    "P": "purple",
    "Sf": "sky",
    "q1": "purple",
    "h": "sky",
}


@dataclass(frozen=True, eq=False)
class Curve:
    """One line, or one set of points.

    Parameters
    ----------
    x, y : array_like
        The coordinates. NaN leaves a gap, and a sample alone between gaps is drawn as a point.
    label : str
        The entry in the legend, as plain text; none if empty.
    style : {"line", "dashed", "dotted", "stairs", "points"}
        References are dashed, and inputs are stairs.
    colour : str, optional
        A name from `COLOURS`, or ``"#rrggbb"``. By default the next of the palette.
    """

    x: ArrayLike
    y: ArrayLike
    _: KW_ONLY
    label: str = ""
    style: Style = "line"
    colour: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "label", _plain(self.label))
        _checks.choice("style", self.style, ("line", "dashed", "dotted", "stairs", "points"))
        if self.colour is not None and not self.colour.startswith("#"):
            _checks.choice("colour", self.colour, COLOURS)
        if np.ndim(self.x) != 1 or np.shape(self.x) != np.shape(self.y):
            raise SettingsError(
                f"x and y must be two lists of one length, not of shapes "
                f"{np.shape(self.x)} and {np.shape(self.y)}."
            )


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes.

    Parameters
    ----------
    curves : sequence of Curve
        Later curves lie on top.
    xlabel, ylabel : str
        Plain text, with the unit in brackets.
    xlim, ylim : pair of float, optional
        Fixed ranges; by default they follow the data.
    log : bool
        Whether the y axis is logarithmic.
    bounds : pair, optional
        ``(lower, upper)`` limits on y, beyond which the panel is shaded.
    events : mapping of float to str
        Vertical marks such as the start of a disturbance, each with its label in plain text.
    """

    curves: Sequence[Curve]
    _: KW_ONLY
    xlabel: str = ""
    ylabel: str = ""
    xlim: tuple[float, float] | None = None
    ylim: tuple[float, float] | None = None
    log: bool = False
    bounds: Bounds | None = None
    events: Mapping[float, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.curves, Sequence) or not all(
            isinstance(curve, Curve) for curve in self.curves
        ):
            raise SettingsError("curves must be a list of Curve.")
        _checks.bounds("bounds", self.bounds, 1)
        for name, ends in (("xlim", self.xlim), ("ylim", self.ylim)):
            if ends is not None and np.ptp(_checks.vector(name, ends, 2)) == 0:
                raise SettingsError(f"{name} must be two different numbers, not {ends!r}.")
        object.__setattr__(self, "xlabel", _plain(self.xlabel))
        object.__setattr__(self, "ylabel", _plain(self.ylabel))
        object.__setattr__(self, "events", {at: _plain(text) for at, text in self.events.items()})


def _plain(label: object) -> str:
    """A label as it is shown. A dollar sign that was escaped for matplotlib is one sign."""
    return "" if label is None else str(label).replace(r"\$", "$")


def _sampled(curve: Curve) -> NDArray[np.bool_]:
    y = np.asarray(curve.y)
    return y == y  # Unlike isnan, this takes dates and words too.


def has_few_points(curve: Curve) -> bool:
    """Whether the curve is a set of points so small that each is drawn large."""
    return curve.style == "points" and int(_sampled(curve).sum()) <= _FEW


def with_lone_samples(panel: Panel) -> Panel:
    """The panel with a point for each sample that has no neighbour to draw a line to."""
    points = []
    for curve, colour in zip(panel.curves, colours(panel), strict=True):
        sampled = np.pad(_sampled(curve), 1)
        lone = sampled[1:-1] & ~sampled[:-2] & ~sampled[2:]
        if curve.style != "points" and lone.any():
            x, y = np.asarray(curve.x)[lone], np.asarray(curve.y)[lone]
            points.append(Curve(x, y, style="points", colour=colour))
    return replace(panel, curves=[*panel.curves, *points])


def colours(panel: Panel) -> list[str]:
    """The ``"#rrggbb"`` of each curve."""
    result, free = [], 0
    for curve in panel.curves:
        name = curve.colour or CYCLE[free % len(CYCLE)]
        free += curve.colour is None
        result.append(COLOURS.get(name, name))
    return result


def legends(stack: Sequence[Panel]) -> list[bool]:
    """Whether each panel needs a legend: not if its labels and colours were explained above."""
    explained: set[tuple[str, str]] = set()
    needed = []
    for panel in stack:
        pairs = zip(panel.curves, colours(panel), strict=True)
        entries = {(curve.label, colour) for curve, colour in pairs if curve.label}
        needed.append(not entries <= explained)
        explained |= entries
    return needed


def with_bounds(panel: Panel, ends: tuple[float, float]) -> tuple[float, float]:
    """A range of y widened to show the panel's bounds. One far from the data stays out of view."""
    lower, upper = (float(side[0]) for side in _checks.bounds("bounds", panel.bounds, 1))
    bottom, top = ends
    span = top - bottom
    if lower > bottom - span:
        bottom = min(bottom, lower - 0.07 * span)
    if upper < top + span:
        top = max(top, upper + 0.07 * span)
    return bottom, top


def event_rows(panel: Panel, xlim: tuple[float, float], characters: int) -> dict[float, int]:
    """For each event, the first row with room for its label, where `characters` fit across."""
    rows: dict[float, int] = {}
    ends: dict[int, float] = {}
    for position, label in sorted(panel.events.items()):
        row = next(n for n in range(len(ends) + 1) if ends.get(n, position) <= position)
        rows[position] = row
        ends[row] = position + (len(label) + 1) * abs(xlim[1] - xlim[0]) / characters
    return rows


def shades(count: int) -> list[str]:
    """Colours from pale to dark, for things in order such as batches."""
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    return [to_hex(colormaps["viridis"](level)) for level in np.linspace(0.1, 0.85, count)[::-1]]


def panels(
    runs: Run | Mapping[str, Run],
    *names: str,
    bounds: Mapping[str, Bounds] | None = None,
    events: Mapping[float, str] | None = None,
    labels: Mapping[str, str] | None = None,
    limits: Mapping[str, tuple[float, float]] | None = None,
) -> list[Panel]:
    """The standard plot of one run, or of several side by side: one panel a signal.

    Inputs are stairs and references are dashed. A single run also shows its noisy measurements,
    estimates (``X_hat``) and targets (``X_target``), and draws its batches over one another.

    Parameters
    ----------
    runs : Run or mapping of str to Run
        The keys go into the legend. Like all names, units and labels here, they are plain text.
    *names : str
        The signals to show; by default the outputs and the inputs.
    bounds, labels, limits : mapping, optional
        For any signal: the bounds to shade, the words on its axis, and the range of that axis.
    events : mapping of float to str, optional
        Times to mark, each with its label.
    """
    named = {"": runs} if isinstance(runs, Run) else dict(runs)
    if not named:
        raise SettingsError("runs must hold at least one run.")
    first = next(iter(named.values()))
    return [
        Panel(
            _single(first, name) if isinstance(runs, Run) else _several(named, name),
            xlabel=_with_unit("time", first.units["t"]),
            ylabel=_with_unit((labels or {}).get(name, name), first.units.get(name, "")),
            ylim=(limits or {}).get(name),
            bounds=(bounds or {}).get(name),
            events=events or {},
        )
        for name in names or (*first.outputs, *first.inputs)
    ]


def _with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def _signal(run: Run, name: str, label: str, colour: str | None) -> Curve:
    style: Style = "stairs" if name in run.inputs else "line"
    return Curve(run.t, run[name], label=label, style=style, colour=colour)


def _beside(run: Run, name: str, kind: str, label: str, style: Style, colour: str) -> list[Curve]:
    """The curve of a signal's reference, measurement, estimate or target, if the run has one."""
    other = companion(kind, name, run.outputs)
    if other not in run or (kind == "reference" and name not in run.outputs):
        return []
    t, values = run.t, run[other]
    if kind == "reference":
        # A corner before each change makes a step stand upright; a ramp is left as it is.
        jumps = np.flatnonzero(np.diff(values)) + 1
        jumps = jumps[~np.isin(jumps - 1, jumps) & ~np.isin(jumps + 1, jumps)]
        t, values = np.insert(t, jumps, t[jumps]), np.insert(values, jumps, values[jumps - 1])
    return [Curve(t, values, label=label, style=style, colour=colour)]


def _several(runs: Mapping[str, Run], name: str) -> list[Curve]:
    longest = max(runs.values(), key=len)
    curves = [_signal(run, name, label, None) for label, run in runs.items()]
    return curves + _beside(longest, name, "reference", "reference", "dashed", "black")


def _single(run: Run, name: str) -> list[Curve]:
    batches = np.unique(run["batch"]).astype(int).tolist() if "batch" in run else []
    if len(batches) > 1:
        ends = (batches[0], batches[-1])
        return [
            _signal(run.batch(number), name, f"batch {number}" if number in ends else "", shade)
            for number, shade in zip(batches, shades(len(batches)), strict=True)
        ] + _beside(run.batch(batches[0]), name, "reference", "reference", "dashed", "black")
    under = _beside(run, name, "measured", "measured", "points", "grey")
    over = _beside(run, name, "hat", "estimate", "dotted", "vermilion") + (
        _beside(run, name, "reference", "reference", "dashed", "black")
        or _beside(run, name, "target", "target", "dashed", "black")
    )
    colour = _SIGNAL_COLOURS.get(name, "orange" if name in run.inputs else "blue")
    label = ("applied" if name in run.inputs else "plant") if under or over else ""
    return [*under, _signal(run, name, label, colour), *over]
