"""Figures with captions, and prose with computed numbers, as a notebook's outputs."""

from __future__ import annotations

import base64
import inspect
import sys
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from .._errors import SettingsError
from ._draw import draw
from ._panels import Panel
from ._style import render

__all__ = ["say", "show"]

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
    prose = inspect.cleandoc(words("text", text))
    publish({"text/markdown": prose, "text/plain": prose})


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
    publish_figure(figure if isinstance(figure, Figure) else draw(figure), caption, alt)


def words(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise SettingsError(f"{name} must be some text, not {value!r}.")
    return value


def png(figure: Figure) -> str:
    """The figure as a PNG in base 64."""
    return base64.b64encode(render(figure, "png")).decode("ascii")


def screen_width(figure: Figure) -> int:
    return round(figure.get_figwidth() * _PIXELS_PER_INCH)


def publish_figure(figure: Figure, caption: str, alt: str, **notes: Any) -> None:
    """Two outputs, the picture and its caption. `notes` go to the Sphinx extension."""
    publish(
        {"image/png": png(figure), "text/plain": f"[{alt}]"},
        {"image/png": {"width": screen_width(figure), "alt": alt}, METADATA: notes},
    )
    publish_caption(caption)


def publish_caption(caption: str) -> None:
    caption = inspect.cleandoc(caption)
    publish({"text/markdown": caption, "text/plain": caption}, {METADATA: {"caption": True}})


def publish(data: dict[str, Any], metadata: dict[str, Any] | None = None) -> None:
    """Hand one output to the notebook, or print its plain text if there is no notebook."""
    ipython = sys.modules.get("IPython")
    if ipython is None or ipython.get_ipython() is None:
        print(data["text/plain"])
    else:
        from IPython.display import display

        display(data, metadata=metadata or {}, raw=True)
