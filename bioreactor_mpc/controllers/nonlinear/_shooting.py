"""NMPC's cost as a function of the moves alone, with the derivatives that SQP needs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dtbtrs

from ..._checks import Array
from ...models import Symbolic, runge_kutta
from ...solvers import Buffered, Point, Rollout, side_by_side
from ._region import Candidate

# Where an unstable model magnifies an early move by more than this, the condensed Hessian has too
# few digits left. It is then given as NaN, so that SQP gives way to collocation.
_MOST_GROWTH = 1e4


@dataclass(slots=True)
class Task:
    """What changes from sample to sample. `data` is the parameters, then the target's x and u."""

    state: Array
    data: Array
    target: Array
    terminal_weight: Array | None


class Shooting:
    """Eq. 18's cost as a function of the moves, one for each block of samples."""

    def __init__(
        self,
        model: Symbolic,
        sample_time: float,
        horizon: int,
        blocks: int,
        Wx: Array,
        Wu: Array,
        integral: bool,
        substeps: int,
    ) -> None:
        x, u, p = model.symbols()
        n, m = self._n, self._m = x.numel(), u.numel()
        self._horizon = horizon
        self.block_of = block_of(horizon, blocks)
        self._members = np.equal.outer(np.arange(blocks), self.block_of).astype(float)
        x_target, u_target = ca.SX.sym("x_target", n), ca.SX.sym("u_target", m)
        data, both = ca.vertcat(p, x_target, u_target), ca.vertcat(x, u)
        after, nodes = runge_kutta(model, x, u, p, sample_time, substeps)
        lengths, states = zip(*(nodes if integral else [(sample_time, x)]), strict=True)
        errors = ca.vertcat(
            ca.vec(ca.horzcat(*states) - ca.repmat(x_target, 1, len(states))), u - u_target
        )
        W = ca.diagcat(
            ca.kron(ca.diag(ca.DM(lengths)), ca.sparsify(ca.DM(Wx))),
            ca.sparsify(ca.DM(sample_time * Wu)),
        )
        # With few results, the chain rule is shorter backwards. But that way a switch would not
        # hide the branch that it leaves out, which may be undefined.
        direction = {"helper_options": {"ad_weight": float(not (integral or model.switching))}}
        slopes = ca.jacobian(ca.vertcat(after, errors), both, direction)
        A, B, J = slopes[:n, :n], slopes[:n, n:], slopes[n:, :]
        weighted = W @ errors
        cost, gradient = ca.dot(errors, weighted), J.T @ (2 * weighted)
        estimate = ca.tril2symm(ca.tril(J.T @ (2 * W @ J)))
        self._symbols = (x, u, data, after, cost)

        # The sensitivities solve x[k+1] - A x[k] = B u[k], a banded triangular system. Each
        # sample gives its own columns of that matrix, already as LAPACK stores a band.
        band = ca.SX(2 * n, n)
        for column in range(n):
            band[n - column : 2 * n - column, column] = -A[:, column]
        # Only the states must be found one after another.
        self._rollout = Rollout(_stage([x, u, data], [after]), horizon)
        parts = _stage([x, u, data], [cost, gradient, estimate, band, B.T])
        self._parts = Buffered.of(side_by_side(parts, horizon))
        self._last_columns = np.zeros((1, 2 * n * n))

        # Where each entry of each B goes, in a matrix with one row for each move.
        samples, rows, columns = np.indices((horizon, n, m)).reshape(3, -1)
        places = (self.block_of[samples] * m + columns, (samples + 1) * n + rows)
        self._entries = np.ravel_multi_index(places, (blocks * m, (horizon + 1) * n))
        self._selection = np.zeros((horizon, n + m, blocks * m))
        self._selection[:, n:] = np.kron(self._members.T, np.eye(m)).reshape(horizon, m, -1)

    def evaluate(self, moves: Array, task: Task, price: float = 0.0) -> Point:
        """The cost and its derivatives, with the terminal cost counted ``1 + price`` times."""
        n, m = self._n, self._m
        inputs = moves.reshape(-1, m).take(self.block_of, axis=0)
        states = np.concatenate([task.state[None], *self._rollout(task.state, inputs, task.data)])
        costs, slopes, estimates, band, Bs = self._parts(states[:-1], inputs, task.data)
        band = np.concatenate([band, self._last_columns]).reshape(-1, 2 * n).T
        plan = Candidate(inputs, states, sum(costs.ravel().tolist()), 0.0)
        pulls, W = np.zeros(states.shape), None
        pulls[:-1] = slopes[:, :n]
        if task.terminal_weight is not None:
            offset, W = states[-1] - task.target, 2 * (1 + price) * task.terminal_weight
            plan.terminal_cost = float(offset @ task.terminal_weight @ offset)
            pulls[-1] = W @ offset
        # A costate is the slope, in one state, of all the cost from there on.
        costates = dtbtrs(band, pulls.ravel(), "L", "T", "U")[0][n:].reshape(-1, 1, n)
        gradient = self._members.dot(slopes[:, n:] + (costates @ Bs.reshape(-1, n, m))[:, 0])

        def exact(_: Array) -> Array:
            (stages,) = self._hessians(states[:-1], inputs, task.data, costates[:, 0])
            return self._condense(stages, W, band, Bs)

        cost = plan.running_cost + (1 + price) * plan.terminal_cost
        estimate = partial(self._condense, estimates, W, band, Bs)
        return Point(moves, cost, gradient.ravel(), estimate, exact, extra=plan)

    def _condense(self, stages: Array, terminal: Array | None, band: Array, Bs: Array) -> Array:
        """The Hessian in the moves, from each sample's Hessian in its own state and input."""
        n, (horizon, both, size) = self._n, self._selection.shape
        driven = np.zeros((size, band.shape[1]))
        driven.put(self._entries, Bs)
        S = dtbtrs(band, driven.T, "L", "N", "U", overwrite_b=True)[0]  # of the states to the moves
        if not _largest(S[-n:]) <= _MOST_GROWTH * (_largest(Bs) + 1e-300):
            return np.full((size, size), math.nan)
        Z = self._selection.copy()
        Z[:, :n] = S[:-n].reshape(horizon, n, -1)
        weighted = stages.reshape(horizon, both, both) @ Z
        hessian = Z.reshape(-1, size).T.dot(weighted.reshape(-1, size))
        return hessian if terminal is None else hessian + S[-n:].T @ terminal @ S[-n:]

    @cached_property
    def _hessians(self) -> Buffered:
        x, u, data, after, cost = self._symbols
        costate = ca.SX.sym("costate", self._n)
        hessian = ca.hessian(cost + ca.dot(costate, after), ca.vertcat(x, u))[0]
        return Buffered.of(_stage([x, u, data, costate], [hessian]).map(self._horizon))


def _largest(values: Array) -> float:
    """The largest size, or NaN if there is one. On a small array, argmax is quicker than max."""
    sizes = np.abs(values)
    return sizes.item(sizes.argmax())


def _stage(arguments: list[ca.SX], results: list[ca.SX]) -> ca.Function:
    """One sample's function, with each result as a column."""
    return ca.Function("stage", arguments, [ca.vec(ca.densify(part)) for part in results])


def block_of(horizon: int, blocks: int) -> np.ndarray:
    """For each sample, the block that it belongs to. Blocks are as equal as can be."""
    return np.arange(horizon) * blocks // horizon
