"""A notebook on its way into Sphinx: outputs filled in, prose and figures lifted out of them."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment

from bioreactor_mpc.display._show import METADATA

from .._tools import execute, sources
from . import exercises, figures, gallery


def _read(app: Sphinx, docname: str, source: list[str]) -> None:
    path = Path(app.env.doc2path(docname))
    if path.suffix == ".ipynb":
        notebook = execute.with_outputs(path)
        cells = exercises.with_directives(notebook.cells, docname)
        notebook.cells = [part for cell in cells for part in _lifted(cell, app.env)]
        source[0] = nbformat.writes(notebook)


def _lifted(cell: NotebookNode, env: BuildEnvironment) -> Iterator[NotebookNode]:
    """The cell, with its Markdown and figures as Markdown cells after it, in their order."""
    outputs = cell.get("outputs", [])
    if not outputs or "remove-cell" in sources.tags(cell):
        yield cell
        return
    parts, cell.outputs = [cell], []
    for index, output in enumerate(outputs):
        data, notes = output.get("data", {}), output.get("metadata", {}).get(METADATA)
        if figures.is_picture(output):
            caption = outputs[index + 1].data["text/markdown"]
            parts.append(new_markdown_cell(figures.directive(env, output, caption)))
        elif notes is not None:
            continue  # the caption, which went into its figure
        elif "text/markdown" in data:
            text = data["text/markdown"]
            listed = "gallery" in sources.tags(cell)
            parts.append(new_markdown_cell(gallery.directive(text) if listed else text))
        elif parts[-1].cell_type == "code":
            parts[-1].outputs.append(output)
        else:
            parts.append(
                new_code_cell("...", outputs=[output], metadata={"tags": ["remove-input"]})
            )
    if cell.outputs or "remove-input" not in sources.tags(cell):
        yield cell
    yield from parts[1:]


def setup(app: Sphinx) -> None:
    app.connect("source-read", _read)
