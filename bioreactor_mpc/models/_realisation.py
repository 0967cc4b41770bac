"""States for a transfer function or a matrix of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks import Array
from ._units import Matrices, in_natural_units

_LASTING = 1 - 1e-4  # Rounding scatters a repeated pole at 1 by less than this.
_ROUNDING = 1e-9


def realised(system: Any) -> Any:
    """A state space in which each entry has states of its own, row by row."""
    import control
    from scipy.linalg import block_diag

    outputs, inputs = system.noutputs, system.ninputs
    entries = [
        _entry(system.num[row][column], system.den[row][column])
        for row, column in np.ndindex(outputs, inputs)
    ]
    A, B, C, D = (block_diag(*blocks) for blocks in zip(*entries, strict=True))
    spread, add = np.tile(np.eye(inputs), (outputs, 1)), np.eye(outputs).repeat(inputs, axis=1)
    return control.ss(A, B @ spread, add @ C, add @ D @ spread, system.dt)


def _entry(numerator: Array, denominator: Array) -> Matrices:
    import control

    # SciPy drops leading coefficients below 1e-14, which in small units are real. Scaling by a
    # power of two keeps them, and rounds nothing.
    unit = 2.0 ** min(math.frexp(numerator[0] / denominator[0])[1], 0)
    space = control.ss(control.tf(numerator / unit, denominator))
    return space.A, space.B, space.C * unit, space.D * unit


def without_copies(system: Matrices) -> Matrices:
    """A sampled system without the lasting modes that no output shows or no input moves.

    Entries that share an integrator or an unstable pole each bring a copy of it. No observer could
    tell the copies apart, and no input could steer them apart. Copies that die away do no harm.
    """
    for _ in range(2):
        A, B, C, D = _without_hidden(system)
        system = A.T, C.T, B.T, D.T
    return system


def _without_hidden(system: Matrices) -> Matrices:
    from scipy.linalg import schur

    (A, _, C, _), (unit, _, _) = in_natural_units(system)
    _, vectors, count = schur(
        A, sort=lambda real, imaginary: math.hypot(real, imaginary) > _LASTING
    )
    hidden = vectors[:, :count]
    hidden = hidden @ _kernel(C @ hidden)
    # Of the directions that do not show now, keep those that never turn into one that does.
    while (kept := _kernel(A @ hidden - hidden @ (hidden.T @ A @ hidden))).shape[1] < len(kept):
        hidden = hidden @ kept
    # The last states that can go are merged into the others, so similar systems keep the same.
    gone: list[int] = []
    for state in reversed(range(len(A))):
        if hidden.size and np.linalg.matrix_rank(hidden[[*gone, state]], tol=1e-6) > len(gone):
            gone.append(state)
    if not gone:
        return system
    merge = np.eye(len(A))
    merge[:, gone] -= hidden @ np.linalg.inv(hidden[gone])
    merge[np.abs(merge) < _ROUNDING] = 0.0
    stay = np.delete(np.arange(len(A)), gone)
    merge = (merge * unit[:, None] / unit)[stay]
    A, B, C, D = system
    return merge @ A[:, stay], merge @ B, C[:, stay], D


def _kernel(matrix: Array) -> Array:
    _, values, vectors = np.linalg.svd(matrix)
    return vectors[(values > _ROUNDING).sum() :].T
