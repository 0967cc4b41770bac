"""Sampling python-control systems.

Outputs are sampled just before the input moves, so direct feedthrough acts one sample late:
``y(k) = C x(k) + D u(k-1)``.
"""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import SettingsError
from ._agreement import require_sample_time
from ._interval import IntervalTransferFunction

#: A python-control transfer function or state space, or an `IntervalTransferFunction`.
System: TypeAlias = Any


def sampled(system: System, sample_time: float) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D in discrete time. A continuous system gets a zero-order hold."""
    import control

    _checks.positive("sample_time", sample_time)
    if isinstance(system, IntervalTransferFunction):
        system = system.sampled(sample_time)
    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise SettingsError(
            f"system must be a python-control transfer function or state space, not {system!r}."
        )
    try:
        space = _state_space(system)
    except (ValueError, NotImplementedError) as error:
        raise SettingsError(f"system has no state-space form: {error}") from None
    for matrix in (space.A, space.B, space.C, space.D):
        _checks.array("system", matrix)
    if space.isdtime(strict=True):
        require_sample_time(space, sample_time)
    elif space.nstates:
        space = space.sample(sample_time, method="zoh")
    A, B, C, D = (np.array(matrix, dtype=float) for matrix in (space.A, space.B, space.C, space.D))
    return A, B, C, D


def _state_space(system: Any) -> Any:
    import control

    if not (isinstance(system, control.TransferFunction) and system.issiso()):
        return control.ss(system)
    # SciPy drops leading coefficients below 1e-14, which in small units are real. Scaling by a
    # power of two keeps them, and rounds nothing.
    numerator, denominator = system.num[0][0], system.den[0][0]
    unit = 2.0 ** min(math.frexp(numerator[0] / denominator[0])[1], 0)
    space = control.ss(control.tf(numerator / unit, denominator, system.dt))
    return control.ss(space.A, space.B, space.C * unit, space.D * unit, space.dt)


def polynomials(system: System, sample_time: float) -> tuple[Array, Array]:
    """A and B of ``A(1/z) y(k) = B(1/z) u(k-1)`` in rising powers of 1/z, with ``A[0] = 1``."""
    A, B, C, D = sampled(system, sample_time)
    if D.shape != (1, 1):
        raise SettingsError(
            f"system must have one input and one output, not {D.shape[1]} and {D.shape[0]}."
        )
    order = len(A)
    denominator = np.atleast_1d(np.poly(np.linalg.eigvals(A))).real
    # The numerator is the denominator times the impulse response, which ends after `order` terms.
    response, column = np.zeros(order + 1), B
    for index in range(order):
        response[index], column = (C @ column).item(), A @ column
    numerator = D.item() * denominator
    numerator[:order] += np.convolve(denominator, response)[:order]
    if not numerator.any():
        raise SettingsError("system does not respond to its input.")
    return denominator, np.trim_zeros(numerator, "b")


def operating_values(point: Any, inputs: int, outputs: int) -> tuple[Array, Array]:
    """The checked ``(input, output)`` of an operating point, which is zero if None."""
    try:
        input, output = (0.0, 0.0) if point is None else point
    except (TypeError, ValueError):
        raise SettingsError(
            f"operating_point must be a pair (input, output), not {point!r}."
        ) from None
    return (
        _checks.vector("operating_point's input", input, inputs),
        _checks.vector("operating_point's output", output, outputs),
    )
