"""Drawing panels with matplotlib."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import _checks
from .._errors import SettingsError
from ._panels import (
    Panel,
    colours,
    event_rows,
    has_few_points,
    legends,
    with_bounds,
    with_lone_samples,
)
from ._style import COLOURS, figure

_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.9},
    "dashed": {"linewidth": 1.4, "linestyle": (0, (5, 3))},
    "dotted": {"linewidth": 2.0, "linestyle": (0, (1, 1.5))},
    "stairs": {"linewidth": 1.7, "drawstyle": "steps-post"},
    "points": {"linestyle": "none", "marker": "o", "markeredgewidth": 0},
}
_LEGEND_CHARACTERS = 66  # that fit across the figure
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def draw(panels: Panel | Sequence[Panel], *, height: float | None = None) -> Figure:
    """A figure of panels, one above the other. `height` is in inches.

    Examples
    --------
    >>> from bioreactor_mpc.display import Curve, Panel
    >>> fig = draw(Panel([Curve([0, 1], [2, 3])], xlabel="time (h)", ylabel="X (g/L)"))
    >>> fig.axes[0].get_ylabel()
    'X (g/L)'
    """
    stack = stacked(panels)
    fig, _ = figure(len(stack), height=height, sharex=shares_x(stack))
    fill(fig.axes, stack)
    fig.align_ylabels()
    return fig


def stacked(panels: Panel | Sequence[Panel]) -> list[Panel]:
    stack = list(panels) if isinstance(panels, Iterable) else [panels]
    if not stack or not all(isinstance(panel, Panel) for panel in stack):
        raise SettingsError("panels must be a Panel, or a list of at least one.")
    return stack


def shares_x(stack: Sequence[Panel]) -> bool:
    return len({(panel.xlabel, panel.xlim) for panel in stack}) == 1


def fill(axes: Sequence[Axes], stack: Sequence[Panel]) -> None:
    """Draw each panel on its own empty axes."""
    shared, needs_legend = shares_x(stack), legends(stack)
    for index, (ax, panel) in enumerate(zip(axes, stack, strict=True)):
        new_events = index == 0 or panel.events != stack[0].events
        _draw_panel(ax, with_lone_samples(panel), label_events=new_events)
        if not shared or index == len(stack) - 1:
            ax.set_xlabel(panel.xlabel, **_PLAIN)
        if needs_legend[index]:
            _legend(ax, panel)


def plot_curves(ax: Axes, panel: Panel) -> None:
    for curve, colour in zip(panel.curves, colours(panel), strict=True):
        size = 6.0 if has_few_points(curve) else 3.0
        style = _STYLES[curve.style]
        ax.plot(curve.x, curve.y, color=colour, label=curve.label, markersize=size, **style)


def _draw_panel(ax: Axes, panel: Panel, *, label_events: bool) -> None:
    plot_curves(ax, panel)
    ax.set_ylabel(panel.ylabel, **_PLAIN)
    if panel.log:
        ax.set_yscale("log")
    else:
        ax.ticklabel_format(axis="y", useOffset=False)
    if not any(map(has_few_points, panel.curves)):
        ax.margins(x=0)
    if panel.xlim:
        ax.set_xlim(panel.xlim)
    if panel.ylim:
        ax.set_ylim(panel.ylim)
    if panel.bounds:
        _shade(ax, panel)
    rows = event_rows(panel, ax.get_xlim(), _LEGEND_CHARACTERS)
    for position, label in panel.events.items():
        ax.axvline(position, color=COLOURS["grey"], linewidth=1.0, linestyle=":", zorder=1)
        if label_events:
            ax.annotate(
                label,
                (position, 1),
                xycoords=ax.get_xaxis_transform(),
                xytext=(3, -2 - 13 * rows[position]),
                textcoords="offset points",
                va="top",
                fontsize=9.5,
                color="#555555",
                bbox={"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 1},
                **_PLAIN,
            )


def _shade(ax: Axes, panel: Panel) -> None:
    """Shade beyond each bound."""
    lower, upper = (float(side[0]) for side in _checks.bounds("bounds", panel.bounds, 1))
    bottom, top = ax.get_ylim()
    if panel.ylim is None and not panel.log:
        bottom, top = with_bounds(panel, (bottom, top))
    for start, stop in ((bottom, lower), (upper, top)):
        if start < stop:
            ax.axhspan(start, stop, color=COLOURS["grey"], alpha=0.22, linewidth=0)
    ax.set_ylim(bottom, top)


def _legend(ax: Axes, panel: Panel) -> None:
    """A legend above the axes, where it hides no data, in as few rows as fit."""
    drawn = zip(ax.lines, panel.curves, strict=False)  # The curves are the first lines.
    labels = {line: curve.label for line, curve in drawn if curve.label}
    widths = [len(label) + 7 for label in labels.values()]
    fits = sum(widths) <= _LEGEND_CHARACTERS
    legend = ax.legend(
        list(labels),
        [""] * len(labels),  # matplotlib would drop a label that starts with an underscore.
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=len(widths) if fits else max(_LEGEND_CHARACTERS // max(widths), 1),
        frameon=False,
        fontsize=10.5,
        borderaxespad=0,
        columnspacing=1.2,
        handletextpad=0.5,
    )
    for text, label in zip(legend.get_texts(), labels.values(), strict=True):
        text.set(text=label, **_PLAIN)
