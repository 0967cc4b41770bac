"""Writing matrix inequalities in the form that `solve_sdp` takes."""

from __future__ import annotations

import numpy as np

from ..._checks import Array


class Unknowns:
    """Each unknown matrix as a stack: its constant part, then its slope in every variable."""

    def __init__(self, states: int, inputs: int, modes: int) -> None:
        several = min(modes, 2)
        triangle = states * (states + 1) // 2
        count = 1 + (1 + modes) * triangle + several * (inputs * states + 1)
        slopes = iter(np.eye(count))

        def full(rows: int, columns: int) -> Array:
            entries = [next(slopes) for _ in range(rows * columns)]
            return np.stack(entries, axis=1).reshape(count, rows, columns)

        def square() -> Array:
            matrix = np.zeros((count, states, states))
            for row, column in zip(*np.triu_indices(states), strict=True):
                matrix[:, row, column] = matrix[:, column, row] = next(slopes)
            return matrix

        self.one = full(1, 1)
        self.X = square()
        self.G = [square() for _ in range(modes)]
        self.Y = full(inputs, states)
        self.Z = full(inputs, states) if modes > 1 else self.Y
        first = full(1, 1)
        self.bounds = [first] + ([full(1, 1)] * (modes - 1) if modes > 1 else [])


def transpose(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def symmetric(top: Array, below: Array, corner: Array) -> Array:
    """The stack of matrices ``[[top, below'], [below, corner]]``."""
    split = top.shape[-1]
    size = split + corner.shape[-1]
    block = np.empty((len(top), size, size))
    block[:, :split, :split], block[:, :split, split:] = top, transpose(below)
    block[:, split:, :split], block[:, split:, split:] = below, corner
    return block


def magnify(block: Array, closed: Array, least: float) -> Array:
    """The same inequality, stretched so that each direction's expected decrease has size 1.

    A slow mode loses a thousandth of its Lyapunov function in a sample. Unstretched, that is the
    difference of two entries near 1, which a first-order solver needs very long to resolve. A
    decrease below `least` is stretched no further.
    """
    identity = np.eye(len(closed))
    decrease, directions = np.linalg.eigh(identity - closed.T @ closed)
    stretch = directions / np.sqrt(np.maximum(np.abs(decrease), least))
    change = np.block([[stretch, 0 * identity], [-closed @ stretch, identity]])
    return change.T @ block @ change


def near_identity(v: Unknowns, factor: float) -> list[Array]:
    """A trust region: X lies within `factor` of I, where the problem is well scaled."""
    identity = v.one * np.eye(v.X.shape[-1])
    return [v.X - identity / factor, identity - v.X / factor]
