"""Linear MPC that removes offset by estimating a constant disturbance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import InfeasibleError, SettingsError, warn
from ..._interfaces import Move, Observation, Plan, input_name, output_name
from ...estimators import DisturbanceObserver
from ...models import System
from ...solvers import ParametricQP
from .._bounds import Limited, checked_move_bounds, infeasible, require_return
from .._fallbacks import allowed_fallbacks, also
from .._reach import NEAREST, Reach, frame
from ._settings import Bounded


@dataclass(frozen=True, eq=False)
class OffsetFreeMPC(Bounded):
    """Linear MPC with a disturbance observer, for any number of inputs and outputs.

    It minimises the weighted squares of the predicted errors and of the moves (eqs. 2-9 of Mojto
    et al., 2021). The observer is built in, so `simulate` needs no estimator. It predicts
    through a missing sample, which is recorded as the fallback ``"no-sample"``.

    Parameters
    ----------
    system : control.TransferFunction, control.StateSpace or IntervalTransferFunction
        The model, continuous or sampled at `sample_time`.
    sample_time : float
        The time between moves.
    horizon, control_horizon : int
        The samples predicted, and the moves planned (by default as many).
    output_weight, move_weight : array_like
        The prices of squared errors and of squared moves: a number, a diagonal or a matrix.
    input_bounds, move_bounds, output_bounds : pair, optional
        ``(lower, upper)`` in the plant's own units.
    state_bounds : pair, optional
        ``(lower, upper)`` on the states of `system`, which are zero at the operating point.
    operating_point : pair, optional
        ``(input, output)`` at the steady state about which `system` holds; zero by default.
    disturbance, observer_poles
        The `disturbance` and the `poles` of the `DisturbanceObserver`.
    fallback : str or tuple of str, optional
        With ``"soften"``, bounds on outputs and states that cannot be met become a penalty. With
        ``"nearest-reachable"``, a reference that no steady state within the bounds has met for
        ten samples gives way to the nearest that one does, by `output_weight`; while the estimated
        disturbance still moves, that verdict waits. Otherwise each is an error.

    Examples
    --------
    >>> from control import tf
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.models import Model
    >>> tank = Model(lambda h, q: {"h": q - h**0.5}, states=["h"], inputs=["q"])
    >>> mpc = OffsetFreeMPC(
    ...     tf(2, [2, 1]), sample_time=0.5, horizon=10, input_bounds=(0, 2), operating_point=(1, 1)
    ... )
    >>> run = simulate(tank, mpc, duration=30, initial_state=1, initial_input=1, reference=2)
    >>> print(run["h"][-1].round(4))
    2.0
    """

    system: System
    _: KW_ONLY
    output_weight: ArrayLike = 1.0
    move_weight: ArrayLike = 1.0
    state_bounds: Bounds | None = None
    operating_point: tuple[ArrayLike, ArrayLike] | None = None
    disturbance: Literal["output", "input"] = "output"
    observer_poles: Sequence[complex] | None = None
    fallback: str | tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        allowed = allowed_fallbacks(self.fallback, "soften", NEAREST)
        _ = self._problem
        if "soften" in allowed and not np.isfinite(np.hstack(self._bounds[2:])).any():
            warn('fallback="soften" has no effect without output_bounds or state_bounds.')
        if NEAREST in allowed and self._reach().idle:
            warn(f'fallback="{NEAREST}" has no effect: without bounds, any reference is reached.')

    @cached_property
    def observer(self) -> DisturbanceObserver:
        """The observer from whose estimate each plan starts."""
        return DisturbanceObserver(
            self.system,
            sample_time=self.sample_time,
            disturbance=self.disturbance,
            poles=self.observer_poles,
            operating_point=self.operating_point,
        )

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""
        observe, solve = self.observer.start(), self._problem.start()
        _, u0, y0 = frame(self.observer)
        (inputs, moves, _, _), reach = self._bounds, self._reach()
        lowest, highest = inputs
        limited = self.move_bounds is not None
        softens = "soften" in allowed_fallbacks(self.fallback, "soften", NEAREST)
        # The QP's parameters. Filling in the parts is quicker than joining them at every sample.
        known = np.empty(len(self.observer.gain) + len(u0) + len(y0))
        state, held, target = np.split(known, [-len(u0) - len(y0), -len(y0)])

        def law(seen: Observation) -> Move:
            estimate, previous = observe(seen), seen.previous_input
            state[...] = estimate.state
            np.subtract(previous, u0, out=held)
            target[...], fallback = reach.target(state, seen.reference - y0, seen)
            if estimate.fallback:
                fallback = also(fallback, estimate.fallback)
            try:
                plan = solve(known)
            except InfeasibleError:
                require_return(previous, inputs, moves, seen)
                if not softens:
                    signals = self._limited(seen, state)
                    raise infeasible(self._problem.conflict(known), signals) from None
                plan = self._problem.soften(known)
                fallback = also(fallback, "soften")
            # The solver meets its bounds up to rounding; an actuator should see them met exactly.
            input = plan[: len(u0)] + u0
            if limited:
                input = np.clip(input, *(previous + moves))
            input = np.minimum(np.maximum(input, lowest), highest)
            kept = self._expected(state, plan) if seen.keep_plan else None
            return Move(
                input, status="optimal", fallback=fallback, signals=estimate.signals, plan=kept
            )

        return law

    def _reach(self) -> Reach:
        (inputs, _, outputs, states), (_, u0, y0) = self._bounds, frame(self.observer)
        lower, upper = np.hstack([states, inputs - u0, outputs - y0])
        settle = NEAREST in allowed_fallbacks(self.fallback, "soften", NEAREST)
        weight = _checks.weight("output_weight", self.output_weight, len(y0))
        return Reach(self.observer, lower, upper, settle=settle, weight=weight)

    def _limited(self, seen: Observation, state: Array) -> list[Limited]:
        """The signals in the order of `_bounds`."""
        inputs = [input_name(seen, index) for index in range(len(seen.previous_input))]
        outputs = [output_name(seen, index) for index in range(len(seen.measurement))]
        kinds = (
            ("input_bounds", inputs, seen.previous_input),
            ("move_bounds", [f"the move of {name}" for name in inputs], np.zeros(len(inputs))),
            ("output_bounds", outputs, seen.measurement),
            ("state_bounds", [f"x{index + 1}" for index in range(len(state))], state),
        )
        return [
            Limited(setting, *signal)
            for (setting, names, values), bounds in zip(kinds, self._bounds, strict=True)
            for signal in zip(names, bounds.T, values, strict=False)
        ]

    def _expected(self, state: Array, planned: Array) -> Plan:
        (A, B, C, D), (_, u0, y0) = self.observer.matrices, frame(self.observer)
        inputs = planned.reshape(-1, len(u0)).take(range(self.horizon), axis=0, mode="clip")
        outputs = []
        for u in inputs:
            state = A @ state + B @ u
            outputs.append(C @ state + D @ u)
        return Plan(inputs + u0, np.array(outputs) + y0)

    @cached_property
    def _bounds(self) -> tuple[Array, ...]:
        """Lower above upper, for the inputs, the moves, the outputs and the states."""
        outputs, inputs = self.observer.matrices[3].shape
        pairs = (
            _checks.bounds("input_bounds", self.input_bounds, inputs),
            checked_move_bounds(self.move_bounds, inputs),
            _checks.bounds("output_bounds", self.output_bounds, outputs),
            _checks.bounds("state_bounds", self.state_bounds, frame(self.observer)[0]),
        )
        return tuple(np.array(pair) for pair in pairs)

    @cached_property
    def _problem(self) -> ParametricQP:
        """The QP in the planned inputs, whose parameters are [estimate, last input, reference]."""
        planned, horizon = self._moves, self.horizon
        (A, B, C, D), (_, u0, y0) = self.observer.matrices, frame(self.observer)
        Q = _checks.weight("output_weight", self.output_weight, len(y0))
        R = _checks.weight("move_weight", self.move_weight, len(u0))
        states = self._bounds[3]

        # Every signal is a matrix that multiplies the stacked unknowns and parameters.
        ends = np.cumsum([planned * len(u0), len(A), len(u0), len(y0)])
        inputs, x, previous, reference = np.split(np.eye(ends[-1]), ends[:-1])
        plan = inputs.reshape(planned, len(u0), -1)
        changes = np.diff(plan, axis=0, prepend=previous[None])
        ys, xs = [], []
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(horizon):
                u = plan[min(step, planned - 1)]
                x = A @ x + B @ u
                ys.append(C @ x + D @ u)
                xs.append(x[: states.shape[1]])
            errors = reference - np.array(ys)
            cost = np.tensordot(errors, Q @ errors, ([0, 1], [0, 1]))
        self._require_effect(errors[..., : ends[0]])
        cost += np.tensordot(changes, R @ changes, ([0, 1], [0, 1]))

        # For the inputs, the moves, the outputs and the states: the rows, and what bounds them.
        levels = np.concatenate([u0, 0 * u0, y0, np.zeros(states.shape[1])])
        bounds, rows, signals, first = np.hstack(self._bounds) - levels, [], [], 0
        for values in map(np.array, (plan, changes, ys, xs)):
            own = first + np.arange(values.shape[1])
            kept = np.isfinite(bounds[:, own]).any(axis=0) | (first == 0)
            rows.append(values[:, kept].reshape(-1, ends[-1]))
            signals.append(np.tile(own[kept], len(values)))
            first += len(own)
        each = np.concatenate(signals)
        try:
            return ParametricQP(
                cost,
                np.vstack(rows[1:]),
                bounds[:, each],
                signals=each,
                levels=levels[each],
                soft=len(rows[2]) + len(rows[3]),
            )
        except np.linalg.LinAlgError:
            raise SettingsError(
                "move_weight is too small to single out one best plan. Raise it, or shorten the "
                "horizon if the model is unstable."
            ) from None
