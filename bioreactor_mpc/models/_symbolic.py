"""A model's equations as CasADi functions: all that estimators and controllers see of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import DivergenceError, SettingsError
from .._interfaces import Observation
from ..solvers import Buffered, integrated, integrator
from ._agreement import require_sizes
from ._tracing import asks_for_time, call, number

_Built = TypeVar("_Built")
_MOST_BUILT = 200


class Symbolic:
    """The traced form of a `Model`. Every function here takes (state, input, parameters).

    Attributes
    ----------
    f, h : casadi.Function
        The rates and the outputs, for building larger expressions. `rates`, `measure` and
        `jacobians` are their quick forms for numbers.
    nominal : ndarray
        The parameters' nominal values, in order.
    uses_time : bool
        Whether the equations take ``t``. The time is then one more parameter, after the others.
    """

    def __init__(
        self,
        equations: Callable[..., Mapping[str, Any]],
        states: tuple[str, ...],
        inputs: tuple[str, ...],
        outputs: tuple[str, ...],
        parameters: Mapping[str, float],
        tolerance: float,
    ) -> None:
        self.states, self.inputs, self.outputs = states, inputs, outputs
        self.parameters, self._tolerance = parameters, tolerance
        self.uses_time = asks_for_time(equations)
        self.nominal = self.values({})
        self.f, self.h = self._trace(equations)
        self._store: dict[tuple[Any, ...], Any] = {}

    def symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Fresh symbols for the state, the input and the parameters."""
        return (
            ca.SX.sym("x", len(self.states)),
            ca.SX.sym("u", len(self.inputs)),
            ca.SX.sym("p", len(self.nominal)),
        )

    def values(self, estimates: Mapping[str, float], time: float = 0.0) -> Array:
        """The parameters in order, with `estimates` in place of the nominal values."""
        _checks.known("parameters", estimates, self.parameters)
        return self.at(np.array([*{**self.parameters, **estimates}.values()], dtype=float), time)

    def at(self, parameters: Array, time: float) -> Array:
        """The plant's own parameters, followed by the time if the equations use it."""
        return np.append(parameters, time) if self.uses_time else parameters

    def later(self, parameters: Any, duration: Any) -> Any:
        """Symbolic parameters after `duration` has passed."""
        if not self.uses_time:
            return parameters
        return ca.vertcat(parameters[:-1, 0], parameters[-1] + duration)

    def expression(self, name: str, function: Callable[..., Any]) -> ca.Function:
        """The number that a user's `function` makes of the signals, which it takes by name."""
        x, u, p = self.symbols()
        value = number(name, "its result", call(name, function, self._named(x, u, p)), [x, u, p])
        return ca.Function(name, [x, u, p], [value])

    def built(self, build: Callable[..., _Built], *settings: Any) -> _Built:
        """``build(self, *settings)``, made once and then shared by every run on this model."""
        key = (build, *(s.tobytes() if isinstance(s, np.ndarray) else s for s in settings))
        built = self._store.get(key)
        if built is None:
            if len(self._store) >= _MOST_BUILT:
                self._store.clear()
            built = self._store[key] = build(self, *settings)
        return built

    def require_sizes(self, seen: Observation) -> None:
        """Refuse a plant with other numbers of inputs and outputs."""
        require_sizes(seen, "model", len(self.inputs), len(self.outputs))

    def advance(self, state: Array, input: Array, parameters: Array, duration: float) -> Array:
        """The state after `duration`, by the plant's own integrator."""
        held = np.concatenate([input, parameters, [duration]])
        found = integrated(lambda: self._integrator(x0=state, p=held))
        if found is None:
            raise DivergenceError(
                "the model's equations cannot be integrated over this sample.",
                "A state has probably left the range in which they hold: bound the inputs.",
            )
        return found["xf"].full().ravel()

    def rates(self, state: Array, input: Array, parameters: Array) -> Array:
        return self._rates(state, input, parameters)[0]

    def measure(self, state: Array, input: Array, parameters: Array) -> Array:
        return self._outputs(state, input, parameters)[0]

    @cached_property
    def jacobians(self) -> Buffered:
        """A, B, C and D."""
        x, u, p = self.symbols()
        values = (self.f(x, u, p), self.h(x, u, p))
        blocks = [ca.jacobian(value, wrt).T for value in values for wrt in (x, u)]
        return Buffered([x, u, p], blocks, matrices=True)

    def _named(self, x: ca.SX, u: ca.SX, p: ca.SX) -> dict[str, ca.SX]:
        names = (*self.states, *self.inputs, *self.parameters, *["t"] * self.uses_time)
        return dict(zip(names, ca.vertsplit(ca.vertcat(x, u, p)), strict=True))

    def _trace(self, equations: Callable[..., Any]) -> tuple[ca.Function, ca.Function]:
        x, u, p = self.symbols()
        symbols = self._named(x, u, p)
        results = call("equations", equations, symbols)
        if not isinstance(results, Mapping):
            raise SettingsError("equations must return a dict with one rate for each state.")
        results = {k: number("equations", k, v, [x, u, p]) for k, v in results.items()}
        if missing := [name for name in self.states if name not in results]:
            raise SettingsError(f"equations gives no rate for {', '.join(missing)}.")
        measurable = results | {name: symbols[name] for name in self.states}
        _checks.known("outputs", self.outputs, measurable)
        rates = ca.vertcat(*(results[name] for name in self.states))
        outputs = ca.vertcat(*(measurable[name] for name in self.outputs))
        f = ca.Function("f", [x, u, p], [ca.densify(rates)], {"cse": True})
        return f, ca.Function("h", [x, u, p], [ca.densify(outputs)])

    @cached_property
    def _rates(self) -> Buffered:
        symbols = self.symbols()
        return Buffered(symbols, [self.f(*symbols)])

    @cached_property
    def _outputs(self) -> Buffered:
        symbols = self.symbols()
        return Buffered(symbols, [self.h(*symbols)])

    @cached_property
    def _integrator(self) -> ca.Function:
        x, u, p = self.symbols()
        duration, share = ca.SX.sym("duration"), ca.SX.sym("share")
        rates = duration * self.f(x, u, self.later(p, share * duration))
        problem = {"x": x, "t": share, "p": ca.vertcat(u, p, duration), "ode": rates}
        return integrator(problem, 1.0, self._tolerance, self._tolerance / 100)
