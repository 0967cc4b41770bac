"""How far a model misses its runs, and the search for the unknowns with which it misses least."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._checks import Array
from .._errors import DivergenceError, RunError
from ..models import Model, symbolic
from ._noise import Noise
from ._runs import Experiment
from ._shooting import Shot
from ._unknowns import Setup, Unknown

_NUDGE = 1e-6  # of a share
_TRIALS = 16  # points that are tried for each start of a search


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


def search(
    misfit: Misfit, noise: Noise, starts: int, seed: int, steps: int
) -> tuple[list[Point], Noise]:
    """The minima that were found, the best first, and the noise that goes with the best."""
    guesses = _guesses(misfit.unknowns, _TRIALS * starts, seed)
    tried = [point for guess in guesses if (point := misfit.at(guess, slopes=False))]
    tried.sort(key=lambda point: noise.surprise(point.errors))
    found = [
        point
        for trial in tried[:starts]
        if (point := misfit.descend(trial.shares, noise.deviations, steps // 4 + 1, enough=1e-3))
    ]
    if not found:
        raise misfit.failure(guesses[0])
    found.sort(key=lambda point: noise.surprise(point.errors))
    distinct: list[Point] = []
    for point in found:
        if all(np.abs(point.shares - other.shares).max(initial=0) > 0.02 for other in distinct):
            distinct.append(point)
    settled = [settle(misfit, point, noise, steps) for point in distinct[:3]]
    settled.sort(key=lambda pair: noise.surprise(pair[0].errors))
    return [point for point, _ in settled], settled[0][1]


def _guesses(unknowns: Sequence[Unknown], count: int, seed: int) -> Array:
    """A Latin hypercube. Its first point is the guess, and a measured start keeps its guess."""
    random = np.random.default_rng(seed)
    strata = random.permuted(np.tile(np.arange(count), (len(unknowns), 1)), axis=1).T
    shares = (strata + random.random(strata.shape)) / count
    for column, unknown in zip(shares.T, unknowns, strict=True):
        if not np.isnan(unknown.guess):
            rows = slice(0, None, 2) if "(0)" in unknown.name else 0
            column[rows] = np.clip(unknown.share(unknown.guess), 0.01, 0.99)
    return shares if len(unknowns) else shares[:1]


def settle(misfit: Misfit, point: Point, noise: Noise, steps: int) -> tuple[Point, Noise]:
    """Estimate the noise and the unknowns in turn, until neither changes."""
    for turn in range(20):
        latest = noise.with_growth(point.errors) if turn < 6 else noise
        # Drift is judged once. Judged again, an output that had lost weight would drift more.
        latest = latest.with_drift(point.errors) if turn == 2 else latest
        latest = latest.refitted(point.errors, point.slopes)
        if turn > 1 and np.allclose(latest.deviations, noise.deviations, rtol=0.02, atol=0):
            break
        noise = latest
        point = misfit.descend(point.shares, noise.deviations, steps) or point
    return point, noise
