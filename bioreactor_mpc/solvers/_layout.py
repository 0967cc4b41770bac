"""Between a plan in the model's own units and the scaled variables and bounds of its elements.

An `element`'s variables are its excesses, its nodes and its input. Its constraints are the
equations, the move and the hull. Everything here follows that order.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ._chain import Answer
from ._collocation import HULL, NODES
from ._scales import Scales


@dataclass(frozen=True)
class Path:
    """The states by sample, element and node; each sample's input; any multipliers, by sample."""

    nodes: Array
    inputs: Array
    multipliers: Array | None = None

    @classmethod
    def straight(
        cls, start: Array, end: Array, input: Array, cuts: tuple[float, ...], samples: int
    ) -> Path:
        shares = (np.arange(samples)[:, None, None] + _node_times(cuts) / cuts[-1]) / samples
        return cls(start + shares[..., None] * (end - start), np.tile(input, (samples, 1)))

    @classmethod
    def of(cls, answer: Answer, shape: tuple[int, ...], scales: Scales) -> Path:
        """What a solver found, with nodes of this `shape`."""
        m, rows = len(scales.input.size), answer.variables.reshape(*shape[:2], -1)
        nodes = scales.state.from_solver(rows[..., len(scales.limit) : -m].reshape(shape))
        known = None if answer.multipliers is None else answer.multipliers.reshape(shape[0], -1)
        return cls(nodes, scales.input.from_solver(rows[:, 0, -m:]), known)

    def variables(self, scales: Scales) -> Array:
        """One row an element, with no excess."""
        samples, count = self.nodes.shape[:2]
        excess = np.zeros((samples * count, len(scales.limit)))
        nodes = scales.state.to_solver(self.nodes).reshape(samples * count, -1)
        inputs = np.repeat(scales.input.to_solver(self.inputs), count, axis=0)
        return np.hstack([excess, nodes, inputs])

    def shifted(self, scales: Scales, samples: int) -> Path:
        """The same one sample on, over as many `samples` as before or one fewer.

        A plan's start moves with time, but its end stays with a receding horizon. So the sample
        to repeat is the one at which the plan is most nearly at rest.
        """
        ends = np.hstack(
            [self.nodes[:, -1, -1] / scales.state.size, self.inputs / scales.input.size]
        )
        rows = np.arange(len(ends))
        if samples < len(rows):
            rows = rows[1:]
        elif len(rows) > 1:
            rows += rows <= np.abs(np.diff(ends, axis=0)).max(axis=1).argmin()
        known = None if self.multipliers is None else self.multipliers[rows]
        return Path(self.nodes[rows], self.inputs[rows], known)

    def resampled(self, old: tuple[float, ...], new: tuple[float, ...]) -> Path:
        """The same on another mesh."""
        before, after = _node_times(old).ravel(), _node_times(new)
        weights = np.array([np.interp(after, before, row) for row in np.eye(len(before))])
        nodes = self.nodes.reshape(len(self.inputs), len(before), -1)
        return Path(np.einsum("ien,six->senx", weights, nodes), self.inputs)


@dataclass(frozen=True)
class PlanBounds:
    """What a plan must keep.

    Attributes
    ----------
    moving : ndarray of bool
        For each sample, whether the input may move at its start.
    inputs, moves : ndarray
        Lower above upper.
    ceilings : ndarray
        One for each limited signal.
    """

    moving: NDArray[np.bool_]
    inputs: Array
    moves: Array
    ceilings: Array

    def ceilings_from(self, now: Array, samples: int) -> Array:
        """The ceilings within each sample. Nothing can change the signals as they are `now`."""
        ceilings = np.tile(self.ceilings, (samples, 1))
        ceilings[0] = np.fmax(ceilings[0], now)
        return ceilings

    def overshoot(self, excess: Array) -> float:
        """Excesses, one row a sample, as one number by which to rank plans. Near ties are ties."""
        shares = excess / np.where(self.ceilings, np.abs(self.ceilings), 1.0)
        return float(np.ceil(1e3 * shares.sum()))

    def of_elements(self, within: Array, count: int, scales: Scales) -> Array:
        """Lower above upper, one row an element, with `count` of them and `within` a sample."""
        n, m, limits = len(scales.state.size), len(scales.input.size), len(self.ceilings)
        widths = np.cumsum([limits, 3 * n, m, 3 * n, m, len(HULL) * limits])
        bounds = np.empty((2, len(within), count, widths[-1]))
        bounds[0], bounds[1] = -np.inf, np.inf
        excess, _, inputs, equations, moves, hull = np.split(bounds, widths[:-1], axis=-1)
        excess[0] = equations[:] = moves[:] = 0.0
        moving = self.moving[-len(within) :]  # A horizon may have shrunk.
        inputs[:, moving, 0] = scales.input.to_solver(self.inputs[:, None])
        moves[:, moving, 0] = self.moves[:, None] / scales.input.size
        hull[1] = np.tile(within / scales.limit, len(HULL))[:, None]
        # A signal that starts above its ceiling must be back by the end of the first sample.
        hull[1, 0, -1, (len(HULL) - 1) * limits :] = self.ceilings / scales.limit
        return bounds.reshape(2, len(within) * count, -1)


def excess_and_peaks(answer: Answer, shape: tuple[int, ...], scales: Scales) -> tuple[Array, Array]:
    """By sample and element: the scaled excesses, and each limited signal's highest value."""
    rows, limits = answer.values.reshape(*shape[:2], -1), len(scales.limit)
    hull = rows[..., rows.shape[-1] - len(HULL) * limits :].reshape(*shape[:2], len(HULL), limits)
    return rows[..., :limits], (hull.max(axis=2) + rows[..., :limits]) * scales.limit


def _node_times(cuts: tuple[float, ...]) -> Array:
    return np.array(cuts[:-1])[:, None] + np.diff(cuts)[:, None] * NODES[1:]
