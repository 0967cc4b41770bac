"""A python-control system as a plant for the closed loop."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from numpy.typing import ArrayLike

from .._checks import Array
from .._errors import SettingsError
from ._model import checked_names
from ._systems import System, operating_values, sampled


@dataclass(frozen=True, eq=False)
class LinearPlant:
    """A linear system that `simulate` can run, exactly from sample to sample.

    Outputs are sampled just before the input moves, so direct feedthrough shows one sample late:
    ``y(k) = C x(k) + D u(k-1)``. The states ``x1``, ``x2``, ... are zero at the operating point.
    Every input and output has a parameter, such as ``u_offset`` or ``y_offset``, which a
    disturbance can use to add to it.

    Parameters
    ----------
    system : control.TransferFunction, control.StateSpace or IntervalTransferFunction
        Continuous or discrete, with any number of inputs and outputs.
    sample_time : float
        That of the controllers which will run on it.
    operating_point : pair, optional
        ``(input, output)`` at the steady state about which `system` holds; zero by default.
    inputs, outputs : sequence of str, optional
        The names of the signals: ``u`` and ``y``, numbered if there are several.
    units : mapping of str to str
        Units for plots and tables, with that of time under ``"t"``.

    Examples
    --------
    >>> from control import tf
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.controllers import OpenLoop
    >>> plant = LinearPlant(tf(2, [1, 1]), sample_time=1.0, operating_point=(10, 5))
    >>> step = OpenLoop(11, sample_time=1.0)
    >>> simulate(plant, step, duration=3, initial_state=0, initial_input=10)["y"].round(3)
    array([5.   , 6.264, 6.729])
    """

    system: System = field(repr=False)
    _: KW_ONLY
    sample_time: float
    operating_point: tuple[ArrayLike, ArrayLike] | None = None
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict, repr=False)
    _matrices: tuple[Array, Array, Array, Array] = field(init=False, repr=False)
    _point: tuple[Array, Array] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        matrices = sampled(self.system, self.sample_time)
        outputs, inputs = matrices[3].shape
        for name, letter, count in (("inputs", "u", inputs), ("outputs", "y", outputs)):
            default = [f"{letter}{n + 1}" for n in range(count)] if count > 1 else [letter]
            names = checked_names(name, getattr(self, name) or default)
            if len(names) != count:
                raise SettingsError(f"{name} must hold {count} name(s), not {names}.")
            object.__setattr__(self, name, names)
        object.__setattr__(self, "_matrices", matrices)
        object.__setattr__(self, "_point", operating_values(self.operating_point, inputs, outputs))
        checked_names("states, inputs and outputs", (*self.states, *self.inputs, *self.outputs))

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""
        return tuple(f"x{n + 1}" for n in range(len(self._matrices[0])))

    @property
    def parameters(self) -> Mapping[str, float]:
        """The offsets on the inputs and on the outputs, all zero."""
        return {f"{name}_offset": 0.0 for name in (*self.inputs, *self.outputs)}

    def advance(self, state: Array, input: Array, parameters: Array, duration: float) -> Array:
        """The state after `input` and `parameters` have been held for one sample."""
        if abs(duration - self.sample_time) > 1e-9 * duration:
            raise SettingsError(
                f"sample_time differs between the plant ({self.sample_time:g}) "
                f"and the controller ({duration:g})."
            )
        A, B, _, _ = self._matrices
        return A @ state + B @ self._deviation(input, parameters)

    def measure(self, state: Array, input: Array, parameters: Array) -> Array:
        """The outputs at `state`, while `input` is still held."""
        _, _, C, D = self._matrices
        level = self._point[1] + parameters[len(self.inputs) :]
        return level + C @ state + D @ self._deviation(input, parameters)

    def _deviation(self, input: Array, parameters: Array) -> Array:
        return input - self._point[0] + parameters[: len(self.inputs)]
