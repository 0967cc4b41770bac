"""The picture of a survey: how often each claim holds, and where."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from .._checks import Array
from ..display import COLOURS, figure
from ._ranges import as_text

#: The colour, the marker and the height above the axis of each outcome.
_LOOKS = (("blue", "o", 0.11), ("orange", "x", -0.11), ("grey", "s", -0.11))
_OURS: dict[str, Any] = {"marker": "|", "ms": 15, "mew": 2, "color": COLOURS["black"], "ls": ""}
_TICK_CHARACTERS = 46  # that fit side by side; beyond that, a tuple is written downwards
_TALL, _SHORT = 1.25, 0.5  # the height of a row with an axis, and of one without


@dataclass(frozen=True)
class Axis:
    """A drawn value. The draws, the book's own value and the ticks have places from 0 to 1."""

    name: str
    values: NDArray
    places: Array
    ours: float
    ticks: dict[float, str]

    @property
    def extra_lines(self) -> int:
        return max(text.count("\n") for text in self.ticks.values())

    @classmethod
    def of_range(
        cls, name: str, values: Array, lower: float, upper: float, ours: float, *, log: bool
    ) -> Axis:
        scale = np.log if log else np.asarray
        *places, own = np.interp(scale([*values, ours]), scale([lower, upper]), [0, 1])
        middle = np.sqrt(lower * upper) if log else (lower + upper) / 2
        ticks = {0.0: f"{lower:g}", 0.5: f"{float(f'{middle:.3g}'):g}", 1.0: f"{upper:g}"}
        return cls(name, values, np.array(places), own, ticks)

    @classmethod
    def of_options(cls, name: str, texts: NDArray, options: Sequence[Any], ours: Any) -> Axis:
        centres = {as_text(option): (i + 0.5) / len(options) for i, option in enumerate(options)}
        # Draws of one option stand side by side, or they would hide each other.
        spread = np.linspace(-0.38, 0.38, len(texts)) / len(options)
        places = np.array([centres.get(text, np.nan) for text in texts]) + spread
        numeric = all(isinstance(option, int | float) for option in options)
        ticks = {place: text for text, place in centres.items()}
        if max(map(len, centres)) * len(centres) > _TICK_CHARACTERS:
            ticks = {place: text.replace(",", "\n") for place, text in ticks.items()}
        values = texts.astype(float) if numeric else texts
        return cls(name, values, places, centres.get(as_text(ours), np.nan), ticks)


@dataclass(frozen=True)
class Strip:
    """One claim's outcomes, and the value that decides them if one does."""

    id: str
    outcomes: NDArray[np.str_]
    axis: Axis | None


def draw_map(strips: Sequence[Strip], kinds: Sequence[str]) -> Figure:
    """One row a claim. `kinds` names the outcomes: holding, differing, and a failed run."""
    below = np.array([0.25 * strip.axis.extra_lines if strip.axis else 0 for strip in strips])
    heights = np.array([_TALL if strip.axis else _SHORT for strip in strips]) + below
    levels = (heights + below) / 2 - heights.cumsum()
    fig, (bars, lines) = figure(
        1, 2, height=1.1 + 0.56 * heights.sum(), sharey=True, width_ratios=(1, 2.3)
    )
    for strip, level in zip(strips, levels, strict=True):
        counts = np.array([(strip.outcomes == kind).sum() for kind in kinds])
        colours = [COLOURS[colour] for colour, *_ in _LOOKS]
        bars.barh(level, counts, 0.32, left=counts.cumsum() - counts, color=colours)
        bars.text(1.03 * counts.sum(), level, counts[0], va="center", size=10.5)
        if strip.axis:
            _draw_axis(lines, strip.axis, level, [strip.outcomes == kind for kind in kinds])
        else:
            words = {0: "holds in none", counts.sum(): "holds in all"}
            text = words.get(counts[0], "no clear pattern")
            lines.text(0.5, level, text, ha="center", va="center", size=10, color="#555555")
    draws = len(strips[0].outcomes)
    bars.set(xlim=(0, 1.2 * draws), xticks=[0, draws], xlabel="draws", ylim=(-heights.sum(), 0))
    bars.set_yticks(levels, [strip.id for strip in strips])
    bars.grid(visible=False)
    bars.spines["bottom"].set_bounds(0, draws)
    lines.set_xlim(-0.05, 1.05)
    lines.set_axis_off()
    keys = [
        Line2D([], [], marker=marker, color=COLOURS[colour], ls="", label=kind)
        for kind, (colour, marker, _) in zip(kinds, _LOOKS, strict=True)
        if any(kind in strip.outcomes for strip in strips)
    ]
    keys.append(Line2D([], [], label="the book's value", **_OURS))
    fig.legend(handles=keys, loc="outside upper center", ncols=4, frameon=False, handletextpad=0.1)
    return fig


def _draw_axis(ax: Any, axis: Axis, level: float, groups: Sequence[NDArray[np.bool_]]) -> None:
    ax.plot([0, 1], [level, level], color="#CCCCCC", linewidth=0.8)
    ax.text(0, level + 0.25, axis.name, va="bottom", size=10.5, family="monospace")
    for place, text in axis.ticks.items():
        ax.text(place, level - 0.23, text, ha="center", va="top", size=9, color="#555555")
    for chosen, (colour, marker, lift) in zip(groups, _LOOKS, strict=True):
        places = axis.places[chosen]
        ax.plot(places, 0 * places + level + lift, marker, ms=4, color=COLOURS[colour], alpha=0.85)
    ax.plot(axis.ours, level, **_OURS)
