"""The paper's interval model, its three controllers and its simulation."""

from __future__ import annotations

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._errors import SettingsError
from ..._interfaces import Controller
from ...controllers import OffsetFreeMPC, OpenLoop, RobustMPC, StateSpaceGPC
from ...models import IntervalTransferFunction, LinearPlant, System
from ...simulation import Run, Schedule, simulate, steps
from .._study import Study
from ._scenario import MODELS, OBSERVER_GAIN, OBSERVER_POLES, PRINTED_WEIGHTS, SCORES, Scenario

#: The values of the scenario that `RobustMPC` takes under the same names.
_ROBUST = (
    "state_weight",
    "integral_weight",
    "input_weight",
    "initial_error_sum",
    "saturation_weight",
    "form",
)


def interval_model(feedthrough: float, realisation: Any = "observable") -> IntervalTransferFunction:
    """The models of Tab. 1, with b4 multiplied by `feedthrough`."""
    import control

    nominal, minimal, maximal = (
        control.tf([feedthrough * b4, *rest], list(denominator))
        for (b4, *rest), denominator in MODELS.values()
    )
    return IntervalTransferFunction(
        nominal, minimal=minimal, maximal=maximal, realisation=realisation
    )


def printed_poles(model: Any) -> Array:
    """The poles of A − LC, if eq. 46's gain belongs to the states of this sampled model."""
    from scipy.linalg import block_diag

    error = block_diag(model.A, 1) - np.outer(OBSERVER_GAIN, np.append(model.C, 1))
    return np.linalg.eigvals(error)


def _design(robust: RobustMPC) -> list[Any]:
    """All that decides a robust controller's moves, with its models as matrices."""
    names = [item.name for item in fields(robust) if item.name not in ("system", "nominal")]
    observer = robust.observer.matrices if robust.observer else [None] * 4
    return [*robust.vertices, *observer, *(getattr(robust, name) for name in names)]


class Loops(Study[Scenario]):
    """The closed loops on the paper's linear plant."""

    defaults = Scenario()

    def __init__(self, **changes: object) -> None:
        super().__init__(**changes)
        self._runs: dict[tuple[str, bool], Run] = {}

    @cached_property
    def family(self) -> IntervalTransferFunction:
        """The models of Tab. 1, with the scenario's reading of b4."""
        return interval_model(self.scenario.feedthrough, self.scenario.realisation)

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
        kinds: dict[str, Any] = {"MPC": OffsetFreeMPC, "RMPC": RobustMPC, "GPC": StateSpaceGPC}
        kind = kinds[_checks.choice("name", name, kinds)]
        _checks.known(name, changes, [key for key in kind.__dataclass_fields__ if key != "_"])
        settings: dict[str, Any] = {"system": self.family, "sample_time": s.sample_time}
        if name == "RMPC":
            settings |= {key: getattr(s, key) for key in _ROBUST}
            if changes.get("form", s.form) == "kothare":
                del settings["saturation_weight"]
            settings["fallback"] = "nearest-reachable", "last-gain"
            if "system" not in changes:
                settings |= self._vertices()
        else:
            settings |= {key: getattr(s, key) for key in ("horizon", *PRINTED_WEIGHTS)}
        if name == "GPC":
            settings["noise_filter"] = 1.0, -s.noise_pole
        else:
            settings.setdefault("fallback", "nearest-reachable")
            settings |= {"input_bounds": self.input_bounds(), "observer_poles": self._poles()}
        return kind(**settings | changes)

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

    def adopt(self, controller: Controller, run: Run) -> bool:
        """Spare the study its slow run of RMPC, if `controller` has already made that very run.

        It is kept only if the settings, the plant, the start and the reference are the study's.
        Says whether it was.
        """
        own = self.controller("RMPC")
        if not isinstance(controller, RobustMPC) or len(run) != 2 * self.scenario.samples:
            return False
        if not all(map(np.array_equal, _design(controller), _design(own))):
            return False
        start = self.simulate(own, samples=2)
        if run.signals.keys() != start.signals.keys():  # Noise or an upset adds a signal.
            return False
        inputs = steps(dict(zip(run.t, run["u"], strict=True)))
        replay = self.simulate(OpenLoop(inputs, sample_time=own.sample_time))
        same = all(
            np.allclose(run[name][: len(ours)], ours[name], rtol=0, atol=1e-9)
            for ours in (start, replay)
            for name in ours.signals
        )
        if same:
            self._runs.setdefault(("RMPC", False), run)
        return same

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

    def _poles(self) -> Any:
        s = self.scenario
        if s.observer != "printed":
            return OBSERVER_POLES[s.observer]
        # With one output only one gain gives these poles, so asking for them is asking for eq. 46.
        poles = printed_poles(self.family.sampled(s.sample_time))
        if np.abs(poles).max() >= 1:
            raise SettingsError(
                f"observer='printed' is unstable here, with a pole of size {abs(poles).max():.3g}. "
                "Eq. 46 fits realisation='controllable' and sample_time=0.5."
            )
        return poles

    def _vertices(self) -> dict[str, Any]:
        """RMPC's `system` and `nominal`."""
        import control

        s, family = self.scenario, self.family
        if s.vertices == "all":
            return {"system": family}
        members = ends = [family.minimal, family.maximal]
        if s.vertices == "crossed":
            members = [control.tf(above.num, below.den) for above in ends for below in ends]
        return {"system": [family.sampled(s.sample_time, m) for m in members], "nominal": family}
