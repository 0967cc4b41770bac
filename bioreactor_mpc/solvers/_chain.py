"""Nonlinear programs that are a chain of like links, solved in time linear in its length."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dpbsv

from .._checks import Array
from ._buffers import Buffered
from ._nlp import Program

_TOLERANCE = 1e-8  # on feasibility and on stationarity; the problem must be scaled to size 1
_LEAST_BARRIER = 1e-10
_LEAST_DAMPING = 1e-9
_STIFFNESS = 1e8  # of the springs that stand for the equalities in Newton's equations
_ITERATIONS = 80
_CAUTIOUS_ITERATIONS = 300
_LEASH = 0.01  # how far a cautious step may stray from the equalities


@dataclass(frozen=True)
class Task:
    """One problem on a `Chain`. Every array but `before` has one row a link.

    `before` stands in for the tail of the link before the first. The bounds have one column for
    each of a link's variables, and then one for each of its constraints.
    """

    before: Array
    data: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Answer:
    """One row a link: its variables, their bounds' multipliers if known, the bounded values."""

    variables: Array
    multipliers: Array | None
    values: Array
    cost: float


class Link:
    """What is compiled once for chains of any length.

    `function` maps (the tail of the link before, its own variables, its data) to its cost and its
    constraints. `usual` gives the same with less work, but for where `rare` is true.

    Attributes
    ----------
    values, derivatives : casadi.Function
        They take the first two arguments as one vector. The derivatives are mostly zeros, so they
        come as one vector of the others, which have their `places` in a row of five `parts`.
    """

    def __init__(self, function: ca.Function, usual: ca.Function, rare: ca.Function) -> None:
        tail, own, data = function.sx_in()
        self.function, self.tail, self.size = function, tail.numel(), own.numel()
        seen = ca.vertcat(tail, own)
        multipliers = ca.SX.sym("multipliers", self.size + function.numel_out(1))

        def parts(cost: ca.SX, constraints: ca.SX) -> list[ca.SX]:
            values = ca.vertcat(own, constraints)
            hessian, _ = ca.hessian(cost + ca.dot(multipliers, values), seen)
            return [cost, ca.gradient(cost, seen), values, ca.jacobian(values, seen).T, hessian]

        def either(inputs: list[ca.SX], *both: Sequence[ca.SX]) -> ca.Function:
            cases = [
                ca.Function("case", inputs, [*map(ca.densify, o)], {"cse": True}) for o in both
            ]
            given = cases[0].mx_in()
            chosen = rare(*ca.vertsplit(given[0], [0, self.tail, seen.numel()]), given[1])
            results = ca.Function.if_else("either", *cases).call([chosen, *given])
            return ca.Function("link", given, results)

        both = [each(tail, own, data) for each in (function, usual)]
        self.values = either([seen, data], *both)
        derived = [parts(*each) for each in both]
        ends = accumulate((part.numel() for part in derived[0]), initial=0)
        self.parts = [slice(*pair) for pair in pairwise(ends)]
        rows = [ca.veccat(*each) for each in derived]
        self.places = np.union1d(*(row.sparsity().row() for row in rows))
        packed = ([row[self.places.tolist()]] for row in rows)
        self.derivatives = either([seen, data, multipliers], *packed)


class Chain:
    """Minimise the summed cost of `count` links, each of which sees the tail of the one before."""

    def __init__(self, link: Link, count: int) -> None:
        self._link, self._count = link, count
        tail, size = self._tail, self._size = link.tail, link.size
        # Where each variable that a link sees stands among all, which begin with `before`.
        self._places = size * np.arange(count)[:, None] + np.arange(tail + size)
        rows, columns = np.tril_indices(tail + size)
        self._pairs = rows * (tail + size) + columns
        self._band = (self._places[:, columns] * (tail + size) + rows - columns).ravel()

    def evaluate(self, task: Task, variables: Array, multipliers: Array) -> list[Array]:
        """For each link: its cost, the gradient, the bounded values, their Jacobian, the Hessian.

        The Hessian is that of the cost plus the bounded values times `multipliers`.
        """
        seen = np.concatenate([task.before, variables.ravel()])[self._places]
        link, (found,) = self._link, self._derivatives(seen, task.data, multipliers)
        rows = np.zeros((self._count, link.parts[-1].stop))
        rows[:, link.places] = found
        cost, gradient, values, jacobian, hessian = (rows[:, part] for part in link.parts)
        if not np.isfinite(found).all():
            # A root has no slope at zero, as in an empty tank. Take it as flat, and move on.
            for part in (gradient, jacobian, hessian):
                np.nan_to_num(part, copy=False, posinf=0.0, neginf=0.0)
        shape = (self._count, -1, seen.shape[1])
        return [cost[:, 0], gradient, values, jacobian.reshape(shape), hessian.reshape(shape)]

    def newton(
        self, task: Task, start: Array, known: Array | None, *, cautious: bool = False
    ) -> Answer | None:
        """A local minimum by a primal-dual interior-point method, or None if it stalls.

        What it has over IPOPT is that it can start from the last answer and its `known`
        multipliers, and then needs only a few banded Cholesky solves. It has no line search,
        unless it is `cautious`: then it shortens any step that strays from the equalities.
        """
        size, equal = self._size, task.lower == task.upper
        # Each finite side of an inequality has a gap to its bound, and a force that keeps it open.
        sides = np.stack([task.lower, task.upper])
        finite = np.isfinite(sides) & ~equal
        sign = np.broadcast_to(np.array([-1.0, 1.0])[:, None, None], sides.shape)[finite]
        where, bound = np.flatnonzero(finite) % equal.size, sides[finite]
        springs, goal = _STIFFNESS * equal, np.where(equal, task.lower, 0.0)

        def gathered(each_side: Array) -> Array:
            return np.asarray(np.bincount(where, each_side, equal.size), float).reshape(equal.shape)

        multipliers = np.zeros(equal.shape) if known is None else known
        z = np.clip(start, task.lower[:, :size], task.upper[:, :size])
        barrier, damping, length = 1e-2 if known is None else _LEAST_BARRIER, 0.0, 1.0
        least_damping = _LEAST_DAMPING
        with np.errstate(all="ignore"):
            for iteration in range(_CAUTIOUS_ITERATIONS if cautious else _ITERATIONS):
                costs, gradient, values, J, H = self.evaluate(task, z, multipliers)
                room, miss = sign * (bound - values.ravel()[where]), equal * (values - goal)
                if iteration == 0:
                    if known is None:  # A variable's bound at first bears all of its cost's slope.
                        multipliers[:, :size] = -gradient[:, self._tail :]
                    force = np.maximum(sign * multipliers.ravel()[where], 0.0)
                    gap, force = _opened(room, force, barrier)
                    multipliers = equal * multipliers + gathered(sign * force)
                slope = self._summed(gradient + (multipliers[:, None] @ J)[:, 0])
                error = max(
                    np.abs(slope).max() / (1 + 1e-3 * np.abs(multipliers).max()),
                    np.abs(miss).max(),
                    np.abs(room - gap).max(initial=0.0),
                )
                products = gap * force
                if not error + np.abs(values).sum() < 1e15:
                    return None
                settled = error <= _TOLERANCE and products.max(initial=0) <= 100 * _LEAST_BARRIER
                if settled and iteration > 0 and damping < 1e-5:  # more would mean a saddle
                    return Answer(z, multipliers, values, costs.sum())

                shrink = max(0.02, (1 - length) ** 2)  # less after a step that was cut short
                lowest = min(barrier, 0.01 * error) if cautious else 0.0
                barrier = max(shrink * products.sum() / max(len(gap), 1), lowest, _LEAST_BARRIER)
                pushed = (barrier - force * (room - gap)) / gap
                pull = equal * multipliers + springs * miss + gathered(sign * pushed)
                K = H + J.transpose(0, 2, 1) @ ((springs + gathered(force / gap))[..., None] * J)
                damping = max(damping / 100, least_damping)
                step, damping = self._step(K, gradient + (pull[:, None] @ J)[:, 0], damping)
                if step is None:
                    return None

                change = (J @ step[self._places][..., None])[..., 0]
                to_gap = room - gap - sign * change.ravel()[where]
                to_force = (barrier - force * to_gap) / gap - force
                step = step[self._tail :].reshape(z.shape)
                # No gap may close, and no variable may change by more than its own size.
                length = min(_reach(gap, to_gap), _reach(np.maximum(np.abs(z), 1), -np.abs(step)))
                if cautious:
                    safe = self._safe_length(task, z, step, length, np.abs(miss).max())
                    if not safe:
                        return None
                    # As in a trust region: more damping after a step that went too far, else less.
                    wanted = max(4 * damping, 1e-4) if safe < length else least_damping / 4
                    length, least_damping = safe, max(wanted, _LEAST_DAMPING)
                z = z + length * step
                gap, force = gap + length * to_gap, force + _reach(force, to_force) * to_force
                multipliers = equal * multipliers + length * springs * (miss + change)
                multipliers += gathered(sign * force)
        return None

    def ipopt(self, task: Task, start: Array) -> Answer:
        """A local minimum by IPOPT, from a start of any quality."""
        size = self._size
        lower, upper = (
            np.concatenate([side[:, :size].ravel(), side[:, size:].ravel()])
            for side in (task.lower, task.upper)
        )
        given = np.concatenate([task.before, task.data.ravel()])
        found = self._program.ipopt(start.ravel(), given, lower, upper, what="plan")
        z = found.reshape(-1, size)
        costs, _, values, _, _ = self.evaluate(task, z, np.zeros(task.lower.shape))
        return Answer(z, None, values, costs.sum())

    def _safe_length(self, task: Task, z: Array, step: Array, length: float, miss: float) -> float:
        """The share of a step that stays near the equalities, or brings them nearer; or 0."""
        equal = (task.lower == task.upper)[:, self._size :]
        goal = task.lower[:, self._size :][equal]
        while length > 1e-6:
            seen = np.concatenate([task.before, (z + length * step).ravel()])[self._places]
            costs, constraints = self._values(seen, task.data)
            strayed = np.abs(constraints[equal] - goal).max()
            if strayed <= max(_LEASH, (1 - length / 10) * miss) and math.isfinite(costs.sum()):
                return length
            length /= 2
        return 0.0

    def _summed(self, each_link: Array) -> Array:
        """Vectors over what each link sees, added up into one over all the variables."""
        return np.asarray(np.bincount(self._places.ravel(), each_link.ravel()), float)[self._tail :]

    def _step(self, K: Array, slope: Array, damping: float) -> tuple[Array | None, float]:
        """Newton's step, with as little damping on the diagonal as makes it lead downhill."""
        width, total = K.shape[1], self._tail + self._count * self._size
        lower = K.reshape(len(K), -1).take(self._pairs, axis=1)
        band = np.bincount(self._band, lower.ravel(), total * width)
        band, right = band.reshape(total, width)[self._tail :], -self._summed(slope)
        diagonal = band[:, 0].copy()
        while damping < 1e6:
            band[:, 0] = diagonal * (1 + 1e-15) + damping
            _, step, failed = dpbsv(band.T, right, lower=1)
            if not failed:
                return np.concatenate([np.zeros(self._tail), step]), damping
            damping *= 10
        return None, damping

    @cached_property
    def _values(self) -> Buffered:
        return Buffered.of(self._link.values.map(self._count))

    @cached_property
    def _derivatives(self) -> Buffered:
        return Buffered.of(self._link.derivatives.map(self._count))

    @cached_property
    def _program(self) -> Program:
        own, before = ca.SX.sym("own", self._size, self._count), ca.SX.sym("before", self._tail)
        data = ca.SX.sym("data", self._link.function.numel_in(2), self._count)
        tails = ca.horzcat(before, own[-self._tail :, :])[:, :-1]
        costs, constraints = self._link.function.map(self._count)(tails, own, data)
        return Program(ca.vec(own), ca.veccat(before, data), ca.sum2(costs), ca.vec(constraints))


def _opened(room: Array, force: Array, barrier: float) -> tuple[Array, Array]:
    """Gaps and forces above zero, near the given ones, with products of at least `barrier`."""
    gap = np.maximum(np.abs(room), np.minimum(barrier / (force + 1e-300), barrier**0.5))
    return gap, np.maximum(force, barrier / gap)


def _reach(values: Array, change: Array) -> float:
    """The share of a change, up to all of it, that leaves positive values positive."""
    return 1 / max(1.0, (-change / values).max(initial=0.0) / 0.999)
