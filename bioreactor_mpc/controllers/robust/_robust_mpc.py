"""Robust MPC by linear matrix inequalities, with integral action."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import InfeasibleError, SettingsError, SolverError
from ..._interfaces import Move, Observation
from ...estimators import DisturbanceObserver
from ...models import IntervalTransferFunction, System, sampled, sampled_vertices
from ...solvers import ACCURACY
from .._fallbacks import allowed_fallbacks, also
from .._reach import NEAREST, Reach, frame
from ._lmi import Certificate, RobustProblem

_AT_REST = 1e-100  # a state below this has no direction to solve for
_MOST_STATES = 25  # the time of a solve grows with about the sixth power of their number
_MOST_SATURATING = 6  # inputs; Huang's form doubles with each


@dataclass(frozen=True, eq=False)
class RobustMPC:
    """Minimises, at each sample, a bound on the worst cost over a set of linear plants.

    The state is the observer's estimate followed by the sum of the errors so far (eqs. 10-30 of
    Mojto et al., 2021). The observer is built in, so `simulate` needs no estimator. The run
    records ``error_sum1``, ..., ``cost_bound``, ``contraction`` and ``working_set`` (its size).

    Each `Certificate` covers the return to the operating point, from the true state, of any plant
    whose sampled matrices lie between the vertices'. An estimated state, and a reference away
    from the operating point, lie outside that proof. The input bounds hold regardless.

    Parameters
    ----------
    system : IntervalTransferFunction, or a sequence of python-control systems
        The uncertain plant, or its vertices, which must all have the same states.
    sample_time : float
        The time between moves.
    nominal : python-control system, optional
        The observer's model, with the vertices' states. By default it is the nominal member of
        an interval model, or the mean of the vertices.
    state_weight, integral_weight, input_weight : array_like
        The prices of squared states, summed errors and inputs, counted from the operating point:
        each a number, a diagonal or a positive definite matrix.
    initial_error_sum : array_like
        Where each output's summed error starts. Above zero, the input gets a head start towards
        a higher reference.
    input_bounds, output_bounds : pair, optional
        ``(lower, upper)`` in the plant's own units. The ellipsoid is symmetric about the
        operating point, so the nearer side of each pair is the one that counts in it.
    operating_point : pair, optional
        ``(input, output)`` at the steady state about which `system` holds; zero by default.
    form : {"huang", "kothare"}
        Kothare's gain never reaches an input bound within the ellipsoid. Huang's may saturate.
    saturation_weight : float
        β in Huang's form: the price of the cost without saturation, against the cost with it.
    solver : {"clarabel", "scs"}
        SCS is slower and less exact here, and its bound on the cost is up to a few percent higher.
    disturbance, observer_poles
        The `disturbance` and the `poles` of the `DisturbanceObserver`.
    fallback : str or tuple of str, optional
        With ``"last-gain"``, a sample without a certificate uses the last certified gain. With
        ``"nearest-reachable"``, a reference that no steady state within the bounds has met for
        ten samples gives way to the nearest that one does. Otherwise each is an error.

    Examples
    --------
    >>> from control import tf
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.models import IntervalTransferFunction, LinearPlant
    >>> weak, strong = tf(1, [3, 1]), tf(3, [1, 1])
    >>> family = IntervalTransferFunction(tf(2, [2, 1]), minimal=weak, maximal=strong)
    >>> robust = RobustMPC(family, sample_time=0.5, input_bounds=(-2, 2))
    >>> robust.certificate([0.5, 0.0]).contraction < 1
    True
    >>> plant = LinearPlant(weak, sample_time=0.5)
    >>> run = simulate(plant, robust, duration=30, initial_state=0, initial_input=0, reference=1)
    >>> print(run["y"][-1].round(2))
    1.0
    """

    system: System | Sequence[System]
    _: KW_ONLY
    sample_time: float
    nominal: System | None = None
    state_weight: ArrayLike = 1.0
    integral_weight: ArrayLike = 1.0
    input_weight: ArrayLike = 1.0
    initial_error_sum: ArrayLike = 0.0
    input_bounds: Bounds | None = None
    output_bounds: Bounds | None = None
    operating_point: tuple[ArrayLike, ArrayLike] | None = None
    form: Literal["huang", "kothare"] = "huang"
    saturation_weight: float = 1000.0
    solver: Literal["clarabel", "scs"] = "clarabel"
    disturbance: Literal["output", "input"] = "output"
    observer_poles: Sequence[complex] | None = None
    fallback: str | tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        allowed_fallbacks(self.fallback, "last-gain", NEAREST)
        _checks.choice("form", self.form, ("huang", "kothare"))
        _checks.choice("solver", self.solver, ACCURACY)
        _checks.positive("saturation_weight", self.saturation_weight)
        states, (outputs, inputs) = frame(self.observer)[0], self.observer.matrices[3].shape
        if (states, outputs, inputs) != (self._sampled[0].shape[1], *self._sampled[3].shape[1:]):
            raise SettingsError("nominal must have the states, inputs and outputs of system.")
        _checks.vector("initial_error_sum", self.initial_error_sum, outputs)
        if outputs > inputs:
            raise SettingsError(
                f"system has {outputs} outputs, and {inputs} input(s) cannot remove the offset "
                "from them all."
            )
        if states > _MOST_STATES:
            raise SettingsError(
                f"system has {states} states, and the LMIs take at most {_MOST_STATES}. Each "
                "sample of dead time is a state, so a longer sample_time may help."
            )
        if self.form == "huang" and inputs > _MOST_SATURATING:
            raise SettingsError(
                f"form='huang' needs 2^{inputs} inequalities at each vertex for {inputs} inputs. "
                f"Beyond {_MOST_SATURATING} inputs, pass form='kothare'."
            )
        self._problem()

    @cached_property
    def observer(self) -> DisturbanceObserver:
        """The observer from whose estimate each gain is found."""
        import control

        mean = control.ss(*(stack.mean(axis=0) for stack in self._sampled), self.sample_time)
        default = self.system if isinstance(self.system, IntervalTransferFunction) else mean
        return DisturbanceObserver(
            default if self.nominal is None else self.nominal,
            sample_time=self.sample_time,
            disturbance=self.disturbance,
            poles=self.observer_poles,
            operating_point=self.operating_point,
        )

    @cached_property
    def vertices(self) -> tuple[Array, Array]:
        """The stacks of A and of B, one layer a vertex, with the summed errors as last states."""
        A, B, C, D = self._sampled
        states, outputs = A.shape[1], C.shape[1]
        extended = np.tile(np.eye(states + outputs), (len(A), 1, 1))
        # The sum takes in the next error, and the next output is C A x + (C B + D) u.
        extended[:, :, :states] = np.concatenate([A, -C @ A], axis=1)
        return extended, np.concatenate([B, -(C @ B + D)], axis=1)

    def certificate(self, state: ArrayLike) -> Certificate:
        """The best certified law for one state: the model's states, then the summed errors."""
        checked = _checks.vector("state", state, self.vertices[0].shape[1])
        if np.abs(checked).max() < _AT_REST:
            raise SettingsError("state must not be zero, where every stabilising law is best.")
        return self._problem().solve(checked, _room(self._bounds[1]))

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""
        observe, problem = self.observer.start(), self._problem()
        states, u0, y0 = frame(self.observer)
        allowed = allowed_fallbacks(self.fallback, "last-gain", NEAREST)
        inputs, outputs = self._bounds
        shift = self.observer.matrices[2][:, states:]
        usable = np.outer([-1, 1], _room(inputs)) if self.form == "kothare" else inputs
        steady = np.hstack([np.outer([-1, 1], np.full(states, np.inf)), usable, outputs])
        reach = Reach(self.observer, *steady, settle=NEAREST in allowed)
        hard = _checks.bounds("input_bounds", self.input_bounds, len(u0))
        first = _checks.vector("initial_error_sum", self.initial_error_sum, len(y0))
        errors, gain = first, None

        def law(seen: Observation) -> Move:
            nonlocal errors, gain
            estimate = observe(seen)
            target, fallback = reach.target(estimate.state, seen.reference - y0)
            errors = (errors if seen.step else first) + target - (seen.measurement - y0)
            state = np.concatenate([estimate.state[:states], errors])
            # Without a solve, at rest or after a failure, nothing is certified and these are 0.
            record, status = {"cost_bound": 0.0, "contraction": 0.0, "working_set": 0.0}, "explicit"
            if np.abs(state).max() >= _AT_REST:
                try:
                    found = problem.solve(
                        state, _output_room(outputs, shift @ estimate.state[states:])
                    )
                except SolverError as error:
                    if gain is None or "last-gain" not in allowed:
                        raise
                    status = "infeasible" if isinstance(error, InfeasibleError) else "uncertified"
                    fallback = also(fallback, "last-gain")
                else:
                    gain, status = found.gain, "optimal"
                    record["cost_bound"] = found.cost_bound
                    record["contraction"] = found.contraction
                    record["working_set"] = len(found.working_set)
            sums = {f"error_sum{n + 1}": value for n, value in enumerate(errors.tolist())}
            return Move(
                np.clip(u0 if gain is None else u0 + gain @ state, *hard),
                status=status,
                fallback=fallback,
                signals={**estimate.signals, **sums, **record},
            )

        return law

    @cached_property
    def _sampled(self) -> tuple[Array, ...]:
        """The stacks of the vertices' A, B, C and D."""
        if isinstance(self.system, IntervalTransferFunction):
            return sampled_vertices(self.system, self.sample_time)
        listed = self.system if isinstance(self.system, list | tuple) else [self.system]
        each = [sampled(vertex, self.sample_time) for vertex in listed]
        if len({(len(A), *D.shape) for A, _, _, D in each}) != 1:
            raise SettingsError(
                "system must list at least one vertex, all with the same states, inputs and "
                "outputs."
            )
        return tuple(np.array(stack) for stack in zip(*each, strict=True))

    @cached_property
    def _bounds(self) -> tuple[Array, ...]:
        """Lower above upper for the inputs and for the outputs, from the operating point."""
        result = []
        for name, centre in zip(
            ("input_bounds", "output_bounds"), frame(self.observer)[1:], strict=True
        ):
            result.append(_checks.bounds(name, getattr(self, name), len(centre)) - centre)
            if (_room(result[-1]) <= 0).any():
                raise SettingsError(
                    f"{name} must leave room on both sides of the operating_point, {centre}."
                )
        return tuple(result)

    def _problem(self) -> RobustProblem:
        from scipy.linalg import block_diag

        A, B = self.vertices
        states, (outputs, inputs) = self._sampled[0].shape[1], self._sampled[3].shape[1:]
        next_output = (np.eye(states + outputs) - A)[:, states:], -B[:, states:]
        return RobustProblem(
            (A, B, *next_output),
            state_weight=block_diag(
                _checks.weight("state_weight", self.state_weight, states, definite=True),
                _checks.weight("integral_weight", self.integral_weight, outputs, definite=True),
            ),
            input_weight=_checks.weight("input_weight", self.input_weight, inputs, definite=True),
            input_limit=_room(self._bounds[0]),
            saturation_weight=self.saturation_weight if self.form == "huang" else None,
            solver=self.solver,
        )


def _room(bounds: Array) -> Array:
    """The distance from zero to the nearer bound."""
    return np.minimum(-bounds[0], bounds[1])


def _output_room(bounds: Array, disturbance: Array) -> Array:
    room = _room(bounds - disturbance)
    if (room <= 0).any():
        raise InfeasibleError(
            "the LMIs are infeasible: the estimated disturbance alone breaks output_bounds.",
            'Widen the bounds, or pass fallback="last-gain".',
        )
    return room
