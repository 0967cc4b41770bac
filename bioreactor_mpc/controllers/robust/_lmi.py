"""The matrix inequalities of robust MPC: solving them on some vertices, checking them on all."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import SolverError
from ...solvers import ADVICE, SdpSeries, solve_sdp
from ._blocks import Unknowns, magnify, near_identity, symmetric, transpose
from ._family import Family, Law

#: One flag for each kind of inequality (decrease, then each output), mode and vertex.
Flags = NDArray[np.bool_]


class Inequalities:
    """Eqs. 19-26 of Mojto et al. `limits` are always on the inputs and then the outputs.

    A *mode* says which inputs follow the gain Y and which the bounded gain Z. Mode 0 is all Y and
    the last mode is all Z; Kothare's form, with `beta` None, has the one mode.
    """

    def __init__(self, family: Family, Q: Array, R: Array, beta: float | None, solver: str) -> None:
        self._family, self._Q, self._R, self._beta, self._solver = family, Q, R, beta, solver
        self._roots = np.linalg.cholesky(Q).T, np.linalg.cholesky(R).T
        modes = np.array([*itertools.product([1.0, 0.0], repeat=len(R))])
        self.modes = modes[:1] if beta is None else modes
        self._unknowns = Unknowns(len(Q), len(R), len(self.modes))
        self._series = SdpSeries(solver)

    def in_every_mode(self, law: Law) -> Law:
        count = len(self.modes)
        return Law(law.root, law.gains.repeat(count, axis=0), law.bounds.repeat(count))

    def objective(self, law: Law) -> float:
        return float(law.bounds[-1] + (self._beta or 0.0) * law.bounds[0])

    def solve(
        self, working: Flags, state: Array, limits: Array, guess: Law, margin: float, trust: float
    ) -> Law:
        """The best law on the working set, within a factor `trust` of the guess.

        Each inequality is asked to hold with the `margin` by which the solver may miss it.
        """
        # In the coordinates of the last ellipsoid, shrunk or swollen to touch the state, the
        # answer has X near I and bounds near 1. This is what makes a first-order solver usable.
        guess, careful = guess.touching(state), bool(np.isfinite(trust))
        T, levels = guess.root, guess.bounds
        # Each input's unit is the amount that spends the cost's bound or crosses the ellipsoid.
        S = (self._R.diagonal() / levels[0] + self._family.reach(T)) ** -0.5
        A, B, C, D = self._family.in_units(T, S)
        least = 1e-2 if self._solver == "scs" else 1e-4 if careful else None

        v = self._unknowns
        X, one, room = v.X, v.one, 1 - margin
        gains = [E[:, None] * v.Y + (1 - E[:, None]) * v.Z for E in self.modes]
        blocks: dict[Hashable, Array] = {}
        blocks["state"] = symmetric(room * one, one * np.linalg.solve(T, state)[:, None], X)
        for mode, M in enumerate(gains):
            # Eq. 20 is split at a matrix G that lies between next sample's ellipsoid and X less
            # the cost. The cost's rows then stand once, and not at every vertex.
            cost = np.concatenate([self._roots[0] @ T @ X, (self._roots[1] * S) @ M], axis=1)
            cost, bound = cost / np.sqrt(levels[mode]), v.bounds[mode] * np.eye(cost.shape[1])
            blocks["cost", mode] = symmetric(room * X - v.G[mode], cost, bound)
            for k in np.flatnonzero(working[0, mode]):
                block = symmetric(v.G[mode], A[k] @ X + B[k] @ M, X)
                if least:
                    closed = A[k] + B[k] @ (guess.gains[mode] @ T / S[:, None])
                    block = magnify(block, closed, least)
                blocks["decrease", mode, k] = block
            for output, k in np.argwhere(working[1:, mode]):
                row = (C[k, [output]] @ X + D[k, [output]] @ M) / limits[len(S) + output]
                blocks["output", mode, k, output] = symmetric(X, row, room * one)
        for j in np.flatnonzero(np.isfinite(limits[: len(S)])):
            blocks["input", j] = symmetric(X, gains[-1][:, [j]] * S[j] / limits[j], room * one)
        objective = v.bounds[-1] * levels[-1]
        if self._beta is not None:
            blocks["order"] = v.bounds[-1] - v.bounds[0] * levels[0] / levels[-1]
            objective = objective + self._beta * levels[0] * v.bounds[0]

        prices = objective[1:, 0, 0] / objective[1:, 0, 0].sum()
        if careful:
            near = [*near_identity(v, trust), *(bound - one / trust for bound in v.bounds[:2])]
            found = solve_sdp(prices, [*blocks.values(), *near], self._solver, careful=True)
        else:
            found = self._series.solve(prices, blocks)
        point = np.append(1.0, found)
        shape = X.T @ point
        bounds = levels * [(bound.T @ point).item() for bound in v.bounds]
        if np.linalg.eigvalsh(shape)[0] <= 0 or bounds.min() <= 0:
            raise SolverError(f"{self._solver}'s ellipsoid is flat, so no certificate.", ADVICE)
        inverse = np.linalg.inv(T)
        feedback = [S[:, None] * np.linalg.solve(shape, M.T @ point).T @ inverse for M in gains]
        return Law(T @ np.linalg.cholesky(shape), np.array(feedback), bounds)

    def excess(self, law: Law, state: Array, limits: Array) -> tuple[Array, float, float]:
        """How far the law misses each inequality, where its ellipsoid is the unit ball.

        That is, in the shape of `Flags`; then the worst of eqs. 22 and 24, which know no vertex.
        The last number is the contraction.
        """
        growth, (inputs, outputs) = self._family.growth(law), self._family.peaks(law)
        decrease = np.linalg.eigvalsh(growth + self._cost(law))[..., -1]
        peaks = outputs / limits[len(inputs) :, None, None]
        size = np.linalg.norm(np.linalg.solve(law.root, state))
        others = max(size, (inputs / limits[: len(inputs)]).max())
        contraction = float(np.linalg.eigvalsh(growth).max())
        return np.concatenate([decrease[None], peaks]) - 1, others - 1, contraction

    def priced(self, law: Law) -> Law:
        """A law that contracts, with its bounds multiplied until they are the least that hold."""
        decrease = np.eye(len(self._Q)) - self._family.growth(law)
        inverse = np.linalg.inv(np.linalg.cholesky(decrease))
        factor = np.linalg.eigvalsh(inverse @ self._cost(law) @ transpose(inverse)).max()
        return replace(law, bounds=law.bounds * factor)

    def _cost(self, law: Law) -> Array:
        """For each mode, one sample's cost as a share of its bound."""
        gains = law.gains[:, None] @ law.root
        cost = law.root.T @ self._Q @ law.root + transpose(gains) @ self._R @ gains
        return cost / law.bounds[:, None, None, None]
