"""Whether any law has a certificate, asked without the weights, which have no say in it.

Where there is none, γ grows without end and solvers merely give up. The two problems here always
have an answer: the fastest decrease, and the narrowest bounds. Kothare's form answers for Huang's
too, whose two gains may be the same.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np

from ..._checks import Array
from ..._errors import SolverError
from ...solvers import ACCURACY, ADVICE, solve_sdp
from ._blocks import Unknowns, magnify, near_identity, symmetric
from ._family import Family, Law

_SLOWEST = 2 * ACCURACY["clarabel"]  # the least decrease in a sample that counts as one
_TRUST = 100.0
_ROUNDS = 30


class Feasibility:
    """Finds laws with one mode, whose bound on the cost means nothing."""

    def __init__(self, family: Family) -> None:
        states, inputs = family.B.shape[1:]
        self._family, self._unknowns = family, Unknowns(states, inputs, modes=1)
        self._working = {0}

    @cached_property
    def stabilising(self) -> Law | None:
        """A law under which one Lyapunov function falls at every vertex, if there is one."""
        family, v = self._family, self._unknowns
        identity = np.eye(family.A.shape[1])
        root, best = family.regulator(identity, np.eye(family.B.shape[2])).root, None
        for _ in range(4):
            while True:
                inputs = self._input_units(root)
                A, B, _, _ = family.in_units(root, inputs)
                blocks = [v.one * identity - v.X] + [
                    symmetric(v.X - v.bounds[0] * identity, A[k] @ v.X + B[k] @ v.Y, v.X)
                    for k in self._working
                ]
                try:
                    decrease, X, Y = self._solve(-1, blocks)
                except SolverError:
                    if best is None:
                        raise
                    return best
                if decrease < 1e-8:
                    break
                law = self._law(root, inputs, X, Y)
                if not self._joins(factors := self._factors(law)):
                    best = law if factors.max() < 1 - _SLOWEST else best
                    break
            if best is not None and decrease > 1e-3:
                break
            # A small decrease may only mean that X is thin in these coordinates.
            root = root @ np.linalg.cholesky(X + 1e-3 * identity)
        return best

    def within(self, state: Array, limits: Array) -> tuple[Law, float]:
        """A stabilising law whose ellipsoid holds the state, and the share of `limits` it needs.

        `limits` are on the inputs and then the outputs. A share above 1 is the least possible.
        """
        assert self.stabilising is not None
        law, trust = self.stabilising.touching(state), _TRUST
        share = self._share(law, limits)
        for _ in range(_ROUNDS):
            if share < 1:
                return law, share
            found = None
            with suppress(SolverError):
                found = self._narrower(law, state, limits * share, max(0.9 / share, 0.1), trust)
            if found is None:
                if (trust := trust**0.5) < 3:
                    break
                continue
            before, law, share = share, found, self._share(found, limits)
            if share > before * (1 - 1e-4):
                return law, share
        raise SolverError("clarabel cannot tell whether the bounds leave any certificate.", ADVICE)

    def conflict(self, state: Array, limits: Array) -> tuple[Array, Law, float]:
        """`limits` with every one lifted that the conflict does not need, and `within` for them."""
        found = self.within(state, limits)
        for index in np.flatnonzero(np.isfinite(limits)):
            fewer = np.where(np.arange(len(limits)) == index, np.inf, limits)
            if (without := self.within(state, fewer))[1] >= 1:
                limits, found = fewer, without
        return limits, *found

    def _narrower(
        self, law: Law, state: Array, limits: Array, enough: float, trust: float
    ) -> Law | None:
        """The law near this one that needs the least share of `limits`, or one that is enough."""
        family, v, inputs = self._family, self._unknowns, self._input_units(law.root)
        A, B, C, D = family.in_units(law.root, inputs)
        gain, count = law.gains[0] @ law.root / inputs[:, None], len(inputs)
        while True:
            blocks = [*near_identity(v, trust), v.bounds[0] - enough**2 * v.one]
            blocks.append(symmetric(v.one, v.one * np.linalg.solve(law.root, state)[:, None], v.X))
            rows = [v.Y[:, [j]] * inputs[j] / limits[j] for j in range(count)]
            for k in self._working:
                block = symmetric((1 - _SLOWEST) * v.X, A[k] @ v.X + B[k] @ v.Y, v.X)
                blocks.append(magnify(block, A[k] + B[k] @ gain, 1e-4))
                outputs = (C[k] @ v.X + D[k] @ v.Y) / limits[count:, None]
                rows += np.split(outputs, outputs.shape[1], axis=1)
            blocks += [symmetric(v.X, row, v.bounds[0]) for row in rows if row.any()]
            square, X, Y = self._solve(1, blocks)
            found = self._law(law.root, inputs, X, Y)
            factors = self._factors(found)
            peaks = (family.peaks(found)[1][:, 0] / limits[count:, None]).max(axis=0)
            if not self._joins(factors) and not self._joins(peaks**2 / square * (1 - 1e-5)):
                return found.touching(state) if factors.max() < 1 - _SLOWEST / 4 else None

    def _solve(self, sign: int, blocks: list[Array]) -> tuple[float, Array, Array]:
        v = self._unknowns
        scalar = v.bounds[0][:, 0, 0]
        point = np.append(1.0, solve_sdp(sign * scalar[1:], blocks, "clarabel", careful=True))
        return scalar @ point, v.X.T @ point, (v.Y.T @ point).T

    def _joins(self, values: Array) -> bool:
        """Put the vertex with the largest value in the working set, if it is new and at fault."""
        worst = int(values.argmax())
        if joins := worst not in self._working and values[worst] > 1 - _SLOWEST:
            self._working.add(worst)
        return bool(joins)

    def _input_units(self, root: Array) -> Array:
        reach = self._family.reach(root)
        return np.where(reach > 0, reach, 1.0) ** -0.5

    def _factors(self, law: Law) -> Array:
        return np.linalg.eigvalsh(self._family.growth(law))[0, :, -1].astype(float)

    def _share(self, law: Law, limits: Array) -> float:
        inputs, outputs = self._family.peaks(law)
        return float((np.append(inputs, outputs.max(axis=(1, 2))) / limits).max())

    @staticmethod
    def _law(root: Array, inputs: Array, X: Array, Y: Array) -> Law:
        if np.linalg.eigvalsh(X)[0] <= 0:
            raise SolverError("clarabel's ellipsoid is flat, so no certificate.", ADVICE)
        gain = inputs[:, None] * np.linalg.solve(X, Y.T).T @ np.linalg.inv(root)
        return Law(root @ np.linalg.cholesky(X), gain[None], np.ones(1))
