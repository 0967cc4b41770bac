"""Which one of a survey's values best tells the draws in which a claim holds from the rest."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._ranges import as_text

_SHUFFLES = 999
_BY_CHANCE = 0.05
_LEAST_SIDE = 0.1  # of the draws; a handful at the end of a range is no pattern


@dataclass(frozen=True)
class Split:
    """The draws divided in two by one value. `side` marks those of which `words` is true."""

    name: str
    words: str
    side: NDArray[np.bool_]


def deciding(values: Mapping[str, NDArray], holds: NDArray[np.bool_]) -> Split | None:
    """The split that correlates best with `holds`, or None if chance would do as well.

    Among many values some split always looks good. So the outcomes are shuffled, and the best
    real split must beat the best split of 95 % of the shuffles.
    """
    every = (split for name, column in values.items() for split in _splits(name, column))
    shares = ((split, np.count_nonzero(split.side) / len(holds)) for split in every)
    splits = [split for split, share in shares if _LEAST_SIDE <= share <= 1 - _LEAST_SIDE]
    if not splits or holds.all() or not holds.any():
        return None
    sides = np.array([split.side for split in splits], dtype=float)
    sides = (sides - sides.mean(axis=1, keepdims=True)) / sides.std(axis=1, keepdims=True)
    shuffled = np.random.default_rng(0).permuted(np.tile(holds, (_SHUFFLES, 1)), axis=1)
    # Rounding lets equal scores tie, whatever the order of the sums.
    real = (sides @ holds).round(9)
    by_chance = (sides @ shuffled.T.astype(float)).max(axis=0).round(9)
    as_good = (1 + (by_chance >= real.max()).sum()) / (1 + _SHUFFLES)
    return splits[real.argmax()] if as_good <= _BY_CHANCE else None


def _splits(name: str, column: NDArray) -> Iterator[Split]:
    levels = np.unique(column)
    if len(levels) < 2:
        return
    if column.dtype.kind == "U" or len(levels) == 2:
        texts = {level: as_text(level) for level in levels.tolist()}
        yield from (Split(name, f"is {text}", column == level) for level, text in texts.items())
        yield from (Split(name, f"is not {text}", column != level) for level, text in texts.items())
    else:
        yield from (Split(name, f"is {top:g} or less", column <= top) for top in levels[:-1])
        yield from (Split(name, f"is {low:g} or more", column >= low) for low in levels[1:])
