"""Eq. 1, a fourth-order transfer function with feedthrough, fitted to step responses."""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ..._errors import SolverError

#: Tab. 1's nominal denominator as two factors s² + c s + d: only the start of the search.
_START = np.log([1.36, 3.78, 4.36, 0.25])
_RANGE = (-12.0, 7.0)  # of those logarithms, far beyond what the samples can show


def fit_responses(times: Array, responses: Array, pull: float) -> Array:
    """The fit to the mean of the unit step responses, then the fit to each of them.

    Each is a numerator above a denominator, in falling powers of s, and scaled so that the
    denominator ends in 1. A fast pole leaves little trace in the samples and would wander from
    fit to fit, so `pull` draws each fit's poles towards those of the mean.
    """
    centre, nominal = _fit(times, responses.mean(axis=0), _START, 0.0)
    return np.array([nominal, *(_fit(times, y, centre, pull)[1] for y in responses)])


def _fit(times: Array, response: Array, start: Array, pull: float) -> tuple[Array, Array]:
    from scipy.optimize import least_squares

    # The numerator enters linearly, so the search is over the denominator alone.
    def solve(logarithms: Array) -> tuple[Array, Array]:
        denominator, columns = _basis(logarithms, times)
        numerator = np.linalg.lstsq(columns, response, rcond=None)[0]
        misfit = (columns @ numerator - response) / np.abs(response).max()
        model = np.array([numerator, denominator]) / denominator[-1]
        return np.concatenate([misfit, pull * (logarithms - start)]), model

    found = least_squares(lambda logarithms: solve(logarithms)[0], start, bounds=_RANGE)
    if not found.success:
        raise SolverError(
            "the fourth-order fit to a step test did not converge.",
            "Raise carrousel_pole_pull, or take smaller steps.",
        )
    return found.x, solve(found.x)[1]


def _basis(logarithms: Array, times: Array) -> tuple[Array, Array]:
    """A stable denominator a(s), and the step responses of s⁴/a, ..., 1/a by partial fractions."""
    c1, d1, c2, d2 = np.exp(logarithms)
    denominator = np.polymul([1, c1, d1], [1, c2, d2])
    poles = np.roots(denominator)[:, None]
    residues = poles ** np.arange(3, -2, -1) / np.polyval(np.polyder(denominator), poles)
    columns = (np.exp(np.outer(times, poles)) @ residues).real
    columns[:, -1] += 1 / denominator[-1]
    return denominator, columns
