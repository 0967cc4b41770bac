"""Assertions about the book's own numbers, which must not stop a reader who experiments."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .._environment import AS_PUBLISHED


@contextmanager
def as_published() -> Iterator[None]:
    """A block of assertions that hold only while a notebook is as it was published.

    The book's build and its tests set ``BIOREACTOR_MPC_AS_PUBLISHED``, and then the block raises
    like any other code. Otherwise it gives no warning, and ends quietly at its first error of any
    kind, as an edited run may not even have the length of the published one. So no later cell
    should use a name that the block defines.

    Examples
    --------
    >>> horizon = 10
    >>> with as_published():
    ...     assert horizon == 10
    """
    if os.environ.get(AS_PUBLISHED):
        yield
    else:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            yield
