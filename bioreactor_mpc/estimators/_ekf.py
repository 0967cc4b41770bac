"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import compress
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Bounds
from .._errors import DivergenceError, SettingsError
from .._interfaces import Estimate, Observation
from ..models import Model, Symbolic, symbolic
from ..simulation import Run
from ..solvers import Buffered, exponential
from ._history import History, Memory, Sample
from ._recorded import filtered

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class EKF:
    """Estimates a model's states from its outputs, with nominal or measured parameters.

    These are eqs. 10 to 12 of Huang, Patwardhan and Biegler. A run records each state's estimate
    as ``X_hat``, and its standard deviation as ``X_sd``. An output that is NaN has no sample: the
    filter uses the others, and records the fallback ``"no-sample"``. When a result comes late, the
    filter goes back to the time at which the sample was taken, and works forward again.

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
    state_bounds : pair, optional
        ``(lower, upper)`` for the estimates: ``(0, None)`` keeps concentrations non-negative. An
        estimate beyond a bound is moved onto it, and takes the states correlated with it along.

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
    state_bounds: Bounds | None = None
    uses_late_samples: ClassVar[bool] = True

    def __post_init__(self) -> None:
        symbolic(self.model)
        _checks.positive("sample_time", self.sample_time)
        self._tuning()

    def start(self) -> Callable[[Observation], Estimate]:
        """A fresh filter."""
        return History(self._memory(), symbolic(self.model), self.sample_time)

    def replay(
        self, *tables: pd.DataFrame, time: str = "t", columns: Mapping[str, str] | None = None
    ) -> Run:
        """Run the filter over recorded data, whose times may be uneven.

        `initial_state` stands at the earliest time. The run has a row for every sample, and
        further rows in gaps longer than `sample_time`. Each step gets the share of
        `process_covariance` that its length is of `sample_time`.

        Parameters
        ----------
        *tables : DataFrame
            Between them, a column for each of the model's inputs and outputs, and for any measured
            parameter. An empty cell is no sample. Inputs are held from one value to the next.
        time : str
            The column of each table that holds its times, in the model's unit.
        columns : mapping, optional
            For any of the model's signals, the column that holds it, if that has another name.

        Examples
        --------
        >>> import pandas as pd
        >>> tank = Model(lambda h, q: {"h": q}, states=["h"], inputs=["q"])
        >>> ekf = EKF(tank, sample_time=1, initial_state=0, initial_covariance=1,
        ...           process_covariance=0, measurement_covariance=1)
        >>> pump = pd.DataFrame({"t": [0, 0.5], "q": [2, 0]})
        >>> ekf.replay(pump, pd.DataFrame({"t": [1.2], "h": [3]}))["h_hat"].round(3)
        array([0., 1., 2.])
        """
        return filtered(self._memory(), self.model, self.sample_time, tables, time, columns or {})

    def _memory(self) -> Memory:
        model, (state, P, Q, R, bounds) = symbolic(self.model), self._tuning()
        correct = model.built(_correction, R, bounds)
        return _Belief(model, correct, Q, P + Q, self.sample_time, state, state, P, None)

    def _tuning(self) -> tuple[Array, Array, Array, Array, Array]:
        """The first state and covariance, Q, R, and the states' bounds in two rows."""
        states, outputs = len(self.model.states), len(self.model.outputs)
        Q = _checks.weight("process_covariance", self.process_covariance, states)
        first = Q if self.initial_covariance is None else self.initial_covariance
        state = _checks.vector("initial_state", self.initial_state, states)
        lower, upper = _checks.bounds("state_bounds", self.state_bounds, states)
        if (outside := (state < lower) | (state > upper)).any():
            name = self.model.states[outside.argmax()]
            raise SettingsError(f"initial_state puts {name} outside state_bounds.")
        return (
            state,
            _checks.weight("initial_covariance", first, states),
            Q,
            _checks.weight(
                "measurement_covariance", self.measurement_covariance, outputs, definite=True
            ),
            np.array([lower, upper]),
        )


class _Belief(NamedTuple):
    """The filter's memory: its settings, then what it believes after a sample."""

    model: Symbolic
    correct: Buffered
    Q: Array
    first: Array  # the covariance at the start, and Q
    sample_time: float
    state: Array
    prior: Array
    P: Array
    values: Array | None  # of the parameters; None before the first sample

    def after(self, sample: Sample) -> _Belief:
        model, held, prior, P = self.model, sample.held, self.state, self.P
        if self.values is not None and sample.duration:
            with np.errstate(all="ignore"):
                A = model.jacobians(self.prior, held, self.values)[0]
                # A root has no slope at zero, as in an empty tank. Take it as flat.
                Phi = exponential(np.where(np.isfinite(A), A, 0.0) * sample.duration)
                P = Phi @ P @ Phi.T + self.Q * (sample.duration / self.sample_time)
            prior = model.advance(self.state, held, self.values, sample.duration)
        values = model.values(sample.parameters, sample.time)
        (state,), after = self.correct(prior, P.squeeze(), held, values, sample.reading())
        if not np.abs(after).sum() + np.abs(state).sum() < 1e100:
            for point in (self.prior, prior):
                model.require_defined(point, held, values, slopes=True)
            variances = np.array([self.P.diagonal(), P.diagonal()])
            raise diverged(lost_states(model.states, variances, self.first))
        return self._replace(state=state, prior=prior, P=after, values=values)

    def estimate(self) -> Estimate:
        signals = recorded(self.model.states, self.state, self.P.diagonal())
        return Estimate(state=self.state.copy(), signals=signals)


def recorded(names: Iterable[str], values: Array, variances: Array) -> dict[str, float]:
    """Estimates and their standard deviations, under their names in a run."""
    keys = [f"{name}_{kind}" for kind in ("hat", "sd") for name in names]
    return dict(zip(keys, values.tolist() + (np.abs(variances) ** 0.5).tolist(), strict=True))


def corrected(
    model: Symbolic, prior: ca.SX, P: ca.SX, u: ca.SX, p: ca.SX, y: ca.SX, R: ca.SX, bounds: Array
) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    """The estimate after a reading y, and the error in units of the noise; each with covariance."""
    x, (values, present) = ca.SX.sym("x", prior.numel()), ca.vertsplit(y, R.size1())
    # An output with no sample shows no error, and nothing of the state or of the other noises.
    seen = ca.diag(present)
    C = seen @ ca.substitute(ca.jacobian(model.h(x, u, p), x), x, prior)
    noise = seen @ R @ seen + ca.diag((1 - present) * ca.diag(R))
    error, spread = seen @ (values - model.h(prior, u, p)), C @ P @ C.T + noise
    L = ca.ldl_solve(C @ P, *ca.ldl((spread + spread.T) / 2)).T
    root = ca.chol(noise).T
    # Joseph's form equals eq. 12c, and stays positive semidefinite under rounding.
    rest = ca.SX.eye(x.numel()) - L @ C
    P = rest @ P @ rest.T + L @ noise @ L.T
    state = _within(prior + L @ error, P, bounds)
    return state, P, ca.solve(root, error), ca.solve(root, ca.solve(root, spread).T)


def _within(state: ca.SX, P: ca.SX, bounds: Array) -> ca.SX:
    """The likeliest state within the bounds if one is broken, and one near it if several are."""

    def clipped(i: int) -> ca.SX:
        # Unlike fmin and fmax, this lets a NaN through to the check for divergence.
        lower, upper = bounds[:, i]
        return ca.if_else(state[i] < lower, lower, ca.if_else(state[i] > upper, upper, state[i]))

    bounded = np.flatnonzero(np.isfinite(bounds).any(axis=0)).tolist()
    for i in bounded:
        state = state + ca.if_else(P[i, i] > 0, P[:, i] / P[i, i], 0) * (clipped(i) - state[i])
    for i in bounded:
        state[i] = clipped(i)
    return state


def _correction(model: Symbolic, R: Array, bounds: Array) -> Buffered:
    x, u, p = model.symbols()
    P, y = ca.SX.sym("P", x.numel(), x.numel()), ca.SX.sym("y", 2 * len(R))
    after = corrected(model, x, P, u, p, y, ca.SX(ca.sparsify(ca.DM(R))), bounds)[:2]
    return Buffered([x, P, u, p, y], after, matrices=True)


def lost_states(states: Iterable[str], variances: Array, first: Array) -> list[str]:
    """The states whose variance, one row a sample, has swamped all that the filter began with."""
    return [*compress(states, (variances > 1e12 * first.diagonal().max()).any(axis=0))]


def diverged(lost: list[str]) -> DivergenceError:
    why = f": the outputs do not show {' and '.join(lost)}, whose variance grows without limit"
    return DivergenceError(
        f"the filter has diverged{why if lost else ''}.",
        "Start it closer to the truth, and check that the outputs reveal every unstable state.",
    )
