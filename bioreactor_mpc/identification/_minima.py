"""The search for the unknowns with which a model misses its runs least, from no good guess."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._checks import Array
from ._misfit import Misfit, Point
from ._noise import Noise
from ._unknowns import Unknown

_TRIALS = 16  # points that are tried for each start of a search


def search(
    misfit: Misfit, noise: Noise, starts: int, seed: int, steps: int
) -> tuple[list[Point], Noise]:
    """The minima that were found, the best first, and the noise that goes with the best."""
    guesses, rough = _guesses(misfit.unknowns, _TRIALS * starts, seed), steps // 5 + 1
    tried = [point for guess in guesses if (point := misfit.at(guess, slopes=False))]
    tried.sort(key=lambda point: noise.surprise(point.errors))
    found = _descents(misfit, tried[:starts], noise.deviations, rough)
    if not found or noise.drifts(min(found, key=lambda p: noise.surprise(p.errors)).errors):
        found += _from_the_start(misfit, guesses, noise.deviations, starts, rough)
    if not found:
        raise misfit.failure(guesses[0])
    best = _distinct(found, lambda point: noise.surprise(point.errors))[:3]
    settled = [settle(misfit, point, noise, steps) for point in best]
    settled.sort(key=lambda pair: noise.surprise(pair[0].errors))
    return [point for point, _ in settled], settled[0][1]


def _from_the_start(
    misfit: Misfit, guesses: Array, deviations: Array, starts: int, steps: int
) -> list[Point]:
    """Fit ever longer beginnings of the runs, each from the answers to the one before.

    An oscillation, or a runaway, has many false minima over a long record and few over a short.
    """
    found: list[Point] = []
    for part in (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1):
        early, kept = misfit.early(part)
        if kept.sum() < 2 * len(misfit.unknowns) and part < 1 / 2:
            continue
        own = deviations[kept]
        if not found:
            tried = [point for guess in guesses if (point := early.at(guess, slopes=False))]
            found = sorted(tried, key=lambda point: point.cost(own))[:starts]
        found = _distinct(_descents(early, found, own, steps), partial(Point.cost, deviations=own))
        if not (found := found[: max(starts // 2, 1)]):
            break
    return found


def _descents(misfit: Misfit, points: list[Point], deviations: Array, steps: int) -> list[Point]:
    ends = (misfit.descend(point.shares, deviations, steps, enough=1e-3) for point in points)
    return [end for end in ends if end is not None]


def _distinct(points: list[Point], cost: Callable[[Point], float]) -> list[Point]:
    """The best first, without those that lie next to a better one."""
    kept: list[Point] = []
    for point in sorted(points, key=cost):
        if all(np.abs(point.shares - other.shares).max() > 0.02 for other in kept):
            kept.append(point)
    return kept


def _guesses(unknowns: Sequence[Unknown], count: int, seed: int) -> Array:
    """A Latin hypercube. Its first point is the guess, and a measured start keeps its guess."""
    random = np.random.default_rng(seed)
    strata = random.permuted(np.tile(np.arange(count), (len(unknowns), 1)), axis=1).T
    shares = (strata + random.random(strata.shape)) / count
    for column, unknown in zip(shares.T, unknowns, strict=True):
        if not np.isnan(unknown.guess):
            rows = slice(0, None, 2) if unknown.is_start else 0
            column[rows] = np.clip(unknown.share(unknown.guess), 0.01, 0.99)
    return shares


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
