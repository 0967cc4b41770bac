"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import DivergenceError
from .._interfaces import NO_SAMPLE, Estimate, Observation, sampled_outputs
from ..models import Model, Symbolic, symbolic
from ..solvers import Buffered


@dataclass(frozen=True, eq=False)
class EKF:
    """Estimates a model's states from its outputs, with nominal or measured parameters.

    These are eqs. 10 to 12 of Huang, Patwardhan and Biegler. A run records each state's estimate
    as ``X_hat``. An output that is NaN has no sample: the filter uses the others, and records the
    fallback ``"no-sample"``.

    Parameters
    ----------
    model : Model
    sample_time : float
        The time between measurements.
    initial_state : array_like
        The estimate before the first measurement.
    process_covariance, measurement_covariance : array_like
        Of what disturbs the states over one sample (Q), and of the measurement noise (R): a
        number, a diagonal or a matrix.
    initial_covariance : array_like, optional
        Of the error in `initial_state`; `process_covariance` by default.

    Examples
    --------
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.controllers import OpenLoop
    >>> from bioreactor_mpc.models import fermenter
    >>> plant, feed = fermenter(), [0.164, 23.4]
    >>> ekf = EKF(plant, sample_time=0.5, initial_state=[7, 5, 15],
    ...           process_covariance=0.01, measurement_covariance=0.01)
    >>> run = simulate(plant, OpenLoop(feed, sample_time=0.5), ekf, duration=50,
    ...                initial_state=[7, 5, 25], initial_input=feed)
    >>> print(run["P"][-1].round(1), run["P_hat"][-1].round(1))
    24.9 24.9
    """

    model: Model
    _: KW_ONLY
    sample_time: float
    initial_state: ArrayLike
    process_covariance: ArrayLike
    measurement_covariance: ArrayLike
    initial_covariance: ArrayLike | None = None

    def __post_init__(self) -> None:
        symbolic(self.model)
        _checks.positive("sample_time", self.sample_time)
        self._tuning()

    def start(self) -> Callable[[Observation], Estimate]:
        """A fresh filter."""
        from scipy.linalg import expm

        model = symbolic(self.model)
        state, P, Q, R = self._tuning()
        correct, prior, values = model.built(_correction, R), state, np.empty(0)
        started = False

        def update(seen: Observation) -> Estimate:
            nonlocal state, prior, P, values, started
            model.require_sizes(seen)
            held, (y, fallback), before = seen.previous_input, reading(seen), prior
            if started:
                with np.errstate(all="ignore"):
                    A = model.jacobians(prior, held, values)[0]
                    # A root has no slope at zero, as in an empty tank. Take it as flat.
                    Phi = expm(np.where(np.isfinite(A), A, 0.0) * self.sample_time)
                    P = Phi @ P @ Phi.T + Q
                prior = model.advance(state, held, values, self.sample_time)
            values, started = model.values(seen.parameters, seen.step * self.sample_time), True
            (state,), P = correct(prior, P.squeeze(), held, values, y)
            if not np.abs(P).sum() + np.abs(state).sum() < 1e100:
                for point in (before, prior):
                    model.require_defined(point, held, values, slopes=True)
                raise diverged()
            return Estimate(state=state.copy(), signals=self._signals(state), fallback=fallback)

        return update

    def _tuning(self) -> tuple[Array, Array, Array, Array]:
        """The first state and covariance, Q and R."""
        states, outputs = len(self.model.states), len(self.model.outputs)
        Q = _checks.weight("process_covariance", self.process_covariance, states)
        first = Q if self.initial_covariance is None else self.initial_covariance
        return (
            _checks.vector("initial_state", self.initial_state, states),
            _checks.weight("initial_covariance", first, states),
            Q,
            _checks.weight(
                "measurement_covariance", self.measurement_covariance, outputs, definite=True
            ),
        )

    def _signals(self, state: Array) -> dict[str, float]:
        return {f"{name}_hat": x for name, x in zip(self.model.states, state.tolist(), strict=True)}


def reading(seen: Observation) -> tuple[Array, str]:
    """The measurement followed by a 1 for each output that has a sample; and what to record."""
    present = sampled_outputs(seen)
    values = np.concatenate([np.where(present, seen.measurement, 0.0), present])
    return values, "" if present.all() else NO_SAMPLE


def corrected(
    model: Symbolic, prior: ca.SX, P: ca.SX, u: ca.SX, p: ca.SX, y: ca.SX, R: Array
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """The estimate and its covariance after a `reading` y, and the error in units of the noise."""
    x, (values, present) = ca.SX.sym("x", prior.numel()), ca.vertsplit(y, len(R))
    # An output with no sample shows no error, and nothing of the state or of the other noises.
    seen = ca.diag(present)
    C = seen @ ca.substitute(ca.jacobian(model.h(x, u, p), x), x, prior)
    noise = seen @ ca.sparsify(ca.DM(R)) @ seen + ca.diag((1 - present) * R.diagonal())
    error, spread = seen @ (values - model.h(prior, u, p)), C @ P @ C.T + noise
    L = ca.ldl_solve(C @ P, *ca.ldl((spread + spread.T) / 2)).T
    weighted = ca.solve(ca.chol(noise).T, error)
    # Joseph's form equals eq. 12c, and stays positive semidefinite under rounding.
    rest = ca.SX.eye(x.numel()) - L @ C
    return prior + L @ error, rest @ P @ rest.T + L @ noise @ L.T, weighted


def _correction(model: Symbolic, R: Array) -> Buffered:
    x, u, p = model.symbols()
    P, y = ca.SX.sym("P", x.numel(), x.numel()), ca.SX.sym("y", 2 * len(R))
    return Buffered([x, P, u, p, y], corrected(model, x, P, u, p, y, R)[:2], matrices=True)


def diverged() -> DivergenceError:
    return DivergenceError(
        "the filter has diverged.",
        "Start it closer to the truth, and check that the outputs reveal every unstable state.",
    )
