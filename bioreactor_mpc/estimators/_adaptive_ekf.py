"""An extended Kalman filter inside a moving-horizon fit of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._checks import Array, Bounds
from .._errors import RunError, SettingsError, SolverError, warn
from .._interfaces import Estimate
from ..models import Substeps, Symbolic, runge_kutta, symbolic
from ..solvers import Buffered, Point, minimise_in_units, units
from ._ekf import EKF, corrected, diverged, lost_states, recorded
from ._history import Sample


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptiveEKF(EKF):
    """Estimates states, and parameters within bounds: eq. 13 of Huang, Patwardhan and Biegler.

    At each sample the filter is run again over the last `horizon` measurements, with the
    parameters that make its prediction errors least (weighted by the inverse of
    `measurement_covariance`). The states of that run replace the earlier estimates. A run records
    each state and parameter with the suffix ``_hat``, and its standard deviation with ``_sd``. That
    of a state includes what the doubt about the parameters adds. The other settings, and the use
    of late samples, are those of `EKF`.

    Parameters
    ----------
    parameter_bounds : mapping
        ``(lower, upper)`` for each parameter to fit. The fit starts from the model's value.
    horizon : int
        The number of samples in the fit. More of them average noise away, and follow a change
        later. A parameter that only a rare output shows needs a horizon that spans its samples.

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
        x, u, p = model.symbols()
        rates, outputs = model.f(x, u, p), model.h(x, u, p)
        shown = outputs  # and the rates of all the states that act on them, however indirectly
        for _ in model.states:
            acting = [i for i in range(x.numel()) if ca.depends_on(shown, x[i])]
            shown = ca.vertcat(outputs, *(rates[i] for i in acting))
        for i, name in enumerate(model.parameters):
            if name not in self.parameter_bounds:
                continue
            if ca.jacobian(ca.vertcat(rates, outputs), p[i]).is_zero():
                warn(f"{name} cannot be fitted: it is unused, or sets only a switch.")
            elif not ca.depends_on(shown, p[i]):
                warn(f"{name} cannot be fitted: it acts on no output, even through other states.")

    def _memory(self) -> _Window:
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


class _Replay(NamedTuple):
    """The filter's run over the window. The slopes have one row for each fitted parameter."""

    beliefs: list[Array]
    sensitivity: Array  # the slopes of the last belief
    J: Array  # the slopes of the weighted errors
    spread: Array  # the covariance that noise gives to J @ errors

    def covariance(self, doubt: Array) -> Array:
        """Of the fitted parameters, whose standard deviations without data are `doubt`."""
        size = np.sqrt(self.spread.diagonal()) + 1e-100
        curvature = self.J @ self.J.T * doubt / size[:, None]
        spread = self.spread / size / size[:, None] + 1e-12 * np.eye(len(size))
        information = curvature.T @ np.linalg.solve(spread, curvature)
        values, vectors = np.linalg.eigh(information)
        return (vectors / (1 + np.abs(values))) @ vectors.T * np.outer(doubt, doubt)


class _Window:
    """The filter's memory. A *belief* is the estimate, its prior and its covariance in one row."""

    def __init__(self, settings: AdaptiveEKF) -> None:
        self._settings, self._model = settings, symbolic(settings.model)
        self._first, self._P, self._Q, self._R, self._limits = settings._tuning()
        # Only where Q and R have zeros is compiled in, so that another tuning starts at once.
        self._patterns = self._Q != 0, self._R != 0
        self._names = tuple(settings.parameter_bounds)
        self._bounds = settings._bounds()
        self._theta = np.array([self._model.parameters[name] for name in self._names])
        span = np.nan_to_num(np.abs(self._bounds), posinf=0.0).max(axis=0)
        self._unit = units(np.where(self._theta, np.abs(self._theta), span))
        self._substeps = Substeps(self._model, settings.sample_time)
        self._known = self._model.nominal  # the parameters at the last sample, fitted ones apart
        self._data: list[tuple[Array | float, ...]] = []
        self._beliefs: list[Array] = []  # one more than data: the first is where the fit starts
        # With no data, two standard deviations either way span a parameter's bounds.
        size = np.maximum(np.abs(self._theta), self._unit)
        self._doubt = np.minimum(np.diff(self._bounds, axis=0)[0] / 2, 1e4 * size)
        self._last: _Replay | None = None

    def after(self, sample: Sample) -> _Window:
        if both := set(self._names) & set(sample.parameters):
            raise SettingsError(f"parameter_bounds names {min(both)}, which is measured.")
        new = copy(self)
        new._substeps = copy(self._substeps)
        new._known = self._model.values(sample.parameters, sample.time)
        noises = self._Q.squeeze(), self._R.squeeze()
        row = (sample.held, sample.reading(), self._known, new._known, sample.duration, *noises)
        if not self._beliefs:
            belief = np.concatenate([self._first, self._first, self._P.ravel()])
            new._beliefs = [self._step(0)(belief, 0.0, *row, self._theta)[0][0]]
            return new
        dropped = len(self._data) == self._settings.horizon
        new._data, new._beliefs = [*self._data[dropped:], row], self._beliefs[dropped:]
        try:
            new._fit()
        except RunError:
            start = self._beliefs[-1][: len(self._first)]
            self._model.require_defined(start, sample.held, new._known, slopes=True)
            raise
        if not np.abs(new._beliefs[-1][: len(self._first)]).max() < 1e100:
            raise diverged(new._lost(new._beliefs))
        return new

    def estimate(self) -> Estimate:
        size, belief = len(self._first), self._beliefs[-1]
        of_states, of_parameters = belief[2 * size :: size + 1], self._doubt**2
        if self._last is not None:
            covariance, moved = self._last.covariance(self._doubt), self._last.sensitivity[:, :size]
            of_states = of_states + (moved * (covariance @ moved)).sum(axis=0)
            of_parameters = covariance.diagonal()
        signals = recorded(
            (*self._model.states, *self._names),
            np.concatenate([belief[:size], self._theta]),
            np.concatenate([of_states, of_parameters]),
        )
        parameters = dict(zip(self._names, self._theta.tolist(), strict=True))
        return Estimate(state=belief[:size].copy(), parameters=parameters, signals=signals)

    def _step(self, substeps: int) -> Buffered:
        settings = (self._names, *self._patterns, self._limits, self._settings.sample_time)
        return self._model.built(_filter_step, *settings, substeps)

    def _fit(self) -> None:
        self._substeps.settle(*self._path(self._beliefs))
        while True:
            best = minimise_in_units(
                self._replay, self._theta, *self._bounds, self._unit, iterations=200
            )
            if best is None:
                raise self._failure()
            self._theta = best.z
            if not self._substeps.rejects(*self._path(best.extra.beliefs)):
                self._beliefs, self._last = best.extra.beliefs, best.extra
                return

    def _failure(self) -> RunError:
        """Why the fit has no answer."""
        with np.errstate(all="ignore"):
            point = self._replay(self._theta)
        lost = self._lost(point.extra.beliefs)
        if lost or not np.isfinite(point.cost + point.gradient.sum()):
            return diverged(lost)
        # A parameter is hidden if the data do not halve a doubt as large as the parameter itself.
        doubt = np.minimum(self._doubt, np.where(self._theta, np.abs(self._theta), self._unit))
        hidden = point.extra.covariance(doubt).diagonal() > (doubt / 2) ** 2
        if names := [*compress(self._names, hidden)]:
            return SolverError(
                f"over the last {len(self._data)} sample(s) the outputs do not show "
                f"{' and '.join(names)}{', or cannot tell them apart' * (len(names) > 1)}.",
                "Measure another output, move the inputs, lengthen the estimator's horizon, "
                "narrow parameter_bounds or fit fewer.",
            )
        return SolverError(
            f"the fit of {', '.join(self._names)} did not converge.",
            "Lengthen the estimator's horizon, narrow parameter_bounds or fit fewer.",
        )

    def _lost(self, beliefs: list[Array]) -> list[str]:
        size = len(self._first)
        variances = np.array(beliefs)[:, 2 * size :: size + 1]
        return lost_states(self._model.states, variances, self._P + self._Q)

    def _path(self, beliefs: list[Array]) -> tuple[Array, Array, Array]:
        # A window that is still filling is padded, so that a few compiled checks serve throughout.
        filled, horizon = len(self._data), self._settings.horizon
        padded = min(filled + -filled % max(horizon // 8, 5), horizon)
        rows = np.minimum(np.arange(padded), filled - 1)
        states = np.array(beliefs)[rows, : len(self._first)]
        inputs = np.array([sample[0] for sample in self._data])[rows]
        parameters = self._known.copy()
        parameters[[[*self._model.parameters].index(name) for name in self._names]] = self._theta
        return states, inputs, parameters

    def _replay(self, theta: Array) -> Point:
        """Eq. 13's cost, and its derivatives through the whole filter, gain included."""
        step = self._step(self._substeps.count)
        beliefs, errors, slopes, spreads = self._beliefs[:1], [], [], []
        sensitivity = np.zeros((len(theta), len(beliefs[0])))
        for row in self._data:
            belief, sensitivity, error, slope, spread = step(beliefs[-1], sensitivity, *row, theta)
            beliefs.append(belief[0])
            errors.append(error[0])
            slopes.append(slope)
            spreads.append(spread)
        residual, J = np.concatenate(errors), np.concatenate(slopes, axis=1)
        hessian = 2 * J @ J.T
        # A parameter on which the data are silent stays where it is.
        hessian += np.diag(1e-8 / (np.abs(theta) + 1e-6 * self._unit) ** 2)
        point = Point(theta, float(residual @ residual), 2 * J @ residual, hessian)
        point.extra = _Replay(beliefs, sensitivity, J, np.sum(spreads, axis=0))
        point.exact = lambda _: self._curvature(point)
        return point

    def _curvature(self, point: Point) -> Array:
        """The Hessian from differences of the exact gradient, for when errors stay large."""
        shifts = 1e-6 * (np.abs(point.z) + 1e-6 * self._unit)
        gradients = np.array([self._replay(point.z + row).gradient for row in np.diag(shifts)])
        hessian = (gradients - point.gradient) / shifts[:, None]
        return (hessian + hessian.T) / 2


def _filter_step(
    model: Symbolic,
    names: tuple[str, ...],
    in_Q: NDArray[np.bool_],
    in_R: NDArray[np.bool_],
    bounds: Array,
    sample_time: float,
    substeps: int,
) -> Buffered:
    """One prediction and correction with its derivatives; with no substeps, a correction alone."""
    x, u, before = model.symbols()
    size = x.numel()
    theta, y = ca.SX.sym("theta", len(names)), ca.SX.sym("y", 2 * len(in_R))
    noises = [ca.SX.sym("noise", *kept.shape) for kept in (in_Q, in_R)]
    Q, R = (ca.sparsify(n * (1.0 * k)) for n, k in zip(noises, (in_Q, in_R), strict=True))
    now, duration = ca.SX.sym("now", before.numel()), ca.SX.sym("duration")
    fitted = [[*model.parameters].index(name) for name in names]
    p, p_now = ca.SX(before), ca.SX(now)
    p[fitted] = p_now[fitted] = theta
    belief = ca.SX.sym("belief", size * (size + 2))
    prior, P = belief[:size], ca.reshape(belief[2 * size :], size, size)
    if substeps:
        A = ca.substitute(ca.jacobian(model.f(x, u, p), x), x, belief[size : 2 * size])
        Phi = _exponential(A * duration, substeps.bit_length() + 1)
        prior = runge_kutta(model, prior, u, p, duration, substeps)[0]
        P = Phi @ P @ Phi.T + Q * (duration / sample_time)
    state, P, weighted, spread = corrected(model, prior, P, u, p_now, y, R, bounds)
    after = ca.vertcat(state, prior, ca.vec(P))
    sensitivity = ca.SX.sym("sensitivity", belief.numel(), len(names))
    seeds = ca.vertcat(sensitivity, ca.SX.eye(len(names)))
    slopes = [ca.jtimes(value, ca.vertcat(belief, theta), seeds) for value in (after, weighted)]
    outputs = [after, slopes[0], weighted, slopes[1], slopes[1].T @ spread @ slopes[1]]
    return Buffered(
        [belief, sensitivity, u, y, before, now, duration, *noises, theta], outputs, matrices=True
    )


def _exponential(matrix: ca.SX, squarings: int) -> ca.SX:
    small = matrix / 2**squarings
    result = identity = ca.SX.eye(matrix.size1())
    for order in (5, 4, 3, 2, 1):
        result = identity + small @ result / order
    for _ in range(squarings):
        result = result @ result
    return result
