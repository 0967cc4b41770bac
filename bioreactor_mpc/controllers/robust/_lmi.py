"""The matrix inequalities of robust MPC, solved on a working set of vertices."""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import InfeasibleError, SolverError
from ...solvers import ACCURACY, ADVICE, solve_sdp

_Flags = NDArray[np.bool_]

_VIOLATED = 1e-7  # a vertex that misses an inequality by more than this joins the working set
_ACCEPTED = 1e-6  # and an answer that misses any by more than this is no certificate
_SLACK = 1e-3  # a vertex with more room than this leaves the working set
_RETRIES = 12


@dataclass(frozen=True, kw_only=True, eq=False)
class Certificate:
    """A feedback law for one state, with the proof that it is safe at every vertex.

    Attributes
    ----------
    gain : ndarray
        F in ``u = F x``, which is then saturated at the input bounds.
    ellipsoid : ndarray
        X. The set ``x' inv(X) x <= 1`` holds the state, and no vertex ever leaves it.
    cost_bound : float
        γ, above which the cost summed over all future samples cannot rise.
    objective : float
        The value minimised: γ in Kothare's form and γ + β γs in Huang's.
    contraction : float
        The factor, below 1, by which ``x' inv(X) x`` is multiplied in a sample at worst.
    working_set : tuple of int
        The vertices that the solver saw. All the others were checked afterwards.
    """

    gain: Array
    ellipsoid: Array
    cost_bound: float
    objective: float
    contraction: float
    working_set: tuple[int, ...]


@dataclass(frozen=True)
class _Answer:
    """`root` times its transpose is X. Each mode has a gain and a bound on the cost."""

    root: Array
    gains: Array
    bounds: Array


class RobustProblem:
    """Eqs. 19-26 of Mojto et al. for the vertices ``x+ = A x + B u``, ``y+ = C x + D u``.

    A *mode* says which inputs follow the gain Y and which the bounded gain Z. Mode 0 is all Y and
    the last mode is all Z; Kothare's form, with `saturation_weight` None, has the one mode.
    The problem keeps its working set and its scaling from one solve to the next.
    """

    def __init__(
        self,
        vertices: tuple[Array, Array, Array, Array],
        *,
        state_weight: Array,
        input_weight: Array,
        input_limit: Array,
        saturation_weight: float | None,
        solver: str,
    ) -> None:
        self._A, self._B, self._C, self._D = vertices
        self._Q, self._R = state_weight, input_weight
        self._roots = np.linalg.cholesky(state_weight).T, np.linalg.cholesky(input_weight).T
        self._input_limit = input_limit
        self._beta = saturation_weight if np.isfinite(input_limit).any() else None
        self._solver = solver
        states, inputs = self._B.shape[1:]
        modes = np.array([*itertools.product([1.0, 0.0], repeat=inputs)])
        self._modes = modes[:1] if self._beta is None else modes
        self._unknowns = _Unknowns(states, inputs, len(self._modes))
        # One flag for each kind of inequality (decrease, then each output), mode and vertex.
        shape = (1 + self._C.shape[1], len(self._modes), len(self._A))
        self._working = np.zeros(shape, dtype=bool)
        self._working[0, :, 0] = True
        self._guess = self._first = self._first_guess()

    def solve(self, state: Array, output_limit: Array) -> Certificate:
        """The optimum over all vertices for a state that is not zero."""
        answer, working, retries = self._guess, self._working.copy(), 0
        restarted = False
        while True:
            try:
                answer = self._solve_on(working, state, output_limit, answer)
            except SolverError as error:
                if restarted or answer is self._first:
                    raise self._explain(error, working) from None
                answer, restarted = self._first, True  # The scaling may be what failed.
                continue
            excess, contraction = self._excess(answer, output_limit)
            shortfall = max(excess[working].max(), self._other_excess(answer, state))
            unseen = np.where(working, -np.inf, excess)
            if shortfall <= _ACCEPTED and unseen.max() > _VIOLATED:
                worst = np.arange(excess.shape[2]) == unseen.argmax(axis=2, keepdims=True)
                working |= worst & (unseen > _VIOLATED)
            elif shortfall <= _ACCEPTED and contraction < 1:
                break
            elif (retries := retries + 1) > _RETRIES:
                failure = SolverError(
                    f"{self._solver}'s answer is no certificate: the Lyapunov function changes by "
                    f"a factor of up to {contraction:.6f}, and the inequalities are missed by "
                    f"{max(shortfall, 0):.1e}.",
                    ADVICE,
                )
                raise self._explain(failure, working)
        self._guess = answer
        self._working = working & (excess > -_SLACK)
        self._working[0, np.arange(len(self._modes)), excess[0].argmax(axis=1)] = True
        first, last = answer.bounds[[0, -1]]
        return Certificate(
            gain=answer.gains[0],
            ellipsoid=answer.root @ answer.root.T,
            cost_bound=float(last),
            objective=float(last + (self._beta or 0.0) * first),
            contraction=contraction,
            working_set=tuple(np.flatnonzero(working.any(axis=(0, 1))).tolist()),
        )

    def _first_guess(self) -> _Answer:
        """The ellipsoid of the mean vertex's LQR, which is only used for scaling."""
        from scipy.linalg import solve_discrete_are

        try:
            P = solve_discrete_are(self._A.mean(axis=0), self._B.mean(axis=0), self._Q, self._R)
            root = np.linalg.cholesky(np.linalg.inv(P))
        except (np.linalg.LinAlgError, ValueError):
            root = np.linalg.inv(self._roots[0])
        return _Answer(
            root, np.zeros((len(self._modes), *self._B[0].T.shape)), np.ones(len(self._modes))
        )

    def _solve_on(
        self, working: _Flags, state: Array, output_limit: Array, guess: _Answer
    ) -> _Answer:
        # In the coordinates of the last ellipsoid, shrunk or swollen to touch the state, the
        # answer has X near I and bounds near 1. This is what makes a first-order solver usable.
        direction = np.linalg.solve(guess.root, state)
        size = np.linalg.norm(direction)
        T, levels = guess.root * size, guess.bounds * size**2
        inverse = np.linalg.inv(T)
        S = self._input_units(inverse, levels[0])

        v = self._unknowns
        # Each inequality is asked to hold with as much room as the solver may miss it by.
        X, one, room = v.X, v.one, 1 - ACCURACY[self._solver]
        gains = [E[:, None] * v.Y + (1 - E[:, None]) * v.Z for E in self._modes]
        blocks = [_symmetric(room * one, one * (direction / size)[:, None], X)]
        for mode, M in enumerate(gains):
            # Eq. 20 is split at a matrix G that lies between next sample's ellipsoid and X less
            # the cost. The cost's rows then stand once, and not at every vertex.
            cost = np.concatenate([self._roots[0] @ T @ X, (self._roots[1] * S) @ M], axis=1)
            bound = v.bounds[mode] * np.eye(cost.shape[1])
            blocks.append(_symmetric(room * X - v.G[mode], cost / np.sqrt(levels[mode]), bound))
            for vertex in np.flatnonzero(working[0, mode]):
                A, B = inverse @ self._A[vertex] @ T, inverse @ self._B[vertex] * S
                block = _symmetric(v.G[mode], A @ X + B @ M, X)
                if self._solver == "scs":
                    block = _magnify(block, A + B @ (guess.gains[mode] @ T / S[:, None]))
                blocks.append(block)
            for output, vertex in np.argwhere(working[1:, mode]):
                C, D = self._C[vertex, [output]] @ T, self._D[vertex, [output]] * S
                blocks.append(_symmetric(X, (C @ X + D @ M) / output_limit[output], room * one))
        for j in np.flatnonzero(np.isfinite(self._input_limit)):
            blocks.append(
                _symmetric(X, gains[-1][:, [j]] * S[j] / self._input_limit[j], room * one)
            )
        objective = v.bounds[-1] * levels[-1]
        if self._beta is not None:
            blocks.append(v.bounds[-1] - v.bounds[0] * levels[0] / levels[-1])
            objective = objective + self._beta * levels[0] * v.bounds[0]

        prices = objective[1:, 0, 0]
        point = np.concatenate([[1.0], solve_sdp(prices / prices.sum(), blocks, self._solver)])
        shape = X.T @ point
        bounds = levels * [(bound.T @ point).item() for bound in v.bounds]
        if np.linalg.eigvalsh(shape)[0] <= 0 or bounds.min() <= 0:
            raise SolverError(f"{self._solver}'s ellipsoid is flat, so no certificate.", ADVICE)
        feedback = [S[:, None] * np.linalg.solve(shape, M.T @ point).T @ inverse for M in gains]
        return _Answer(T @ np.linalg.cholesky(shape), np.array(feedback), bounds)

    def _input_units(self, inverse: NDArray[np.floating], level: float) -> Array:
        """For each input, the amount that spends the cost's bound or crosses the ellipsoid."""
        reach = np.square(inverse @ self._B).sum(axis=1).max(axis=0)
        return (self._R.diagonal() / level + reach) ** -0.5

    def _excess(self, answer: _Answer, output_limit: Array) -> tuple[Array, float]:
        """How far each vertex misses each inequality, where the ellipsoid is the unit ball."""
        root, gains = answer.root, answer.gains[:, None] @ answer.root
        closed = np.linalg.inv(root) @ (self._A @ root + self._B @ gains)
        growth = _transpose(closed) @ closed
        cost = root.T @ self._Q @ root + _transpose(gains) @ self._R @ gains
        decrease = np.linalg.eigvalsh(growth + cost / answer.bounds[:, None, None, None])[..., -1]
        peaks = np.linalg.norm(self._C @ root + self._D @ gains, axis=-1) / output_limit
        excess = np.concatenate([decrease[None], peaks.transpose(2, 0, 1)]) - 1
        return excess, float(np.linalg.eigvalsh(growth).max())

    def _other_excess(self, answer: _Answer, state: Array) -> float:
        """The same for the inequalities that know no vertex: eqs. 22 and 24."""
        peaks = np.linalg.norm(answer.gains[-1] @ answer.root, axis=1) / self._input_limit
        return max(np.linalg.norm(np.linalg.solve(answer.root, state)), peaks.max()) - 1

    def _explain(self, error: SolverError, working: _Flags) -> SolverError:
        """The error that names the cause.

        Where no law stabilises every vertex, γ grows without end and solvers merely give up. So
        the cause is sought in a second problem: the fastest decrease, with no cost and no bounds.
        """
        states, inputs = self._B.shape[1:]
        v, T = _Unknowns(states, inputs, modes=1), self._first.root
        identity, S = np.eye(len(T)), self._input_units(np.linalg.inv(T), 1.0)
        blocks = [v.one * identity - v.X]
        for vertex in np.flatnonzero(working[0].any(axis=0)):
            A, B = np.linalg.solve(T, self._A[vertex] @ T), np.linalg.solve(T, self._B[vertex] * S)
            blocks.append(_symmetric(v.X - v.bounds[0] * identity, A @ v.X + B @ v.Y, v.X))
        decrease = v.bounds[0][1:, 0, 0]
        with suppress(SolverError):
            if decrease @ solve_sdp(-decrease, blocks, "clarabel") < _VIOLATED:
                return InfeasibleError(
                    "the LMIs are infeasible: no one feedback law can be shown to stabilise "
                    "every vertex.",
                    "Narrow the uncertainty; a steady-state gain that may change sign is the "
                    "usual cause.",
                )
        if isinstance(error, InfeasibleError):
            return InfeasibleError(
                "the LMIs are infeasible: no invariant ellipsoid holds this state within the "
                "bounds.",
                "Widen the bounds or start nearer to the operating point. After a first "
                'certified sample, fallback="last-gain" carries on without a certificate.',
            )
        return error


class _Unknowns:
    """Each unknown matrix as a stack: its constant part, then its slope in every variable."""

    def __init__(self, states: int, inputs: int, modes: int) -> None:
        several = min(modes, 2)
        triangle = states * (states + 1) // 2
        count = 1 + (1 + modes) * triangle + several * (inputs * states + 1)
        slopes = iter(np.eye(count))

        def full(rows: int, columns: int) -> Array:
            entries = [next(slopes) for _ in range(rows * columns)]
            return np.stack(entries, axis=1).reshape(count, rows, columns)

        def symmetric() -> Array:
            matrix = np.zeros((count, states, states))
            for row, column in zip(*np.triu_indices(states), strict=True):
                matrix[:, row, column] = matrix[:, column, row] = next(slopes)
            return matrix

        self.one = full(1, 1)
        self.X = symmetric()
        self.G = [symmetric() for _ in range(modes)]
        self.Y = full(inputs, states)
        self.Z = full(inputs, states) if modes > 1 else self.Y
        first = full(1, 1)
        self.bounds = [first] + ([full(1, 1)] * (modes - 1) if modes > 1 else [])


def _transpose(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def _symmetric(top: Array, below: Array, corner: Array) -> Array:
    """The stack of matrices ``[[top, below'], [below, corner]]``."""
    split = top.shape[-1]
    size = split + corner.shape[-1]
    block = np.empty((len(top), size, size))
    block[:, :split, :split], block[:, :split, split:] = top, _transpose(below)
    block[:, split:, :split], block[:, split:, split:] = below, corner
    return block


def _magnify(block: Array, closed: Array) -> Array:
    """The same inequality, stretched so that each direction's expected decrease has size 1.

    A slow mode loses a thousandth of its Lyapunov function in a sample. Unstretched, that is the
    difference of two entries near 1, which a first-order solver needs very long to resolve.
    """
    identity = np.eye(len(closed))
    decrease, directions = np.linalg.eigh(identity - closed.T @ closed)
    stretch = directions / np.sqrt(np.maximum(np.abs(decrease), 1e-2))
    change = np.block([[stretch, 0 * identity], [-closed @ stretch, identity]])
    return change.T @ block @ change
