"""Find a subpackage's public names in the ``__all__`` of its private modules."""

import importlib
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any


def gather(package: str, path: Iterable[str]) -> Callable[[str], Any]:
    def find(name: str) -> Any:
        for file in sorted(Path(next(iter(path))).glob("_[a-z]*.py")):
            listed = re.search(r"^__all__ = \[(.*?)\]", file.read_text("utf-8"), re.S | re.M)
            if listed and f'"{name}"' in listed[1]:
                return getattr(importlib.import_module(f"{package}.{file.stem}"), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
