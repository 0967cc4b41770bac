"""Roots of systems of equations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._errors import SolverError
from ._scales import units


def find_root(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    guess: Array,
    size: Array,
    *,
    what: str,
) -> Array:
    """A point at which `residual` vanishes; `size` is the unknowns', and `what` its name."""
    from scipy.optimize import root

    unit = units(size)
    rows = units(np.abs(jacobian(guess)) @ size)
    for method in ("hybr", "lm"):
        found = root(
            lambda z: residual(z * unit) / rows,
            guess / unit,
            jac=lambda z: jacobian(z * unit) * unit / rows[:, None],
            method=method,
            tol=1e-13,
        )
        point = found.x * unit
        # Each equation is judged against the size of its own terms.
        terms = np.abs(jacobian(point)) @ np.maximum(np.abs(point), 1e-3 * unit)
        if np.isfinite(terms).all() and (np.abs(residual(point)) <= 1e-8 * terms).all():
            return point
    raise SolverError(
        f"no {what} was found from the guess {guess.tolist()}.",
        "Start from a closer guess, or check that one exists at this input.",
    )
