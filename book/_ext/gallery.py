"""The start page's list of chapters, each with the picture that opens it."""

from __future__ import annotations

from docutils import nodes
from nbformat import NotebookNode
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from .._tools import execute, sources
from . import figures


def directive(listing: str) -> str:
    """The Markdown that stands for a list whose items each start with a link to a chapter."""
    return f"~~~{{gallery}}\n{listing}\n~~~"


def cover(notebook: NotebookNode) -> NotebookNode | None:
    """The first figure of the cell tagged ``cover``, or else of the notebook."""
    cells = sorted(sources.code_cells(notebook), key=lambda c: "cover" not in sources.tags(c))
    return next((out for cell in cells for out in cell.outputs if figures.is_picture(out)), None)


class _Gallery(SphinxDirective):
    has_content = True

    def run(self) -> list[nodes.Node]:
        (listing,) = self.parse_content_to_nodes()
        if self.env.app.builder.format != "html":
            return [listing]
        listing["classes"].append("gallery")
        links = [sources.PAGE_LINK.search(line) for line in self.content if line.startswith("- ")]
        for item, link in zip(listing.children, links, strict=True):
            if not link:
                raise self.error("each item of a gallery must start with a link to a chapter")
            (path,) = sources.pages(link["page"])
            # A preview does not run the chapters that it leaves out, and may lack their pictures.
            if execute.is_cached(path) and (output := cover(execute.with_outputs(path))):
                item.insert(0, figures.image(self.state.document, output))
        return [listing]


def setup(app: Sphinx) -> None:
    app.add_directive("gallery", _Gallery)
