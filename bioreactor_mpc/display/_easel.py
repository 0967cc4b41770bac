"""Pictures of panels, made quickly enough to follow a slider.

Most of matplotlib's time goes on making axes and ticks, and on its general search for a layout.
So an easel keeps its axes from one picture to the next, and measures a stack's margins itself.
A picture has three layers, and each is kept until it changes: the legends with the axes of x, then
all that follows the ranges of y, then the curves.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from numpy.typing import NDArray

from ._draw import fill, plot_curves, shares_x
from ._panels import Panel, colours, has_few_points, with_lone_samples
from ._style import DPI, figure

_PAD = 4 / 72 * DPI  # pixels
_LINE = 13 / 72 * DPI  # of text, such as the 1e6 above an axis


class Easel:
    """Makes one picture after another. After the first, panels must give both of their ranges."""

    figure: Figure

    def __init__(self) -> None:
        self._kind: object = None
        self._layout: object = None
        self._frame: object = None

    def png(self, stack: Sequence[Panel], *, quickly: bool = False) -> bytes:
        """These panels as a PNG file. One that is made `quickly` is larger, with equal pixels."""
        frame, last, self._frame = [*map(_frame, stack)], self._frame, None
        if frame == last:
            for ax, panel in zip(self.figure.axes, stack, strict=True):
                for line in _curves(ax):
                    line.remove()
                plot_curves(ax, with_lone_samples(panel))
        else:
            self._set_up(stack)
        self._paint(self._background, _foreground)
        self._frame = frame
        return _as_png(np.asarray(self._canvas.buffer_rgba()), effort=1 if quickly else 6)

    def _set_up(self, stack: Sequence[Panel]) -> None:
        """Put the panels on the axes, and keep a picture of all that lies behind the curves."""
        if (kind := (shares_x(stack), [panel.log for panel in stack])) != self._kind:
            self.figure, _ = figure(len(stack), sharex=kind[0])
            self.figure.set(dpi=DPI, layout_engine="none")
            self._canvas: Any = FigureCanvasAgg(self.figure)
            self._kind, self._layout = kind, None
        axes = self.figure.axes
        for ax in axes:
            for artist in filter(None, [*ax.lines, *ax.patches, *ax.texts, ax.get_legend()]):
                artist.remove()
        fill(axes, stack)
        _arrange(axes, *self.figure.bbox.size)
        for ax in axes:
            for upper in (*_middle(ax), *_foreground(ax)):
                upper.set_animated(True)  # which the canvas leaves out
        layout = [_frame(replace(p, ylim=None)) for p in stack], [ax.bbox.bounds for ax in axes]
        if layout != self._layout:
            self._canvas.draw()
            self._layout, self._base = layout, self._canvas.copy_from_bbox(self.figure.bbox)
        self._paint(self._base, _middle)
        self._background = self._canvas.copy_from_bbox(self.figure.bbox)

    def _paint(self, under: object, layer: Callable[[Axes], list[Artist]]) -> None:
        self._canvas.restore_region(under)
        for ax in self.figure.axes:
            for artist in layer(ax):
                ax.draw_artist(artist)


def _as_png(pixels: NDArray[np.uint8], effort: int) -> bytes:
    """Pillow takes three times as long, as it tries filters on each row that a plot never needs."""
    height, width, _ = pixels.shape
    rows = np.pad(pixels.reshape(height, -1), ((0, 0), (1, 0)))  # A leading 0 says "no filter".
    chunks = [
        b"IHDR" + struct.pack(">2I5B", width, height, 8, 6, 0, 0, 0),  # 8 bits each of RGBA
        b"pHYs" + struct.pack(">2IB", *[round(DPI / 0.0254)] * 2, 1),  # pixels a metre
        b"IDAT" + zlib.compress(rows.data, effort),
        b"IEND",
    ]
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def _frame(panel: Panel) -> str:
    """All that a panel shows but its data, in a form that can be compared."""
    pairs = zip(panel.curves, colours(panel), strict=True)
    legend = [(c.label, c.style, colour, has_few_points(c)) for c, colour in pairs if c.label]
    return repr((legend, replace(panel, curves=[])))


def _curves(ax: Axes) -> list[Line2D]:
    """The lines that are not the marks of events, which lie lower."""
    return [line for line in ax.lines if line.get_zorder() >= Line2D.zorder]


def _middle(ax: Axes) -> list[Artist]:
    return [ax.yaxis, *ax.patches, *(line for line in ax.lines if line not in _curves(ax))]


def _foreground(ax: Axes) -> list[Artist]:
    return [*_curves(ax), *ax.spines.values(), *ax.texts]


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
