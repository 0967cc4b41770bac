"""A plant given by ordinary differential equations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import SettingsError
from .._interfaces import RESERVED
from ..solvers import find_root
from ._symbolic import Symbolic

_Equations = Callable[..., Mapping[str, Any]]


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
        It may also take the time ``t``, counted from the start of the run or batch; the methods
        below then evaluate it at their `time`.
    states, inputs : sequence of str
        The names of the states and of the manipulated inputs. A plain batch has no inputs.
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
    inputs: tuple[str, ...] = ()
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
            "inputs": checked_names("inputs", self.inputs) if self.inputs else (),
            "outputs": checked_names("outputs", self.outputs or states),
            "parameters": {k: _checks.finite(k, v) for k, v in self.parameters.items()},
            "units": dict(self.units),
        }
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)
        checked_names(
            "states, inputs and parameters", (*self.states, *self.inputs, *self.parameters)
        )
        _ = self._symbolic  # Trace now, so that a slip in the equations is reported here.

    def __getstate__(self) -> dict[str, Any]:
        # CasADi's objects are rebuilt on demand, which is cheaper than sending them.
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @property
    def uses_time(self) -> bool:
        """Whether the equations take ``t``."""
        return self._symbolic.uses_time

    def with_parameters(self, **values: float) -> Model:
        """The same model with other nominal values for the named parameters."""
        _checks.known("with_parameters", values, self.parameters)
        return replace(self, parameters={**self.parameters, **values})

    def with_outputs(self, *names: str) -> Model:
        """The same model with other measurements."""
        return replace(self, outputs=checked_names("outputs", names))

    def rates(self, state: ArrayLike, input: ArrayLike, *, time: float = 0.0) -> Array:
        """The time derivative of the state, at the nominal parameters."""
        return self._symbolic.rates(*self._point(state, input, time))

    def linearise(
        self, state: ArrayLike, input: ArrayLike, *, time: float = 0.0
    ) -> tuple[Array, Array, Array, Array]:
        """The exact Jacobians A, B, C and D of the rates and the outputs at a point."""
        A, B, C, D = self._symbolic.jacobians(*self._point(state, input, time))
        return A, B, C, D

    def steady_state(self, input: ArrayLike, *, guess: ArrayLike, time: float = 0.0) -> Array:
        """A state at rest under a constant input, stable or not, searched for from `guess`."""
        start, held, nominal = self._point(guess, input, time, "guess")
        self._symbolic.require_defined(start, held, nominal)
        return find_root(
            lambda state: self._symbolic.rates(state, held, nominal),
            lambda state: self._symbolic.jacobians(state, held, nominal)[0],
            start,
            self._symbolic.sizes(start, held, nominal, 1.0),
            what="steady state",
        )

    def advance(
        self, state: Array, input: Array, parameters: Array, duration: float, *, time: float = 0.0
    ) -> Array:
        """The state after `input` and `parameters` have been held for `duration`."""
        return self._symbolic.advance(state, input, self._symbolic.at(parameters, time), duration)

    def measure(self, state: Array, input: Array, parameters: Array, *, time: float = 0.0) -> Array:
        """The outputs at `state`, while `input` is still held."""
        return self._symbolic.measure(state, input, self._symbolic.at(parameters, time))

    def _point(
        self, state: ArrayLike, input: ArrayLike, time: float, name: str = "state"
    ) -> tuple[Array, Array, Array]:
        return (
            _checks.vector(name, state, len(self.states)),
            _checks.vector("input", input, len(self.inputs)),
            self._symbolic.values({}, _checks.finite("time", time)),
        )

    @cached_property
    def _symbolic(self) -> Symbolic:
        names = self.states, self.inputs, self.outputs
        return Symbolic(self.equations, *names, self.parameters, self._tolerance)


def symbolic(model: Model) -> Symbolic:
    """The traced form of a setting called `model`, which must be a `Model`."""
    _checks.instance("model", model, Model)
    return model._symbolic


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
