"""The study's plant, controllers and closed loops, before any claim is made about them."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
from ._memory import Continued, FixedBase, ideal_batch
from ._plant import BaseExcess, Linearisation, reactor
from ._scenario import Scenario
from ._trials import Trials, summary
from ._tuning import GAINS, WEIGHTS, Tuning, search

CONTROLLERS = ("ILC", "tuned ILC", "BMPC", "transformed BMPC", "INMPC", "filtered INMPC", "MPC")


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
        self._tunings: dict[str, Tuning] = {}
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
        return median, EWMA(weight=s.ewma_weight, first_batch=s.ewma_start)

    def controller(self, name: str, /, **changes: Any) -> ILC | BMPC | INMPC:
        """One of the study's controllers, with any changes to its settings.

        The names are ``"ILC"``, ``"tuned ILC"``, ``"BMPC"``, ``"transformed BMPC"``, ``"INMPC"``,
        ``"filtered INMPC"`` and ``"MPC"``. The last does not learn: it is INMPC with the model's
        ideal batch in the place of the last batch.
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
                filters=self.filters if name == "filtered INMPC" else (),
                **common,
            )
            if name == "MPC":
                made = replace(made, filters=[self._ideal_base])
        _checks.known(name, changes, vars(made))
        return replace(made, **changes)

    @cached_property
    def _ideal_base(self) -> FixedBase:
        s, state = self.scenario, self.initial_state()
        times = s.sample_time * np.arange(round(s.duration / s.sample_time))
        wanted = np.array([self.reference(time) for time in times])
        return FixedBase(ideal_batch(self.plant(), state, wanted, s.sample_time, s.largest_flow))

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
        self,
        controller: Controller | str,
        *,
        seed: int | None = None,
        plant: PHReactor | None = None,
    ) -> Run:
        """All the batches of the scenario under a controller, or under the one of that name.

        INMPC gets the open-loop estimator. `seed` is the scenario's by default. `plant` replaces
        the true reactor, and leaves the controller's and the estimator's model as it is.
        """
        s = self.scenario
        chosen = self.controller(controller) if isinstance(controller, str) else controller
        seed = s.seed if seed is None else seed
        return self._simulate(
            chosen, isinstance(chosen, INMPC), s.batches, s.acid_step, seed, plant
        )

    def _simulate(
        self,
        controller: Controller,
        estimated: bool,
        batches: int,
        step: float,
        seed: int,
        plant: PHReactor | None = None,
    ) -> Run:
        s, true = self.scenario, plant or self.plant()
        estimator = OpenLoopEstimator(
            self.plant(), initial_state=self.initial_state(), sample_time=s.sample_time
        )
        acid = true.acid_flow
        return simulate(
            true,
            controller,
            estimator if estimated else None,
            duration=s.duration,
            batches=batches,
            initial_state=self.initial_state(),
            initial_input=s.first_flow,
            reference=self.reference,
            disturbances={"q1": steps({0: acid, s.step_time: acid * (1 + step)})},
            noise=math.sqrt(s.noise_variance),
            seed=seed,
        )

    def one_off_step(self, name: str, *, seed: int | None = None) -> dict[str, Run]:
        """The named controller learns with no acid step, and meets it in the last batch only.

        Returns that batch as ``"during"``, the next one without the step as ``"after"``, and as
        ``"unanswered"`` what the step does if the input of the batch before is simply replayed.
        """
        s, chosen = self.scenario, self.controller(name)
        seed = s.seed if seed is None else seed
        learner = Continued(chosen.start(), s.sample_time)
        run = partial(self._simulate, learner, isinstance(chosen, INMPC))
        inputs = run(s.batches - 1, 0.0, seed)["u"][-round(s.duration / s.sample_time) :]
        replay = OpenLoop(lambda t: inputs[round(t / s.sample_time)], sample_time=s.sample_time)
        return {
            # The same seed would repeat the first batch's noise.
            "during": run(1, s.acid_step, seed + 1),
            "after": run(1, 0.0, seed + 2),
            "unanswered": self._simulate(replay, False, 1, s.acid_step, seed),
        }

    def run(self, name: str) -> Run:
        """The named controller's batches under the scenario's first seed."""
        if name not in self._runs:
            self._runs[name] = self.simulate(self.controller(name))
        return self._runs[name]

    def runs(self) -> dict[str, Run]:
        """The paper's three runs, by the name of their CSV file."""
        return {name.lower(): self.run(name) for name in ("INMPC", "ILC", "BMPC")}

    def trials(self, name: str) -> Trials:
        """The named controller under each of the scenario's seeds, run on all cores."""
        if name not in self._trials:
            self._trials[name] = self._under_each_seed(name, self.controller(name), self.run(name))
        return self._trials[name]

    def tuning(self, name: str) -> Tuning:
        """Tune the named controller on this scenario, by the search that all of them get.

        Nine runs under a seed of their own try six values of the change weight (ILC's gain), and
        then three more of the move weight (ILC's delay). The score is the geometric mean of the
        errors of all batches but the first. The result has the best ``settings``, all the
        ``scores``, and the tuned controller's ``trials``.
        """
        if name not in self._tunings:
            s = self.scenario
            unseen = s.seed + s.seeds if 100 in range(s.seed, s.seed + s.seeds) else 100

            def errors_with(tunings: list[dict[str, float]]) -> list[Array]:
                controllers = [self.controller(name, **tuning) for tuning in tunings]
                return [errors for errors, _, _ in self._summaries(name, controllers, [unseen])]

            settings, scores = search(
                errors_with,
                GAINS if isinstance(self.controller(name), ILC) else WEIGHTS,
            )
            tuned = self.controller(name, **settings)
            trials = self._under_each_seed(name, tuned, self.simulate(tuned))
            self._tunings[name] = Tuning(settings, scores, trials)
        return self._tunings[name]

    def _under_each_seed(self, name: str, controller: Controller, first: Run) -> Trials:
        s = self.scenario
        others = self._summaries(name, [controller], range(s.seed + 1, s.seed + s.seeds))
        results = [summary(first, s.noise_variance), *others]
        return Trials(*map(np.array, zip(*results, strict=True)))

    def _summaries(
        self, name: str, controllers: Sequence[Controller], seeds: Sequence[int]
    ) -> list[tuple[Array, Array, int]]:
        """Each controller under each seed, run on all cores."""
        task = partial(_trial, type(self), self.scenario)
        outcomes = sweep(task, {"controller": controllers, "seed": seeds}, progress=False)
        for outcome in outcomes:
            if outcome.error is not None:
                outcome.error.add_note(f"With {name} and seed {outcome.case['seed']}.")
                raise outcome.error
        return [outcome.value for outcome in outcomes]


def _trial(
    kind: type[Loops], scenario: Scenario, controller: Controller, seed: int
) -> tuple[Array, Array, int]:
    return summary(kind(**vars(scenario)).simulate(controller, seed=seed), scenario.noise_variance)
