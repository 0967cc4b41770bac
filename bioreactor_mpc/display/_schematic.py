"""Boxes, vessels and arrows, for flow sheets and block diagrams."""

from __future__ import annotations

from matplotlib.patches import FancyBboxPatch, Rectangle

from ._style import COLOURS, figure

_Point = tuple[float, float]


class Schematic:
    """A blank sheet 10 units wide and `height` units high; `figure` is the result."""

    def __init__(self, height: float) -> None:
        self.figure, self.axes = figure(height=0.64 * height)
        self.axes.set(xlim=(0, 10), ylim=(0, height), aspect="equal")
        self.axes.set_axis_off()

    def text(self, at: _Point, text: str, *, align: str = "center", colour: str = "black") -> None:
        self.axes.text(*at, text, ha=align, va="center", fontsize=10.5, color=COLOURS[colour])

    def box(self, centre: _Point, size: _Point, text: str, *, colour: str = "blue") -> None:
        corner = (centre[0] - size[0] / 2, centre[1] - size[1] / 2)
        shape = "round,pad=0,rounding_size=0.1"
        edge = COLOURS[colour]
        self.axes.add_patch(
            FancyBboxPatch(corner, *size, boxstyle=shape, fc=f"{edge}1F", ec=edge, linewidth=1.4)
        )
        self.text(centre, text)

    def vessel(self, centre: _Point, size: _Point, text: str, *, colour: str = "sky") -> None:
        """An open tank, three quarters full."""
        (x, y), (width, height) = centre, size
        left, right, bottom, top = x - width / 2, x + width / 2, y - height / 2, y + height / 2
        self.axes.add_patch(
            Rectangle((left, bottom), width, 0.75 * height, fc=f"{COLOURS[colour]}45", linewidth=0)
        )
        self.axes.plot(
            [left, left, right, right], [top, bottom, bottom, top], color=COLOURS["black"], lw=1.8
        )
        self.text((x, bottom + 0.375 * height), text)

    def arrow(self, *points: _Point, colour: str = "black") -> None:
        """A line through the points, with a head at the last."""
        shade = COLOURS[colour]
        self.axes.plot(*zip(*points[:-1], strict=True), color=shade, linewidth=1.4)
        style = {"arrowstyle": "-|>", "color": shade, "lw": 1.4, "shrinkA": 0, "shrinkB": 0}
        self.axes.annotate("", points[-1], points[-2], arrowprops=style)
