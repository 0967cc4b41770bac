"""The one search by which every controller is tuned for the comparison."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ...simulation import Run
from ._trials import Trials, batch_errors

#: Each controller has two settings, with six values and four, so the search makes nine runs.
WEIGHTS = {"change_weight": (1e3, 3e3, 1e4, 3e4, 1e5, 3e5), "move_weight": (1e5, 0.0, 1e4, 1e6)}
GAINS = {"gain": (3e-4, 4.5e-4, 6e-4, 9e-4, 1.3e-3, 2e-3), "delay": (20, 1, 10, 30)}


@dataclass(frozen=True, eq=False)
class Tuning:
    """What the search found for one controller.

    Attributes
    ----------
    settings : dict
        The best values of its two settings, by name.
    scores : dict
        The score (pH) of each pair of values that was tried. Lower is better.
    trials : Trials
        The tuned controller under the scenario's seeds, none of which the search has seen.
    """

    settings: dict[str, float]
    scores: dict[tuple[float, ...], float]
    trials: Trials


def score(run: Run) -> float:
    """The geometric mean of the controlled batches' errors, which rewards speed and accuracy."""
    errors = batch_errors(run)[1:]
    return float(np.prod(errors ** (1 / len(errors))))


def search(
    run_with: Callable[..., Run], candidates: Mapping[str, tuple[float, ...]]
) -> tuple[dict[str, float], dict[tuple[float, ...], float]]:
    """Start from each setting's first value, and move one setting after the other to its best."""
    best = {name: values[0] for name, values in candidates.items()}
    scores: dict[tuple[float, ...], float] = {}
    for name, values in candidates.items():
        for value in values:
            tried = best | {name: value}
            if (key := tuple(tried.values())) not in scores:
                scores[key] = score(run_with(**tried))
        best = dict(zip(candidates, min(scores, key=scores.__getitem__), strict=True))
    return best, scores
