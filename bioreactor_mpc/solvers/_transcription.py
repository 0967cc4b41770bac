"""Planning over a horizon: transcribe, solve, check against the integrator, and refine."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cache, partial

import casadi as ca
import numpy as np

from .._checks import Array
from .._errors import RunError, SolverError
from ._buffers import Buffered
from ._chain import Answer, Chain, Task
from ._collocation import Problem, element, element_data
from ._layout import Path, PlanBounds, excess_and_peaks
from ._mesh import ACCURACY, TruePaths, Truth, faults, first_cuts, halved
from ._requests import Request, Solution
from ._scales import Scales, choose_scales

_PRICES = (1e3, 1e6)  # of an excess; the second tells a dear plan from an impossible one
_PATIENCE = 16  # very accurate plans in a row, before a coarser mesh is tried again
_MOST_BLIND_ELEMENTS = 12  # while no plan can be checked at all
_BOUND_IT = "Bound the inputs and the states to where the model holds."
_HOPELESS = 1e3  # the emphasis from which IPOPT takes seconds, and seldom helps
_OUTGROWN = 30  # times its scale, at which a signal is given a new one


class Transcription:
    """What is compiled for one problem. It holds nothing of a run, so runs can share it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        link = cache(lambda positive: element(problem, positive))
        self.chain = cache(lambda count, positive: Chain(link(positive), count))
        self.true_paths = cache(partial(TruePaths, problem.flow))
        x, u, data, _ = problem.flow.sx_in()
        rates, _, limited = problem.flow(x, u, data, 0)
        slopes = [ca.jacobian(values, ca.vertcat(x, u)).T for values in (rates, limited)]
        #: (state, input, data) -> the rates, the limited signals, and the Jacobian of each.
        self.at_start = Buffered([x, u, data], [rates, limited, *slopes], matrices=True)


class HorizonPlanner:
    """Solves one problem at sample after sample, each time from the last answer.

    It keeps the bounds on the input and its moves, and the ceilings at all times if it can. If
    not, it gives the plan that exceeds them least. A signal that starts above its ceiling must
    rise no further, and be back by the next sample.
    """

    _scales: Scales  # from the first request on

    def __init__(
        self, transcription: Transcription, sample_time: float, bounds: PlanBounds, solver: str
    ) -> None:
        self._compiled, self._sample_time = transcription, sample_time
        self.bounds, self._solver = bounds, solver
        self._step = -2
        self._meshes: list[tuple[float, ...]] = []  # each finer than the one before
        self._last: Path | None = None
        self._accurate = 0
        self._recipe: tuple[Path, tuple[float, ...], Scales] | None = None  # with mesh and scales

    @property
    def elements(self) -> int:
        """How many each sample is cut into."""
        return len(self._meshes[-1]) - 1

    def copy(self) -> HorizonPlanner:
        """One that goes on from here by itself."""
        twin = copy(self)
        twin._meshes = list(self._meshes)
        return twin

    def _shift(self, samples: int) -> None:
        """Move the last answer one sample on, as the guess for the next."""
        if self._last is None:
            return
        self._last = self._last.shifted(self._scales, samples)
        if self._accurate >= _PATIENCE and len(self._meshes) > 1:
            self._last = self._last.resampled(self._meshes.pop(), self._meshes[-1])
            self._accurate = 0

    def _recall(self, request: Request) -> None:
        """Start from the open-loop plan for as long as it fits at least as well as the last one.

        A batch's first estimates swing widely, and Newton's method is slow to follow them back.
        """
        recipe, self._recipe = self._recipe, None
        if recipe is None or self._last is None:
            return
        path, cuts, scales = recipe
        if cuts != self._meshes[-1] or scales is not self._scales:
            return
        path = path.shifted(scales, len(request.data))
        task = self._task(request, self._ceilings_from(request), 0.0)

        def misfit(guess: Path) -> float:
            values = self._evaluate(task, guess)[2]
            return float(np.abs(values - values.clip(task.lower, task.upper)).sum())

        if misfit(path) <= misfit(self._last):
            self._last, self._recipe = path, (path, cuts, scales)

    def plan(self, request: Request) -> Solution:
        """The best plan that was found: a local minimum."""
        if request.step == self._step + 1:
            self._shift(len(request.data))
            self._recall(request)
        elif request.step != self._step:
            self._begin(request)
        self._step = request.step
        found = self._refined(request, _PRICES[0])
        if found.excess.any():
            kept = self._last, self._recipe, list(self._meshes), self._scales
            try:
                if not (pressed := self._refined(request, _PRICES[1])).excess.any():
                    return pressed
            except RunError:
                pass
            self._last, self._recipe, self._meshes, self._scales = kept
        return found

    def try_out(self, request: Request, inputs: Array) -> tuple[float, float]:
        """Roughly how far these inputs overshoot the ceilings, and what they cost. No search."""
        if not self._meshes:
            self._begin(request)
        if (path := self._simulated(request, inputs)) is None:
            return np.inf, np.inf
        task = self._task(request, self._ceilings_from(request), 0.0)
        costs = self._evaluate(task, path)[0]
        ends = zip(path.nodes[:, -1, -1], inputs, request.data, strict=True)
        limited = np.array([self._compiled.at_start(*end)[1].ravel() for end in ends])
        excess = np.maximum(limited - self.bounds.ceilings, 0.0)
        return self.bounds.overshoot(excess), float(np.nan_to_num(costs.sum(), nan=np.inf))

    def _begin(self, request: Request) -> None:
        """Choose the first mesh and the scales."""
        n, fastest = len(request.state), 0.0
        for state in (request.state, request.likely_state):
            A = self._compiled.at_start(state, request.likely_input, request.data[0])[2][:, :n]
            fastest = max(fastest, *np.abs(np.linalg.eigvals(np.where(np.isfinite(A), A, 0.0))))
        self._meshes, self._last = [first_cuts(self._sample_time, fastest)], None
        self._positive = tuple(self._never_negative(request, i) for i in range(n))
        self._rescale(request, self._straight(request))
        if request.first_inputs is not None:
            # A search that ranges far would exploit the errors of a coarse mesh.
            while self.elements * len(request.data) < 80 and self.elements < 8:
                self._meshes.append(halved(self._meshes[-1], np.full(self.elements, True)))
            self._last = self._simulated(request, request.first_inputs)
            self._rescale(request, self._last or self._straight(request))

    def _never_negative(self, request: Request, index: int) -> bool:
        """Whether a state seems unable to pass through zero, as a concentration is."""
        ends = np.array([request.state, request.likely_state])
        if (ends[:, index] < 0).any():
            return False
        ends[:, index] = 0.0
        corners = np.where(
            np.isfinite(self.bounds.inputs), self.bounds.inputs, request.likely_input
        )
        at_start = self._compiled.at_start
        return all(at_start(x, u, request.data[0])[0][0, index] >= 0 for x in ends for u in corners)

    def _reconsider_signs(self, request: Request, truth: Truth) -> bool:
        """Stop taking a state for positive once it has truly been negative. True if any has."""
        lowest = truth.states.min(axis=(1, 2)) / self._scales.state.size
        crossed = ((truth.states[:, 0, 0] >= 0) & (lowest < -ACCURACY)).any(axis=0)
        before = self._positive
        self._positive = tuple((np.array(before) & ~crossed & (request.state >= 0)).tolist())
        return self._positive != before

    def _refined(self, request: Request, price: float) -> Solution:
        """The plan at this price of an excess, on a mesh that is fine enough for it."""
        ceilings = self._ceilings_from(request)
        most_cuts = min(2 * len(self._meshes[-1]), 40)  # for the sake of the drift alone
        for _ in range(100):
            answer, plan = self._solve(request, ceilings, price)
            self._last, scales, cuts = plan, self._scales, self._meshes[-1]
            states = np.vstack([request.state, plan.nodes[:, -1, -1]])
            true_paths = self._compiled.true_paths(cuts, len(plan.inputs))
            truth = true_paths(states[:-1], plan.inputs, request.data, scales)
            excess, hull = excess_and_peaks(answer, plan.nodes.shape, scales)
            worst, blamed = np.inf, np.ones(len(cuts) - 1, dtype=bool)
            if truth is not None:
                worst, blamed = faults(truth, plan.nodes, hull, ceilings[:, None], scales)
            if truth is not None and worst > 1 and self._reconsider_signs(request, truth):
                continue
            if truth is None and len(cuts) > _MOST_BLIND_ELEMENTS:
                raise SolverError(
                    "every plan that was found leads to where the model cannot be integrated.",
                    _BOUND_IT,
                )
            drift = self._drift(request, plan, hull) if request.open_loop and worst <= 1 else 0.0
            if truth is None or worst > 1 or (drift > 1 and len(cuts) < most_cuts):
                # Far from the truth, a plan may have jumped a pole of the equations. The search
                # then starts afresh, which is slow, so it gives up sooner.
                lost = worst >= 1e4
                self._meshes.append(halved(cuts, blamed, request.most_elements // (1 + lost)))
                self._last = None if lost else plan.resampled(cuts, self._meshes[-1])
            elif np.abs(plan.variables(scales)).max() > _OUTGROWN:
                self._rescale(request, plan)
                self._last = replace(plan, multipliers=None)
            else:
                if request.open_loop:
                    self._recipe = plan, cuts, scales
                self._accurate = self._accurate + 1 if worst < 0.01 else 0
                cost = (answer.cost - price * excess.sum()) * scales.cost * request.emphasis
                over = self._true_excess(truth, ceilings)
                return Solution(states, plan.inputs, cost, over, drift)
        raise SolverError("the plan grows without end.", "Bound the inputs and the states.")

    def _drift(self, request: Request, plan: Path, hull: Array) -> float:
        """What the samples' errors add up to when nothing corrects them, over what is allowed."""
        if (path := self._simulated(request, plan.inputs)) is None:
            return np.inf
        starts = np.vstack([request.state, path.nodes[:-1, -1, -1]])
        true_paths = self._compiled.true_paths(self._meshes[-1], len(starts))
        truth = true_paths(starts, plan.inputs, request.data, self._scales)
        ceilings = self._ceilings_from(request)[:, None]
        return faults(truth, plan.nodes, hull, ceilings, self._scales)[0] if truth else np.inf

    def _solve(self, request: Request, ceilings: Array, price: float) -> tuple[Answer, Path]:
        """One method after another, on one guess after another, until one leads to a plan."""
        task, scales = self._task(request, ceilings, price), self._scales
        chain, failure = self._compiled.chain(len(task.data), self._positive), None
        for guess in self._guesses(request):
            start, answer = guess.variables(scales), None
            if self._solver == "sqp" and guess.multipliers is not None:
                answer = chain.newton(task, start, guess.multipliers.reshape(task.lower.shape))
            if request.first_inputs is not None:
                # This is one start of several, and not worth the slower methods.
                if answer := answer or chain.newton(task, start, None, cautious=True):
                    return answer, Path.of(answer, guess.nodes.shape, scales)
                raise SolverError("no plan was found from these inputs.", _BOUND_IT)
            if self._solver == "sqp":
                answer = answer or chain.newton(task, start, None)
                if answer is None and request.emphasis > _HOPELESS:
                    raise SolverError("no plan was found for so lopsided a cost.", _BOUND_IT)
                answer = answer or chain.newton(task, start, None, cautious=True)
            try:
                answer = answer or chain.ipopt(task, start)
            except SolverError as error:
                failure = failure or error
                continue
            return answer, Path.of(answer, guess.nodes.shape, scales)
        assert failure is not None
        raise SolverError(failure.cause, _BOUND_IT)

    def _guesses(self, request: Request) -> Iterator[Path]:
        if self._last is not None:
            yield self._last
        first = request.first_inputs
        if first is not None and (simulated := self._simulated(request, first)):
            yield simulated
        # A straight path is a safe guess even where a simulated one would run away.
        yield (guess := self._straight(request))
        if simulated := self._simulated(request, guess.inputs):
            yield simulated

    def _simulated(self, request: Request, inputs: Array) -> Path | None:
        """The true path under these inputs, if it can be integrated."""
        nodes, state = [], request.state
        simulate = self._compiled.true_paths(self._meshes[-1], 1)
        for held, data in zip(inputs, request.data, strict=True):
            if (truth := simulate(state[None], held, data, self._scales)) is None:
                return None
            nodes.append(truth.states[0, :, 1:])
            state = truth.states[0, -1, -1]
        return Path(np.array(nodes), inputs)

    def _straight(self, request: Request) -> Path:
        held, samples = np.clip(request.likely_input, *self.bounds.inputs), len(request.data)
        return Path.straight(request.state, request.likely_state, held, self._meshes[-1], samples)

    def _rescale(self, request: Request, guess: Path) -> None:
        states = np.vstack([request.state, guess.nodes.reshape(-1, len(request.state))])
        inputs = np.vstack([request.previous_input, guess.inputs])
        rates, _, slopes, limit_slopes = self._compiled.at_start(
            request.state, guess.inputs[0], request.data[0]
        )
        duration = self._sample_time * len(guess.inputs)
        x, u = choose_scales(states, inputs, self.bounds.inputs, rates[0], slopes, duration)
        swing = np.abs(np.nan_to_num(limit_slopes, posinf=0.0, neginf=0.0)) @ np.append(
            x.size, u.size
        )
        height = np.abs(self.bounds.ceilings)
        size = np.where(swing > 0, swing, np.where(height, height, 1.0))
        self._scales = Scales(x, u, np.clip(height, 0.01 * size, size), size)
        # The cost's size is how much it changes when a signal changes by its own size.
        task = self._task(request, self._ceilings_from(request), 0.0)
        _, gradient, _, _, hessian = self._evaluate(task, guess)
        change = np.abs(gradient).sum() + np.abs(hessian.diagonal(axis1=1, axis2=2)).sum()
        if 0 < change < np.inf:
            self._scales = replace(self._scales, cost=change / len(guess.inputs) / 10)

    def _evaluate(self, task: Task, path: Path) -> list[Array]:
        chain = self._compiled.chain(len(task.data), self._positive)
        return chain.evaluate(task, path.variables(self._scales), np.zeros(task.lower.shape))

    def _ceilings_from(self, request: Request) -> Array:
        now = self._compiled.at_start(request.state, request.previous_input, request.data[0])[1]
        return self.bounds.ceilings_from(now.ravel(), len(request.data))

    def _task(self, request: Request, ceilings: Array, price: float) -> Task:
        cuts = self._meshes[-1]
        scales = replace(self._scales, cost=self._scales.cost * request.emphasis)
        before = (
            scales.state.to_solver(request.state),
            scales.input.to_solver(request.previous_input),
        )
        data = element_data(request.data, np.array(cuts), scales, price)
        return Task(
            np.concatenate(before), data, *self.bounds.of_elements(ceilings, len(cuts) - 1, scales)
        )

    def _true_excess(self, truth: Truth, ceilings: Array) -> Array:
        over = truth.limited.max(axis=(1, 2)) - ceilings
        over[0] = np.maximum(over[0], truth.limited[0, -1, -1] - self.bounds.ceilings)
        return np.where(over > 2 * ACCURACY * self._scales.limit, over, 0.0)
