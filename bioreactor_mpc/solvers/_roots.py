"""Roots of systems of equations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._errors import SolverError


def find_root(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    guess: Array,
    *,
    what: str,
) -> Array:
    """A point at which `residual` vanishes; `what` names it in the error."""
    from scipy.optimize import root

    for method in ("hybr", "lm"):
        point = root(residual, guess, jac=jacobian, method=method, tol=1e-13).x
        # Each equation is judged against the size of its own terms.
        size = np.abs(jacobian(point)) @ np.maximum(np.abs(point), 1e-3)
        if np.isfinite(size).all() and (np.abs(residual(point)) <= 1e-8 * size).all():
            return point
    raise SolverError(
        f"no {what} was found from the guess {guess.tolist()}.",
        "Start from a closer guess, or check that one exists at this input.",
    )
