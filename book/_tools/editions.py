"""The notebooks as they are handed out: to download, to open in Colab, and to students."""

from __future__ import annotations

import re
import shutil
from collections.abc import Collection
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell

from . import sources
from .folders import replacing
from .sources import Repository

# Not the package's "notebooks" extra, which would upgrade the kernel under Colab's feet.
_INSTALL = """\
# Installs the book's package where it is missing, as it is on Colab.
import importlib.util

if importlib.util.find_spec("bioreactor_mpc") is None:
    %pip install --quiet cvxpy ipywidgets sympy "git+{url}@{branch}"\
"""
_STUDENT_README = """\
# Bioreactor MPC: the student edition

These are the book's notebooks without the solutions. With Python 3.11 to 3.14, {where}:

```
pip install --only-binary :all: jupyterlab "{package}"
```

Then run `jupyter lab` in this folder, open a notebook, and choose *Run > Run All Cells*.
In a coding exercise, replace `raise NotImplementedError` with your answer and run the cell again:
it tells you whether you are right, and gives a hint if not.
"""
_FOR_LECTURERS_OR_SITE = ("teaching.md", "api.md")
_BIBTEX = sources.ROOT / "book" / "references.bib"


def for_download(path: Path, repository: Repository) -> NotebookNode:
    """The notebook on its own: it installs the package, and its links lead to the site."""
    return _handed_out(sources.read(path), repository, beside=())


def write_student_edition(target: Path) -> None:
    repository = sources.repository()
    pages = [page for page in sources.pages() if page.name not in _FOR_LECTURERS_OR_SITE]
    beside = [page.name for page in pages]
    readme = _STUDENT_README.format(
        where="run" if repository else "run this in a copy of the book's repository",
        package=f"bioreactor-mpc[notebooks] @ git+{repository.url}@{repository.branch}"
        if repository
        else ".[notebooks]",
    )
    with replacing(target) as folder:
        (folder / "README.md").write_text(readme, encoding="utf-8")
        shutil.copy(_BIBTEX, folder)
        for page in pages:
            if page.suffix == ".ipynb":
                notebook = _handed_out(_without_solutions(sources.read(page)), repository, beside)
                nbformat.write(notebook, folder / page.name)
            else:
                text = _relinked(page.read_text(encoding="utf-8"), repository, beside)
                text = re.sub(r"```\{bibliography\}.*?```", _references, text, flags=re.S)
                (folder / page.name).write_text(text, encoding="utf-8")


def _without_solutions(notebook: NotebookNode) -> NotebookNode:
    cells, previous = [], None
    for cell in notebook.cells:
        role = sources.role(cell)
        if sources.for_students(cell):
            cells.append(cell)
        elif previous == "exercise":  # a coding exercise has its stub instead
            cells.append(new_markdown_cell("*Your answer.*", id=cell.id))
        previous = role
    notebook.cells = cells
    return notebook


def _handed_out(
    notebook: NotebookNode, repository: Repository | None, beside: Collection[str]
) -> NotebookNode:
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = _relinked(cell.source, repository, beside)
    if repository:
        source = _INSTALL.format(url=repository.url, branch=repository.branch)
        notebook.cells.insert(1, new_code_cell(source, id="install"))
    return notebook


def _relinked(text: str, repository: Repository | None, beside: Collection[str]) -> str:
    """A link to a page that is not `beside` this one leads to the site, or becomes plain text."""

    def link(match: re.Match[str]) -> str:
        if match["page"] in beside:
            return match[0]
        if repository:
            return f"[{match['text']}]({repository.page_url(match['page'])})"
        return match["text"]

    return sources.PAGE_LINK.sub(link, text)


def _references(directive: re.Match[str]) -> str:
    """The bibliography as a Markdown list."""
    from pybtex.database import parse_file
    from pybtex.style.formatting.plain import Style

    database = parse_file(_BIBTEX, encoding="utf-8")
    entries = Style().format_bibliography(database)
    return "\n".join(f"- {entry.text.render_as('text')}" for entry in entries)
