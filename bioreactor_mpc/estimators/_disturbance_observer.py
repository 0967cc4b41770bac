"""A Luenberger observer of a linear model's states and of constant disturbances."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .._checks import Array
from .._interfaces import NO_SAMPLE, Estimate, Observation, sampled_outputs
from ..models import Matrices, System, in_natural_units, operating_values, require_sizes, sampled
from ._observer_design import (
    augmented,
    disturbed,
    kalman_gain,
    parts,
    placed_gain,
    steady_covariance,
)

_UNKNOWN = 1e8  # the variance, against the noise's, of what no sample has shown yet


@dataclass(frozen=True, eq=False)
class DisturbanceObserver:
    """Estimates a linear model's states x and constant disturbances p, stacked as ``[x, p]``.

    Each sample it predicts with the model and then corrects by `gain` times the error of the
    predicted output. It takes the plant to have been at rest before the first sample. The run
    records ``x1_hat``, ``x2_hat``, ... and ``p1_hat``, ..., all zero at the operating point.

    It predicts through a missing sample, uses the outputs that are there, and records the fallback
    ``"no-sample"``. A fixed gain can be unstable on sparse samples, so until a gap's effect has
    faded the gain is that of the default Kalman filter, which allows for the gap.

    Parameters
    ----------
    system : control.TransferFunction, control.StateSpace or IntervalTransferFunction
        The model, continuous or sampled at `sample_time`.
    sample_time : float
        The time between measurements.
    disturbance : {"output", "input"}
        Whether a disturbance adds to each output or to each input. A plant that integrates
        needs the second. Of more inputs than outputs, only the first that the outputs can
        tell apart get one.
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
        _ = self._point, self.gain

    @cached_property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D of the sampled model with the state ``[x, p]``."""
        return augmented(self._model, self.disturbance, self._natural[1])

    @cached_property
    def gain(self) -> Array:
        """The correction of ``[x, p]`` for a unit error in each predicted output."""
        model, _, x, y = self._natural
        if self.poles is None:
            return kalman_gain(self._covariances[1], model[2]) * x[:, None] / y
        return placed_gain(model, self.poles) * x[:, None] / y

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
        doubt: Array | None = None  # the next prediction's covariance, while a gap still tells

        def estimate(seen: Observation) -> Estimate:
            nonlocal state, doubt
            complete = math.isfinite(sum(seen.measurement.tolist()))
            if seen.step == 0:
                require_sizes(seen, "system", D.shape[1], D.shape[0])
                state, doubt = self._at_rest(seen, sampled_outputs(seen))
            elif complete and doubt is None:
                known = np.concatenate([state, seen.previous_input, seen.measurement])
                state = update.dot(known - centre)
            else:
                state, doubt = self._through_gap(seen, sampled_outputs(seen), state, doubt)
            return Estimate(
                state=state,
                signals=dict(zip(names, state.tolist(), strict=True)),
                fallback="" if complete else NO_SAMPLE,
            )

        return estimate

    @cached_property
    def _model(self) -> tuple[Array, Array, Array, Array]:
        return sampled(self.system, self.sample_time)

    @cached_property
    def _point(self) -> tuple[Array, Array]:
        outputs, inputs = self._model[3].shape
        return operating_values(self.operating_point, inputs, outputs)

    @cached_property
    def _natural(self) -> tuple[Matrices, list[int], Array, Array]:
        """`matrices` in natural units, where p acts, and the units of [x, p] and of y."""
        model, (x, u, y) = in_natural_units(self._model)
        places = disturbed(model, self.disturbance)
        p = (u if self.disturbance == "input" else y)[places]
        return augmented(model, self.disturbance, places), places, np.append(x, p), y

    @cached_property
    def _covariances(self) -> tuple[Array, Array]:
        return steady_covariance(self._natural[0], len(self._model[0]))

    def _at_rest(self, seen: Observation, present: NDArray[np.bool_]) -> tuple[Array, Array | None]:
        """The first estimate, with the least disturbance where a missing sample leaves it open."""
        from scipy.linalg import pinv

        (_, B, _, D), (model, _, x_unit, y_unit) = self.matrices, self._natural
        u, y = seen.previous_input - self._point[0], seen.measurement - self._point[1]
        forced, shown = B @ u / x_unit, (y - D @ u) / y_unit
        A, _, C, _ = model
        state, unknown = np.zeros(len(A)), np.zeros_like(A)
        for x, outputs in parts(model):
            there, own = outputs[present[outputs]], np.ix_(x, x)
            balances = np.vstack([np.eye(len(x)) - A[own], C[np.ix_(there, x)]])
            inverse = np.linalg.pinv(balances, 1e-15 if len(there) == len(outputs) else 1e-10)
            state[x] = inverse @ np.append(forced[x], shown[there])
            if len(there) < len(outputs):
                unknown[own] = free = np.eye(len(x)) - inverse @ balances
                p = x >= len(self._model[0])
                state[x] -= free @ pinv(free[p], atol=1e-6) @ state[x][p]
        if present.all():
            return state * x_unit, None
        return state * x_unit, self._covariances[1] + _UNKNOWN * unknown @ unknown.T

    def _through_gap(
        self, seen: Observation, present: NDArray[np.bool_], state: Array, doubt: Array | None
    ) -> tuple[Array, Array | None]:
        """One step of the Kalman filter whose covariance follows the samples that there were."""
        (A, B, C, D), u = self.matrices, seen.previous_input - self._point[0]
        state = A @ state + B @ u
        errors = seen.measurement - self._point[1] - C @ state - D @ u
        ((A, _, C, _), _, x_unit, y_unit), (Q, steady) = self._natural, self._covariances
        P, C = steady if doubt is None else doubt, C[present]
        gain = kalman_gain(P, C)
        keep = np.eye(len(A)) - gain @ C
        P = A @ (keep @ P @ keep.T + gain @ gain.T) @ A.T + Q
        faded = present.all() and np.abs(P - steady).max() < 1e-3 * np.abs(steady).max()
        return state + x_unit * (gain @ (errors / y_unit)[present]), None if faded else P
