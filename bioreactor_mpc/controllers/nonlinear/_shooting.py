"""NMPC's cost as a function of the moves alone, with the derivatives that SQP needs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import casadi as ca
import numpy as np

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
        J, weighted = slopes[n:, :], W @ errors
        cost, gradient = ca.dot(errors, weighted), J.T @ (2 * weighted)
        estimate = ca.tril2symm(ca.tril(J.T @ (2 * W @ J)))
        self._symbols = (x, u, data, after, cost)

        # Only the states must be found one after another.
        self._rollout = Rollout(_stage([x, u, data], [after]), horizon)
        stage = _stage([x, u, data], [cost, gradient, slopes[:n, :], estimate])
        each = side_by_side(stage, horizon)
        self._derivatives, self._sensitivities = _chain_rule(each, self.block_of)

    def evaluate(self, moves: Array, task: Task, price: float = 0.0) -> Point:
        """The cost and its derivatives, with the terminal cost counted ``1 + price`` times."""
        n, m = self._n, self._m
        inputs = moves.reshape(-1, m).take(self.block_of, axis=0)
        states = np.concatenate([task.state[None], *self._rollout(task.state, inputs, task.data)])
        terminal, pull, W = 0.0, np.zeros(n), None
        if task.terminal_weight is not None:
            offset, W = states[-1] - task.target, 2 * (1 + price) * task.terminal_weight
            terminal, pull = float(offset @ task.terminal_weight @ offset), W @ offset
        along = (states[:-1], inputs, task.data)
        running, gradient, costates, slopes, estimates = self._derivatives(*along, pull)

        def exact(_: Array) -> Array:
            (stages,) = self._hessians(*along, costates)
            return self._condense(stages, W, slopes)

        plan = Candidate(inputs, states, running.item(), terminal)
        cost = plan.running_cost + (1 + price) * terminal
        estimate = partial(self._condense, estimates, W, slopes)
        return Point(moves, cost, gradient, estimate, exact, extra=plan)

    def _condense(self, stages: Array, terminal: Array | None, slopes: Array) -> Array:
        """The Hessian in the moves, from each sample's Hessian in its own state and input."""
        both = self._n + self._m
        path, end, growth = self._sensitivities(slopes)
        if not growth.item() <= _MOST_GROWTH:
            return np.full((len(path), len(path)), math.nan)
        weighted = stages.reshape(-1, both, both) @ path.T.reshape(self._horizon, both, -1)
        hessian = path.dot(weighted.reshape(-1, len(path)))
        return hessian if terminal is None else hessian + end @ terminal @ end.T

    @cached_property
    def _hessians(self) -> Buffered:
        x, u, data, after, cost = self._symbols
        costate = ca.SX.sym("costate", self._n)
        hessian = ca.hessian(cost + ca.dot(costate, after), ca.vertcat(x, u))[0]
        return Buffered.of(_stage([x, u, data, costate], [hessian]).map(self._horizon))


def _chain_rule(each: ca.Function, block_of: np.ndarray) -> tuple[Buffered, Buffered]:
    """Joins `each` sample's cost, gradient, slopes [A B] and Hessian along the horizon.

    A change dz of the moves changes the path v = (x[0], u[0], x[1], ..., x[N]) by dv = F dv + E dz.
    F holds each [A B], and E puts each move into the inputs of its block. I - F is sparse and
    triangular, so solving with it is one pass along the horizon, and with its transpose one back.
    """
    (n, horizon), m = each.size_in(0), each.size1_in(1)
    members = ca.Sparsity.triplet(horizon + 1, block_of[-1] + 1, range(horizon), block_of)
    E = ca.kron(ca.DM(members, 1), ca.DM.eye(n + m)[:, n:])[:-m, :]
    later = ca.Sparsity.triplet(horizon + 1, horizon + 1, range(1, horizon + 1), range(horizon))
    places = ca.kron(later, ca.vertcat(ca.Sparsity.dense(n, n + m), ca.Sparsity(m, n + m)))

    def links(slopes: ca.MX) -> ca.MX:
        return ca.MX.eye(E.size1()) - ca.MX(places, ca.vec(slopes))[:-m, :-m]

    x, u, _ = each.mx_in()
    data, pull = ca.MX.sym("data", each.size1_in(2)), ca.MX.sym("pull", n)
    costs, gradients, slopes, estimates = each(x, u, data)
    # The slope, in each entry of v, of all the cost from there on. A state's is its costate.
    onward = ca.solve(links(slopes).T, ca.veccat(gradients, pull))
    costates = ca.reshape(onward[n:], m + n, horizon)[m:, :]
    results = [ca.sum2(costs), E.T @ onward, costates, slopes, estimates]

    given = ca.MX.sym("slopes", *slopes.shape)
    S = ca.solve(links(given), ca.densify(E))  # of the path to the moves
    growth = ca.norm_inf(S[-n:, :]) / (ca.norm_inf(given[n * n :, :]) + 1e-300)
    sensitivities = Buffered([given], [S[:-n, :], S[-n:, :], growth], matrices=True)
    return Buffered([x, u, data, pull], results), sensitivities


def _stage(arguments: list[ca.SX], results: list[ca.SX]) -> ca.Function:
    """One sample's function, with each result as a column."""
    return ca.Function("stage", arguments, [ca.vec(ca.densify(part)) for part in results])


def block_of(horizon: int, blocks: int) -> np.ndarray:
    """For each sample, the block that it belongs to. Blocks are as equal as can be."""
    return np.arange(horizon) * blocks // horizon
