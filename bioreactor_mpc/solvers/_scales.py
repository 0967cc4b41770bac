"""The sizes by which a problem is divided, so that no unit matters to its solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array


@dataclass(frozen=True)
class Scale:
    """A solver sees ``(signal - centre) / size``."""

    centre: Array
    size: Array

    def to_solver(self, values: Array) -> Array:
        return np.divide(values - self.centre, self.size)

    def from_solver(self, values: Array) -> Array:
        return np.add(self.centre, values * self.size)


@dataclass(frozen=True)
class Scales:
    """The solver's view of the states and the inputs, and the sizes of limits and cost.

    An excess over a ceiling is measured by `limit`, and the limited signal's range by
    `limit_size`. `cost` is the size of one sample's.
    """

    state: Scale
    input: Scale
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
    reach = _Reach(rates, slopes, duration)

    def enough() -> Array:
        """Of each input, to move some state by its own size; infinite if none is known."""
        effect = (reach.by_input / np.where(x > 0, x, np.inf)[:, None]).max(axis=0)
        return np.divide(1, effect, out=np.full(len(u), np.inf), where=effect > 0)

    allowed = np.abs(np.where(np.isfinite(bounds), bounds, 0.0)).max(axis=0)
    u = np.where(u > 0, u, np.minimum(allowed, enough()))
    for _ in x:
        x = np.where(x > 1e-6 * reach(x, u), x, reach(x, u))
    x[x == 0] = 1.0
    return x, np.where(u > 0, u, np.nan_to_num(enough(), posinf=1.0))


def choose_scales(
    states: Array, inputs: Array, bounds: Array, rates: Array, slopes: Array, duration: float
) -> tuple[Scale, Scale]:
    """The `magnitudes`, but a signal that moves little beside its own value, as a temperature in
    kelvin does, is measured from where it starts and sized by its swing.
    """
    x, u = magnitudes(states, inputs, bounds, rates, slopes, duration)
    push = np.minimum(u, np.maximum(bounds[1] - bounds[0], np.ptp(inputs, axis=0)))
    swing, reach = np.ptp(states, axis=0), _Reach(rates, slopes, duration)
    for _ in x:
        swing = np.minimum(x, np.maximum(swing, reach(swing, push)))
    found = []
    for start, size, moved in ((states[0], x, swing), (inputs[-1], u, push)):
        offset = (moved > 0) & (moved < 0.2 * size)
        found.append(Scale(offset * start, np.where(offset, moved, size)))
    return found[0], found[1]


class _Reach:
    """How far the states could move within `duration`, if all the signals moved by so much."""

    def __init__(self, rates: Array, slopes: Array, duration: float) -> None:
        rates, slopes = (np.abs(np.where(np.isfinite(part), part, 0.0)) for part in (rates, slopes))
        A, B = np.split(slopes, [len(rates)], axis=1)
        lasting = duration / np.maximum(1.0, duration * A.diagonal())[:, None]
        self.drift, self.coupling = lasting[:, 0] * rates, lasting * (A - np.diag(A.diagonal()))
        self.by_input = lasting * B

    def __call__(self, states: Array, inputs: Array) -> Array:
        return self.drift + self.coupling @ states + self.by_input @ inputs


def units(sizes: ArrayLike) -> Array:
    """What to divide by: 1 for an everyday size, which needs no help, and else a power of two."""
    sizes = np.asarray(sizes, dtype=float)
    extreme = np.isfinite(sizes) & (sizes > 0) & ((sizes < 1e-3) | (sizes > 1e4))
    return np.exp2(np.round(np.log2(np.where(extreme, sizes, 1.0))), dtype=float)
