"""Running notebooks, and the cache of their outputs.

The cache has one folder for each state of the package and the pins. In it, a notebook's outputs
are filed under a digest of its code, so that a change to the prose runs nothing.
"""

from __future__ import annotations

import copy
import functools
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import nbformat
from joblib import cpu_count
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode

from bioreactor_mpc._files import write_whole
from bioreactor_mpc.display._explore import STATIC
from bioreactor_mpc.display._published import AS_PUBLISHED
from bioreactor_mpc.papers._study import LEDGER_FOLDER

from . import jobs, sources
from .sources import BUILD, ROOT, BookError

_CELL_SECONDS = 1800


def run(notebook: NotebookNode, environment: Mapping[str, str]) -> None:
    """Fill in the outputs, with this interpreter as the kernel and in an empty folder."""
    # With no folders to search, "python3" can only mean this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=manager, timeout=_CELL_SECONDS, record_timing=False)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        own = {"IPYTHONDIR": str(Path(folder, ".ipython")), AS_PUBLISHED: "1"}
        client.execute(
            cwd=folder,
            env={**os.environ, **own, **environment},
            stderr=subprocess.DEVNULL,  # the kernel's own log; a cell's stderr is an output
            cleanup_kc=True,
        )


@functools.cache
def cache_folder() -> Path:
    """The folder for the package and the pins as they were when this was first called."""
    digest = hashlib.sha256(sys.version.encode())
    package = (path for path in (ROOT / "bioreactor_mpc").rglob("*") if _is_source(path))
    for path in (*sorted(package), ROOT / "requirements.txt", Path(__file__)):
        digest.update(path.relative_to(ROOT).as_posix().encode() + b"\0" + path.read_bytes())
    return BUILD / "cache" / digest.hexdigest()[:16]


def is_cached(path: Path) -> bool:
    return _entry(path).exists()


def refresh(paths: Sequence[Path]) -> None:
    """Run those of the notebooks whose outputs are not in the cache, side by side."""
    stale = [path for path in paths if not is_cached(path)]
    last = [path for path in stale if sources.reads_ledgers(path)]
    # Later chapters tend to take longer, and the longest should start first.
    first = [path for path in reversed(stale) if path not in last]
    cores_each = cpu_count() // max(min(len(first), jobs.at_once()), 1)
    failed = jobs.run_all(
        [
            jobs.Job(
                path.name,
                [__name__, str(path), str(_entry(path))],
                {"LOKY_MAX_CPU_COUNT": str(cores_each)},
                after=[other.name for other in first] if path in last else (),
            )
            for path in (*first, *last)
        ]
    )
    if failed:
        raise BookError(f"Not every notebook ran: {', '.join(failed)}. The cause is above.")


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


def _is_source(path: Path) -> bool:
    return path.is_file() and path.parent.name != "__pycache__" and not path.name.startswith(".")


def _entry(path: Path) -> Path:
    code = json.dumps([cell.source for cell in sources.code_cells(sources.read(path))])
    return cache_folder() / f"{path.stem}-{hashlib.sha256(code.encode()).hexdigest()[:16]}.json"


def _run_into_cache(path: Path, entry: Path) -> None:
    notebook = sources.read(path)
    ledgers = entry.parent / "ledgers"
    # The solutions run last, so that this is a run of the student edition too.
    ordered = copy.copy(notebook)
    ordered.cells = sorted(notebook.cells, key=sources.for_students, reverse=True)
    try:
        # The package that runs must be the one whose digest names the folder.
        run(ordered, {STATIC: "1", LEDGER_FOLDER: str(ledgers), "PYTHONPATH": str(ROOT)})
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        without_colours = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        sys.exit(f"{path.name}: {without_colours}")
    entry.parent.mkdir(parents=True, exist_ok=True)
    write_whole(entry, json.dumps([cell.outputs for cell in sources.code_cells(notebook)]))


if __name__ == "__main__":
    _run_into_cache(*map(Path, sys.argv[1:]))
