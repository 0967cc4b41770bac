"""Running notebooks, and the cache of their outputs.

The cache has one folder for each state of the package and the pins. In it, a notebook's outputs
are filed under a digest of its code, so that a change to the prose runs nothing.
"""

from __future__ import annotations

import functools
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import nbformat
from joblib import cpu_count
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode

from bioreactor_mpc._environment import AS_PUBLISHED, LEDGER_FOLDER, STATIC
from bioreactor_mpc._files import write_whole

from . import folders, garbage, jobs, sources
from .sources import BUILD, ROOT, BookError

_CELL_SECONDS = 1800

#: Runs code cells with some variables added to the environment, and fills in their outputs.
Runner = Callable[[list[NotebookNode], Mapping[str, str]], None]


def run(notebook: NotebookNode, environment: Mapping[str, str]) -> None:
    """Fill in the outputs, with this interpreter as the kernel and in an empty folder."""
    # With no folders to search, "python3" can only mean this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=manager, timeout=_CELL_SECONDS, record_timing=False)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        client.execute(
            cwd=folder,
            env={**os.environ, **kernel_settings(folder), **environment},
            stderr=subprocess.DEVNULL,  # the kernel's own log; a cell's stderr is an output
            cleanup_kc=True,
        )


def kernel_settings(folder: str) -> dict[str, str]:
    """What keeps the user's IPython profile out of a kernel, and enforces its assertions."""
    return {"IPYTHONDIR": str(Path(folder, ".ipython")), AS_PUBLISHED: "1"}


@functools.cache
def cache_folder() -> Path:
    """The folder for the package and the pins as they were when this was first called."""
    state = folders.digest(ROOT / "bioreactor_mpc", ROOT / "requirements.txt", Path(__file__))
    return BUILD / "cache" / hashlib.sha256(f"{sys.version} {state}".encode()).hexdigest()[:16]


def is_cached(path: Path) -> bool:
    return _entry(path).exists()


def refresh(paths: Sequence[Path]) -> None:
    """Run those of the notebooks whose outputs are not in the cache, side by side."""
    if failed := jobs.run_all(jobs_for([path for path in paths if not is_cached(path)], __name__)):
        raise BookError(f"Not every notebook ran: {', '.join(failed)}. The cause is above.")


def jobs_for(paths: Sequence[Path], module: str) -> list[jobs.Job]:
    """A job for each notebook, which hands it and its place in the cache to `module`."""
    last = [path for path in paths if sources.reads_ledgers(path)]
    # The longest should start first. Those are the notes, whose verdicts also serve the other
    # pages, and then the later chapters.
    notes = [path.name for path in paths if path.stem.endswith("-notes")]
    first = [path for path in reversed(paths) if path not in last]
    first.sort(key=lambda path: path.name not in notes)
    cores_each = cpu_count() // max(min(len(first), jobs.at_once()), 1)
    return [
        jobs.Job(
            path.name,
            [module, str(path), str(_entry(path))],
            {"LOKY_MAX_CPU_COUNT": str(cores_each)},
            after=notes if path in last else (),
        )
        for path in (*first, *last)
    ]


def with_outputs(path: Path) -> NotebookNode:
    """The notebook with its outputs, which come from the cache if they can."""
    refresh([path])
    notebook = sources.read(path)
    outputs = json.loads(_entry(path).read_text(encoding="utf-8"))
    for cell, kept in zip(sources.code_cells(notebook), outputs, strict=True):
        cell.outputs = [nbformat.from_dict(output) for output in kept]
    return notebook


def prune() -> None:
    """Remove what other states of the package left in the cache."""
    for folder in cache_folder().parent.glob("*"):
        if folder != cache_folder():
            shutil.rmtree(folder, ignore_errors=True)


def _entry(path: Path) -> Path:
    code = json.dumps([cell.source for cell in sources.code_cells(sources.read(path))])
    return cache_folder() / f"{path.stem}-{hashlib.sha256(code.encode()).hexdigest()[:16]}.json"


def run_into_cache(path: Path, entry: Path, runner: Runner) -> None:
    """Have `runner` fill in the outputs of the notebook's code cells, and keep them."""
    cells = sources.code_cells(sources.read(path))
    environment = {
        STATIC: "1",
        LEDGER_FOLDER: str(entry.parent / "ledgers"),
        "PYTHONPATH": str(ROOT),  # the package whose digest names the folder
        "PYTHONSTARTUP": garbage.__file__,
    }
    runner(cells, environment)
    entry.parent.mkdir(parents=True, exist_ok=True)
    write_whole(entry, json.dumps([cell.outputs for cell in cells]))


def _solutions_last(cells: list[NotebookNode], environment: Mapping[str, str]) -> None:
    """In this order, it is a run of the student edition too."""
    notebook = nbformat.v4.new_notebook()
    notebook.cells = sorted(cells, key=sources.for_students, reverse=True)
    run(notebook, environment)


if __name__ == "__main__":
    source, place = map(Path, sys.argv[1:])
    try:
        run_into_cache(source, place, _solutions_last)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        without_colours = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        sys.exit(f"{source.name}: {without_colours}")
