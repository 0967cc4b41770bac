"""Pictures of panels, made quickly enough to follow a slider.

Most of matplotlib's time goes on making axes and ticks, and on its general search for a layout.
So an easel keeps its axes from one picture to the next, and measures a stack's margins itself.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from ._draw import fill, shares_x
from ._panels import Panel
from ._style import DPI, figure

_PAD = 4 / 72 * DPI  # pixels
_LINE = 13 / 72 * DPI  # of text, such as the 1e6 above an axis


class Easel:
    """A figure that is used again and again. After the first, panels must give both ranges."""

    _figure: Figure

    def __init__(self) -> None:
        self._kind: object = None

    def draw(self, stack: Sequence[Panel]) -> Figure:
        """The figure with these panels, and nothing of the last."""
        if (kind := (shares_x(stack), [panel.log for panel in stack])) != self._kind:
            self._figure, _ = figure(len(stack), sharex=kind[0])
            self._figure.set(dpi=DPI, layout_engine="none")
            FigureCanvasAgg(self._figure)
            self._kind = kind
        axes = self._figure.axes
        for ax in axes:
            for artist in filter(None, [*ax.lines, *ax.patches, *ax.texts, ax.get_legend()]):
                artist.remove()
        fill(axes, stack)
        _arrange(axes, *self._figure.bbox.size)
        return self._figure


def _arrange(axes: list[Axes], width: float, height: float) -> None:
    """Give the axes equal shares of the pixels that their words leave over."""

    def place(left: float, right: float) -> None:
        for ax, bottom in zip(axes, bottoms, strict=True):
            sides = left, bottom, width - left - right, tall
            ax.set_position(tuple(np.divide(sides, [width, height] * 2)))

    # The heights come first, as they decide the ticks of y, and so the left margin.
    legends = [ax.get_legend() for ax in axes]
    above = [max(_LINE, legend.get_window_extent().height if legend else 0) for legend in legends]
    words = [ax.xaxis.get_tightbbox() for ax in axes]
    below = [round(ax.bbox.y0 - box.y0) if box else 0 for ax, box in zip(axes, words, strict=True)]
    gaps = np.add(above, below) + 2 * _PAD
    tall = max((height - gaps.sum()) / len(axes), _LINE)
    bottoms = height - np.cumsum(gaps + tall) + below + _PAD
    place(0, 0)

    ticks = max(_widest(ax.get_yticklabels(which="both")) for ax in axes) + 3 * _PAD
    left = _PAD + max(ax.yaxis.label.get_window_extent().width for ax in axes) + ticks
    right = least = _PAD + max(_widest(ax.get_xticklabels()) for ax in axes) / 2
    place(left, least)
    for box in [text.get_window_extent() for ax in axes for text in ax.texts]:
        # An event's label hangs from its mark, which moves less than the right edge does.
        share = max((box.x0 - left) / (width - left), 0.5)
        if left < box.x0 < width:
            right = max(right, min(least + (box.x1 + _PAD - width) / share, width / 3))
    place(left, right)
    for ax in axes:
        ax.yaxis.set_label_coords(-ticks / ax.bbox.width, 0.5)


def _widest(texts: list[Text]) -> float:
    return max((text.get_window_extent().width for text in texts), default=0.0)
