"""The paper's interval model, its three controllers and its simulation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._errors import SettingsError
from ..._interfaces import Controller
from ...controllers import OffsetFreeMPC, RobustMPC, StateSpaceGPC
from ...models import IntervalTransferFunction, LinearPlant, System
from ...simulation import Run, Schedule, simulate, steps
from .._study import Study
from ._claims import CHECKS
from ._figures import FIGURES
from ._nonlinear import CarrouselTrial
from ._scenario import MODELS, OBSERVER_POLES, PRINTED_WEIGHTS, SCORES, Scenario


class Cascade(Study[Scenario]):
    """The reproduction of the cascade paper: claims C1 to C11, figures 1 to 5.

    On the paper's linear plant, ``u`` (the reflux ratio) and ``y`` (ammonium in the tenth reactor,
    mg/L) are deviations from the operating point, and time is in hours.

    Examples
    --------
    >>> study = Cascade(first_step=0.25)
    >>> print(study.run("MPC")["y"][-1].round(2))
    -0.25
    """

    name = "cascade"
    title = "MPC, robust MPC and GPC of a cascade of biochemical reactors"
    order = 4
    defaults = Scenario()
    checks = CHECKS
    figures = FIGURES

    def __init__(self, **changes: object) -> None:
        super().__init__(**changes)
        self._runs: dict[tuple[str, bool], Run] = {}

    @cached_property
    def family(self) -> IntervalTransferFunction:
        """The models of Tab. 1."""
        import control

        nominal, minimal, maximal = (control.tf(*map(list, model)) for model in MODELS.values())
        form: Any = self.scenario.realisation
        return IntervalTransferFunction(nominal, minimal=minimal, maximal=maximal, realisation=form)

    @cached_property
    def nonlinear(self) -> CarrouselTrial:
        """The trial on our stand-in for the nonlinear plant, behind claims C2 and C11."""
        return CarrouselTrial(self)

    def input_bounds(self) -> tuple[float, float]:
        """The limits on ``u``, as deviations."""
        lower, upper = (
            bound - self.scenario.operating_input for bound in self.scenario.input_bounds
        )
        return lower, upper

    def plant(self, system: System | None = None) -> LinearPlant:
        """The nominal plant, or another system in its place."""
        return LinearPlant(
            self.family if system is None else system,
            sample_time=self.scenario.sample_time,
            units={"t": "h", "y": "mg/L"},
        )

    def controller(self, name: str, **changes: Any) -> Any:
        """The paper's ``"MPC"``, ``"RMPC"`` or ``"GPC"``, with any of its settings changed."""
        s = self.scenario
        shared = {"system": self.family, "sample_time": s.sample_time}
        weights = {"output_weight": s.output_weight, "move_weight": s.move_weight}
        bounded = {
            "input_bounds": self.input_bounds(),
            "observer_poles": OBSERVER_POLES[s.observer],
        }
        robust = ("state_weight", "integral_weight", "input_weight", "saturation_weight", "form")
        kinds: dict[str, tuple[Any, dict[str, Any]]] = {
            "MPC": (
                OffsetFreeMPC,
                {"horizon": s.horizon, "fallback": "nearest-reachable", **weights, **bounded},
            ),
            "RMPC": (
                RobustMPC,
                {key: getattr(s, key) for key in robust}
                | {"fallback": ("nearest-reachable", "last-gain"), **bounded},
            ),
            "GPC": (
                StateSpaceGPC,
                {"horizon": s.horizon, "noise_filter": (1.0, -s.noise_pole), **weights},
            ),
        }
        kind, settings = kinds[_checks.choice("name", name, kinds)]
        _checks.known(name, changes, [key for key in kind.__dataclass_fields__ if key != "_"])
        return kind(**shared | settings | changes)

    def simulate(
        self,
        controller: Controller,
        system: System | None = None,
        *,
        samples: int | None = None,
        reference: Schedule | None = None,
    ) -> Run:
        """The paper's two steps, or their first `samples`, with any controller on any system."""
        s = self.scenario
        levels = {0: s.first_step, s.samples * s.sample_time: s.first_step * (1 - s.second_step)}
        count = 2 * s.samples if samples is None else _checks.count("samples", samples)
        return simulate(
            self.plant(system),
            controller,
            duration=count * s.sample_time,
            initial_state=0.0,
            initial_input=0.0,
            reference=steps(levels) if reference is None else reference,
        )

    def run(self, name: str, *, printed: bool = False) -> Run:
        """One controller's run on the nominal plant; if `printed`, with eq. 43's weights."""
        key = name, printed and name != "RMPC"
        if key not in self._runs:
            changes = PRINTED_WEIGHTS if key[1] else {}
            self._runs[key] = self.simulate(self.controller(name, **changes))
        return self._runs[key]

    def scores(self, run: Run) -> Array:
        """Eq. 47's plain sums: IAE of the first and of the second step, then ISE of each."""
        if len(run) != 2 * self.scenario.samples:
            raise SettingsError(f"run must hold both steps in full, but has {len(run)} samples.")
        errors = np.abs(run.error()).reshape(2, -1)
        return np.concatenate([errors.sum(axis=1), np.square(errors).sum(axis=1)])

    def published_scores(self, name: str) -> Array:
        """One controller's entries of Tab. 2, in the order of `scores`."""
        return np.array(SCORES[_checks.choice("name", name, SCORES)])

    def runs(self) -> dict[str, Run]:
        """The paper's runs, by the name of their CSV file."""
        return {name.lower(): self.run(name) for name in SCORES}
