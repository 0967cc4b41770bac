"""Exercises and folded solutions, from cell tags to the directives of sphinx-exercise."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from docutils import nodes
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell
from sphinx.application import Sphinx
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util import logging
from sphinx_exercise.nodes import exercise_node

from .._tools.sources import EXERCISE_HEADING, role

_logger = logging.getLogger(__name__)


def with_directives(cells: Sequence[NotebookNode], docname: str) -> Iterator[NotebookNode]:
    """The cells, with each exercise and each solution between a pair of gated directives."""
    shown = (cell for cell in cells if role(cell) != "exercise-test")
    label = ""
    for part, run in itertools.groupby(shown, _part):
        group = list(run)
        if part is None:
            yield from group
        elif part == "solution":
            group[0].source = group[0].source.removeprefix("**Solution.**").lstrip()
            yield _directive(f"{{solution-start}} {label}", ":class: dropdown")
            yield from group
            yield _directive("{solution-end}")
        elif heading := EXERCISE_HEADING.match(group[0].source):
            label = f"{docname.rpartition('/')[2]}-exercise-{heading['number']}"
            group[0].source = group[0].source.partition("\n")[2].lstrip()
            # Numbered as in the notebook, which a student has open beside the page.
            title = f"{heading['number']}: {heading['title']}"
            yield _directive(f"{{exercise-start}} {title}", f":label: {label}", ":nonumber:")
            yield from map(_task_cell, group)
            yield _directive("{exercise-end}")
        else:
            _logger.warning(
                "an exercise must start like '### Exercise 1: Title', a blank line and "
                f"'*derive · easy · 10 min*', not {group[0].source[:80]!r}",
                location=docname,
            )


def _part(cell: NotebookNode) -> str | None:
    return "exercise" if role(cell) in ("exercise-check", "exercise-stub") else role(cell)


def _task_cell(cell: NotebookNode) -> NotebookNode:
    if role(cell) == "exercise-check":  # of use only with a kernel, and it gives hints away
        cell.metadata.tags.append("remove-cell")
    if role(cell) == "exercise-stub":
        cell.outputs = []
    return cell


def _directive(*lines: str) -> NotebookNode:
    return new_markdown_cell("~~~" + "\n".join(lines) + "\n~~~")


class _PlainTitles(SphinxPostTransform):
    """Turn sphinx-exercise's "Exercise (1: Title)" into "Exercise 1: Title"."""

    default_priority = 25  # after it has made the titles

    def run(self, **kwargs: Any) -> None:
        for exercise in self.document.findall(exercise_node):
            title = exercise[0]
            title[1] = nodes.Text(" ")
            del title[-1]


def setup(app: Sphinx) -> None:
    app.add_post_transform(_PlainTitles)
