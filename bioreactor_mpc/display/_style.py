"""The look of every figure: palette, sizes, and a signal's own colour."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from .._files import write_whole

#: Okabe and Ito's palette for colour-blind readers, without the yellow that fades on white.
COLOURS = {
    "blue": "#0072B2",
    "vermilion": "#D55E00",
    "green": "#009E73",
    "purple": "#CC79A7",
    "orange": "#E69F00",
    "sky": "#56B4E9",
    "black": "#222222",
    "grey": "#8A8A8A",
}
CYCLE = tuple(COLOURS)[:6]
_WIDTH = 6.4  # inches; at this width 11 pt text is still legible when scaled to a phone
DPI = 150


class _Figure(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def figure(
    rows: int = 1, columns: int = 1, *, height: float | None = None, **options: Any
) -> tuple[Figure, Any]:
    """An empty figure in the book's style, and its axes.

    It is used like ``pyplot.subplots``, to which `options` such as ``sharex`` belong, but it
    leaves pyplot's global state alone. `height` is in inches.
    """
    fig = _Figure(
        figsize=(_WIDTH, height or 1.5 + 1.7 * rows), layout="constrained", facecolor="white"
    )
    axes = fig.subplots(rows, columns, **options)
    for ax in np.ravel(axes):
        ax.set_prop_cycle(color=[COLOURS[name] for name in CYCLE])
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#E6E6E6", linewidth=0.7)
        ax.set_axisbelow(True)
        ax.tick_params(labelsize=10.5)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_size(11.5)
            axis.set_minor_locator(NullLocator())
    return fig, axes


def render(fig: Figure, kind: str) -> bytes:
    """The figure as the bytes of a ``"png"``, ``"pdf"`` or ``"svg"`` file."""
    buffer = io.BytesIO()
    if kind == "png" and isinstance(fig, _Figure):
        # savefig would draw it twice.
        canvas = fig.canvas if isinstance(fig.canvas, FigureCanvasAgg) else FigureCanvasAgg(fig)
        usual, fig.dpi = fig.dpi, DPI
        try:
            canvas.print_png(buffer)
        finally:
            fig.dpi = usual
    else:
        fig.savefig(buffer, format=kind, dpi=DPI, facecolor="white")
    return buffer.getvalue()


def save(fig: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure in the format of the path's suffix, whole or not at all."""
    write_whole(path, render(fig, Path(path).suffix.lstrip(".").lower() or "png"))
