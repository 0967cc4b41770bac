"""Asking for several fallbacks, and recording several at one sample."""

from __future__ import annotations

from typing import Any

from .. import _checks


def allowed_fallbacks(value: Any, *offer: str) -> set[str]:
    """The names in a `fallback` setting: None, one name, or several."""
    names = value if isinstance(value, list | tuple) else [value]
    return {_checks.choice("fallback", name, (None, *offer)) for name in names}


def also(used: str, name: str) -> str:
    """The record of a sample's fallbacks, with one more."""
    return f"{used}, {name}" if used else name
