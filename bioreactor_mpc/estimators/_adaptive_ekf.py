"""An extended Kalman filter inside a moving-horizon fit of parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from .. import _checks
from .._checks import Array, Bounds
from .._errors import RunError, SettingsError, SolverError, warn
from .._interfaces import Estimate, Observation
from ..models import Substeps, Symbolic, runge_kutta, symbolic
from ..solvers import Buffered, Point, minimise_in_units, units
from ._ekf import EKF, corrected, diverged, reading


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptiveEKF(EKF):
    """Estimates states, and parameters within bounds: eq. 13 of Huang, Patwardhan and Biegler.

    At each sample the filter is run again over the last `horizon` measurements, with the
    parameters that make its prediction errors least (weighted by the inverse of
    `measurement_covariance`). The states of that run replace the earlier estimates. A run records
    each state and parameter with the suffix ``_hat``. The other settings are those of `EKF`.

    Parameters
    ----------
    parameter_bounds : mapping
        ``(lower, upper)`` for each parameter to fit. The fit starts from the model's value.
    horizon : int
        The number of measurements in the fit. More of them average noise away, and follow a
        change later.

    Examples
    --------
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.controllers import OpenLoop
    >>> from bioreactor_mpc.models import fermenter
    >>> plant, feed = fermenter(), [0.164, 23.4]
    >>> ekf = AdaptiveEKF(plant, sample_time=0.5, initial_state=[7, 5, 25],
    ...                   process_covariance=0.01, measurement_covariance=0.01,
    ...                   parameter_bounds={"cell_yield": (0.1, 1.0)}, horizon=5)
    >>> run = simulate(plant, OpenLoop(feed, sample_time=0.5), ekf, duration=5,
    ...                initial_state=[7, 5, 25], initial_input=feed,
    ...                disturbances={"cell_yield": 0.5})
    >>> print(run["cell_yield_hat"][-1].round(3))
    0.5
    """

    parameter_bounds: Mapping[str, Bounds]
    horizon: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.count("horizon", self.horizon)
        self._bounds()
        model = symbolic(self.model)
        point = model.symbols()
        slopes = ca.jacobian(ca.vertcat(model.f(*point), model.h(*point)), point[2])
        for column, name in enumerate(model.parameters):
            if name in self.parameter_bounds and slopes[:, column].is_zero():
                warn(f"{name} cannot be fitted: it is unused, or sets only a switch.")

    def start(self) -> Callable[[Observation], Estimate]:
        """A fresh filter."""
        return _Window(self)

    def _bounds(self) -> tuple[Array, Array]:
        if not isinstance(self.parameter_bounds, Mapping) or not self.parameter_bounds:
            raise SettingsError("parameter_bounds must map at least one name to (lower, upper).")
        _checks.known("parameter_bounds", self.parameter_bounds, self.model.parameters)
        pairs = []
        for name, bounds in self.parameter_bounds.items():
            field = f"parameter_bounds[{name!r}]"
            (lower,), (upper,) = _checks.bounds(field, bounds, 1)
            if not lower <= (nominal := self.model.parameters[name]) <= upper:
                raise SettingsError(f"{field} must enclose the model's value, {nominal:g}.")
            pairs.append((lower, upper))
        lowers, uppers = np.array(pairs).T
        return lowers, uppers


class _Window:
    """The filter's memory. A *belief* is the estimate, its prior and its covariance in one row."""

    def __init__(self, settings: AdaptiveEKF) -> None:
        self._settings, self._model = settings, symbolic(settings.model)
        self._first, self._P, self._Q, self._R = settings._tuning()
        self._names = tuple(settings.parameter_bounds)
        self._bounds = settings._bounds()
        self._theta = np.array([self._model.parameters[name] for name in self._names])
        span = np.nan_to_num(np.abs(self._bounds), posinf=0.0).max(axis=0)
        self._unit = units(np.where(self._theta, np.abs(self._theta), span))
        self._substeps = Substeps(self._model, settings.sample_time)
        self._known = self._model.nominal  # the parameters at the last sample, fitted ones apart
        self._data: list[tuple[Array, ...]] = []
        self._beliefs: list[Array] = []  # one more than data: the first is where the fit starts

    def __call__(self, seen: Observation) -> Estimate:
        self._model.require_sizes(seen)
        if both := set(self._names) & set(seen.parameters):
            raise SettingsError(f"parameter_bounds names {min(both)}, which is measured.")
        before = self._known
        self._known = self._model.values(seen.parameters, seen.step * self._settings.sample_time)
        y, fallback = reading(seen)
        sample = (seen.previous_input, y, before, self._known)
        if not self._beliefs:
            belief = np.concatenate([self._first, self._first, self._P.ravel()])
            correct = self._model.built(_filter_step, self._names, self._Q, self._R, 0.0, 0)
            self._beliefs = [correct(belief, 0.0, *sample, self._theta)[0][0]]
        else:
            self._data.append(sample)
            if len(self._data) > self._settings.horizon:
                del self._data[0], self._beliefs[0]
            try:
                self._fit()
            except RunError:
                start = self._beliefs[-1][: len(self._first)]
                self._model.require_defined(start, seen.previous_input, self._known, slopes=True)
                raise
        state = self._beliefs[-1][: len(self._first)].copy()
        estimates = self._estimates()
        signals = self._settings._signals(state) | {f"{k}_hat": v for k, v in estimates.items()}
        return Estimate(state=state, parameters=estimates, signals=signals, fallback=fallback)

    def _estimates(self) -> dict[str, float]:
        return dict(zip(self._names, self._theta.tolist(), strict=True))

    def _fit(self) -> None:
        self._substeps.settle(*self._path(self._beliefs))
        while True:
            best = minimise_in_units(
                self._replay, self._theta, *self._bounds, self._unit, iterations=200
            )
            if best is None:
                if not np.isfinite(self._replay(self._theta).cost):
                    raise diverged()
                raise SolverError(
                    f"the fit of {', '.join(self._names)} did not converge.",
                    "Lengthen the estimator's horizon, narrow parameter_bounds or fit fewer.",
                )
            self._theta = best.z
            if not self._substeps.rejects(*self._path(best.extra)):
                self._beliefs = best.extra
                return

    def _path(self, beliefs: list[Array]) -> tuple[Array, Array, Array]:
        # A window that is still filling is padded, so that one compiled check serves throughout.
        rows = np.minimum(np.arange(self._settings.horizon), len(self._data) - 1)
        states = np.array(beliefs)[rows, : len(self._first)]
        inputs = np.array([sample[0] for sample in self._data])[rows]
        parameters = self._known.copy()
        parameters[[[*self._model.parameters].index(name) for name in self._names]] = self._theta
        return states, inputs, parameters

    def _replay(self, theta: Array) -> Point:
        """Eq. 13's cost, and its derivatives through the whole filter, gain included."""
        settings = (self._names, self._Q, self._R, self._settings.sample_time)
        step = self._model.built(_filter_step, *settings, self._substeps.count)
        beliefs, errors, slopes = self._beliefs[:1], [], []
        sensitivity: Array | float = 0.0
        for sample in self._data:
            belief, sensitivity, error, slope = step(beliefs[-1], sensitivity, *sample, theta)
            beliefs.append(belief[0])
            errors.append(error[0])
            slopes.append(slope)
        residual, J = np.concatenate(errors), np.concatenate(slopes, axis=1)
        hessian = 2 * J @ J.T
        # A parameter on which the data are silent stays where it is.
        hessian += np.diag(1e-8 / (np.abs(theta) + 1e-6 * self._unit) ** 2)
        point = Point(theta, float(residual @ residual), 2 * J @ residual, hessian, extra=beliefs)
        point.exact = lambda _: self._curvature(point)
        return point

    def _curvature(self, point: Point) -> Array:
        """The Hessian from differences of the exact gradient, for when errors stay large."""
        shifts = 1e-6 * (np.abs(point.z) + 1e-6 * self._unit)
        gradients = np.array([self._replay(point.z + row).gradient for row in np.diag(shifts)])
        hessian = (gradients - point.gradient) / shifts[:, None]
        return (hessian + hessian.T) / 2


def _filter_step(
    model: Symbolic, names: tuple[str, ...], Q: Array, R: Array, duration: float, substeps: int
) -> Buffered:
    """One prediction and correction with its derivatives; with no substeps, a correction alone."""
    x, u, before = model.symbols()
    size = x.numel()
    theta, y = ca.SX.sym("theta", len(names)), ca.SX.sym("y", 2 * len(R))
    now = ca.SX.sym("now", before.numel())
    fitted = [[*model.parameters].index(name) for name in names]
    p, p_now = ca.SX(before), ca.SX(now)
    p[fitted] = p_now[fitted] = theta
    belief = ca.SX.sym("belief", size * (size + 2))
    prior, P = belief[:size], ca.reshape(belief[2 * size :], size, size)
    if substeps:
        A = ca.substitute(ca.jacobian(model.f(x, u, p), x), x, belief[size : 2 * size])
        Phi = _exponential(A * duration, substeps.bit_length() + 1)
        prior, P = runge_kutta(model, prior, u, p, duration, substeps)[0], Phi @ P @ Phi.T + Q
    state, P, weighted = corrected(model, prior, P, u, p_now, y, R)
    after = ca.vertcat(state, prior, ca.vec(P))
    sensitivity = ca.SX.sym("sensitivity", belief.numel(), len(names))
    seeds = ca.vertcat(sensitivity, ca.SX.eye(len(names)))
    slopes = [ca.jtimes(value, ca.vertcat(belief, theta), seeds) for value in (after, weighted)]
    outputs = [after, slopes[0], weighted, slopes[1]]
    return Buffered([belief, sensitivity, u, y, before, now, theta], outputs, matrices=True)


def _exponential(matrix: ca.SX, squarings: int) -> ca.SX:
    small = matrix / 2**squarings
    result = identity = ca.SX.eye(matrix.size1())
    for order in (5, 4, 3, 2, 1):
        result = identity + small @ result / order
    for _ in range(squarings):
        result = result @ result
    return result
