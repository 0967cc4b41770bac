"""Explorers on the site: bokeh sliders and empty plots, which ``explorer.js`` fills with data."""

from __future__ import annotations

import json
import shutil
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

from bokeh import models
from bokeh.embed import json_item
from bokeh.plotting import figure
from docutils import nodes
from sphinx.application import Sphinx

from bioreactor_mpc.display._style import COLOURS

_FONT = "helvetica, sans-serif"  # Without Helvetica, Firefox would fall back on a serif.
_BOKEH_FILES = ("bokeh.min.js", "bokeh-widgets.min.js")
_SLIDER_STYLE = """
:host { font-size: 14px; font-family: inherit; }
.bk-slider-title { white-space: normal; }
.noUi-target { margin-inline: 10px; }
.noUi-handle { border: 2px solid #0072B2; }
.noUi-handle:focus-visible { outline: 3px solid #222222; outline-offset: 2px; }
.noUi-touch-area { position: absolute; inset: -12px; width: auto; height: auto; }
"""


def html(data: dict[str, Any], alt: str) -> str:
    """The element of one explorer, from the data that `bioreactor_mpc.display.explore` packed."""
    runs = [scene["panels"] for scene in data["scenes"] if scene["panels"]]
    stacks = list(zip(*runs, strict=True))
    models_and_data = {
        **data,
        "controls": [json_item(_slider(**slider)) for slider in data["sliders"]],
        # Bokeh cannot change the kind of an axis, so a panel that does has a plot of each kind.
        "plots": [
            {"panel": index, "log": log, "item": json_item(_plot(stack, log, len(stacks)))}
            for index, stack in enumerate(stacks)
            for log in sorted({panel["log"] for panel in stack})
        ],
    }
    text = json.dumps(models_and_data, separators=(",", ":"), allow_nan=False)
    inert = text.replace("<", r"\u003c")
    return (
        '<div class="explorer" role="group" aria-label="Interactive figure" hidden>'
        '<div class="explorer-sliders"></div>'
        '<p class="explorer-text" aria-live="polite"></p>'
        f'<div class="explorer-plots" role="img" aria-label="{escape(alt)}"></div>'
        f'<script type="application/json">{inert}</script></div>'
    )


def still_note(data: dict[str, Any]) -> str:
    """What a caption adds where the sliders cannot move."""
    values = (f"{item['label']}: {item['stops'][item['start']]}" for item in data["sliders"])
    return f" (A still of an explorer. {'; '.join(values)}.)"


def _slider(label: str, stops: list[str], start: int) -> Any:
    slider = models.CategoricalSlider(
        title=label,
        categories=stops,
        value=stops[start],
        tooltips=False,
        sizing_mode="stretch_width",
        margin=0,
        stylesheets=[_SLIDER_STYLE],
    )
    announce = "cb_obj.document.on_slider_move?.(cb_obj.value)"
    slider.js_on_change("value", models.CustomJS(code=announce))
    return slider


def _plot(stack: tuple[dict[str, Any], ...], log: bool, panels: int) -> Any:
    """Axes with a renderer for each curve that any setting needs, named for the script."""
    plot = figure(
        frame_height={1: 270, 2: 165}.get(panels, 120),
        sizing_mode="stretch_width",
        x_range=(0, 1),
        y_range=(1, 10),
        y_axis_type="log" if log else "linear",
        tools="",
        toolbar_location=None,
        context_menu=None,
        min_border_left=66,
        min_border_top=10,
        min_border_right=14,
        outline_line_color=None,
    )
    plot.xaxis.name, plot.yaxis.name = "xaxis", "yaxis"
    plot.axis.axis_label_text_font_style = "normal"
    plot.axis.axis_label_text_font = plot.axis.major_label_text_font = _FONT
    plot.axis.major_label_text_font_size = "12px"
    plot.axis.minor_tick_line_color = None
    plot.yaxis.ticker.desired_num_ticks = 4 if panels > 1 else 6
    plot.xaxis.ticker.desired_num_ticks = 5
    grey = COLOURS["grey"]
    plot.hstrip([], [], color=grey, fill_alpha=0.22, line_alpha=0, name="bounds")
    plot.vspan([], line_color=grey, line_dash="dotted", line_width=1.5, name="events")
    for slot in range(max(len(panel["curves"]) for panel in stack)):
        styles = {panel["curves"][slot][2] for panel in stack if slot < len(panel["curves"])}
        if "points" in styles:
            plot.scatter([], [], line_color=None, name=f"points {slot}")
        if styles - {"points"}:
            plot.line([], [], line_join="round", name=f"line {slot}")
    plot.text(
        source=models.ColumnDataSource({"x": [], "y": [], "text": [], "offset": []}),
        x_offset=4,
        y_offset="offset",
        text_baseline="top",
        text_font={"value": _FONT},
        text_font_size="12px",
        text_color="#555555",
        background_fill_color="white",
        background_fill_alpha=0.75,
        name="event labels",
    )
    return plot


def _add_scripts(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: nodes.document | None
) -> None:
    figures = doctree.findall(nodes.figure) if doctree else ()
    if any("with-explorer" in item["classes"] for item in figures):
        for name in (*_BOKEH_FILES, "explorer.js"):
            app.add_js_file(name, loading_method="defer")


def copy_bokeh(static: Path) -> None:
    static.mkdir(parents=True, exist_ok=True)
    for name in _BOKEH_FILES:
        shutil.copyfile(str(files("bokeh") / "server" / "static" / "js" / name), static / name)


def _add_bokeh(app: Sphinx) -> None:
    if app.builder.format == "html":
        copy_bokeh(Path(app.outdir, "_static"))


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _add_bokeh)
    app.connect("html-page-context", _add_scripts)
