"""A plant given by ordinary differential equations."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import DivergenceError, SettingsError
from .._interfaces import RESERVED, Observation
from ..solvers._buffers import Buffered
from ..solvers._roots import find_root
from ._agreement import require_sizes

_Equations = Callable[..., Mapping[str, Any]]
_Built = TypeVar("_Built")
_MOST_BUILT = 200
_ADVICE = "Use numpy's functions (np.exp, np.fmax), not math's, and no `if` on a signal."


@dataclass(frozen=True, eq=False)
class Model:
    """Differential equations, written once, for simulation, estimation and control.

    Parameters
    ----------
    equations : callable
        Takes the states, inputs and parameters that it needs by name, and returns a dict with
        the time derivative of each state under the state's name. Any other entry is a quantity
        that may be listed in `outputs`. It is called with CasADi symbols, which give the exact
        derivatives: use arithmetic and functions such as ``np.exp``, but no ``if`` on a signal.
    states, inputs : sequence of str
        The names of the states and of the manipulated inputs.
    outputs : sequence of str, optional
        The names of what is measured; all the states by default.
    parameters : mapping of str to float
        Nominal values. A run may disturb any of them, and an estimator may fit any.
    units : mapping of str to str
        Units for plots and tables, with that of time under ``"t"``.

    Examples
    --------
    >>> def balances(X, S, D, growth_max):
    ...     growth = growth_max * S / (0.5 + S)
    ...     return {"X": (growth - D) * X, "S": D * (10 - S) - growth * X / 0.5}
    >>> chemostat = Model(
    ...     balances, states=["X", "S"], inputs=["D"], parameters={"growth_max": 0.4}
    ... )
    >>> chemostat.steady_state(0.2, guess=[4, 1]).round(2)
    array([4.75, 0.5 ])
    """

    equations: _Equations = field(repr=False)
    _: KW_ONLY
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict, repr=False)
    _tolerance: ClassVar[float] = 1e-10  # of the plant's integrator

    def __post_init__(self) -> None:
        states = checked_names("states", self.states)
        if not isinstance(self.parameters, Mapping):
            raise SettingsError(f"parameters must map names to values, not {self.parameters!r}.")
        cleaned = {
            "states": states,
            "inputs": checked_names("inputs", self.inputs),
            "outputs": checked_names("outputs", self.outputs or states),
            "parameters": {k: _checks.finite(k, v) for k, v in self.parameters.items()},
            "units": dict(self.units),
        }
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)
        checked_names(
            "states, inputs and parameters", (*self.states, *self.inputs, *self.parameters)
        )
        _ = self._functions  # Trace now, so that a slip in the equations is reported here.

    def __getstate__(self) -> dict[str, Any]:
        # CasADi's objects are rebuilt on demand, which is cheaper than sending them.
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def with_parameters(self, **values: float) -> Model:
        """The same model with other nominal values for the named parameters."""
        _checks.known("with_parameters", values, self.parameters)
        return replace(self, parameters={**self.parameters, **values})

    def with_outputs(self, *names: str) -> Model:
        """The same model with other measurements."""
        return replace(self, outputs=checked_names("outputs", names))

    def rates(self, state: ArrayLike, input: ArrayLike) -> Array:
        """The time derivative of the state, at the nominal parameters."""
        return self._rates(*self._point(state, input))[0]

    def linearise(self, state: ArrayLike, input: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """The exact Jacobians A, B, C and D of the rates and the outputs at a point."""
        A, B, C, D = self._jacobians(*self._point(state, input))
        return A, B, C, D

    def steady_state(self, input: ArrayLike, *, guess: ArrayLike) -> Array:
        """A state at rest under a constant input, stable or not, searched for from `guess`."""
        start, held, _ = self._point(guess, input, "guess")
        return find_root(
            lambda state: self._rates(state, held, self._nominal)[0],
            lambda state: self._jacobians(state, held, self._nominal)[0],
            start,
            what="steady state",
        )

    def advance(self, state: Array, input: Array, parameters: Array, duration: float) -> Array:
        """The state after `input` and `parameters` have been held for `duration`."""
        held = np.concatenate([input, parameters, [duration]])
        with suppress(RuntimeError):
            return self._integrator(x0=state, p=held)["xf"].full().ravel()
        # CasADi reports Ctrl-C as a failure too, but only a true failure happens twice.
        try:
            self._integrator(x0=state, p=held)
        except RuntimeError:
            raise DivergenceError(
                "the model's equations cannot be integrated over this sample.",
                "A state has probably left the range in which they hold: bound the inputs.",
            ) from None
        raise KeyboardInterrupt

    def measure(self, state: Array, input: Array, parameters: Array) -> Array:
        """The outputs at `state`, while `input` is still held."""
        return self._outputs(state, input, parameters)[0]

    @property
    def _f(self) -> ca.Function:
        """(state, input, parameters) -> rates."""
        return self._functions[0]

    @property
    def _h(self) -> ca.Function:
        """(state, input, parameters) -> outputs."""
        return self._functions[1]

    @property
    def _nominal(self) -> Array:
        return np.array([*self.parameters.values()], dtype=float)

    def _values(self, estimates: Mapping[str, float]) -> Array:
        """The parameters in order, with `estimates` in place of the nominal values."""
        _checks.known("parameters", estimates, self.parameters)
        return np.array([*{**self.parameters, **estimates}.values()], dtype=float)

    def _require_sizes(self, seen: Observation) -> None:
        require_sizes(seen, "model", len(self.inputs), len(self.outputs))

    def _built(self, build: Callable[..., _Built], *settings: Any) -> _Built:
        """``build(self, *settings)``, made once and then shared by every run on this model."""
        key = (build, *(s.tobytes() if isinstance(s, np.ndarray) else s for s in settings))
        built = self._store.get(key)
        if built is None:
            if len(self._store) >= _MOST_BUILT:
                self._store.clear()
            built = self._store[key] = build(self, *settings)
        return built

    def _expression(self, name: str, function: Callable[..., Any]) -> ca.Function:
        """(state, input, parameters) -> the number that `function` makes of them by name."""
        x, u, p = self._symbols()
        value = _number(name, "its result", _call(name, function, self._named(x, u, p)), [x, u, p])
        return ca.Function(name, [x, u, p], [value])

    def _named(self, x: ca.SX, u: ca.SX, p: ca.SX) -> dict[str, ca.SX]:
        names = (*self.states, *self.inputs, *self.parameters)
        return dict(zip(names, ca.vertsplit(ca.vertcat(x, u, p)), strict=True))

    def _symbols(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Fresh symbols for the state, the input and the parameters."""
        return (
            ca.SX.sym("x", len(self.states)),
            ca.SX.sym("u", len(self.inputs)),
            ca.SX.sym("p", len(self.parameters)),
        )

    def _point(
        self, state: ArrayLike, input: ArrayLike, name: str = "state"
    ) -> tuple[Array, Array, Array]:
        return (
            _checks.vector(name, state, len(self.states)),
            _checks.vector("input", input, len(self.inputs)),
            self._nominal,
        )

    @cached_property
    def _functions(self) -> tuple[ca.Function, ca.Function]:
        x, u, p = self._symbols()
        symbols = self._named(x, u, p)
        results = _call("equations", self.equations, symbols)
        if not isinstance(results, Mapping):
            raise SettingsError("equations must return a dict with one rate for each state.")
        results = {k: _number("equations", k, v, [x, u, p]) for k, v in results.items()}
        if missing := [name for name in self.states if name not in results]:
            raise SettingsError(f"equations gives no rate for {', '.join(missing)}.")
        measurable = results | {name: symbols[name] for name in self.states}
        _checks.known("outputs", self.outputs, measurable)
        rates = ca.vertcat(*(results[name] for name in self.states))
        outputs = ca.vertcat(*(measurable[name] for name in self.outputs))
        f = ca.Function("f", [x, u, p], [ca.densify(rates)], {"cse": True})
        return f, ca.Function("h", [x, u, p], [ca.densify(outputs)])

    @cached_property
    def _store(self) -> dict[tuple[Any, ...], Any]:
        return {}

    @cached_property
    def _rates(self) -> Buffered:
        symbols = self._symbols()
        return Buffered(symbols, [self._f(*symbols)])

    @cached_property
    def _outputs(self) -> Buffered:
        symbols = self._symbols()
        return Buffered(symbols, [self._h(*symbols)])

    @cached_property
    def _jacobians(self) -> Buffered:
        """(state, input, parameters) -> A, B, C, D."""
        x, u, p = self._symbols()
        values = (self._f(x, u, p), self._h(x, u, p))
        blocks = [ca.jacobian(value, wrt).T for value in values for wrt in (x, u)]
        return Buffered([x, u, p], blocks, matrices=True)

    @cached_property
    def _integrator(self) -> ca.Function:
        x, u, p = self._symbols()
        duration = ca.SX.sym("duration")
        problem = {"x": x, "p": ca.vertcat(u, p, duration), "ode": duration * self._f(x, u, p)}
        options = {
            "reltol": self._tolerance,
            "abstol": self._tolerance / 100,
            "max_num_steps": 100_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        return ca.integrator("plant", "cvodes", problem, 0.0, 1.0, options)


def checked_names(what: str, names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(names, str) or not names or not all(isinstance(name, str) for name in names):
        raise SettingsError(f"{what} must be a list of names, not {names!r}.")
    listed = tuple(names)
    for name in listed:
        if listed.count(name) > 1:
            raise SettingsError(f"{what} must have different names, but {name!r} stands twice.")
        if name in RESERVED:
            raise SettingsError(f"{what} cannot hold the name {name!r}, which a run uses itself.")
    return listed


def _call(what: str, function: Callable[..., Any], symbols: dict[str, ca.SX]) -> Any:
    """Call a user's function with the symbols that it names, and explain the usual slips."""
    if not callable(function):
        raise SettingsError(f"{what} must be a function, not {function!r}.")
    wanted = inspect.signature(function).parameters.values()
    takes_all = any(item.kind is item.VAR_KEYWORD for item in wanted)
    named = [item for item in wanted if item.kind is not item.VAR_KEYWORD]
    _checks.known(what, [i.name for i in named if i.default is i.empty], symbols)
    given = symbols if takes_all else {i.name: symbols[i.name] for i in named if i.name in symbols}
    try:
        with warnings.catch_warnings():
            # CasADi 3.8 announces new array semantics, which do not touch scalar symbols.
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
            return function(**given)
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise SettingsError(f"{what} failed on symbols ({reason}). {_ADVICE}") from error


def _number(what: str, name: str, value: Any, symbols: list[ca.SX]) -> ca.SX:
    try:
        number = ca.SX(value)
    except (NotImplementedError, TypeError):
        raise SettingsError(f"{what} gives {value!r} for {name}, not a number.") from None
    if not number.is_scalar():
        raise SettingsError(f"{what} must give one number for {name}.")
    # math.exp turns a symbol into NaN without a word.
    if _holds_nan(number, symbols):
        raise SettingsError(f"{what} gives NaN for {name}. {_ADVICE}")
    return number


def _holds_nan(expression: ca.SX, symbols: list[ca.SX]) -> bool:
    function = ca.Function("probe", symbols, [expression])
    return any(
        function.instruction_id(i) == ca.OP_CONST and np.isnan(function.instruction_constant(i))
        for i in range(function.n_instructions())
    )
