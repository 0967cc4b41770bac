"""Figures with captions, and prose with computed numbers, as a notebook's outputs."""

from __future__ import annotations

import base64
import inspect
import sys
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from .._errors import SettingsError
from ._draw import stacked
from ._easel import Easel
from ._panels import Panel
from ._style import DPI, render

#: The key of the output metadata from which the book's Sphinx extension makes a figure.
METADATA = "bioreactor_mpc"
_PIXELS_PER_INCH = 100  # on the screen; the file holds more, for sharpness


def say(text: str) -> None:
    """Show Markdown as prose, so that a number in a sentence can come from a run.

    Outside a notebook the text is printed.

    Examples
    --------
    >>> say(f"The error falls to {0.04321:.2g} pH.")
    The error falls to 0.043 pH.
    """
    _publish_prose(words("text", text), {})


def show(figure: Figure | Panel | Sequence[Panel], *, caption: str, alt: str) -> None:
    """Show a figure with its caption. Outside a notebook only the words are printed.

    Parameters
    ----------
    figure : matplotlib.figure.Figure, Panel or sequence of Panel
        Panels are drawn one above the other.
    caption : str
        The point of the figure, in Markdown.
    alt : str
        What it looks like, for a reader who cannot see it.

    Examples
    --------
    >>> from bioreactor_mpc.display import Curve, Panel
    >>> show(Panel([Curve([0, 1], [2, 3])]), caption="Biomass grows.", alt="A rising line.")
    [A rising line.]
    Biomass grows.
    """
    caption, alt = words("caption", caption), words("alt", alt)
    drawn = figure if isinstance(figure, Figure) else Easel().png(stacked(figure))
    Picture(drawn, alt).publish(caption)


def words(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise SettingsError(f"{name} must be some text, not {value!r}.")
    return value


class Picture:
    """A figure, or the PNG file of one, in base 64."""

    def __init__(self, figure: Figure | bytes, alt: str) -> None:
        png = figure if isinstance(figure, bytes) else render(figure, "png")
        self.png = base64.b64encode(png).decode("ascii")
        self.width = round(int.from_bytes(png[16:20]) / DPI * _PIXELS_PER_INCH)  # from its header
        self.alt = alt

    def publish(self, caption: str, richer: dict[str, Any] | None = None, **notes: Any) -> None:
        """Two outputs, the picture and its caption.

        A viewer that knows a form in `richer` shows that instead of the picture. `notes` go to
        the Sphinx extension.
        """
        _publish(
            {**(richer or {}), "image/png": self.png, "text/plain": f"[{self.alt}]"},
            {"image/png": {"width": self.width, "alt": self.alt}, METADATA: notes},
        )
        _publish_prose(caption, {METADATA: {"caption": True}})


def _publish_prose(text: str, metadata: dict[str, Any]) -> None:
    _publish(dict.fromkeys(("text/markdown", "text/plain"), inspect.cleandoc(text)), metadata)


def _publish(data: dict[str, Any], metadata: dict[str, Any]) -> None:
    """Hand one output to the notebook, or print its plain text if there is no notebook."""
    ipython = sys.modules.get("IPython")
    if ipython is None or ipython.get_ipython() is None:
        print(data["text/plain"])
    else:
        from IPython.display import display

        display(data, metadata=metadata, raw=True)
