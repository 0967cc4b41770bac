"""How far a model misses its runs, and the way downhill from there."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._checks import Array
from .._errors import DivergenceError, RunError
from ..models import Model, symbolic
from ._runs import Experiment
from ._shooting import Shot
from ._unknowns import Setup, Unknown

_NUDGE = 1e-6  # of a share


@dataclass(frozen=True)
class Point:
    """The unknowns' shares; each sample's error, model less measured; and its slope by each."""

    shares: Array
    errors: Array
    slopes: Array
    converged: bool = True

    def cost(self, deviations: Array) -> float:
        return float(np.sum((self.errors / deviations) ** 2))


class Misfit:
    """The errors at all the samples of all the runs, as a function of the unknowns."""

    def __init__(
        self,
        model: Model,
        runs: Sequence[Experiment],
        unknowns: Sequence[Unknown],
        setups: Sequence[Setup],
    ) -> None:
        self.model, self.runs, self.unknowns, self.setups = model, runs, unknowns, setups
        self.measured = np.concatenate([run.values for run in runs])
        self._shot = cache(lambda i, copies: Shot(symbolic(model), runs[i], runs[i].times, copies))

    def __reduce__(self) -> tuple[type[Misfit], tuple[object, ...]]:
        # The integrators cannot be sent to a worker, and are rebuilt on demand.
        return Misfit, (self.model, self.runs, self.unknowns, self.setups)

    def early(self, part: float) -> tuple[Misfit, np.ndarray]:
        """The same for the first `part` of each run, and which samples that keeps."""
        kept = []
        for run in self.runs:
            elapsed = run.times - run.start
            kept.append(elapsed <= max(part * elapsed.max(), elapsed[elapsed > 0].min()))
        runs = [run.only(rows) for run, rows in zip(self.runs, kept, strict=True)]
        return Misfit(self.model, runs, self.unknowns, self.setups), np.concatenate(kept)

    def values(self, shares: Array, run: int, *, nudged: bool = False) -> Array:
        """A run's initial state and parameters as a row, and if asked a row for each nudge."""
        setup = self.setups[run]
        rows = np.tile(setup.known, (1 + nudged * len(setup.slots), 1))
        for row, (place, number) in enumerate(setup.slots.items(), 1):
            nudges = _inwards(shares[number]) * (np.arange(len(rows)) == row)
            rows[:, place] = self.unknowns[number].value(shares[number] + nudges)
        return rows

    def at(self, shares: Array, *, slopes: bool = True) -> Point | None:
        """None where the model cannot be integrated."""
        errors, blocks = [], []
        for index, (run, setup) in enumerate(zip(self.runs, self.setups, strict=True)):
            values = self.values(shares, index, nudged=slopes)
            if (found := self._shot(index, len(values))(values)) is None:
                return None
            predicted = found[1][np.arange(len(run.times)), :, run.outputs]
            if not (np.abs(predicted) < 1e100).all():
                return None
            errors.append(predicted[:, 0] - run.values)
            blocks.append(np.zeros((len(predicted), len(shares))))
            if numbers := [*setup.slots.values()] * slopes:
                changes = predicted[:, 1:] - predicted[:, :1]
                blocks[-1][:, numbers] = changes / _inwards(shares[numbers])
        return Point(shares.copy(), np.concatenate(errors), np.vstack(blocks))

    def descend(
        self,
        start: Array,
        deviations: Array,
        steps: int,
        *,
        enough: float = 1e-4,
        held: int | None = None,
    ) -> Point | None:
        """Least squares from `start`, until a step could gain less than `enough` of the cost.

        The unknown number `held` stays where it is.
        """
        from scipy.optimize import least_squares, lsq_linear

        free = np.arange(len(start)) != held
        # SciPy's method needs to start a little inside the bounds.
        shares = np.where(free, start.clip(1e-9, 1 - 1e-9), start)
        best = latest = self.at(shares)
        if best is None:
            return None

        def errors(x: Array) -> Array:
            nonlocal latest
            if not np.array_equal(x, shares[free]):
                shares[free] = x
                latest = self.at(shares)
            return (
                np.full(len(deviations), np.inf) if latest is None else latest.errors / deviations
            )

        def slopes(x: Array) -> Array:
            nonlocal best
            assert latest is not None  # SciPy asks only at the points that it accepts.
            best, weighted = latest, latest.slopes[:, free] / deviations[:, None]
            room = np.maximum(-x, -0.1), np.minimum(1 - x, 0.1)
            left = lsq_linear(weighted, -best.errors / deviations, room, method="bvls").cost
            if best.cost(deviations) - 2 * left < enough * max(2 * left / len(deviations), 1):
                raise StopIteration
            return weighted

        converged = True
        with suppress(StopIteration), np.errstate(all="ignore"):
            if free.any():
                converged = least_squares(
                    errors, shares[free], slopes, (0, 1), max_nfev=steps, ftol=1e-9, gtol=None
                ).success
        return Point(best.shares, best.errors, best.slopes, converged)

    def failure(self, shares: Array) -> RunError:
        """Why the model cannot be integrated here, as far as the plant's own integrator tells."""
        reason, n = "", len(self.model.states)
        try:
            for index, run in enumerate(self.runs):
                state, parameters = np.split(self.values(shares, index)[0], [n])
                span = run.times.max() - run.start
                self.model.advance(state, run.inputs[0], parameters, span, time=run.start)
        except RunError as error:
            reason = f" At the first guess, {error.cause}"
        return DivergenceError(
            "the model cannot be integrated to finite outputs over the runs, from any of the "
            f"values that were tried.{reason}",
            "Check the initial state, the units of time and the bounds.",
        )


def _inwards(shares: Array) -> Array:
    return np.where(shares < 0.5, _NUDGE, -_NUDGE)
