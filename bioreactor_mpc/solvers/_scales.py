"""The sizes by which a problem is divided, so that no unit matters to its solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array


@dataclass(frozen=True)
class Scales:
    """The size of each state, input and limited signal, and of one sample's cost.

    An excess over a ceiling is measured by `limit`, which is near the ceiling's own size.
    """

    state: Array
    input: Array
    limit: Array
    limit_size: Array
    cost: float = 1.0


def magnitudes(
    states: Array, inputs: Array, bounds: Array, rates: Array, slopes: Array, duration: float
) -> tuple[Array, Array]:
    """The sizes of the states and the inputs, from a guess at their paths.

    A signal that is zero all along the guess is sized by what the model can do within
    `duration`. That follows from the `rates` at the start and their Jacobian `slopes`.
    """
    x, u = np.abs(states).max(axis=0), np.abs(inputs).max(axis=0)
    A, B = np.split(np.abs(np.nan_to_num(slopes, posinf=0.0, neginf=0.0)), [len(x)], axis=1)
    lasting = duration / np.maximum(1.0, duration * A.diagonal())
    coupling, drift = (
        A - np.diag(A.diagonal()),
        np.abs(np.nan_to_num(rates, posinf=0.0, neginf=0.0)),
    )
    u = np.where(u > 0, u, np.abs(np.where(np.isfinite(bounds), bounds, 0.0)).max(axis=0))
    for _ in x:
        reach = lasting * (drift + coupling @ x + B @ u)
        x = np.where(x > 1e-6 * reach, x, reach)
    x[x == 0] = 1.0
    effect = (B * (lasting / x)[:, None]).max(axis=0)
    return x, np.where(u > 0, u, 1 / np.where(effect > 0, effect, 1.0))


def units(sizes: ArrayLike) -> Array:
    """What to divide by: 1 for an everyday size, which needs no help, and else a power of two."""
    sizes = np.asarray(sizes, dtype=float)
    extreme = np.isfinite(sizes) & (sizes > 0) & ((sizes < 1e-3) | (sizes > 1e4))
    return np.exp2(np.round(np.log2(np.where(extreme, sizes, 1.0))), dtype=float)
