"""The one search by which every controller is tuned for the comparison."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ._trials import Trials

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


def score(errors: Array) -> float:
    """The geometric mean of the controlled batches' errors, which rewards speed and accuracy."""
    return float(np.prod(errors[1:] ** (1 / len(errors[1:]))))


def search(
    errors_with: Callable[[list[dict[str, float]]], list[Array]],
    candidates: Mapping[str, tuple[float, ...]],
) -> tuple[dict[str, float], dict[tuple[float, ...], float]]:
    """Start from each setting's first value, and move one setting after the other to its best.

    `errors_with` gives the batches' errors for each of several tunings.
    """
    best = {name: values[0] for name, values in candidates.items()}
    scores: dict[tuple[float, ...], float] = {}
    for name, values in candidates.items():
        tunings = [best | {name: value} for value in values]
        new = [tuning for tuning in tunings if tuple(tuning.values()) not in scores]
        for tuning, errors in zip(new, errors_with(new), strict=True):
            scores[tuple(tuning.values())] = score(errors)
        best = dict(zip(candidates, min(scores, key=scores.__getitem__), strict=True))
    return best, scores
