"""The paper's method, from step tests to closed loop, on a nonlinear stand-in for its plant."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._errors import SettingsError
from ..._interfaces import Controller, Move, Observation
from ...controllers import OpenLoop
from ...models import IntervalTransferFunction, carrousel, carrousel_steady_state
from ...simulation import Run, Schedule, simulate, steps
from ._loops import Loops
from ._nonlinear_fit import fit_responses
from ._nonlinear_scenario import NonlinearScenario

#: The closed-loop tests, and their lengths in hours.
TESTS = {"set-point steps": 36.0, "daily cycle": 24.0, "storm": 24.0}
_STORM = (2.0, 8.0)  # hours at which the rain starts and stops
_LOGGING, _WATCHED = 0.25, 75.0  # hours between the samples of a step test, and its length


class CarrouselTrial:
    """Identification and control of `carrousel`, as ``Cascade().nonlinear`` returns it.

    Signals are the plant's own, not deviations: the reflux ratio ``r`` and ammonium ``NH10``.

    Attributes
    ----------
    settings
        The part of the study's scenario that belongs to this trial.
    tests : tuple of str
        The names of the closed-loop tests.
    """

    tests = tuple(TESTS)

    def __init__(self, study: Loops) -> None:
        self._study = study
        self._plant = carrousel()
        self._runs: dict[tuple[str, str], Run] = {}
        self._responses: dict[float, Array] = {}
        own = {item.name: getattr(study.scenario, item.name) for item in fields(NonlinearScenario)}
        self.settings = NonlinearScenario(**own)

    @cached_property
    def initial_state(self) -> Array:
        """The plant at rest at the operating point."""
        return carrousel_steady_state(self._plant, self.settings.carrousel_reflux)

    @property
    def operating_point(self) -> tuple[float, float]:
        """The reflux ratio and the ammonium (mg/L) at rest."""
        ammonium = self.initial_state[self._plant.states.index("NH10")]
        return self.settings.carrousel_reflux, float(ammonium)

    @property
    def times(self) -> Array:
        """The hours after the step at which a step test is sampled."""
        return np.arange(1.0, round(_WATCHED / _LOGGING) + 1) * _LOGGING

    def step_response(self, size: float) -> Array:
        """The change in ammonium at `times` after a step in reflux, divided by the step."""
        reflux, ammonium = self.operating_point
        if _checks.within("size", size, -reflux, math.inf) == 0:
            raise SettingsError("size must not be zero.")
        if size not in self._responses:
            step = OpenLoop(reflux + size, sample_time=_LOGGING)
            run = self._simulate(step, _WATCHED + _LOGGING)
            self._responses[size] = (run["NH10"][1:] - ammonium) / size
        return self._responses[size].copy()

    def model_response(self, system: Any) -> Array:
        """A transfer function's unit step response at `times`."""
        import control

        return np.asarray(control.step_response(system, np.append(0, self.times)).outputs)[1:]

    @property
    def fits(self) -> list[Any]:
        """One fourth-order transfer function for each step test."""
        import control

        return [control.tf(*model) for model in self._coefficients[1:]]

    @cached_property
    def family(self) -> IntervalTransferFunction:
        """Our Tab. 1: the fit to the mean response, and each coefficient's range over all fits."""
        import control

        models = self._coefficients
        return IntervalTransferFunction(
            control.tf(*models[0]),
            minimal=control.tf(*models.min(axis=0)),
            maximal=control.tf(*models.max(axis=0)),
        )

    def controller(self, name: str, **changes: Any) -> Any:
        """The study's ``"MPC"``, ``"RMPC"`` or ``"GPC"``, designed on `family`.

        All three put a prediction error down to a step in the output, and leave the model's poles
        where they are. GPC, which knows of no bounds, is cut off at them by the pump.
        """
        s = self._study.scenario
        lower, upper = s.input_bounds
        if not lower < s.carrousel_reflux < upper:
            raise SettingsError(
                f"carrousel_reflux ({s.carrousel_reflux:g}) must lie strictly within "
                f"input_bounds {s.input_bounds}."
            )
        design: dict[str, Any] = {"system": self.family}
        if name == "GPC":
            design["noise_filter"] = tuple(np.poly(self.family.sampled(s.sample_time).A))
            return _Pump(self._study.controller(name, **design | changes), lower, upper)
        design |= {
            "input_bounds": (lower, upper),
            "operating_point": self.operating_point,
            "observer_poles": None,
        }
        if name == "RMPC":
            design["initial_error_sum"] = 0.0
        if name == "RMPC" and s.carrousel_vertices == "fits":
            design["system"] = [self.family.sampled(s.sample_time, fit) for fit in self.fits]
            design["nominal"] = self.family
        return self._study.controller(name, **design | changes)

    def simulate(self, controller: Controller, test: str, *, hours: float | None = None) -> Run:
        """One of the `tests`, or its first `hours`, under any controller."""
        s, feed = self.settings, self._plant.parameters
        length = TESTS[_checks.choice("test", test, TESTS)]
        ammonium = self.operating_point[1]
        reference: Schedule = ammonium
        upsets: dict[str, Any] = {}
        if test == "set-point steps":
            step = s.carrousel_set_point_step
            reference = steps({0: ammonium + step, length / 2: ammonium - step})
        elif test == "daily cycle":
            flow, swing = feed["feed_flow"], s.carrousel_daily_swing
            upsets["feed_flow"] = lambda t: flow * (1 + swing * math.sin(2 * math.pi * t / 24))
        else:
            for name, power in (("feed_flow", 1), ("feed_substrate", -1), ("feed_ammonium", -1)):
                dry, wet = feed[name], feed[name] * s.carrousel_storm**power
                upsets[name] = steps({0: dry, _STORM[0]: wet, _STORM[1]: dry})
        duration = length if hours is None else _checks.positive("hours", hours)
        return self._simulate(controller, duration, reference=reference, disturbances=upsets)

    def run(self, name: str, test: str) -> Run:
        """The named controller's run in one of the `tests`."""
        if (name, test) not in self._runs:
            self._runs[name, test] = self.simulate(self.controller(name), test)
        return self._runs[name, test]

    @cached_property
    def _coefficients(self) -> Array:
        s = self.settings
        responses = np.array([self.step_response(size) for size in s.carrousel_test_steps])
        return fit_responses(self.times, responses, s.carrousel_pole_pull)

    def _simulate(self, controller: Controller, hours: float, **options: Any) -> Run:
        return simulate(
            self._plant,
            controller,
            duration=math.ceil(hours / controller.sample_time - 1e-9) * controller.sample_time,
            initial_state=self.initial_state,
            initial_input=self.settings.carrousel_reflux,
            **options,
        )


class Runs(Loops):
    """All that the claims and the figures draw on."""

    @cached_property
    def nonlinear(self) -> CarrouselTrial:
        """The trial on our stand-in for the nonlinear plant, behind claims C2 and C11."""
        return CarrouselTrial(self)


@dataclass(frozen=True)
class _Pump:
    """A controller behind a pump that cannot run backwards, nor above its top speed."""

    controller: Controller
    lower: float
    upper: float

    @property
    def sample_time(self) -> float:
        return self.controller.sample_time

    def start(self) -> Callable[[Observation], Move]:
        ask = self.controller.start()

        def law(seen: Observation) -> Move:
            move = ask(seen)
            given = np.clip(np.asarray(move.input, dtype=float), self.lower, self.upper)
            cut = (given != move.input).any()
            return replace(move, input=given, fallback="saturate") if cut else move

        return law
