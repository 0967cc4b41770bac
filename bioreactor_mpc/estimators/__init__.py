"""Observers, filters and on-line parameter fits."""

from ._adaptive_ekf import AdaptiveEKF
from ._batch_errors import BatchErrors as BatchErrors
from ._batch_filters import EWMA, TrimmedMedian
from ._disturbance_observer import DisturbanceObserver
from ._ekf import EKF
from ._least_squares import RecursiveLeastSquares
from ._open_loop import OpenLoopEstimator

__all__ = [
    "EKF",
    "EWMA",
    "AdaptiveEKF",
    "DisturbanceObserver",
    "OpenLoopEstimator",
    "RecursiveLeastSquares",
    "TrimmedMedian",
]
