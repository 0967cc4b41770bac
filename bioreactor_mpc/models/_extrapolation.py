"""A short cut through a sample in which the equations are smooth and not stiff.

CVODES starts each sample with tiny steps of first order, and so needs many. Here the midpoint rule
crosses it several times, with ever shorter steps h. Its error is a series in h², so the results can
be extrapolated to h = 0, as Gragg, Bulirsch and Stoer showed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca

from .._checks import Array
from ..solvers import Buffered

_STEPS = (2, 4, 6, 8, 10, 12)  # of the crossings
_PIECES = (1, 4, 16)  # into which the sample is cut, in one try after another


class Extrapolation:
    """For the rates ``f(x, u, p)``, which must have no jump or kink, and not depend on the time."""

    def __init__(self, f: ca.Function, tolerance: float) -> None:
        x, u, p = f.sx_in()
        duration, size = ca.SX.sym("duration"), ca.SX.sym("size", x.numel())
        even, odd = zip(*(_midpoint(f, x, u, p, duration, steps) for steps in _STEPS), strict=True)
        best = _at_zero(even)
        # Where a substrate runs out, each of the two chains can settle on a wrong answer of its
        # own, whatever h is. So they must agree with each other, as well as with fewer crossings.
        others = ca.horzcat(_at_zero(odd), _at_zero(even[:-1]))
        allowed = tolerance * (ca.fabs(x + best) + size / 100)  # as for CVODES
        agree = ca.logic_all(ca.vec(ca.fabs(others - best) < allowed))  # which NaN never does
        # Kinetics can be saturated on both sides of zero, with all that matters in between.
        same_signs = ca.logic_all(ca.sign(x) * ca.sign(x + best) >= 0)
        self._piece = Buffered([x, u, p, size, duration], [x + best, agree * same_signs])

    def __call__(
        self, state: Array, input: Array, parameters: Array, size: Array, duration: float
    ) -> Array | None:
        """The state after `duration`, or None if it cannot be had within the tolerance."""
        for pieces in _PIECES:
            reached = state
            for _ in range(pieces):
                reached, (sound,) = self._piece(reached, input, parameters, size, duration / pieces)
                if not sound:
                    break
            else:
                return reached
        return None


def _midpoint(
    f: ca.Function, x: ca.SX, u: ca.SX, p: ca.SX, duration: ca.SX, steps: int
) -> tuple[ca.SX, ca.SX]:
    """The change of x, by the even steps and by the odd ones. Each leaps on the other's rates."""
    h = duration / steps
    before, now = 0 * x, h * f(x, u, p)
    for _ in range(steps - 1):
        before, now = now, before + 2 * h * f(x + now, u, p)
    return now, before + h * f(x + now, u, p)


def _at_zero(results: Sequence[ca.SX]) -> ca.SX:
    """Lagrange's polynomial in h² through the results of the first crossings, at h = 0."""
    steps = _STEPS[: len(results)]
    weights = [math.prod(n**2 / (n**2 - m**2) for m in steps if m != n) for n in steps]
    return ca.hcat(results) @ ca.DM(weights)
