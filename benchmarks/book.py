"""The cost of building the book, and of moving a live slider.

The builds happen in a copy of the checkout. A slider's redraw is timed during the cold build,
which calls each explorer's view at every setting: it is that call plus drawing the picture, as in
Jupyter, without the trip to the browser. Runs that a view shares between settings count once.
"""

from __future__ import annotations

import contextlib
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nbformat
import psutil

ROOT = Path(__file__).resolve().parents[1]
EDITED = "hammerstein-ph"


def record() -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("bioreactor_mpc", "book"):
            shutil.copytree(ROOT / name, copy / name)
        for name in ("_config.yml", "_toc.yml", "requirements.txt"):
            shutil.copy(ROOT / name, copy)
        seconds, peak = _build(copy)
        rows = [
            {"name": "book: cold build", "value": seconds, "unit": "s"},
            {"name": "book: cold build, peak memory", "value": peak / 1e6, "unit": "MB"},
            *_redraws(copy),
        ]
        chapter = copy / "book" / f"{EDITED}.ipynb"
        notebook = nbformat.read(chapter, as_version=4)
        notebook.cells.append(nbformat.v4.new_code_cell("pass"))
        nbformat.write(notebook, chapter)
        name = f"book: rebuild after a change to the code of {EDITED}"
        return [*rows, {"name": name, "value": _build(copy)[0], "unit": "s"}]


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


def _redraws(root: Path) -> list[dict]:
    rows = []
    for entry in sorted(root.glob("_build/cache/*/*.json")):
        outputs = (output for cell in json.loads(entry.read_text("utf-8")) for output in cell)
        notes = (output.get("metadata", {}).get("bioreactor_mpc", {}) for output in outputs)
        timings = [note["redraw_seconds"] for note in notes if "redraw_seconds" in note]
        for number, seconds in enumerate(timings, start=1):
            name = f"redraw: {entry.stem.rpartition('-')[0]}, explorer {number}"
            rows += [
                {"name": f"{name}, {kind}", "value": summary(seconds), "unit": "s"}
                for kind, summary in (("median", statistics.median), ("slowest", max))
            ]
    return rows
