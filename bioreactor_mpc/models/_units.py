"""Units in which a linear system's numbers are near 1, whatever units it came in."""

from __future__ import annotations

import numpy as np

from .._checks import Array

Matrices = tuple[Array, Array, Array, Array]


def in_natural_units(
    system: Matrices, outputs: Array | None = None
) -> tuple[Matrices, tuple[Array, Array, Array]]:
    """A sampled A, B, C and D in natural units, and those units of the states, inputs and outputs.

    A unit of an input or of a state moves the outputs by about one unit. Ranks and tolerances mean
    the same there for every choice of the user's units. `outputs` sets units where it is finite.
    """
    A, B, C, D = system
    step = A / np.abs(np.linalg.eigvals(A)).max(initial=1.0)
    gains, shown, moved, rows, columns = np.abs(D), np.abs(C), np.abs(B), C, B
    for _ in range(len(A) + 10):
        gains = gains + np.abs(rows @ B)
        rows, columns = rows @ step, step @ columns
        shown, moved = np.maximum(shown, np.abs(rows)), np.maximum(moved, np.abs(columns))
    gains[gains < 1e-13 * shown @ np.abs(B)] = 0.0  # what rounding leaves of a cancellation
    u, y = _equilibrated(gains)
    if outputs is not None:
        u = _inverse((gains / outputs[:, None]).max(axis=0), u)
        y = np.where(np.isfinite(outputs), outputs, 1 / _inverse(gains @ u, 1 / y))
    x = _inverse((shown / y[:, None]).max(axis=0), 1 / _inverse(moved @ u, 1.0))
    scaled = A * x / x[:, None], B * u / x[:, None], C * x / y[:, None], D * u / y[:, None]
    return scaled, (x, u, y)


def _equilibrated(gains: Array) -> tuple[Array, Array]:
    """Units of the columns and of the rows that bring the sums of both near 1."""
    rows, columns = np.nonzero(gains)
    # A fit to the logarithms does not depend on the units. Sinkhorn's sweeps then keep a tiny gain
    # from counting as much as a large one.
    terms = np.hstack([np.eye(len(gains))[rows], -np.eye(gains.shape[1])[columns]])
    logarithms = np.linalg.lstsq(terms, np.log(gains[rows, columns]), rcond=None)[0]
    y, u = np.split(np.exp(logarithms), [len(gains)])
    for _ in range(20):
        u = _inverse(1 / y @ gains, u)
        y = 1 / _inverse(gains @ u * len(y) / len(u), 1 / y)
    return u, y


def _inverse(values: Array, otherwise: Array | float) -> Array:
    return np.divide(1.0, values, out=otherwise * np.ones_like(values), where=values > 0)
