"""What NMPC aims for along its horizon: targets or references, and the terminal ingredients."""

from __future__ import annotations

import math

import numpy as np

from ..._checks import Array
from ..._errors import SettingsError
from ..._interfaces import Observation
from ...models import Symbolic
from ._limits import Limits
from ._targets import OffsetFreeTarget, OperatingPoint, Target, TargetSearch
from ._terminal import Design, TerminalIngredients
from ._tracking import Aim

_BACK_OFF = 0.01  # of a signal's range: a target on a bound would leave no terminal region


class Aims:
    """One run's `Aim` at each sample, and the signals that the run records of it."""

    def __init__(
        self,
        model: Symbolic,
        target: OperatingPoint | Target | None,
        limits: Limits,
        design: Design | None,
        *,
        has_region: bool,
        preview: bool,
    ) -> None:
        self._model, self._target, self._limits = model, target, limits
        self._design, self._has_region, self._preview = design, has_region, preview
        self._labels = [f"{name}_target" for name in (*model.states, *model.inputs)]
        self._kept: tuple[Array, Array, float, dict[str, float]] | None = None
        self._still = isinstance(target, OperatingPoint) and not preview
        self._last: tuple[Aim, dict[str, float]] | None = None
        if isinstance(target, Target):
            allowed = np.hstack([limits.states, limits.inputs, limits.outputs])
            if design:
                x, u = target.guess.state, target.guess.input
                guess = np.concatenate([x, u, model.measure(x, u, model.nominal)])
                allowed += np.array([[1], [-1]]) * _back_off(
                    allowed, guess, range(len(x), len(x) + len(u))
                )
            self._search = TargetSearch(target, allowed)
        elif design and target:
            design.require_centre(target.state, target.input)
            room = limits.room(target.state, target.input, model.nominal)
            if has_region and (room <= 0).any():
                name, bound = limits.describe(int(room.argmin()))
                raise SettingsError(
                    f"target has {name} on or outside {bound}, which leaves no terminal region. "
                    "Move the target, or pass terminal=None."
                )

    def __call__(
        self, seen: Observation, state: Array, parameters: Array, *, constant: bool
    ) -> tuple[Aim, dict[str, float]]:
        """`parameters` has a row for each sample, and is `constant` if these are all the same."""
        if not (self._still and self._last and self._last[0].parameters is parameters):
            self._last = self._find(seen, state, parameters, constant)
        return self._last[0], dict(self._last[1])

    def _find(
        self, seen: Observation, state: Array, parameters: Array, constant: bool
    ) -> tuple[Aim, dict[str, float]]:
        model, target, horizon = self._model, self._target, len(parameters)
        n, m = len(model.states), len(model.inputs)
        wanted = np.zeros((horizon + 1, n + m + len(model.outputs)))
        references = wanted[:, n + m :]
        if self._preview or target is None or isinstance(target, OffsetFreeTarget):
            references[:] = seen.reference
        if self._preview:
            references[1:] = seen.preview(horizon)
        if target is None:
            return Aim(parameters, wanted), {}
        if isinstance(target, OperatingPoint):
            wanted[:, :n], wanted[:, n : n + m] = target.state, target.input
            for column, name in enumerate(model.outputs if self._preview else ()):
                if name in model.states:
                    wanted[:, model.states.index(name)] = references[:, column]
        else:
            for row in range(1 if constant and not self._preview else horizon + 1):
                point = self._search(state, parameters[min(row, horizon - 1)], references[row])
                wanted[row:, :n], wanted[row:, n : n + m] = point.state, point.input
        signals = dict(zip(self._labels, wanted[0].tolist(), strict=False))
        if self._design is None:
            return Aim(parameters, wanted), signals
        weight, level, eigenvalues = self._terminal(
            self._design, wanted[-1, : n + m], parameters[-1]
        )
        return Aim(parameters, wanted, weight, level), signals | eigenvalues

    def _terminal(
        self, design: Design, centre: Array, parameters: Array
    ) -> tuple[Array, float, dict[str, float]]:
        """Made anew whenever the target or a parameter has moved by more than rounding."""
        data = np.concatenate([parameters, centre])
        if self._kept is None or (np.abs(data - self._kept[0]) > 1e-9 * np.abs(data)).any():
            state, input = np.split(centre, [len(self._model.states)])
            found = design.around(state, input, parameters, search=self._has_region)
            level = min(found.level, self._level_within_limits(found, parameters))
            values = enumerate(np.linalg.eigvalsh(found.weight).tolist(), start=1)
            self._kept = data, found.weight, level, {f"eigenvalue{i}": v for i, v in values}
        return self._kept[1:]

    def _level_within_limits(self, found: TerminalIngredients, parameters: Array) -> float:
        """The level up to which the local law keeps the states and the linearised outputs."""
        if not (self._has_region and len(self._limits.ceilings)):
            return math.inf
        _, _, C, D = self._model.jacobians(found.state, found.input, parameters)
        K = found.gain
        rows = self._limits.selection @ np.vstack([np.eye(len(found.state)), -K, C - D @ K])
        reach = (rows * np.linalg.solve(found.weight, rows.T).T).sum(axis=1)
        room = np.maximum(self._limits.room(found.state, found.input, parameters), 1e-12)
        return float((room**2 / (reach + 1e-100)).min())


def _back_off(bounds: Array, guess: Array, inputs: range) -> Array:
    """How far inside each bound a target is kept. A loose bound must not push it far."""
    span = bounds[1] - bounds[0]
    room = np.abs(guess - bounds)
    inside = (bounds[0] < guess) & (guess < bounds[1])
    most = np.where(inside, _BACK_OFF * room, _BACK_OFF * np.abs(guess))
    most[:, inputs] = np.where(inside, room / 4, np.inf)[:, inputs]
    return np.minimum(_BACK_OFF * np.where(np.isfinite(span), span, np.abs(guess)), most)
