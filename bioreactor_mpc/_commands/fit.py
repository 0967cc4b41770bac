"""``bioreactor-mpc fit``."""

from typing import Any


def register(commands: Any) -> None:
    """Add this command's parser."""
