"""A model's equations as CasADi functions: all that estimators and controllers see of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import SettingsError, warn
from .._interfaces import Observation
from ..solvers import Buffered, integrated, integrator
from ._agreement import require_sizes
from ._extrapolation import Extrapolation
from ._integration import patiently, stopped, undefined
from ._tracing import asks_for_time, is_smooth, switched_by, trace

_Built = TypeVar("_Built")
_MOST_BUILT = 200
_MOST_OPERATIONS = 300  # for the short cut, which holds 48 copies of the equations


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
        self._clock = self.at(np.zeros(len(parameters)), 1.0)  # the parameters' own rates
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
        """The parameters, as symbols or numbers, after `duration` has passed."""
        return parameters + duration * self._clock if self.uses_time else parameters

    def expression(self, name: str, function: Callable[..., Any]) -> ca.Function:
        """The number that a user's `function` makes of the signals, which it takes by name."""
        x, u, p = self.symbols()
        results = trace(name, function, self._named(x, u, p), self.parameters)
        if "" not in results:
            raise SettingsError(f"{name} must give one number, not a dict.")
        return ca.Function(name, [x, u, p], [results[""]])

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
        """Refuse a plant with other numbers of inputs and outputs, and warn of another order."""
        require_sizes(seen, "model", len(self.inputs), len(self.outputs))
        if seen.step > 0:
            return
        known = {*self.states, *self.inputs, *self.outputs}
        for theirs, ours in zip(
            (*seen.inputs, *seen.outputs), (*self.inputs, *self.outputs), strict=False
        ):
            if theirs != ours and theirs in known:
                warn(
                    f"model takes the plant's {theirs} for its own {ours}: signals are matched by "
                    "their order. List the same inputs and outputs in both, in the same order."
                )
                return

    def advance(self, state: Array, input: Array, parameters: Array, duration: float) -> Array:
        """The state after `duration`, by the plant's own integrator."""
        size = self.sizes(state, input, parameters, duration)
        if self._short_cut:
            found = self._short_cut(state, input, parameters, size, duration)
            if found is not None:
                return found
        held = np.concatenate([input, parameters, [duration], size])
        found = integrated(lambda: self._integrator(state / size, 0, held, 0, 0, 0, 0)[0][0])
        if found is not None:
            return found * size

        def rates(x: Array, passed: float) -> Array:
            return self.rates(x, input, self.later(parameters, passed))

        self.require_defined(state, input, parameters)
        last, time = patiently(rates, state, size, duration)
        if time < duration:
            raise stopped(self.states, last, rates(last, time), size, time)
        return last

    def sizes(self, state: Array, input: Array, parameters: Array, duration: float) -> Array:
        """Each state's size: its own, or where that is next to nothing, a share of its `reach`."""
        return self._sizes(state, input, parameters, duration)[0]

    def reach(self, x: ca.SX, u: ca.SX, p: ca.SX, duration: Any) -> ca.SX:
        """How far the terms of each balance could move its state within `duration`.

        It gives a state at zero a size in the model's own units. The arguments are pure symbols.
        """
        rates = self.f(x, u, p)
        A, B = (ca.fabs(ca.jacobian(rates, wrt)) for wrt in (x, u))
        lasting, reach = duration / ca.fmax(1, duration * ca.densify(ca.diag(A))), ca.fabs(x)
        for _ in range(min(x.numel(), 3)):
            further = lasting * (ca.fabs(rates) + A @ reach + B @ ca.fabs(u))
            reach = ca.if_else(further < 1e200, ca.fmax(reach, further), reach)
        return reach

    def require_defined(
        self, state: Array, input: Array, parameters: Array, *, slopes: bool = False
    ) -> None:
        """Name the signal at which a rate, or with `slopes` a derivative, is not finite."""
        names, ends = self._named(*self.symbols()), np.cumsum([len(state), len(input)])
        signals = dict(zip(names, np.concatenate([state, input, parameters]).tolist(), strict=True))

        def evaluate(values: Array) -> Array:
            point = np.split(values, ends)
            A, B, C, _ = self.jacobians(*point)
            sums = [np.abs(rows).sum(axis=1) for rows in (np.hstack([A, B]), C) if slopes]
            return np.concatenate([self.rates(*point), *sums])

        results = [f"the rate of {name}" for name in self.states]
        results += [f"the slope of {name}" for name in (*results, *self.outputs)]
        if error := undefined(evaluate, signals, results):
            raise error

    @cached_property
    def unused(self) -> set[str]:
        """The parameters and inputs on which neither a rate nor an output depends."""
        x, u, p = self.symbols()
        used = {symbol.name() for symbol in ca.symvar(ca.vertcat(self.f(x, u, p), self.h(x, u, p)))}
        named = self._named(x, u, p)
        return {name for name in (*self.inputs, *self.parameters) if named[name].name() not in used}

    @cached_property
    def switching(self) -> list[str]:
        """The states, inputs and parameters at which the equations jump."""
        names = (self.states, self.inputs, [*self.parameters])
        places = sorted(switched_by(self.f) | switched_by(self.h))
        return [names[kind][i] for kind, i in places if i < len(names[kind])]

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
        results = trace("equations", equations, symbols, self.parameters)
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
    def _sizes(self) -> Buffered:
        x, u, p = self.symbols()
        duration = ca.SX.sym("duration")
        size = ca.fmax(ca.fabs(x), 0.01 * self.reach(x, u, p, duration))
        return Buffered([x, u, p, duration], [ca.if_else(size > 1e-200, size, 1)])

    @cached_property
    def _short_cut(self) -> Extrapolation | None:
        """None where its long steps could stride over a pulse or a limit, or it is too large."""
        if self.uses_time or self.f.n_instructions() > _MOST_OPERATIONS or not is_smooth(self.f):
            return None
        return Extrapolation(self.f, self._tolerance)

    @cached_property
    def _integrator(self) -> Buffered:
        """It works on each state over its size, so that its tolerances suit any units."""
        x, u, p = self.symbols()
        duration, share, size = (
            ca.SX.sym("duration"),
            ca.SX.sym("share"),
            ca.SX.sym("size", x.numel()),
        )
        rates = duration * self.f(x * size, u, self.later(p, share * duration)) / size
        problem = {"x": x, "t": share, "p": ca.vertcat(u, p, duration, size), "ode": rates}
        return Buffered.of(
            integrator(problem, 1.0, self._tolerance, self._tolerance / 100, timed=self.uses_time)
        )
