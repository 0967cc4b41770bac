"""The outputs of `show`, `explore`, `watch` and `play` as figures with a caption and alt text."""

from __future__ import annotations

from docutils import nodes
from myst_nb.core.render import MimeData
from nbformat import NotebookNode
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.environment import BuildEnvironment
from sphinx.util.docutils import SphinxDirective

from bioreactor_mpc.display._show import METADATA

from . import explorers


def directive(env: BuildEnvironment, output: NotebookNode, caption: str) -> str:
    """The Markdown that stands for a picture, which is put by until the page is parsed."""
    kept = env.temp_data.setdefault("book_figures", [])
    kept.append((output, caption))
    return f"```{{output-figure}} {len(kept) - 1}\n```"


def is_picture(output: NotebookNode) -> bool:
    return METADATA in output.get("metadata", {}) and "image/png" in output.data


def image(document: nodes.document, output: NotebookNode) -> nodes.image:
    (node,) = document["nb_renderer"].render_image(MimeData("image/png", output.data["image/png"]))
    node["alt"] = output.metadata["image/png"]["alt"]
    node["classes"].append("no-scaled-link")
    return node


class _OutputFigure(SphinxDirective):
    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        output, caption = self.env.temp_data["book_figures"][int(self.arguments[0])]
        picture = output.metadata["image/png"]
        figure = nodes.figure("", image(self.state.document, output), classes=["output-figure"])
        words, messages = self.state.inline_text(" ".join(caption.split()), self.lineno)
        if data := output.metadata[METADATA].get("explorer"):
            figure["classes"].append("with-explorer")
            figure += nodes.raw("", explorers.html(data, picture["alt"]), format="html")
            words.append(nodes.inline("", explorers.still_note(data), classes=["still-note"]))
        elif game := output.data.get("text/html"):
            figure += nodes.raw("", game, format="html")
            words.append(
                nodes.inline("", " (A still of a game on the site.)", classes=["still-note"])
            )
        figure += nodes.caption("", "", *words)
        return [figure, *messages]


def _leave_unnumbered(app: Sphinx, config: Config) -> None:
    """Captions carry the papers' own figure numbers, and a second series would confuse."""
    config.numfig = False


def setup(app: Sphinx) -> None:
    app.add_directive("output-figure", _OutputFigure)
    app.connect("config-inited", _leave_unnumbered, priority=900)  # sphinx-exercise turns it on
