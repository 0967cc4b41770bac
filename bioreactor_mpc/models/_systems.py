"""Sampling python-control systems.

Outputs are sampled just before the input moves, so direct feedthrough acts one sample late:
``y(k) = C x(k) + D u(k-1)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import SettingsError
from ..solvers import exponential
from ._agreement import require_sample_time, warn_of_time_base
from ._interval import IntervalTransferFunction
from ._realisation import realised, without_copies

#: A python-control transfer function or matrix, a state space, or an `IntervalTransferFunction`.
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
    has_states = isinstance(system, control.StateSpace)
    try:
        space = system if has_states else realised(system)
    except (ValueError, NotImplementedError) as error:
        raise SettingsError(f"system has no state-space form: {error}") from None
    for matrix in (space.A, space.B, space.C, space.D):
        _checks.array("system", matrix)
    A, B, C, D = (np.array(matrix, dtype=float) for matrix in (space.A, space.B, space.C, space.D))
    if space.isdtime(strict=True):
        require_sample_time(space, sample_time)
    elif space.nstates:
        warn_of_time_base(space)
        # A held input is a further state that does not change.
        joint = np.pad(np.hstack([A, B]), [(0, space.ninputs), (0, 0)])
        held = exponential(joint * sample_time)[: len(A)]
        A, B = held[:, : len(A)].copy(), held[:, len(A) :].copy()
    if has_states or system.issiso() or not len(A):
        return A, B, C, D
    return without_copies((A, B, C, D))


def sampled_vertices(system: System | Sequence[System], sample_time: float) -> tuple[Array, ...]:
    """The stacks of A, B, C and D, one layer for each corner of a family or system in a list."""
    if isinstance(system, IntervalTransferFunction):
        return system._sample(system._corners(), sample_time)
    listed = system if isinstance(system, list | tuple) else [system]
    each = [sampled(vertex, sample_time) for vertex in listed]
    if len({(len(A), *D.shape) for A, _, _, D in each}) != 1:
        raise SettingsError(
            "system must list at least one vertex, all with the same states, inputs and outputs."
        )
    return tuple(np.array(stack) for stack in zip(*each, strict=True))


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
