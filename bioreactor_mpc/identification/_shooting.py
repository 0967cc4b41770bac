"""A run simulated from its start, by several copies of a model at once.

Copies with one value nudged give the derivatives of the prediction. They take the same steps, so
the integrator's error cancels from their differences, and a switch in the equations needs no slope.
"""

from __future__ import annotations

from functools import cache, cached_property, partial
from itertools import pairwise

import casadi as ca
import numpy as np

from .._checks import Array
from ..models import Symbolic, runge_kutta
from ..solvers import Buffered, integrated, integrator, operations
from ._runs import Experiment

_ACCURACY = 1e-8
_MOST_STEPS = 5_000  # from one row to the next
_MANY_MOVES = 30
_ROOTS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_LOG}


class Shot:
    """Several `copies` of a model under a run's inputs, seen at `times`."""

    def __init__(self, model: Symbolic, run: Experiment, times: Array, copies: int) -> None:
        self._model, self._copies, duration = model, copies, times.max() - run.start
        # Rounding joins times that are too close for the integrator to step between them.
        seen, moves = (((t - run.start) / duration).round(9) for t in (times, run.moves))
        moves = moves[moves < 1]
        grid = np.union1d(seen, moves)
        self._rows, self._moves = np.searchsorted(grid, seen), np.searchsorted(grid, moves)
        self._times = run.start + duration * grid
        # Each row has the input that was held up to it: a sample is taken just before a move.
        self._inputs = run.inputs[(np.searchsorted(moves, grid) - 1).clip(0)]
        self._measure = Buffered.of(model.built(_outputs, copies).map(len(grid)))
        self._marches = cache(
            lambda count: Buffered.of(model.built(_row, copies, count).mapaccum(len(grid) - 1))
        )

    def __call__(self, values: Array) -> tuple[Array, Array] | None:
        """The states and the outputs by time and copy, or None if there are none.

        Each row of `values` is a copy's initial state followed by its parameters.
        """
        states, parameters = np.split(values, [len(self._model.states)], axis=1)
        at_start = self._model.at(parameters[0], self._times[0])
        largest = np.abs(self._inputs).max(axis=0)
        size = self._model.sizes(states[0], largest, at_start, np.ptp(self._times))
        start, data = (states / size).ravel(), np.append(parameters, size)
        path = self._march(start, data) if len(self._moves) > _MANY_MOVES else None
        if path is None and (path := self._integrate(start, data)) is None:
            return None
        (outputs,) = self._measure(path, self._inputs, data, self._times[:, None])
        shape = len(self._rows), self._copies, -1
        return path[self._rows].reshape(shape) * size, outputs[self._rows].reshape(shape)

    def _integrate(self, start: Array, data: Array) -> Array | None:
        """CVODES, started afresh at each move of the inputs."""
        path = [start[None]]
        for integrate, held in self._stretches:
            step = partial(integrate, path[-1][-1], 0, np.append(data, held), 0, 0, 0, 0)
            if (found := integrated(step)) is None:
                return None
            path.append(found[0])
        return np.vstack(path)

    @cached_property
    def _stretches(self) -> list[tuple[Buffered, Array]]:
        """From each move to the next: an integrator; and the input, the time and the length."""
        ode, stretches = self._model.built(_equations, self._copies), []

        @cache
        def through(shares: tuple[float, ...], timed: bool) -> Buffered:
            tolerances = _ACCURACY, _ACCURACY / 10
            return Buffered.of(integrator(ode, shares, *tolerances, steps=_MOST_STEPS, timed=timed))

        edges = np.union1d(self._moves, len(self._times) - 1)
        for first, last in pairwise(edges):
            time, length = self._times[first], self._times[last] - self._times[first]
            shares = ((self._times[first + 1 : last + 1] - time) / length).round(11)
            timed = self._model.uses_time and length > np.ptp(self._times) / 100
            held = np.append(self._inputs[last], [time, length])
            stretches.append((through(tuple(shares), timed), held))
        return stretches

    def _march(self, start: Array, data: Array) -> Array | None:
        """Runge-Kutta steps, halved until the path stops changing. None if the model is stiff.

        They are far quicker than CVODES for an input that moves at every row, as a noisy one does.
        """
        spans = np.column_stack([self._times[:-1], np.diff(self._times)])
        coarse = np.full(1, np.nan)
        for count in (1, 2, 4, 8, 16, 32):
            (path,) = self._marches(count)(start, self._inputs[1:], data, spans)
            with np.errstate(all="ignore"):
                if (np.abs(path - coarse) < 100 * _ACCURACY * (1 + np.abs(path))).all():
                    return np.vstack([start, path])
            coarse = path
        return None


class _Copies:
    """Symbols for the copies. `x` has their states, each over its size; `data` the constants."""

    def __init__(self, model: Symbolic, copies: int) -> None:
        n, self._timed = len(model.states), model.uses_time
        self.x, self.u = ca.SX.sym("x", n * copies), ca.SX.sym("u", len(model.inputs))
        self._p, self.size = ca.SX.sym("p", len(model.parameters), copies), ca.SX.sym("size", n)
        self.data = ca.veccat(self._p, self.size)
        self.time, self.length = ca.SX.sym("time"), ca.SX.sym("length")
        used = {*operations(model.f), *operations(model.h)}
        # A state that runs out may end a rounding error below zero, where a root has no value.
        raised = ca.if_else(self.x > -100 * _ACCURACY, ca.fmax(self.x, 1e-20), self.x)
        self._states = ca.vertsplit(raised if used & _ROOTS else self.x, n)

    def at(self, time: ca.SX) -> list[tuple[ca.SX, ca.SX, ca.SX]]:
        """Each copy's state, input and parameters."""
        return [
            (state * self.size, self.u, ca.vertcat(self._p[:, i], *[time] * self._timed))
            for i, state in enumerate(self._states)
        ]


def _equations(model: Symbolic, copies: int) -> dict[str, ca.SX]:
    """Over a stretch of time, whose `share` runs from 0 to 1."""
    c, share = _Copies(model, copies), ca.SX.sym("share")
    rates = [c.length * model.f(*copy) / c.size for copy in c.at(c.time + share * c.length)]
    constants = ca.vertcat(c.data, c.u, c.time, c.length)
    return {"x": c.x, "p": constants, "t": share, "ode": ca.vertcat(*rates)}


def _row(model: Symbolic, copies: int, substeps: int) -> ca.Function:
    c = _Copies(model, copies)
    ends = [runge_kutta(model, *copy, c.length, substeps)[0] / c.size for copy in c.at(c.time)]
    return ca.Function("row", [c.x, c.u, c.data, ca.vertcat(c.time, c.length)], [ca.vertcat(*ends)])


def _outputs(model: Symbolic, copies: int) -> ca.Function:
    c = _Copies(model, copies)
    outputs = ca.vertcat(*(model.h(*copy) for copy in c.at(c.time)))
    return ca.Function("outputs", [c.x, c.u, c.data, c.time], [outputs])
