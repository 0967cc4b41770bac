"""Output folders that appear whole or not at all."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .sources import BUILD, BookError

_MARK = ".made-by-tasks"


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """An empty folder that takes the place of `target` if the block ends well.

    Its parent is scratch space, which is thrown away.
    """
    ours = target.parent == BUILD or (target / _MARK).exists()
    if target.is_file() or (target.exists() and not ours and any(target.iterdir())):
        raise BookError(f"{target} holds other files, which would be lost. Name a new folder.")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="partial-", dir=target.parent) as scratch:
        fresh = Path(scratch, "fresh")
        fresh.mkdir()
        yield fresh
        (fresh / _MARK).touch()
        if target.exists():
            target.rename(Path(scratch, "old"))
        fresh.rename(target)
