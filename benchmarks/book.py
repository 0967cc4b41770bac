"""What an author and a reader wait for: builds, lessons in Jupyter, and live sliders.

The builds happen in a copy of the checkout. Then each notebook with sliders runs by itself in a
fresh kernel, as a reader runs it, timed from its first cell. Its sliders are moved through every
setting, one stop at a time. A redraw is the simulation and the picture, without the trip to the
browser.
"""

from __future__ import annotations

import contextlib
import json
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nbformat
import psutil

from bioreactor_mpc._environment import AS_PUBLISHED, STATIC
from book._tools import execute, sources
from book._tools.sources import ROOT

_SLIDERS = re.compile(r"^(explore|watch)\(", re.MULTILINE)
EDITED = "hammerstein-ph"


def record() -> list[dict]:
    return [*_builds(), *(row for path in sources.notebooks() for row in _live(path))]


def _seconds(name: str, value: float) -> dict:
    return {"name": name, "value": value, "unit": "s"}


def _builds() -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("bioreactor_mpc", "book"):
            shutil.copytree(ROOT / name, copy / name)
        for name in ("_config.yml", "_toc.yml", "requirements.txt"):
            shutil.copy(ROOT / name, copy)
        seconds, peak = _build(copy)
        rows = [
            _seconds("book: cold build", seconds),
            {"name": "book: cold build, peak memory", "value": peak / 1e6, "unit": "MB"},
            _seconds("book: rebuild with nothing changed", _build(copy)[0]),
        ]
        chapter = copy / "book" / f"{EDITED}.ipynb"
        notebook = nbformat.read(chapter, as_version=4)
        notebook.cells.append(nbformat.v4.new_code_cell("pass"))
        nbformat.write(notebook, chapter)
        name = f"book: rebuild after a change to the code of {EDITED}"
        return [*rows, _seconds(name, _build(copy)[0])]


def _build(root: Path) -> tuple[float, int]:
    """The seconds that a build takes, and the most bytes that its processes hold at one time."""
    began, peak = time.perf_counter(), 0
    build = psutil.Popen([sys.executable, "-m", "book._tools", "book"], cwd=root, stdout=sys.stderr)
    while build.poll() is None:
        # Pages that processes share are counted for each, so this errs on the high side.
        with contextlib.suppress(psutil.NoSuchProcess):
            family = [build, *build.children(recursive=True)]
            peak = max(peak, sum(process.memory_info().rss for process in family))
        time.sleep(0.25)
    if build.returncode:
        raise subprocess.CalledProcessError(build.returncode, build.args)
    return time.perf_counter() - began, peak


def _live(path: Path) -> list[dict]:
    notebook = sources.read(path)
    if not any(_SLIDERS.search(cell.source) for cell in sources.code_cells(notebook)):
        return []
    start = nbformat.v4.new_code_cell("from benchmarks._reader import Reader\n_reader = Reader()")
    end = nbformat.v4.new_code_cell("_reader.report()")
    notebook.cells = [start, *notebook.cells, end]
    execute.run(notebook, {AS_PUBLISHED: "", STATIC: "", "PYTHONPATH": str(ROOT)})
    found = json.loads("".join(out.text for out in end.outputs if out.get("name") == "stdout"))
    rows = [
        _seconds(f"live: {path.stem}, first figure", found["first"]),
        _seconds(f"live: {path.stem}, whole", found["whole"]),
    ]
    for number, moves in enumerate(found["moves"], start=1):
        name = f"redraw: {path.stem}, explorer {number}"
        rows += [
            _seconds(f"{name}, median", statistics.median(moves)),
            _seconds(f"{name}, slowest", max(moves)),
        ]
    return rows
