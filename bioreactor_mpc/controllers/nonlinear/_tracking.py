"""NMPC's problem for the general planner: follow wanted values, within limits."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..._checks import Array
from ...models import Symbolic
from ...solvers import Problem, Transcription


@dataclass(frozen=True)
class Aim:
    """What a plan should do.

    Attributes
    ----------
    parameters : ndarray
        One row for each sample.
    wanted : ndarray
        The states, inputs and outputs side by side: one row for now and one after each sample.
    terminal_weight : ndarray or None
        W∞, on the last states' distance from the wanted ones.
    level : float
        The terminal cost at the edge of the terminal region.
    """

    parameters: Array
    wanted: Array
    terminal_weight: Array | None = None
    level: float = math.inf

    def data(self, states: int, price: float) -> Array:
        """One row a sample, as `tracking` reads it, with V counted ``1 + price`` times."""
        W = np.zeros(states**2) if self.terminal_weight is None else self.terminal_weight
        shared = np.tile((1 + price) * W.ravel(), (len(self.parameters), 1))
        return np.hstack([self.parameters, self.wanted[:-1], self.wanted[1:], shared])

    def terminal_cost(self, state: Array) -> float:
        offset = state - self.wanted[-1, : len(state)]
        return (
            0.0 if self.terminal_weight is None else float(offset @ self.terminal_weight @ offset)
        )


def tracking(
    model: Symbolic,
    sample_time: float,
    weight: Array,
    move_weight: Array,
    selection: Array,
    counted: str,
) -> Transcription:
    """Eq. 18 of Huang, Patwardhan and Biegler, with limits and a price on moves.

    `weight` is on the states, inputs and outputs, and `selection` makes the limited signals of
    them. Their cost is `counted` "throughout" each sample, or at its "start" or its "end".
    """
    x, u, p = model.symbols()
    n, passed, move = x.numel(), ca.SX.sym("passed"), ca.SX.sym("move", u.numel())
    first, last = ca.SX.sym("first", len(weight)), ca.SX.sym("last", len(weight))
    W = ca.SX.sym("W", n, n)
    data = ca.veccat(p, first, last, W)

    def signals(time: ca.SX | float) -> ca.SX:
        return ca.vertcat(x, u, model.h(x, u, model.later(p, time)))

    def cost(time: ca.SX | float, when: str) -> ca.SX:
        error = signals(time) - first - (last - first) * time / sample_time
        return square(weight, error) if when == counted else ca.SX(0)

    rates = model.f(x, u, model.later(p, passed))
    limited = limited_signals(model, selection, x, u, model.later(p, passed))
    opening = sample_time * cost(0.0, "start") + square(move_weight, move)
    terminal = ca.bilin(W, x - last[:n], x - last[:n])
    return Transcription(
        Problem(
            flow=ca.Function(
                "flow", [x, u, data, passed], [rates, cost(passed, "throughout"), limited]
            ),
            opening=ca.Function("opening", [x, u, data, move], [opening]),
            closing=ca.Function("closing", [x, u, data], [sample_time * cost(sample_time, "end")]),
            final=ca.Function("final", [x, u, data], [terminal]),
        )
    )


def limited_signals(model: Symbolic, selection: Array, x: ca.SX, u: ca.SX, p: ca.SX) -> ca.SX:
    """The signals that `Limits` keeps below its ceilings, by its `selection`."""
    signals = ca.vertcat(x, u, model.h(x, u, p))
    return ca.sparsify(ca.DM(selection)) @ signals if len(selection) else ca.SX(0, 1)


def square(weight: Array, vector: ca.SX) -> ca.SX:
    return ca.densify(ca.dot(vector, ca.sparsify(ca.DM(weight)) @ vector))
