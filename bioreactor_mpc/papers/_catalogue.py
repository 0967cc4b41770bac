"""Finding the papers by name."""

from __future__ import annotations

import importlib
import pkgutil
from pathlib import Path
from typing import Any

from .. import _checks
from ._claims import Ledger
from ._study import Study


def _names() -> list[str]:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [item.name.replace("_", "-") for item in modules if not item.name.startswith("_")]


def _study_type(name: str) -> type[Study[Any]]:
    _checks.choice("paper", name, _names())
    module = importlib.import_module(f"{__package__}.{name.replace('-', '_')}")
    exported = (getattr(module, item) for item in module.__all__)
    return next(item for item in exported if isinstance(item, type) and issubclass(item, Study))


def names() -> list[str]:
    """The name of every paper, in the order of the chapters."""
    return sorted(_names(), key=lambda name: _study_type(name).order)


def study(name: str, /, **changes: Any) -> Study[Any]:
    """The reproduction of the named paper, with any changes to its scenario.

    Examples
    --------
    >>> study("hammerstein-ph").claims("H2")
    H2: differs
    """
    return _study_type(name)(**changes)


def scorecard() -> dict[str, Ledger]:
    """Every claim of every paper, by the paper's name. Outside a book build this runs them all."""
    return {name: study(name)._kept_claims() or study(name).claims() for name in names()}
