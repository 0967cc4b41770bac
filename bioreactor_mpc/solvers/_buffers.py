"""Calling CasADi's functions from NumPy without the cost of converting each argument."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array

_FEW_SAMPLES = 16  # below this, a run is usually over before `side_by_side` has paid for itself
_MOST_OPERATIONS = 5000  # a larger graph takes long to copy, and gains little


class Buffered:
    """A CasADi function that takes and returns arrays, about ten times sooner than a plain call.

    Every argument and result is the transpose of CasADi's, so that a trajectory has one row a
    sample. One column becomes a vector, unless `matrices` is set.
    """

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], *, matrices: bool = False
    ) -> None:
        dense = [ca.densify(output) for output in outputs]
        # Sharing subexpressions pays for scalar graphs. For matrix graphs it only slows the build.
        options = {"cse": isinstance(inputs[0], ca.SX)}
        self._wrap(ca.Function("buffered", list(inputs), dense, options), matrices=matrices)

    @classmethod
    def of(cls, function: ca.Function) -> Self:
        """A function as it is. An integrator must be: inside another, it prints when it fails."""
        made = cls.__new__(cls)
        made._wrap(function)
        return made

    def _wrap(self, function: ca.Function, *, matrices: bool = True) -> None:
        self._function, self._matrices = function, matrices
        # Threads that share a model must not write into each other's arguments.
        self._local = threading.local()

    def __call__(self, *arguments: ArrayLike) -> list[Array]:
        try:
            slots, results, evaluate, _ = self._local.workspace
        except AttributeError:
            slots, results, evaluate, _ = self._local.workspace = self._workspace()
        for slot, argument in zip(slots, arguments, strict=True):
            slot[...] = argument
        evaluate()
        return [result.copy() for result in results]

    def _workspace(self) -> tuple[list[Array], list[Array], Any, Any]:
        buffer, evaluate = self._function.buffer()
        slots, results = self._arrays()
        for i, slot in enumerate(slots):
            buffer.set_arg(i, slot.reshape(-1).data)
        for i, result in enumerate(results):
            buffer.set_res(i, result.reshape(-1).data)
        return slots, results, evaluate, buffer

    def _arrays(self) -> tuple[list[Array], list[Array]]:
        def room(rows: int, columns: int) -> Array:
            return np.zeros(rows if columns == 1 else (columns, rows))

        function = self._function
        slots = [room(*function.size_in(i)) for i in range(function.n_in())]
        sizes = [function.size_out(i) for i in range(function.n_out())]
        return slots, [np.zeros(size[::-1]) if self._matrices else room(*size) for size in sizes]


class Rollout(Buffered):
    """Applies `stage` sample after sample, and its first result is its next first argument.

    An argument has one row a sample, or is the same for all. CasADi's `mapaccum` does this too, but
    takes half as long again on a small model.
    """

    def __init__(self, stage: ca.Function, samples: int) -> None:
        self._wrap(stage.map(samples))

    def _arrays(self) -> tuple[list[Array], list[Array]]:
        slots, results = super()._arrays()
        # A plain map works in order and in place, so each sample reads what the last one wrote.
        path = np.zeros((len(results[0]) + 1, results[0].shape[1]))
        slots[0], results[0] = path[:-1], path[1:]
        return slots, results


def operations(function: ca.Function) -> list[int]:
    """The steps of a scalar graph in order, as codes such as ``casadi.OP_SQRT``."""
    return [function.instruction_id(k) for k in range(function.n_instructions())]


def side_by_side(function: ca.Function, samples: int) -> ca.Function:
    """``function.map(samples)``, for a scalar graph whose arguments and results are dense columns.

    CasADi's interpreter takes longer to pick an operation than to do it. So the graph is copied,
    with each operation working on all the samples at once. For 20 samples that is four times as
    quick, and repays the copying within some hundred calls.
    """
    if samples < _FEW_SAMPLES or function.n_instructions() > _MOST_OPERATIONS:
        return function.map(samples)
    if ca.OP_CALL in (steps := operations(function)):
        return function.map(samples)
    arguments = [ca.MX.sym(name, function.numel_in(name), samples) for name in function.name_in()]
    given = [ca.horzsplit(argument.T) for argument in arguments]
    results = [[None] * function.numel_out(name) for name in function.name_out()]
    column = ca.Sparsity.dense(samples)
    held: dict[int, ca.MX] = {}  # what each of the interpreter's registers holds
    for k, operation in enumerate(steps):
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[writes[0]][writes[1]] = ca.MX(column, held[reads[0]])  # spreads a constant
        elif operation == ca.OP_INPUT:
            held[writes[0]] = given[reads[0]][reads[1]]
        elif operation == ca.OP_CONST:
            held[writes[0]] = ca.MX(function.instruction_constant(k))
        elif len(reads) == 1:
            held[writes[0]] = ca.MX.unary(operation, held[reads[0]])
        else:
            held[writes[0]] = ca.MX.binary(operation, held[reads[0]], held[reads[1]])
    return ca.Function("side_by_side", arguments, [ca.hcat(rows).T for rows in results])
