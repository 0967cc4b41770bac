"""The vertices in natural units, and what a feedback law does at each of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ._blocks import transpose


@dataclass(frozen=True)
class Law:
    """`root` times its transpose is X. Each mode has a gain and a bound on the cost."""

    root: Array
    gains: Array
    bounds: Array

    @property
    def flatness(self) -> float:
        """The ellipsoid's longest axis against its shortest, whatever the states' units."""
        return float(np.linalg.cond(self.root / np.linalg.norm(self.root, axis=1, keepdims=True)))

    def touching(self, state: Array) -> Law:
        """The same law, with its ellipsoid shrunk or swollen until it touches the state."""
        size = np.linalg.norm(np.linalg.solve(self.root, state))
        return Law(self.root * size, self.gains, self.bounds * size**2)


class Family(NamedTuple):
    """The stacks of ``x+ = A x + B u`` and ``y+ = C x + D u``, one layer a vertex."""

    A: Array
    B: Array
    C: Array
    D: Array

    def in_units(self, root: Array, inputs: Array) -> Family:
        """The family in which the ellipsoid is the unit ball, and `inputs` are each 1."""
        inverse = np.linalg.inv(root)
        A, B = inverse @ self.A @ root, inverse @ self.B * inputs
        return Family(A, B, self.C @ root, self.D * inputs)

    def reach(self, root: Array) -> Array:
        """For each input, the square of how far one unit of it moves across the ellipsoid."""
        return np.square(np.linalg.inv(root) @ self.B).sum(axis=1).max(axis=0)

    def growth(self, law: Law) -> Array:
        """For each mode and vertex, next sample's Lyapunov function as a form on the unit ball."""
        moved = self.A @ law.root + self.B @ (law.gains[:, None] @ law.root)
        closed = np.linalg.inv(law.root) @ moved
        return transpose(closed) @ closed

    def peaks(self, law: Law) -> tuple[Array, Array]:
        """Over the ellipsoid, the most of each input, and of each output by mode and vertex."""
        gains = law.gains[:, None] @ law.root
        outputs = np.linalg.norm(self.C @ law.root + self.D @ gains, axis=-1)
        return np.linalg.norm(gains[-1, 0], axis=1), outputs.transpose(2, 0, 1)

    def regulator(self, Q: Array, R: Array) -> Law:
        """The ellipsoid of the mean vertex's LQR, which is only used for scaling."""
        from scipy.linalg import solve_discrete_are

        A, B, size = self.A.mean(axis=0), self.B.mean(axis=0), Q.max()
        try:
            P = solve_discrete_are(A, B, Q / size, R / size) * size
            root = np.linalg.cholesky(np.linalg.inv(P))
        except (np.linalg.LinAlgError, ValueError):
            root = np.linalg.cholesky(np.linalg.inv(Q))
        return Law(root, np.zeros((1, *B.T.shape)), np.ones(1))
