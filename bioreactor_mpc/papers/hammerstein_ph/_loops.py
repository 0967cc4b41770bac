"""The paper's plant, its two controllers and its two simulations."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import Array
from ..._errors import SettingsError
from ..._interfaces import Controller
from ...controllers import HammersteinMPC
from ...models import Buffer, PHReactor, Solution
from ...simulation import Run, Schedule, simulate, steps
from .._study import Study
from ._scenario import Scenario


class Loops(Study[Scenario]):
    """The part of `HammersteinPH` that its claims and figures draw on."""

    def __init__(self, **changes: object) -> None:
        super().__init__(**changes)
        s = self.scenario
        low, high = self.plant().titration_curve().reach
        for name, levels in (("set_point", [s.set_point]), ("set_points", s.set_points)):
            if not low < min(levels) <= max(levels) < high:
                raise SettingsError(
                    f"{name} must lie between pH {low:.2f} and {high:.2f}: "
                    "no flow of base reaches any other."
                )

    def plant(self) -> PHReactor:
        """The reactor of eqs. 1 to 4 and Table 1."""
        s = self.scenario
        acid, buffer, base = (
            Solution(Wa=Wa, Wb=Wb) for Wa, Wb in zip(s.feed_Wa, s.feed_Wb, strict=True)
        )
        return PHReactor(
            Buffer(s.pK),
            acid_feed=acid,
            buffer_feed=buffer,
            base_feed=base,
            acid_flow=s.acid_flow,
            buffer_flow=s.buffer_flow,
            area=s.area,
            outflow=s.outflow,
        )

    def initial_state(self) -> Array:
        """``Wa4``, ``Wb4`` and ``h`` at the start."""
        s = self.scenario
        return np.array([s.initial_Wa, s.initial_Wb, s.initial_level])

    def controller(self, *, constrained: bool = True) -> HammersteinMPC:
        """The paper's ANCMPC, or without constraints its ANMPC."""
        import control

        s = self.scenario
        residence = s.area * s.initial_level / (s.acid_flow + s.buffer_flow + s.initial_base_flow)
        guess = control.tf(1, [residence, 1])
        if s.model_order == 2:  # The tank has no second lag, so the guess is a short one.
            guess *= control.tf(1, [s.sample_time, 1])
        return HammersteinMPC(
            self.plant().titration_curve(),
            guess,
            sample_time=s.sample_time,
            horizon=s.horizon,
            control_horizon=s.control_horizon,
            move_weight=s.move_weight,
            forgetting=s.forgetting,
            initial_covariance=s.initial_covariance,
            input_bounds=(0, s.base_flow_bound) if constrained else None,
            move_bounds=(-s.rate_bound, s.rate_bound) if constrained else None,
            output_bounds=(s.pH_bounds[0], s.pH_bounds[1]) if constrained else None,
            preview=s.preview == "yes",
            fallback="soften" if constrained else None,
            saturation=None if constrained else (0, s.saturation),
        )

    def run_disturbance(self, controller: Controller, plant: PHReactor | None = None) -> Run:
        """Simulation 1, the step in acid flow, with any controller and on any like plant."""
        s = self.scenario
        acid = steps({0: s.acid_flow, s.acid_step_sample * s.sample_time: s.acid_flow_after})
        return self._simulate(controller, plant, s.samples, s.set_point, acid)

    def run_set_points(self, controller: Controller, plant: PHReactor | None = None) -> Run:
        """Simulation 2, the steps in set-point, with any controller and on any like plant."""
        s = self.scenario
        reference = steps({i * s.hold * s.sample_time: pH for i, pH in enumerate(s.set_points)})
        acid = (plant or self.plant()).acid_flow
        return self._simulate(controller, plant, s.hold * len(s.set_points), reference, acid)

    @cached_property
    def disturbance(self) -> Run:
        """Simulation 1 under ANCMPC."""
        return self.run_disturbance(self.controller())

    @cached_property
    def constrained(self) -> Run:
        """Simulation 2 under ANCMPC."""
        return self.run_set_points(self.controller())

    @cached_property
    def unconstrained(self) -> Run:
        """Simulation 2 under ANMPC."""
        return self.run_set_points(self.controller(constrained=False))

    def runs(self) -> dict[str, Run]:
        """The paper's runs, by the name of their CSV file."""
        return {
            "disturbance": self.disturbance,
            "setpoint-ancmpc": self.constrained,
            "setpoint-anmpc": self.unconstrained,
        }

    def _simulate(
        self,
        controller: Controller,
        plant: PHReactor | None,
        samples: int,
        reference: Schedule,
        acid: float | Callable[[float], ArrayLike],
    ) -> Run:
        s = self.scenario
        return simulate(
            plant or self.plant(),
            controller,
            duration=samples * s.sample_time,
            initial_state=self.initial_state(),
            initial_input=s.initial_base_flow,
            reference=reference,
            disturbances={"q1": acid},
            noise=s.noise,
            seed=s.seed,
        )
