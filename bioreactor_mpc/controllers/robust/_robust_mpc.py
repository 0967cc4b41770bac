"""Robust MPC by linear matrix inequalities, as a regulator or with integral action."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import InfeasibleError, SettingsError, SolverError, warn
from ..._interfaces import Move, Observation, Plan, output_name
from ...estimators import DisturbanceObserver
from ...models import IntervalTransferFunction, System, operating_values, sampled, sampled_vertices
from ...solvers import ACCURACY
from .._fallbacks import allowed_fallbacks, also
from .._reach import NEAREST, Reach, frame
from ._family import Family
from ._limits import out_of_bounds, room
from ._problem import Certificate, RobustProblem
from ._sensing import measuring, observing, state_from_outputs

_PLANNED = 30  # samples
_AT_REST = 1e-100  # a state below this has no direction to solve for
_MOST_STATES = 25  # the time of a solve grows with about the sixth power of their number
_MOST_SATURATING = 6  # inputs; Huang's form doubles with each


@dataclass(frozen=True, eq=False)
class RobustMPC:
    """Minimises, at each sample, a bound on the worst cost over a set of linear plants.

    The state is the observer's estimate followed by the sum of the errors so far (eqs. 10-30 of
    Mojto et al., 2021). The observer is built in, so `simulate` needs no estimator. The run
    records ``error_sum1``, ..., ``cost_bound``, ``contraction`` and ``working_set`` (its size).
    Through a missing sample, the observer's prediction stands in for it, in the sum too.

    With ``integral_weight=0`` it is the plain regulator of Kothare et al. (1996), which returns to
    the operating point and needs no reference. If the outputs then show every state (one C of full
    column rank, and no feedthrough), it takes the state from them and has no observer.

    Its plan is the nominal model under the present gain, saturated, for 30 samples.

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
        The model of the observer and of the plans, with the vertices' states. By default it is the
        nominal member of an interval model, or the mean of the vertices.
    state_weight, integral_weight, input_weight : array_like
        The prices of squared states, summed errors and inputs, counted from the operating point:
        each a number, a diagonal or a positive semidefinite matrix. An output whose
        `integral_weight` is 0 or None has no summed error, and follows no reference.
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
        Clarabel solves the first problem. Each later one starts from the last answer, by the same
        method and to the same tolerance, and goes to Clarabel only if that fails.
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
    integral_weight: ArrayLike | None = 1.0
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
        allowed = allowed_fallbacks(self.fallback, "last-gain", NEAREST)
        _checks.choice("form", self.form, ("huang", "kothare"))
        _checks.choice("solver", self.solver, ACCURACY)
        _checks.choice("disturbance", self.disturbance, ("output", "input"))
        _checks.positive("saturation_weight", self.saturation_weight)
        if [part.shape for part in self._model] != [stack.shape[1:] for stack in self._sampled]:
            raise SettingsError("nominal must have the states, inputs and outputs of system.")
        states, inputs = self._model[1].shape
        first = _checks.vector("initial_error_sum", self.initial_error_sum, len(self._summed))
        if self._summed.sum() > inputs:
            raise SettingsError(
                f"system has {len(self._summed)} outputs, and {inputs} input(s) cannot remove the "
                "offset from them all. Pass integral_weight=0 for a plain regulator, or a weight "
                f"of 0 for all but {inputs} of them."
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
        if self.observer is None:
            _checks.idle(self, ["disturbance", "observer_poles"], "where every state is measured")
        if not self._saturates:
            reason = "with form='kothare'" if self.form == "kothare" else "without input_bounds"
            _checks.idle(self, ["saturation_weight"], reason)
        if first[~self._summed].any():
            warn("initial_error_sum has no effect where integral_weight is 0.")
        if NEAREST in allowed and not self._summed.any():
            warn(f"fallback={NEAREST!r} has no effect with integral_weight=0.")

    @cached_property
    def observer(self) -> DisturbanceObserver | None:
        """The observer from whose estimate each gain is found; None if the state is measured."""
        import control

        if self._from_outputs is not None:
            return None
        mean = control.ss(*self._model, self.sample_time)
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
        """The stacks of A and of B, one layer a vertex, with any summed errors as last states."""
        return self._family.A, self._family.B

    def certificate(self, state: ArrayLike) -> Certificate:
        """The best certified law for one state: the model's states, then any summed errors."""
        checked = _checks.vector("state", state, self.vertices[0].shape[1])
        if np.abs(checked).max() < _AT_REST:
            raise SettingsError("state must not be zero, where every stabilising law is best.")
        (u0, y0), (_, _, C, D) = self._point, self._model
        outputs = np.full(len(y0), np.nan) if D.any() else y0 + C @ checked[: C.shape[1]]
        seen = Observation(measurement=outputs, previous_input=u0)
        return self._certify(self._problem(), checked, 0 * y0, seen)

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""
        (u0, y0), (_, _, C, D), summed = self._point, self._model, self._summed
        problem, states, hard = self._problem(), C.shape[1], self._bounds[:, : len(u0)]
        allowed = allowed_fallbacks(self.fallback, "last-gain", NEAREST)
        if self._from_outputs is not None:
            sense, shift = measuring(self._from_outputs, u0, y0), C[:, :0]
        else:
            assert self.observer is not None
            sense = observing(self.observer, regulator=not summed.any())
            shift = self.observer.matrices[2][:, frame(self.observer)[0] :]
        reach = self._reach(settle=NEAREST in allowed)
        first = _checks.vector("initial_error_sum", self.initial_error_sum, len(y0))[summed]
        names = [f"error_sum{n + 1}" for n in np.flatnonzero(summed)]
        errors, gain = first, None

        def law(seen: Observation) -> Move:
            nonlocal errors, gain
            estimate = sense(seen)
            x, offset = estimate.state[:states], shift @ estimate.state[states:]
            target, fallback = 0 * y0, estimate.fallback
            if (seen.step, seen.batch) == (0, 1):
                self._warn_of_reference(seen)
            if reach is not None:
                target, settled = reach.target(estimate.state, seen.reference - y0, seen)
                fallback = also(fallback, settled) if settled else fallback
                y = seen.measurement - y0
                if estimate.fallback:
                    y = np.where(np.isnan(y), C @ x + D @ (seen.previous_input - u0) + offset, y)
                errors = (errors if seen.step else first) + target[summed] - y[summed]
            state = np.concatenate([x, errors])
            # Without a solve, at rest or after a failure, nothing is certified and these are 0.
            record, status = {"cost_bound": 0.0, "contraction": 0.0, "working_set": 0.0}, "explicit"
            if np.abs(state).max() >= _AT_REST:
                may_fail = gain is not None and "last-gain" in allowed
                try:
                    found = self._certify(problem, state, offset, None if may_fail else seen)
                except SolverError as error:
                    if not may_fail:
                        raise
                    status = "infeasible" if isinstance(error, InfeasibleError) else "uncertified"
                    fallback = also(fallback, "last-gain")
                else:
                    gain, status = found.gain, "optimal"
                    record["cost_bound"] = found.cost_bound
                    record["contraction"] = found.contraction
                    record["working_set"] = len(found.working_set)
            used = np.zeros((len(u0), len(state))) if gain is None else gain
            sums = dict(zip(names, errors.tolist(), strict=True))
            return Move(
                np.clip(u0 + used @ state, *hard),
                status=status,
                fallback=fallback,
                signals={**estimate.signals, **sums, **record},
                plan=self._plan(used, estimate.state, errors, target) if seen.keep_plan else None,
            )

        return law

    def _certify(
        self, problem: RobustProblem, state: Array, offset: Array, seen: Observation | None
    ) -> Certificate:
        """`offset` disturbs the outputs. Without `seen`, no time is spent on finding a cause."""
        centre = np.append(self._point[0], self._point[1] + offset)
        limits = room(self._bounds, centre)
        if limits.min() > 0 and (found := problem.solve(state, limits)):
            return found
        if seen is None:
            raise InfeasibleError("the LMIs are infeasible.")
        if limits.min() <= 0:
            blamed, heading, share = np.flatnonzero(limits <= 0).tolist(), centre, np.inf
        else:
            blamed, gain, share = problem.conflict(state, limits)
            outputs = self._family.C @ state + self._family.D @ gain @ state
            heading = np.append(gain @ state, outputs.mean(axis=0))
        raise out_of_bounds(blamed, self._bounds, centre, heading, share, seen)

    def _plan(self, gain: Array, x: Array, errors: Array, target: Array) -> Plan:
        """From an estimate that holds the states and then any disturbances."""
        A, B, C, D = self._model if self.observer is None else self.observer.matrices
        (u0, y0), states, inputs, outputs = self._point, len(self._model[0]), [], []
        for _ in range(_PLANNED):
            u = np.clip(u0 + gain @ np.append(x[:states], errors), *self._bounds[:, : len(u0)])
            x = A @ x + B @ (u - u0)
            y = C @ x + D @ (u - u0)
            errors = errors + (target - y)[self._summed]
            inputs.append(u)
            outputs.append(y0 + y)
        return Plan(inputs, outputs)

    def _reach(self, *, settle: bool) -> Reach | None:
        if self.observer is None or not self._summed.any():
            return None
        centre, inputs = np.concatenate(self._point), len(self._point[0])
        bounds = self._bounds - centre
        if self.form == "kothare":
            bounds[:, :inputs] = np.outer([-1, 1], room(self._bounds, centre)[:inputs])
        steady = np.hstack([np.outer([-1, 1], np.full(len(self._model[0]), np.inf)), bounds])
        return Reach(self.observer, *steady, settle=settle, weight=self._integral_weight)

    def _warn_of_reference(self, seen: Observation) -> None:
        if seen.references is None:
            return
        y0 = self._point[1]
        away = ~np.isclose(seen.references, y0, rtol=1e-9, atol=0).all(axis=0)
        for index in np.flatnonzero(away & ~self._summed).tolist():
            warn(
                f"reference has no effect on {output_name(seen, index)}: its integral_weight is 0, "
                f"so it is regulated to the operating_point, {y0[index]:g}."
            )

    @cached_property
    def _sampled(self) -> tuple[Array, ...]:
        """The stacks of the vertices' A, B, C and D."""
        return sampled_vertices(self.system, self.sample_time)

    @cached_property
    def _model(self) -> tuple[Array, ...]:
        """The nominal A, B, C and D."""
        if self.nominal is None and not isinstance(self.system, IntervalTransferFunction):
            return tuple(stack.mean(axis=0) for stack in self._sampled)
        return sampled(self.system if self.nominal is None else self.nominal, self.sample_time)

    @cached_property
    def _point(self) -> tuple[Array, Array]:
        outputs, inputs = self._model[3].shape
        return operating_values(self.operating_point, inputs, outputs)

    @cached_property
    def _integral_weight(self) -> Array:
        given = 0.0 if self.integral_weight is None else self.integral_weight
        return _checks.weight("integral_weight", given, len(self._model[2]))

    @cached_property
    def _summed(self) -> NDArray[np.bool_]:
        """Which outputs have an integrator."""
        return self._integral_weight.diagonal() > 0

    @cached_property
    def _from_outputs(self) -> Array | None:
        return None if self._summed.any() else state_from_outputs(self._sampled)

    @cached_property
    def _family(self) -> Family:
        A, B, C, D = self._sampled
        states, sums = A.shape[1], int(self._summed.sum())
        # The next output is C A x + (C B + D) u, and the sums take in its error.
        C, D = np.pad(C @ A, ((0, 0), (0, 0), (0, sums))), C @ B + D
        extended = np.tile(np.eye(states + sums), (len(A), 1, 1))
        extended[:, :states, :states] = A
        extended[:, states:] -= C[:, self._summed]
        return Family(extended, np.concatenate([B, -D[:, self._summed]], axis=1), C, D)

    @cached_property
    def _bounds(self) -> Array:
        """Lower above upper, for the inputs and then the outputs."""
        pairs = []
        for name, centre in zip(("input_bounds", "output_bounds"), self._point, strict=True):
            pairs.append(np.array(_checks.bounds(name, getattr(self, name), len(centre))))
            if (room(pairs[-1], centre) <= 0).any():
                raise SettingsError(
                    f"{name} must leave room on both sides of the operating_point, {centre}."
                )
        return np.hstack(pairs)

    @cached_property
    def _saturates(self) -> bool:
        bounded = np.isfinite(self._bounds[:, : len(self._point[0])]).any()
        return self.form == "huang" and bool(bounded)

    def _problem(self) -> RobustProblem:
        from scipy.linalg import block_diag

        states, inputs = self._model[1].shape
        Q = block_diag(
            _checks.weight("state_weight", self.state_weight, states),
            self._integral_weight[np.ix_(self._summed, self._summed)],
        )
        R = _checks.weight("input_weight", self.input_weight, inputs)
        if not Q.size:
            raise SettingsError("system has no state, so integral_weight must be above zero.")
        if not (Q.any() or R.any()):
            raise SettingsError("state_weight, integral_weight and input_weight are all zero.")
        return RobustProblem(
            self._family,
            state_weight=Q,
            input_weight=R,
            saturation_weight=self.saturation_weight if self._saturates else None,
            solver=self.solver,
        )
