"""The study's plant, controllers and closed loops, before any claim is made about them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._interfaces import Controller
from ...controllers import BMPC, ILC, INMPC, OpenLoop
from ...estimators import EWMA, OpenLoopEstimator, TrimmedMedian
from ...models import PHReactor
from ...simulation import Run, simulate, steps, sweep
from .._study import Study
from ._plant import BaseExcess, Linearisation, reactor
from ._scenario import Scenario
from ._trials import Trials, batch_errors, count_swings

CONTROLLERS = ("ILC", "tuned ILC", "BMPC", "transformed BMPC", "INMPC", "filtered INMPC")


class Loops(Study[Scenario]):
    """The part of `IterativePH` that its claims and figures draw on."""

    def __init__(self, **changes: Any) -> None:
        super().__init__(**changes)
        s, curve = self.scenario, self.plant().titration_curve()
        lowest, highest = curve(0.0), curve(s.largest_flow)
        for name, pH in (("initial_pH", s.initial_pH), *(("levels", pH) for pH in s.levels)):
            _checks.within(
                f"{name}, to be reached by a flow within the bounds,", pH, lowest, highest
            )
        self._runs: dict[str, Run] = {}
        self._trials: dict[str, Trials] = {}
        self._variants: dict[Scenario, Any] = {self.scenario: self}

    def variant(self, **changes: Any) -> Self:
        """The study with further changes to its scenario. It is kept, and so are its runs."""
        changed = type(self)(**vars(self.scenario) | changes)
        return self._variants.setdefault(changed.scenario, changed)

    @property
    def hard_cases(self) -> dict[str, Self]:
        """The two scenarios in which the paper turns to its filters."""
        return {
            "large step": self.variant(acid_step=self.scenario.large_step),
            "large noise": self.variant(noise_variance=self.scenario.large_noise),
        }

    def plant(self) -> PHReactor:
        """The reactor at its nominal flows."""
        return reactor(self.scenario)

    def initial_state(self) -> Array:
        """The state at which each batch starts: Wa4, Wb4 and the level."""
        curve = self.plant().titration_curve()
        invariants = curve.invariants(curve.inverse(self.scenario.initial_pH))
        return np.array([*invariants, self.scenario.volume])

    def reference(self, time: float) -> float:
        """The wanted pH at a time (s) within the batch."""
        (start, stop), (first, second) = self.scenario.ramp, self.scenario.levels
        return first + (second - first) * min(max((time - start) / (stop - start), 0.0), 1.0)

    @property
    def filters(self) -> tuple[TrimmedMedian, EWMA]:
        """The paper's two batch filters."""
        s = self.scenario
        median = TrimmedMedian(
            half_width=s.median_window, drop_lowest=s.median_drop, drop_highest=s.median_drop
        )
        return median, EWMA(weight=s.ewma_weight)

    def controller(self, name: str, /, **changes: Any) -> ILC | BMPC | INMPC:
        """One of the study's controllers, with any changes to its settings.

        The names are ``"ILC"``, ``"tuned ILC"``, ``"BMPC"``, ``"transformed BMPC"``, ``"INMPC"``
        and ``"filtered INMPC"``.
        """
        s = self.scenario
        _checks.choice("name", name, CONTROLLERS)
        common: dict[str, Any] = {"sample_time": s.sample_time, "input_bounds": (0, s.largest_flow)}
        made: ILC | BMPC | INMPC
        if name == "ILC":
            made = ILC(gain=s.ilc_gain, delay=s.ilc_delay, **common)
        elif name == "tuned ILC":
            made = ILC(gain=s.tuned_ilc_gain, delay=s.tuned_ilc_delay, **common)
        elif name.endswith("BMPC"):
            made = self._bmpc(name != "BMPC", common)
        else:
            made = INMPC(
                Linearisation(self.plant(), s.sample_time),
                horizon=s.horizon,
                change_weight=s.inmpc_weights[0],
                move_weight=s.inmpc_weights[1],
                filters=() if name == "INMPC" else self.filters,
                **common,
            )
        _checks.known(name, changes, vars(made))
        return replace(made, **changes)

    def _bmpc(self, transformed: bool, common: dict[str, Any]) -> BMPC:
        s = self.scenario
        Wb = float(self.initial_state()[1])
        transform = BaseExcess(self.plant().buffer, Wb, (s.levels[0], s.levels[1]))
        low, high = (transform(run["pH"]) if transformed else run["pH"] for run in self.step_tests)
        weights = s.transformed_weights if transformed else s.bmpc_weights
        return BMPC(
            (high - low) / (s.test_flows[1] - s.test_flows[0]),
            horizon=s.horizon,
            change_weight=weights[0],
            move_weight=weights[1],
            # A filter that is told of no noise at all would have a singular covariance.
            noise_variance=max(s.noise_variance, 1e-6),
            batch_variance=s.bmpc_variances[0],
            drift_variance=s.bmpc_variances[1],
            initial_variance=s.bmpc_variances[2],
            transform=transform if transformed else None,
            **common,
        )

    @cached_property
    def step_tests(self) -> tuple[Run, ...]:
        """The two open-loop runs that identify BMPC's model, free of noise and of the acid step."""
        s = self.scenario
        return tuple(
            simulate(
                self.plant(),
                OpenLoop(flow, sample_time=s.sample_time),
                duration=s.duration,
                initial_state=self.initial_state(),
                initial_input=flow,
            )
            for flow in s.test_flows
        )

    def simulate(
        self, controller: Controller | str, *, seed: int = 0, plant: PHReactor | None = None
    ) -> Run:
        """All the batches of the scenario under a controller, or under the one of that name.

        INMPC gets the open-loop estimator. `plant` replaces the true reactor, and leaves the
        controller's and the estimator's model as it is.
        """
        s = self.scenario
        chosen = self.controller(controller) if isinstance(controller, str) else controller
        true = plant or self.plant()
        estimator = OpenLoopEstimator(
            self.plant(), initial_state=self.initial_state(), sample_time=s.sample_time
        )
        acid = true.acid_flow
        return simulate(
            true,
            chosen,
            estimator if isinstance(chosen, INMPC) else None,
            duration=s.duration,
            batches=s.batches,
            initial_state=self.initial_state(),
            initial_input=s.first_flow,
            reference=self.reference,
            disturbances={"q1": steps({0: acid, s.step_time: acid * (1 + s.acid_step)})},
            noise=math.sqrt(s.noise_variance),
            seed=seed,
        )

    def run(self, name: str) -> Run:
        """The named controller's batches under seed 0."""
        if name not in self._runs:
            self._runs[name] = self.simulate(self.controller(name))
        return self._runs[name]

    def runs(self) -> dict[str, Run]:
        """The paper's three runs, by the name of their CSV file."""
        return {name.lower(): self.run(name) for name in ("INMPC", "ILC", "BMPC")}

    def trials(self, name: str) -> Trials:
        """The named controller under each of the scenario's seeds, run on all cores."""
        if name not in self._trials:
            task = partial(_trial, type(self), self.scenario, self.controller(name))
            results = [_summary(self.run(name))]
            for outcome in sweep(task, {"seed": range(1, self.scenario.seeds)}, progress=False):
                if outcome.error is not None:
                    outcome.error.add_note(f"With {name} and seed {outcome.case['seed']}.")
                    raise outcome.error
                results.append(outcome.value)
            self._trials[name] = Trials(*map(np.array, zip(*results, strict=True)))
        return self._trials[name]


def _trial(
    kind: type[Loops], scenario: Scenario, controller: Controller, seed: int
) -> tuple[Array, int]:
    return _summary(kind(**vars(scenario)).simulate(controller, seed=seed))


def _summary(run: Run) -> tuple[Array, int]:
    return batch_errors(run), count_swings(run.batch(-1).error())
