"""A Luenberger observer of a linear model's states and of constant disturbances."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import SettingsError
from .._interfaces import Estimate, Observation
from ..models import System, operating_values, require_sizes, sampled


@dataclass(frozen=True, eq=False)
class DisturbanceObserver:
    """Estimates a linear model's states x and constant disturbances p, stacked as ``[x, p]``.

    Each sample it predicts with the model and then corrects by `gain` times the error of the
    predicted output. It takes the plant to have been at rest before the first sample. The run
    records ``x1_hat``, ``x2_hat``, ... and ``p1_hat``, ..., all zero at the operating point.

    Parameters
    ----------
    system : control.TransferFunction, control.StateSpace or IntervalTransferFunction
        The model, continuous or sampled at `sample_time`.
    sample_time : float
        The time between measurements.
    disturbance : {"output", "input"}
        Whether a disturbance adds to each output or to each input. A plant that integrates
        needs the second.
    poles : sequence of complex, optional
        The poles of the estimation error, one for each state and each disturbance. By default
        the gain is a Kalman filter's that trusts the model and puts errors down to p, so the
        model's stable poles stay where they are.
    operating_point : pair, optional
        ``(input, output)`` at the steady state about which `system` holds; zero by default.

    Examples
    --------
    >>> from control import tf
    >>> from bioreactor_mpc import simulate, steps
    >>> from bioreactor_mpc.controllers import OpenLoop
    >>> from bioreactor_mpc.models import LinearPlant
    >>> lag = tf(2, [3, 1])
    >>> run = simulate(
    ...     LinearPlant(lag, sample_time=1),
    ...     OpenLoop(1, sample_time=1),
    ...     DisturbanceObserver(lag, sample_time=1, poles=[0.2, 0.3]),
    ...     duration=20, initial_state=0, initial_input=0,
    ...     disturbances={"y_offset": steps({0: 0, 5: 0.4})},
    ... )
    >>> print(run["p1_hat"][-1].round(4))
    0.4
    """

    system: System
    _: KW_ONLY
    sample_time: float
    disturbance: Literal["output", "input"] = "output"
    poles: Sequence[complex] | None = None
    operating_point: tuple[ArrayLike, ArrayLike] | None = None

    def __post_init__(self) -> None:
        _checks.choice("disturbance", self.disturbance, ("output", "input"))
        self._require_detectable()
        _ = self._point, self.gain

    @cached_property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D of the sampled model with the state ``[x, p]``."""
        A, B, C, D = self._model
        on_state, on_output = (B, D) if self.disturbance == "input" else (0 * C.T, np.eye(len(C)))
        count = on_state.shape[1]
        return (
            np.block([[A, on_state], [np.zeros((count, len(A))), np.eye(count)]]),
            np.pad(B, ((0, count), (0, 0))),
            np.hstack([C, on_output]),
            D,
        )

    @cached_property
    def gain(self) -> Array:
        """The correction of ``[x, p]`` for a unit error in each predicted output."""
        return self._kalman_gain() if self.poles is None else self._placed_gain()

    def start(self) -> Callable[[Observation], Estimate]:
        """A fresh filter."""
        (A, B, C, D), L = self.matrices, self.gain
        keep = np.eye(len(A)) - L @ C
        update = np.hstack([keep @ A, keep @ B - L @ D, L])
        centre = np.concatenate([np.zeros(len(A)), *self._point])
        states = len(self._model[0])
        names = [f"x{n + 1}_hat" for n in range(states)]
        names += [f"p{n + 1}_hat" for n in range(len(A) - states)]
        state = np.zeros(len(A))

        def estimate(seen: Observation) -> Estimate:
            nonlocal state
            if seen.step == 0:
                state = self._at_rest(seen)
            else:
                known = np.concatenate([state, seen.previous_input, seen.measurement])
                state = update @ (known - centre)
            return Estimate(state=state, signals=dict(zip(names, state.tolist(), strict=True)))

        return estimate

    @cached_property
    def _model(self) -> tuple[Array, Array, Array, Array]:
        return sampled(self.system, self.sample_time)

    @cached_property
    def _point(self) -> tuple[Array, Array]:
        outputs, inputs = self._model[3].shape
        return operating_values(self.operating_point, inputs, outputs)

    def _at_rest(self, seen: Observation) -> Array:
        A, B, C, D = self.matrices
        require_sizes(seen, "system", D.shape[1], D.shape[0])
        u, y = seen.previous_input - self._point[0], seen.measurement - self._point[1]
        balances = np.vstack([np.eye(len(A)) - A, C])
        return np.linalg.lstsq(balances, np.concatenate([B @ u, y - D @ u]), rcond=None)[0]

    def _require_detectable(self) -> None:
        if _hides_lasting_mode(self._model[0], self._model[2]):
            raise SettingsError(
                "system is not detectable: a mode that does not die away never shows in the "
                "outputs."
            )
        if _hides_lasting_mode(self.matrices[0], self.matrices[2]):
            reason = {
                "output": "the system integrates, so a constant on the output looks like its "
                "own state. Pass disturbance='input'",
                "input": "some constant on the inputs leaves the steady outputs unchanged. Pass "
                "disturbance='output'",
            }[self.disturbance]
            raise SettingsError(f"disturbance={self.disturbance!r} is not detectable: {reason}.")

    def _kalman_gain(self) -> Array:
        from scipy.linalg import solve_discrete_are

        A, B, C, D = self.matrices
        # The noises are sized by their effect on the output, so that units do not matter.
        response, columns, growth = D, B, np.abs(np.linalg.eigvals(A)).max()
        for _ in range(len(A) + 10):
            response, columns = response + C @ columns, A @ columns / growth
        effect = np.linalg.norm(response, axis=0)
        effect[effect == 0] = 1.0
        drift = np.eye(len(A))[:, len(self._model[0]) :]
        noise = np.hstack(
            [1e-4 * B / effect, drift / (effect if self.disturbance == "input" else 1)]
        )
        try:
            P = solve_discrete_are(A.T, C.T, noise @ noise.T, np.eye(len(C)))
        except (np.linalg.LinAlgError, ValueError):
            raise SettingsError("system has no default observer: give the poles.") from None
        return np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T

    def _placed_gain(self) -> Array:
        from scipy.signal import place_poles

        A, _, C, _ = self.matrices
        try:
            poles = np.array(self.poles, dtype=complex)
        except (TypeError, ValueError):
            raise SettingsError(f"poles must hold numbers, not {self.poles!r}.") from None
        if poles.shape != (len(A),) or not (np.abs(poles) < 1).all():
            raise SettingsError(
                f"poles of the observer must be {len(A)} numbers inside the unit circle, one for "
                f"each state and each disturbance, not {self.poles!r}."
            )
        wanted = np.poly(poles)
        # The correction uses the newest output, so the error follows A - L (C A).
        if len(C) == 1:  # Ackermann's formula, which allows repeated poles
            powers = np.array([np.linalg.matrix_power(A, n) for n in range(len(A) + 1)])
            polynomial = np.tensordot(wanted.real[::-1], powers, axes=1)
            gain = polynomial @ np.linalg.pinv((C @ powers[1:])[:, 0])[:, -1:]
        else:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Convergence")  # of its robustness only
                    gain = place_poles(A.T, (C @ A).T, poles).gain_matrix.T
            except ValueError:
                gain = np.zeros_like(C.T)
        if not np.allclose(np.poly(A - gain @ C @ A), wanted, atol=1e-6):
            raise SettingsError(
                "poles of the observer cannot be placed: complex ones must come in pairs, and a "
                "mode that the outputs do not show, or a dead time, cannot be moved. Leave them "
                "out for the default."
            )
        return gain


def _hides_lasting_mode(A: Array, C: Array) -> bool:
    """Hautus's test: whether a mode on or outside the unit circle is unobservable."""
    for pole in (1.0, *np.linalg.eigvals(A)):
        if abs(pole) >= 1 - 1e-9:
            test = np.vstack([pole * np.eye(len(A)) - A, C])
            test[np.abs(test) < 1e-13] = 0.0
            # Rows and columns are brought to one size, so that units do not decide the rank.
            for axis in (0, 1):
                test /= np.maximum(np.linalg.norm(test, axis=axis, keepdims=True), 1e-300)
            if np.linalg.matrix_rank(test, tol=1e-9) < len(A):
                return True
    return False
