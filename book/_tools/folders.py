"""Output folders that appear whole or not at all, and a digest that tells if one has changed."""

from __future__ import annotations

import hashlib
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


def digest(*places: Path) -> str:
    """A digest of files and folders, by name and content, without hidden files and bytecode."""
    total = hashlib.sha256()
    for place in places:
        for path in sorted(place.rglob("*")) if place.is_dir() else [place]:
            name = path.relative_to(place)
            hidden = any(part.startswith(".") or part == "__pycache__" for part in name.parts)
            if path.is_file() and not hidden:
                total.update(name.as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    return total.hexdigest()
