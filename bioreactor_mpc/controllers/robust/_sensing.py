"""Where robust MPC gets its state: straight from the measurement, or from an observer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._checks import Array
from ..._interfaces import Estimate, Observation, require_samples, sampled_outputs
from ...estimators import DisturbanceObserver
from ...models import in_natural_units, require_sizes
from .._reach import frame

Sensor = Callable[[Observation], Estimate]


def state_from_outputs(vertices: tuple[Array, ...]) -> Array | None:
    """The matrix that gives the state from the outputs, if they show it at every vertex."""
    A, B, C, D = vertices
    if D.any() or not np.allclose(C, C[0], rtol=1e-12, atol=0):
        return None
    (_, _, shown, _), (x, _, y) = in_natural_units((A[0], B[0], C[0], D[0]))
    if np.linalg.matrix_rank(shown, tol=1e-9) < len(x):
        return None
    return x[:, None] * np.linalg.pinv(shown) / y


def measuring(inverse: Array, u0: Array, y0: Array) -> Sensor:
    def sense(seen: Observation) -> Estimate:
        require_sizes(seen, "system", len(u0), len(y0))
        require_samples(seen, "a RobustMPC that takes its state from the outputs")
        return Estimate(state=inverse @ (seen.measurement - y0))

    return sense


def observing(observer: DisturbanceObserver, *, regulator: bool) -> Sensor:
    """The observer's filter. A regulator's puts the first outputs down to the state.

    Left to itself the observer takes them for a disturbance, which only an integrator opposes.
    So it is told of the input that would have held the model there.
    """
    observe, (states, u0, y0) = observer.start(), frame(observer)
    if not regulator:
        return observe
    A, B, C, D = observer.matrices
    (A, B, C, D), (_, u, y) = in_natural_units((A[:states, :states], B[:states], C[:, :states], D))
    balances = np.block([[A - np.eye(states), B], [C, D]])

    def sense(seen: Observation) -> Estimate:
        if seen.step == 0:
            require_sizes(seen, "system", len(u0), len(y0))
            known = np.append(np.ones(states, dtype=bool), sampled_outputs(seen))
            sides = np.append(np.zeros(states), (seen.measurement - y0) / y)
            steady = np.linalg.lstsq(balances[known], sides[known], rcond=1e-10)[0]
            seen = replace(seen, previous_input=u0 + u * steady[states:])
        return observe(seen)

    return sense
