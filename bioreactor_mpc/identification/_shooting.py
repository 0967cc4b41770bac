"""A run simulated from its start, with the derivatives of what it predicts.

The derivatives come from copies of the model, each with one value nudged, which are integrated
together. They take the same steps, so the integrator's error cancels from their differences.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from .._checks import Array
from ..models import Symbolic
from ..solvers import Buffered, integrated, integrator
from ._runs import Experiment

ACCURACY = 1e-8
_MOST_STEPS = 10_000  # from one row to the next
_ROOTS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_LOG}


class Shot:
    """Several `copies` of a model under a run's inputs, seen at `times`."""

    def __init__(self, model: Symbolic, run: Experiment, times: Array, copies: int) -> None:
        self._model, self._start, self._copies = model, run.start, copies
        self._duration = times.max() - run.start
        # The integrator's time runs from 0 to 1. Rounding joins times too close for it to step.
        seen, moves = (((t - run.start) / self._duration).round(9) for t in (times, run.moves))
        grid = np.union1d(seen, moves[moves < 1])
        self._rows, self._grid = np.searchsorted(grid, seen), grid
        # Each row has the input that was held up to it: a sample is taken just before a move.
        self._inputs = run.inputs[(np.searchsorted(moves, grid) - 1).clip(0)]
        if len(grid) > 1:
            self._inputs[0] = self._inputs[1]
        self._typical = np.abs(run.inputs).max(axis=0)
        ode, outputs = model.built(_side_by_side, copies)
        self._integrate = Buffered.of(
            integrator(ode, grid, ACCURACY, ACCURACY / 10, steps=_MOST_STEPS, timed=model.uses_time)
        )
        self._measure = Buffered.of(outputs.map(len(grid)))

    def __call__(self, values: Array) -> tuple[Array, Array] | None:
        """The states and the outputs by time and copy, or None if there are none.

        Each row of `values` is a copy's initial state followed by its parameters.
        """
        states, parameters = np.split(values, [len(self._model.states)], axis=1)
        at_start = self._model.at(parameters[0], self._start)
        size = self._model.sizes(states[0], self._typical, at_start, self._duration)
        data = np.concatenate([parameters.ravel(), size, [self._start, self._duration]])
        start, inputs = (states / size).ravel(), _columns(self._inputs)
        path = integrated(lambda: self._integrate(start, 0, data, inputs, 0, 0, 0)[0])
        if path is None:
            return None
        (outputs,) = self._measure(_columns(path), inputs, data, _columns(self._grid[:, None]))
        shape = len(self._rows), self._copies, -1
        return path[self._rows].reshape(shape) * size, outputs[self._rows].reshape(shape)


def _columns(rows: Array) -> Array:
    """As `Buffered` takes it, to which a single column is a vector."""
    return rows[0] if len(rows) == 1 else rows


def _side_by_side(model: Symbolic, copies: int) -> tuple[dict[str, ca.SX], ca.Function]:
    """The equations and the outputs of the copies, with each state over its size."""
    n, u = len(model.states), ca.SX.sym("u", len(model.inputs))
    x, p = ca.SX.sym("x", n, copies), ca.SX.sym("p", len(model.parameters), copies)
    size, start, duration, share = ca.SX.sym("size", n), *map(ca.SX.sym, ("start", "span", "t"))
    operations = {
        f.instruction_id(i) for f in (model.f, model.h) for i in range(f.n_instructions())
    }
    # A state that runs out may end a rounding error below zero, where a root has no value.
    safe = ca.if_else(x > -100 * ACCURACY, ca.fmax(x, 1e-20), x) if operations & _ROOTS else x
    clock = [start + share * duration] * model.uses_time
    points = [(safe[:, i] * size, u, ca.vertcat(p[:, i], *clock)) for i in range(copies)]
    rates = ca.vertcat(*(duration * model.f(*point) / size for point in points))
    outputs = ca.vertcat(*(model.h(*point) for point in points))
    data = ca.vertcat(ca.vec(p), size, start, duration)
    ode = {"x": ca.vec(x), "u": u, "p": data, "t": share, "ode": rates}
    return ode, ca.Function("outputs", [ca.vec(x), u, data, share], [outputs])
