"""Sliders that work with a kernel and without one."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._environment import STATIC
from .._errors import SettingsError
from ._scenes import Slider
from ._show import words


def explore(
    view: Callable[..., Any], /, *, caption: str, alt: str, **sliders: Slider | Sequence[Any]
) -> None:
    """Show a figure that follows some sliders.

    In Jupyter each move of a slider calls `view`. While the book is built, `view` is called for
    every combination of values, so that the sliders work on a page with no kernel. A `RunError`
    is shown as a failed run, with its reason.

    Parameters
    ----------
    view : callable
        Takes one keyword argument a slider. Returns a list of `Panel`, as many each time, or a
        pair of that list and a line of plain text.
    caption, alt : str
        As for `show`.
    **sliders : Slider or sequence
        The values of each argument.

    Examples
    --------
    >>> from bioreactor_mpc.display import Curve, Panel, Slider
    >>> def view(slope):
    ...     return [Panel([Curve([0, 1], [0, slope])])], f"It ends at {slope}."
    >>> explore(view, caption="A ramp.", alt="A straight line.", slope=Slider([1, 2, 3], start=2))
    [A straight line.]
    A ramp.
    """
    if not callable(view):
        raise SettingsError(f"view must be a function, not {view!r}.")
    if not sliders:
        raise SettingsError("explore needs at least one slider, such as horizon=[5, 10, 20].")
    labelled = {}
    for name, given in sliders.items():
        slider = given if isinstance(given, Slider) else Slider(given)
        labelled[name] = replace(slider, label=slider.label or name.replace("_", " "))
    present(view, labelled, caption, alt, playable=False)


def present(
    view: Callable[..., Any], sliders: Mapping[str, Slider], caption: str, alt: str, playable: bool
) -> None:
    """Show the face that suits the moment. If `playable`, a button steps the only slider on."""
    if os.environ.get(STATIC):
        from ._static import publish
    else:
        from ._live import publish
    publish(view, sliders, words("caption", caption), words("alt", alt), playable)
