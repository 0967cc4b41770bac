"""A notebook's test under nbval. Its outputs go to the cache, so the site needs no second run.

nbval is given a copy that covers all three ways in which the notebook is used:

1. It starts with the student edition: every cell but the solutions.
2. It then goes back to the first solution, and runs every cell from there, as a reader would.
3. Each explorer is made with live sliders, as in Jupyter, and then for the site.
"""

from __future__ import annotations

import itertools
import os
import sys
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import nbformat
import pytest
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_notebook

from . import execute, sources
from .jobs import PYTEST_OPTIONS

# Runs in the kernel, before the notebook's own cells.
_LIVE_SLIDERS_TOO = """
from IPython.utils.capture import capture_output as _unseen
from bioreactor_mpc.display import _live, _static

def _both(*arguments, for_the_site=_static.publish):
    with _unseen(stderr=False):
        _live.publish(*arguments)
    for_the_site(*arguments)

_static.publish = _both
"""


class _Outputs:
    """A pytest plugin that notes what each of nbval's cells gave."""

    def __init__(self) -> None:
        self.of_cells: list[list[NotebookNode]] = []

    def pytest_runtest_teardown(self, item: Any) -> None:
        self.of_cells.append(item.test_outputs)


def _under_nbval(name: str, cells: list[NotebookNode], environment: Mapping[str, str]) -> None:
    again = itertools.dropwhile(sources.for_students, cells)
    order = [*filter(sources.for_students, cells), *again]
    copies = [new_code_cell(cell.source, metadata=cell.metadata) for cell in order]
    outputs = _Outputs()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy = Path(folder, name)
        nbformat.write(new_notebook(cells=[new_code_cell(_LIVE_SLIDERS_TOO), *copies]), copy)
        os.environ.update({**execute.kernel_settings(folder), **environment})
        options = [
            *PYTEST_OPTIONS,
            "-x",
            "-p",
            "nbval.plugin",
            "--nbval-lax",
            "--nbval-current-env",
        ]
        if status := pytest.main([*options, f"--rootdir={folder}", str(copy)], plugins=[outputs]):
            sys.exit(status)
    # Backwards, so that a cell which ran twice keeps what a student would see.
    for cell, given in reversed(list(zip(order, outputs.of_cells[1:], strict=True))):
        cell.outputs = given


if __name__ == "__main__":
    source, place = map(Path, sys.argv[1:])
    execute.run_into_cache(source, place, partial(_under_nbval, source.name))
