"""The explorer's face in the book: every setting run ahead of time, and kept as plain data.

The book's Sphinx extension turns that data into bokeh plots and sliders.
"""

from __future__ import annotations

import base64
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import SettingsError
from ._easel import Easel
from ._panels import Panel, colours, event_rows, legends, with_lone_samples
from ._scenes import Scene, Slider, SteadyAxes, scene, stops
from ._show import Picture

_LARGEST = 1e37  # fits single precision
_PHONE_CHARACTERS = 44  # that fit across a plot


def publish(
    view: Callable[..., Any], sliders: Mapping[str, Slider], caption: str, alt: str, playable: bool
) -> None:
    settings = list(itertools.product(*(slider.values for slider in sliders.values())))
    scenes = [scene(view, dict(zip(sliders, values, strict=True))) for values in settings]
    counts = {len(item.panels) for item in scenes if not item.failed}
    if not counts:
        raise SettingsError(f"view gives no run at any setting. {scenes[0].text}")
    if len(counts) > 1:
        raise SettingsError(f"view must return as many panels each time, not {sorted(counts)}.")

    first = scenes[settings.index(tuple(slider.start for slider in sliders.values()))]
    axes = SteadyAxes()
    for item in (first, *scenes):
        axes.meet(item)
    packed = _pack(sliders, [axes.fit(item) for item in scenes]) | {"playable": playable}
    Picture(first.png(Easel()), alt).publish(caption, explorer=packed)


def _pack(sliders: Mapping[str, Slider], scenes: list[Scene]) -> dict[str, Any]:
    """JSON for the page. Scenes are in the order in which the last slider changes fastest."""
    arrays: dict[str, int] = {}

    def store(values: ArrayLike) -> int:
        """The array's place in the pool, which holds each only once."""
        numbers = np.asarray(values, dtype=float)
        numbers = np.where(np.isfinite(numbers), np.clip(numbers, -_LARGEST, _LARGEST), np.nan)
        text = base64.b64encode(numbers.astype("<f4").tobytes()).decode("ascii")
        return arrays.setdefault(text, len(arrays))

    packed = [
        {"text": item.text, "panels": [_panel(panel, store) for panel in _told_once(item)]}
        for item in scenes
    ]
    controls = [
        {"label": item.label, "stops": stops(item), "start": item.values.index(item.start)}
        for item in sliders.values()
    ]
    return {"sliders": controls, "scenes": packed, "arrays": list(arrays)}


def _told_once(shown: Scene) -> list[Panel]:
    """The panels without the legends and event labels that one higher up already gives."""
    stack = []
    for index, (panel, legend) in enumerate(zip(shown.panels, legends(shown.panels), strict=True)):
        if not legend:
            panel = replace(panel, curves=[replace(curve, label="") for curve in panel.curves])
        if index and panel.events == shown.panels[0].events:
            panel = replace(panel, events=dict.fromkeys(panel.events, ""))
        stack.append(with_lone_samples(panel))
    return stack


def _panel(panel: Panel, store: Callable[[ArrayLike], int]) -> dict[str, Any]:
    sides = _checks.bounds("bounds", panel.bounds, 1)
    rows = event_rows(panel, panel.xlim or (0, 1), _PHONE_CHARACTERS)
    return {
        "curves": [
            [store(curve.x), store(curve.y), curve.style, colour, curve.label]
            for curve, colour in zip(panel.curves, colours(panel), strict=True)
        ],
        "xlabel": panel.xlabel,
        "ylabel": panel.ylabel,
        "xlim": np.clip(panel.xlim or (), -_LARGEST, _LARGEST).tolist(),
        "ylim": np.clip(panel.ylim or (), -_LARGEST, _LARGEST).tolist(),
        "log": bool(panel.log),
        "bounds": [float(side[0]) if np.isfinite(side[0]) else None for side in sides],
        "events": [[float(at), label, rows[at]] for at, label in panel.events.items()],
    }
