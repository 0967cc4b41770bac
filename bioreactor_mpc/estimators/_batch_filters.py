"""Filters for whole batches: one smooths along time, the other from batch to batch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import SettingsError


@dataclass(frozen=True, kw_only=True)
class TrimmedMedian:
    """The mean of a centred window, once its lowest and highest samples are dropped.

    This is eq. 22 of Cueli and Bordons (2005). Dropping nothing gives a moving average, and
    dropping all but one sample gives the median. The batch is mirrored at its two ends.
    Missing samples (NaN) are left out, and fewer are dropped in proportion. An empty window
    gives NaN.

    Parameters
    ----------
    half_width : int
        The window holds ``2 * half_width + 1`` samples.
    drop_lowest, drop_highest : int
        How many samples are dropped on each side.

    Examples
    --------
    >>> smooth = TrimmedMedian(half_width=2, drop_lowest=1, drop_highest=1).start()
    >>> smooth([7.0, 7.0, 7.0, 12.0, 7.0, 7.0, 7.0])
    array([7., 7., 7., 7., 7., 7., 7.])
    """

    half_width: int
    drop_lowest: int
    drop_highest: int

    def __post_init__(self) -> None:
        width = 2 * _checks.count("half_width", self.half_width, least=0) + 1
        dropped = _checks.count("drop_lowest", self.drop_lowest, least=0)
        dropped += _checks.count("drop_highest", self.drop_highest, least=0)
        if dropped >= width:
            raise SettingsError(
                f"drop_lowest and drop_highest ({dropped} together) must leave at least one of "
                f"the window's {width} samples."
            )

    def start(self) -> Callable[[ArrayLike], Array]:
        """A function from a batch (one row a sample) to the filtered batch."""
        width = 2 * self.half_width + 1

        def smooth(batch: ArrayLike) -> Array:
            values = _batch(batch)
            margins = [(self.half_width, self.half_width)] + [(0, 0)] * (values.ndim - 1)
            windows = sliding_window_view(np.pad(values, margins, "reflect"), width, axis=0)
            ranked = np.sort(windows)  # with NaN last
            means = ranked[..., self.drop_lowest : width - self.drop_highest].mean(axis=-1)
            gaps = np.isnan(ranked[..., -1])
            there = np.isfinite(ranked[gaps]).sum(axis=-1, keepdims=True)
            ranks = np.arange(width)
            kept = ranks >= self.drop_lowest * there // width
            kept &= ranks < there - self.drop_highest * there // width
            with np.errstate(invalid="ignore"):
                means[gaps] = ranked[gaps].sum(axis=-1, where=kept) / kept.sum(axis=-1)
            return means

        return smooth


@dataclass(frozen=True, kw_only=True)
class EWMA:
    """The exponentially weighted moving average of all batches so far, sample by sample.

    This is eq. 23 of Cueli and Bordons (2005). The average starts as a copy of one batch.

    Parameters
    ----------
    weight : float
        The share of the newest batch, above 0 and at most 1 (no filtering).
    first_batch : int
        The batch, counted from 1, with which the average starts. It and those before it pass
        unchanged, so that a learner's poor first attempts need not be remembered.

    Notes
    -----
    A missing sample (NaN) leaves the average where it was.

    Examples
    --------
    >>> average = EWMA(weight=0.2).start()
    >>> average([7.0, 8.0]), average([8.0, 8.0])
    (array([7., 8.]), array([7.2, 8. ]))
    """

    weight: float
    first_batch: int = 1

    def __post_init__(self) -> None:
        _checks.fraction("weight", self.weight)
        _checks.count("first_batch", self.first_batch)

    def start(self) -> Callable[[ArrayLike], Array]:
        """A function from a batch (one row a sample) to the average, which it remembers."""
        mean: Array | None = None
        count = 0

        def average(batch: ArrayLike) -> Array:
            nonlocal mean, count
            values = _batch(batch)
            if mean is not None and mean.shape == values.shape:
                # A missing sample leaves the average as it is, and the first one there starts it.
                np.copyto(values, mean, where=np.isnan(values))
                np.copyto(mean, values, where=np.isnan(mean))
            elif mean is not None:
                raise SettingsError(
                    f"batch must keep the shape {mean.shape} of the first, not {values.shape}."
                )
            count += 1
            if mean is None or count <= self.first_batch:
                mean = values
            else:
                mean = mean + self.weight * (values - mean)
            return mean.copy()

        return average


def _batch(batch: ArrayLike) -> Array:
    try:
        values = np.array(batch, dtype=float)
    except (TypeError, ValueError):
        raise SettingsError(f"batch must hold numbers, not {batch!r}.") from None
    if np.isinf(values).any():
        raise SettingsError("batch must hold finite numbers, or NaN for no sample.")
    if values.ndim == 0 or len(values) == 0:
        raise SettingsError("batch must hold at least one row of samples.")
    return values
