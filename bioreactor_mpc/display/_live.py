"""The explorer's face in Jupyter: ipywidgets that call the view as they move."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping
from html import escape
from typing import Any

from ._easel import Easel
from ._markup import no_maths
from ._scenes import Slider, SteadyAxes, scene, stops
from ._show import Picture

_FRAME_MS = 400
_ALERT = "border-left: 4px solid #D55E00; padding: 0.3em 0.8em; white-space: pre-wrap"


class LiveExplorer:
    """The widgets of one explorer; `box` holds them all."""

    def __init__(self, view: Callable[..., Any], sliders: Mapping[str, Slider], alt: str) -> None:
        widgets = _ipywidgets()
        self._view, self._alt, self._axes, self._easel = view, alt, SteadyAxes(), Easel()
        self._waiting = "<em>Running…</em>"
        letters = max(len(slider.label) for slider in sliders.values())
        self.sliders = {
            name: widgets.SelectionSlider(
                options=list(zip(stops(slider), slider.values, strict=True)),
                value=slider.start,
                description=no_maths(escape(slider.label, quote=False)),
                # A run for every stop on the way would queue up behind the pointer.
                continuous_update=False,
                style={"description_width": f"{letters + 2}ch"},
                layout={"width": "98%", "max_width": "640px"},
            )
            for name, slider in sliders.items()
        }
        self.text, self.picture = widgets.HTML(), widgets.HTML()
        self.box = widgets.VBox([*self.sliders.values(), self.text, self.picture])
        self._draw()  # outside a callback, so that a broken view fails its cell
        for control in self.sliders.values():
            control.description_allow_html = True  # as it always is in ipywidgets 7
            control.observe(self._redraw, names="value")

    def add_play_button(self) -> None:
        """Buttons that step the only slider on. A slow kernel skips frames, and keeps up."""
        widgets = _ipywidgets()
        (slider,) = self.sliders.values()
        last = len(slider.options) - 1
        self.play = widgets.Play(slider.index, max=last, interval=_FRAME_MS, show_repeat=False)
        self.play.layout.flex = "none"
        widgets.jslink((self.play, "value"), (slider, "index"))
        slider.continuous_update, self._waiting = True, "&nbsp;"
        self.box.children = [widgets.HBox([self.play, slider]), self.text, self.picture]

    def _draw(self) -> None:
        shown = scene(self._view, {name: item.value for name, item in self.sliders.items()})
        self._axes.meet(shown)
        self.still = Picture(self._axes.fit(shown).png(self._easel, quickly=True), self._alt)
        self.picture.value = (
            f'<img src="data:image/png;base64,{self.still.png}" alt="{escape(self._alt)}" '
            f'style="width: {self.still.width}px; max-width: 100%">'
        )
        self.text.value = _alert(shown.text) if shown.failed else escape(shown.text) or "&nbsp;"

    def _redraw(self, change: Any) -> None:
        self.text.value = self._waiting
        try:
            self._draw()
        except (Exception, KeyboardInterrupt):
            # Jupyter would only log it, and leave the last picture under the new values.
            self.picture.value = ""
            self.text.value = _alert(traceback.format_exc())


def publish(
    view: Callable[..., Any], sliders: Mapping[str, Slider], caption: str, alt: str, playable: bool
) -> None:
    explorer = LiveExplorer(view, sliders, alt)
    if playable:
        explorer.add_play_button()
    # Spelt out, as ipywidgets 7, which Colab has, offers no method that gives it.
    widget = {"version_major": 2, "version_minor": 0, "model_id": explorer.box.model_id}
    explorer.still.publish(caption, {"application/vnd.jupyter.widget-view+json": widget})


def _alert(text: str) -> str:
    return f'<div role="alert" style="{_ALERT}; line-height: 1.4">{escape(text)}</div>'


def _ipywidgets() -> Any:
    try:
        import ipywidgets
    except ImportError:
        raise ImportError("Live sliders need ipywidgets: pip install ipywidgets") from None
    return ipywidgets
