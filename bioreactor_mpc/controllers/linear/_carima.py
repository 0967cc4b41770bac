"""Predictions of a CARIMA model, from its Diophantine equations.

The model is ``A y(k) = B u(k-1) + T e(k) / Δ``. Polynomials are lists of coefficients in rising
powers of the delay 1/z, and A and T start with 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array


class Predictor(NamedTuple):
    """``future y = G @ future Δu + F @ past y + H @ past Δu``, one row a sample ahead.

    The past runs backwards, from ``y(k)`` and from ``Δu(k-1)``, and is filtered by 1/T.
    """

    G: Array
    F: Array
    H: Array


def predictor(
    A: Sequence[float], B: Sequence[float], horizon: int, moves: int, T: Sequence[float] = (1.0,)
) -> Predictor:
    """Solve ``T = E_j A Δ + F_j / z^j`` and ``E_j B = G_j T + H_j / z^j`` for j = 1 to `horizon`.

    Both are long divisions, and each j takes them one term further. The polynomials are so short
    that plain lists are faster than arrays.
    """
    size_f, size_h = max(len(A) + 1, len(T)), max(len(B), len(T))
    A_delta = _padded([now - last for now, last in zip([*A, 0.0], [0.0, *A], strict=True)], size_f)
    numerator, noise = _padded(B, size_h), _padded(T, size_h)
    F, H = _padded(T, size_f), [0.0] * size_h
    step_response, rows = [], []
    for _ in range(horizon):
        e = F[0]
        g = H[0] + e * numerator[0]
        for i in range(1, size_f):
            F[i - 1] = F[i] - e * A_delta[i]
        for i in range(1, size_h):
            H[i - 1] = H[i] + e * numerator[i] - g * noise[i]
        F[-1] = H[-1] = 0.0
        step_response.append(g)
        rows += F + H
    G = np.array([*step_response, 0.0])[_lags(horizon, moves)]
    table = np.array(rows).reshape(horizon, -1)
    return Predictor(G, table[:, : size_f - 1], table[:, size_f:-1])


def remember(history: Array, newest: float | Array) -> None:
    """Shift a history that runs backwards in time by one sample, in place."""
    history[1:] = history[:-1]
    history[:1] = newest


def _padded(polynomial: Sequence[float], size: int) -> list[float]:
    return [*polynomial] + [0.0] * (size - len(polynomial))


@cache
def _lags(horizon: int, moves: int) -> NDArray[np.intp]:
    """Which step coefficient goes where in G; -1 picks the zero that follows them."""
    return np.maximum(np.subtract.outer(np.arange(horizon), np.arange(moves)), -1)
