"""Figures, tables, explorers and exercise checks, in the book's style."""

from ._draw import draw
from ._exercises import expect, self_check
from ._explore import explore
from ._game import play
from ._markup import Markup as Markup
from ._panels import Curve, Panel, panels, shades
from ._published import as_published
from ._scenes import Slider
from ._schematic import Schematic as Schematic
from ._show import say, show
from ._style import COLOURS, figure, save
from ._tables import Table
from ._watch import watch

__all__ = [
    "COLOURS",
    "Curve",
    "Panel",
    "Slider",
    "Table",
    "as_published",
    "draw",
    "expect",
    "explore",
    "figure",
    "panels",
    "play",
    "save",
    "say",
    "self_check",
    "shades",
    "show",
    "watch",
]
