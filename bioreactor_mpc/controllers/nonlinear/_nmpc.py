"""Nonlinear model predictive control, plain or with a quasi-infinite horizon."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import InfeasibleError, RunError, SettingsError, warn
from ..._interfaces import Move, Observation
from ...models import Model, symbolic
from ...simulation import Schedule
from ...solvers import SOLVERS, HorizonPlanner, PlanBounds
from .._bounds import require_return
from .._fallbacks import allowed_fallbacks
from ._aims import Aims
from ._belief import Belief
from ._doubts import Doubts, warn_of_model
from ._fast_lane import FastLane
from ._general_lane import GeneralLane
from ._limits import Limits
from ._region import Candidate
from ._shooting import Task, block_of
from ._targets import (
    EconomicTarget,
    OffsetFreeTarget,
    OperatingPoint,
    Target,
    checked_point,
    point_sizes,
)
from ._terminal import Design
from ._tracking import Aim, tracking


@dataclass(frozen=True, eq=False)
class NMPC:
    """Steers a `Model` to a target, or along a reference, within bounds.

    With a target it is eqs. 4 and 18 of Huang, Patwardhan and Biegler. The state comes from the
    loop's estimator, or from the measurement if every state is an output. Parameters that are
    estimated, measured (see `simulate`) or forecast go into the prediction, the target and the
    terminal ingredients at every sample. The model may be stiff. Each plan is made again on a
    finer mesh until it is accurate to 0.01 % a sample.

    A run records ``predicted_cost`` and any target (``X_target``, ``D_target``). With a terminal
    cost it also holds the plan's ``terminal_cost`` and the eigenvalues of W∞ (``eigenvalue1`` is
    the least); with a region, its ``terminal_level`` α and the ``terminal_shortfall``: the least
    terminal cost that a local search found, over α, where that is above 1, and otherwise 0.

    Parameters
    ----------
    model : Model
    sample_time : float
        The time between moves.
    horizon : int
        The samples that are predicted.
    target : OperatingPoint, OffsetFreeTarget or EconomicTarget, optional
        A fixed point, or the problem that finds one at each sample, within the bounds below (up to
        1 % inside them with terminal ingredients). Without a target the outputs follow the
        reference itself, so the plant need have no steady state.
    state_weight, input_weight : array_like
        On the distance from the target: a number, a diagonal or a matrix, which may hold zeros.
        Without a target, they are on the distance of measured states from their reference, and
        on the input's distance from zero.
    output_weight : array_like, optional
        Without a target: on the outputs' distance from the reference; 1 if no state has a weight.
    move_weight : array_like
        On each change of the input. It causes no offset, and is not multiplied by `sample_time`.
    input_bounds, move_bounds : pair, optional
        ``(lower, upper)`` on the input itself, and on its change from one sample to the next.
    state_bounds, output_bounds : pair, optional
        ``(lower, upper)``, kept between the samples too, to 0.02 % of the bound. A signal that
        starts outside must go no further, and be back by the next sample.
    preview : bool
        Whether the controller sees the reference coming: joined by straight lines between the
        samples, and held past the end of the run. It takes the place of an `OperatingPoint`'s
        measured states.
    forecast : mapping, optional
        For any parameter, its expected value as a function of time, held over each sample. If
        the parameter is also measured or estimated, the forecast is shifted to agree now.
    blocks : int, optional
        The number of equal stretches over which the input is constant; `horizon` by default.
    terminal : {"auto", "region", "cost", None}
        A terminal cost and a terminal region, the cost alone, or neither. By default there is a
        region if there is a steady target. It lies within the bounds on inputs, states and
        outputs, but knows nothing of `move_bounds` and `move_weight`.
    decay_fraction, region
        See `terminal_ingredients`.
    running_cost : {"integral", "sum"}
        Integrate the cost along the path, or add it up at the samples, times `sample_time`: from
        now on with a target, and from the next sample on without.
    fallback : str or tuple of str, optional
        With ``"soften"``, where no plan keeps the bounds on states and outputs, take the one that
        exceeds them least. With ``"drop-region"``, where none reaches the region, plan with the
        terminal cost alone. Either is recorded. Otherwise each is an `InfeasibleError`.
    solver : {"sqp", "ipopt"}
        Both find a local minimum. The first takes Newton-type steps from the last plan, and
        where these stall, IPOPT is given the same problem.

    Examples
    --------
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.models import fermenter
    >>> plant, feed = fermenter().with_outputs("X", "S", "P"), [0.164, 23.4]
    >>> target = OperatingPoint(plant.steady_state(feed, guess=[7, 5, 25]), feed)
    >>> controller = NMPC(plant, sample_time=0.5, horizon=20, target=target, state_weight=1,
    ...                   input_weight=0.5, input_bounds=([0, 0], [1, 40]), terminal="cost")
    >>> run = simulate(plant, controller, duration=40, initial_state=[6, 5, 19], initial_input=feed)
    >>> print(run["P"][-1].round(1))
    24.9

    Along a rising reference for X, with no target, a limit on S and slow changes of the feed:

    >>> ramp = NMPC(plant, sample_time=0.5, horizon=10, preview=True, output_weight=[1, 0, 0],
    ...             move_weight=[1, 0.001], move_bounds=([-0.05, -2], [0.05, 2]),
    ...             input_bounds=([0, 0], [1, 40]), state_bounds=(0, [20, 6, 50]))
    >>> run = simulate(plant, ramp, duration=20, initial_state=[6, 5, 19], initial_input=feed,
    ...                reference=lambda t: [6 + 0.1 * t, 0, 0])
    >>> print(run["X"][20].round(2), run["S"].max() <= 6)
    7.0 True
    """

    model: Model
    _: KW_ONLY
    sample_time: float
    horizon: int
    target: OperatingPoint | OffsetFreeTarget | EconomicTarget | None = None
    state_weight: ArrayLike | None = None
    input_weight: ArrayLike = 0.0
    output_weight: ArrayLike | None = None
    move_weight: ArrayLike = 0.0
    input_bounds: Bounds | None = None
    move_bounds: Bounds | None = None
    state_bounds: Bounds | None = None
    output_bounds: Bounds | None = None
    preview: bool = False
    forecast: Mapping[str, Schedule] | None = None
    blocks: int | None = None
    terminal: str | None = "auto"
    decay_fraction: float = 0.95
    region: str = "cost-bound"
    running_cost: str = "integral"
    fallback: str | tuple[str, ...] | None = None
    solver: str = "sqp"

    def __post_init__(self) -> None:
        symbolic(self.model)
        _checks.positive("sample_time", self.sample_time)
        _checks.count("horizon", self.horizon)
        if self.blocks is not None and _checks.count("blocks", self.blocks) > self.horizon:
            raise SettingsError(f"blocks ({self.blocks}) must not exceed horizon ({self.horizon}).")
        _checks.choice("running_cost", self.running_cost, ("integral", "sum"))
        _checks.choice("solver", self.solver, SOLVERS)
        if isinstance(self.target, Target):
            if _names(self.target.model) != _names(self.model):
                raise SettingsError(
                    "target must be set on a model with the controller's own signals."
                )
        elif self.target is not None:
            checked_point("target", self.target, self.model)
        if self.preview and isinstance(self.target, EconomicTarget):
            raise SettingsError(
                "preview has no use with an EconomicTarget, which has no reference."
            )
        steady = isinstance(self.target, Target) or not (self.target is None or self.preview)
        if _checks.choice("terminal", self.terminal, ("auto", "region", "cost", None)) == "auto":
            object.__setattr__(self, "terminal", "region" if steady else None)
        if self.terminal and not steady:
            raise SettingsError(
                "terminal must be None where the reference itself is followed: terminal "
                "ingredients need a steady state, such as an OffsetFreeTarget finds."
            )
        _Law(self)
        if self.terminal is None:
            _checks.idle(self, ["decay_fraction"], "without terminal ingredients")
        if (
            self.state_bounds is None
            and self.output_bounds is None
            and "soften" in allowed_fallbacks(self.fallback, "soften", "drop-region")
        ):
            warn('fallback="soften" has no effect without state_bounds or output_bounds.')
        if self.target and self.horizon == 1 and self.running_cost == "sum" and not self.terminal:
            warn('state_weight has no effect: with horizon=1, running_cost="sum" counts only now.')
        warn_of_model(symbolic(self.model), self.target, bool(self.terminal or self.preview))

    @property
    def schedules(self) -> dict[str, Schedule]:
        """The signals given in advance, which `simulate` checks against the samples."""
        return {f"forecast[{name!r}]": value for name, value in (self.forecast or {}).items()}

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""
        return _Law(self)


def _names(model: Model) -> tuple[object, ...]:
    return model.states, model.inputs, model.outputs, tuple(model.parameters), model.uses_time


def _weights(settings: NMPC) -> tuple[Array, Array, Array]:
    """On the states, the inputs and the outputs."""
    model, on_states, on_outputs = settings.model, settings.state_weight, settings.output_weight
    Wx = _checks.weight("state_weight", 0 if on_states is None else on_states, len(model.states))
    Wu = _checks.weight("input_weight", settings.input_weight, len(model.inputs))
    Wy = _checks.weight(
        "output_weight", 0 if on_outputs is None else on_outputs, len(model.outputs)
    )
    if settings.target is not None:
        if on_states is None or on_outputs is not None:
            raise SettingsError("With a target, give state_weight and no output_weight.")
        return Wx, Wu, Wy
    if on_states is None and on_outputs is None:
        return Wx, Wu, np.eye(len(Wy))
    measured = np.equal.outer(model.outputs, model.states).astype(float)
    hidden = [
        name
        for name, row in zip(model.states, Wx, strict=True)
        if row.any() and name not in model.outputs
    ]
    if hidden:
        raise SettingsError(
            f"state_weight is on {', '.join(hidden)}, for which there is neither a target nor a "
            "reference. Give a target, or use output_weight."
        )
    return 0 * Wx, Wu, Wy + measured @ Wx @ measured.T


class _Law:
    def __init__(self, settings: NMPC) -> None:
        s = self._settings = settings
        model = self._model = symbolic(s.model)
        self._allowed = allowed_fallbacks(s.fallback, "soften", "drop-region")
        Wx, Wu, _ = self._weights = _weights(s)
        self._move_weight = _checks.weight("move_weight", s.move_weight, len(model.inputs))
        limits = self._limits = Limits(
            model, s.input_bounds, s.move_bounds, s.state_bounds, s.output_bounds
        )
        self._belief = Belief(model, s.sample_time, s.horizon, s.forecast)
        design = None
        if s.terminal is not None:
            design = Design(s.model, Wx, Wu, s.input_bounds, s.decay_fraction, s.region)
        self._aims = Aims(
            model, s.target, limits, design, has_region=s.terminal == "region", preview=s.preview
        )
        self._doubts = Doubts(model, s.target, limits, self._weights[2], preview=s.preview)
        self._fast = None
        plain = not (limits or self._move_weight.any() or s.preview) and self._belief.constant
        if plain and s.target is not None and s.solver == "sqp":
            point = s.target.guess if isinstance(s.target, Target) else s.target
            self._fast = FastLane(
                model,
                sample_time=s.sample_time,
                horizon=s.horizon,
                blocks=s.blocks or s.horizon,
                weights=(Wx, Wu),
                bounds=(limits.inputs[0], limits.inputs[1]),
                integral=s.running_cost == "integral",
                input_size=point_sizes(model, point, limits.inputs)[1],
            )

    def __call__(self, seen: Observation) -> Move:
        belief = self._belief
        state, parameters = belief.state(seen), belief.parameters(seen)
        aim, signals = self._aims(seen, state, parameters, constant=belief.constant)
        best, shortfall = self._best(seen, state, aim)
        if best.excess is not None and "soften" not in self._allowed:
            room = self._limits.room(state, seen.previous_input, parameters[0])
            raise self._limits.broken(best.excess, room, self._settings.sample_time)
        if shortfall and "drop-region" not in self._allowed:
            raise InfeasibleError(
                "no input within the bounds was found that reaches the terminal region: the "
                f"least terminal cost is {shortfall:.3g} times its level of {aim.level:.3g}.",
                'Lengthen the horizon, allow more blocks, or pass fallback="drop-region".',
            )
        self._doubts.look(seen, state, aim, best)
        signals["predicted_cost"] = best.running_cost + best.terminal_cost
        if self._settings.terminal:
            signals["terminal_cost"] = best.terminal_cost
        if self._settings.terminal == "region":
            signals |= {"terminal_level": aim.level, "terminal_shortfall": shortfall}
        used = ["soften"] * (best.excess is not None) + ["drop-region"] * bool(shortfall)
        plan = belief.plan(best.states, best.inputs, parameters) if seen.keep_plan else None
        input = self._limits.applied(best.inputs[0], seen.previous_input)
        return Move(input, status="optimal", fallback=", ".join(used), signals=signals, plan=plan)

    def _best(self, seen: Observation, state: Array, aim: Aim) -> tuple[Candidate, float]:
        """The plan and its shortfall, from the fast lane if that applies and finds one."""
        insist, missed = "drop-region" not in self._allowed, None
        if self._fast is not None:
            if seen.step == 0:
                self._fast.forget()
            target = aim.wanted[0, : len(state) + len(seen.previous_input)]
            data = np.concatenate([aim.parameters[0], target])
            task = Task(state, data, target[: len(state)], aim.terminal_weight)
            found = self._fast.plan(task, aim.level)
            # A miss that would end the run gets a second opinion, from many starts.
            if found and not (insist and found[1]):
                return found
            missed = found
        require_return(seen.previous_input, self._limits.inputs, self._limits.moves, seen)
        try:
            best, shortfall = self._general.plan(seen, state, aim, insist=insist)
        except RunError as error:
            if missed:
                return missed
            self._belief.examine_start(error, state, seen.previous_input, aim.parameters[0])
            raise
        if missed and shortfall > missed[1]:
            return missed
        if self._fast is not None:
            self._fast.follow(best)
        return best, shortfall

    @cached_property
    def _general(self) -> GeneralLane:
        s, limits = self._settings, self._limits
        summed = "end" if s.target is None else "start"
        problem = self._model.built(
            tracking,
            s.sample_time,
            block_diag(*self._weights),
            self._move_weight,
            limits.selection,
            "throughout" if s.running_cost == "integral" else summed,
        )
        moving = np.diff(block_of(s.horizon, s.blocks or s.horizon), prepend=-1) > 0
        bounds = PlanBounds(moving, limits.inputs, limits.moves, limits.ceilings)
        make_planner = partial(HorizonPlanner, problem, s.sample_time, bounds, s.solver)
        return GeneralLane(make_planner, has_target=s.target is not None)
