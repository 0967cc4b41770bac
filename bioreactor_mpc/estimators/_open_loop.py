"""A model that runs beside the plant and never looks at it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import SettingsError
from .._interfaces import Estimate, Observation, Plant, clock


@dataclass(frozen=True, eq=False)
class OpenLoopEstimator:
    """Estimates the states by feeding the applied inputs to the nominal model.

    It needs no observability. A wrong start fades as fast as the model's own modes do, but an
    unmeasured disturbance leaves a bias that nothing corrects.

    Parameters
    ----------
    model : Plant
        The model, with its nominal values for the parameters that are not measured.
    initial_state : array_like
        The estimate at the start of each batch.
    sample_time : float
        The time between samples.

    Examples
    --------
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.controllers import OpenLoop
    >>> from bioreactor_mpc.models import Model
    >>> tank = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
    >>> estimator = OpenLoopEstimator(tank, initial_state=0.0, sample_time=1.0)
    >>> run = simulate(
    ...     tank, OpenLoop(1.0, sample_time=1.0), estimator,
    ...     duration=3, initial_state=1.0, initial_input=1.0,
    ... )
    >>> (run["h"] - run["h_hat"]).round(3)
    array([1.   , 0.368, 0.135])
    """

    model: Plant
    _: KW_ONLY
    initial_state: ArrayLike
    sample_time: float

    def __post_init__(self) -> None:
        if not all(hasattr(self.model, name) for name in ("states", "parameters", "advance")):
            raise SettingsError(f"model must be a plant, such as a Model, not {self.model!r}.")
        _checks.vector("initial_state", self.initial_state, len(self.model.states))
        _checks.positive("sample_time", self.sample_time)

    def start(self) -> Callable[[Observation], Estimate]:
        """A fresh estimator."""
        model = self.model
        state = _checks.vector("initial_state", self.initial_state, len(model.states))
        values, at = np.array([*model.parameters.values()], dtype=float), clock(model)
        names = [f"{name}_hat" for name in model.states]

        def estimate(seen: Observation) -> Estimate:
            nonlocal state, values
            if seen.step > 0:
                before = at((seen.step - 1) * self.sample_time)
                state = model.advance(
                    state, seen.previous_input, values, self.sample_time, **before
                )
            elif len(seen.previous_input) != len(model.inputs):
                raise SettingsError(
                    f"model takes {len(model.inputs)} input(s), "
                    f"but the plant takes {len(seen.previous_input)}."
                )
            if seen.parameters:
                values = np.array([seen.parameters.get(*item) for item in model.parameters.items()])
            return Estimate(state=state, signals=dict(zip(names, state.tolist(), strict=True)))

        return estimate
