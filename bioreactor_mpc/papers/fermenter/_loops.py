"""The paper's plant, estimator and controller, and its two simulations."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._errors import SettingsError, SolverError
from ..._interfaces import Controller, Estimator, Plant
from ...controllers import NMPC, EconomicTarget, OffsetFreeTarget, OperatingPoint
from ...estimators import EKF, AdaptiveEKF
from ...models import Model, fermenter
from ...simulation import Run, simulate, steps
from .._study import Study
from ._regions import Region, compare
from ._scenario import CASES, PRINTED_REGIONS, TABLE_2, Scenario


@dataclass(frozen=True)
class _Profit:
    """P, and among equally strong broths the one that is made fastest."""

    weight: float

    def __call__(self, D: Any, P: Any) -> Any:
        return P + self.weight * D * P


class Loops(Study[Scenario]):
    """The part of `Fermentation` that its claims and figures draw on."""

    def __init__(self, **changes: object) -> None:
        super().__init__(**changes)
        s = self.scenario
        self._plant = fermenter(**{name: getattr(s, name) for name in fermenter().parameters})
        self._regions: dict[tuple[str, str], Region] = {}
        feed = [s.dilution, s.feed]
        try:
            state = self._plant.steady_state(feed, guess=[TABLE_2[name] for name in "XSP"])
        except SolverError:
            state = np.zeros(3)
        if not (state > 1e-6).all():
            raise SettingsError(
                f"dilution ({s.dilution:g}) and feed ({s.feed:g}) give no living steady state near "
                "Table 2's: the culture washes out."
            )
        self._nominal = OperatingPoint(state, feed)
        self.controller("offset-free")  # which refuses a bad tuning now, not in the first claim

    def plant(self) -> Model:
        """The fermenter of eqs. 25 and 26 and Table 1."""
        return self._plant

    def nominal(self) -> OperatingPoint:
        """The steady state at Table 2's inputs, from which both scenarios start."""
        return self._nominal

    def input_bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bounds on D and Sf."""
        lower, upper = np.array([self.scenario.dilution_bounds, self.scenario.feed_bounds]).T
        return lower, upper

    def target(self, case: str, **changes: Any) -> OffsetFreeTarget | EconomicTarget:
        """Eq. 15 or 17, with any other settings; ``lookahead=None`` gives eq. 14 or 16."""
        s = self.scenario
        settings: dict[str, Any] = {
            "model": self._plant,
            "guess": self._nominal,
            "input_bounds": self.input_bounds(),
            "lookahead": s.samples(s.target_horizon) * s.sample_time,
        }
        if _checks.choice("case", case, CASES) == "offset-free":
            return OffsetFreeTarget(**settings | changes)
        settings["profit"] = _Profit(s.productivity_weight)
        settings["state_bounds"] = (None, [np.inf, np.inf, s.product_cap])
        return EconomicTarget(**settings | changes)

    def controller(self, case: str, **changes: Any) -> NMPC:
        """The adaptive NMPC of eq. 18, with any other settings."""
        s = self.scenario
        settings: dict[str, Any] = {
            "sample_time": s.sample_time,
            "horizon": s.samples(s.horizon),
            "blocks": s.blocks,
            "target": self.target(case),
            "state_weight": s.state_weight,
            "input_weight": s.input_weight,
            "input_bounds": self.input_bounds(),
            "decay_fraction": s.decay_fraction,
            "fallback": "drop-region",
        }
        return NMPC(self._plant, **settings | changes)

    def estimator(self, case: str, *, adaptive: bool = True, **changes: Any) -> EKF:
        """The adaptive EKF of eq. 13, or the nominal one of eq. 10, with any other settings."""
        s, name = self.scenario, self.scenario.upset(case).name
        B = self._plant.linearise(self._nominal.state, self._nominal.input)[1]
        Q = B @ np.diag(s.input_variance) @ B.T
        settings: dict[str, Any] = {
            "sample_time": s.sample_time,
            "initial_state": self._nominal.state,
            "process_covariance": Q,
            "measurement_covariance": s.measurement_variance,
        }
        if s.initial_variance:
            settings["initial_covariance"] = Q + s.initial_variance * np.eye(len(Q))
        if not adaptive:
            return EKF(self._plant, **settings | changes)
        settings["horizon"] = s.samples(s.estimator_horizon)
        settings["parameter_bounds"] = {name: s.estimate_bounds}
        return AdaptiveEKF(self._plant, **settings | changes)

    def simulate(
        self,
        case: str,
        controller: Controller | None = None,
        estimator: Estimator | None = None,
        *,
        plant: Plant | None = None,
        **changes: Any,
    ) -> Run:
        """A scenario, by default with the paper's own loop; `changes` go to `simulate`.

        The run also holds the upset parameter as ``theta``, and as ``theta_hat`` the value that
        the controller was given.
        """
        s, upset = self.scenario, self.scenario.upset(case)
        plant = plant or self._plant
        settings: dict[str, Any] = {
            "duration": upset.duration,
            "initial_state": self._nominal.state,
            "initial_input": self._nominal.input,
            "disturbances": {upset.name: steps({0: upset.before, upset.time: upset.after})},
            "noise": s.noise,
            "seed": s.seed,
        }
        if case == "offset-free":
            settings["reference"] = self._nominal.state[: len(plant.outputs)]
        loop = (controller or self.controller(case), estimator or self.estimator(case))
        with warnings.catch_warnings():
            # The cap on P only picks the paper's target. Its controller knows no such limit.
            warnings.filterwarnings("ignore", "P goes to .* the target's state_bounds")
            run = simulate(plant, *loop, **settings | changes)
        aliases = {
            "theta": run.signals.get(upset.name, np.full(len(run), plant.parameters[upset.name])),
            "theta_hat": run.signals.get(f"{upset.name}_hat", np.full(len(run), upset.before)),
        }
        first = {name: run[name] for name in ("t", *plant.states, *plant.inputs)}
        units = dict.fromkeys(aliases, self._plant.units[upset.name])
        return replace(
            run, signals={**first, **aliases, **run.signals}, units={**run.units, **units}
        )

    @cached_property
    def offset_free(self) -> Run:
        """Scenario 1: X and S are held while the yield changes."""
        return self.simulate("offset-free")

    @cached_property
    def economic(self) -> Run:
        """Scenario 2: P is raised, and then the growth rate changes."""
        return self.simulate("economic")

    def runs(self) -> dict[str, Run]:
        """The paper's runs, by the name of their CSV file."""
        return {"offset-free": self.offset_free, "economic": self.economic}

    def region(self, case: str, when: str) -> Region:
        """The terminal ingredients at the steady target ``"before"`` or ``"after"`` the upset."""
        if (case, _checks.choice("when", when, ("before", "after"))) not in self._regions:
            s, upset = self.scenario, self.scenario.upset(case)
            model = self._plant.with_parameters(**{upset.name: getattr(upset, when)})
            self._regions[case, when] = compare(
                model,
                self._aim(case, model=model, lookahead=None),
                weights=(s.state_weight, s.input_weight),
                bounds=self.input_bounds(),
                decay_fraction=s.decay_fraction,
                printed=PRINTED_REGIONS[case, when],
            )
        return self._regions[case, when]

    @cached_property
    def _both_upsets(self) -> Run:
        """Scenario 1 with μm changing at the same moment as the yield, and both being fitted."""
        s, upsets = self.scenario, [self.scenario.upset(case) for case in CASES]
        bounds = {upset.name: s.estimate_bounds for upset in upsets}
        return self.simulate(
            "offset-free",
            estimator=self.estimator("offset-free", parameter_bounds=bounds),
            disturbances={u.name: steps({0: u.before, s.yield_time: u.after}) for u in upsets},
        )

    def _run(self, case: str) -> Run:
        return self.offset_free if case == "offset-free" else self.economic

    def _aim(self, case: str, **changes: Any) -> OperatingPoint:
        """One target, found from the nominal state, with no negative concentration.

        Like the controller's own, it stays 1 % inside the input bounds.
        """
        lower, upper = self.input_bounds()
        margin = 0.01 * (upper - lower)
        cap = self.scenario.product_cap if case == "economic" else np.inf
        limits = {
            "input_bounds": (lower + margin, upper - margin),
            "state_bounds": (0, [np.inf, np.inf, cap]),
        }
        target, now = self.target(case, **limits | changes), self._nominal.state
        if isinstance(target, OffsetFreeTarget):
            return target.solve(now[:2], state=now)
        return target.solve(state=now)
