"""The matrix exponential, accurate for lags in series that are almost equal."""

from __future__ import annotations

import numpy as np

from .._checks import Array

_CLOSE = 1e-3


def exponential(matrix: Array) -> Array:
    """SciPy's `expm` of a matrix or a stack.

    For a triangular matrix SciPy 1.17 divides by the gaps between neighbours on the diagonal, and
    loses every digit where a gap is only rounding. A full block beside the matrix avoids that path.
    """
    from scipy.linalg import expm

    gaps = np.abs(np.diff(matrix.diagonal(0, -2, -1)))
    if ((gaps > 0) & (gaps < _CLOSE)).any():
        matrix = np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, 2)] * 2)
        matrix[..., -2:, -2:] = 1.0
        return np.asarray(expm(matrix)[..., :-2, :-2])
    return np.asarray(expm(matrix))
