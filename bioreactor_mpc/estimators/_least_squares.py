"""Recursive least squares with forgetting."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._errors import SettingsError


class RecursiveLeastSquares:
    """Fits ``target = regressor @ coefficients`` one sample at a time.

    Plain forgetting divides the covariance by `forgetting` at every sample, so it grows without
    limit in any direction that the data do not excite. Here no eigenvalue of the covariance may
    rise above its starting value; excited directions go on forgetting as usual.

    Parameters
    ----------
    coefficients : array_like
        The first guess.
    initial_covariance : float
        The doubt about each coefficient of that guess, relative to the variance of the noise.
    forgetting : float
        The factor by which a sample's weight shrinks at each later sample; 1 forgets nothing.

    Attributes
    ----------
    coefficients, covariance : ndarray
        The current estimate, and the matrix P.

    Examples
    --------
    >>> fit = RecursiveLeastSquares([0, 0], initial_covariance=1e6, forgetting=0.98)
    >>> for x in range(5):
    ...     _ = fit.update([x, 1], 2 * x + 3)
    >>> fit.coefficients.round(3)
    array([2., 3.])
    """

    def __init__(
        self, coefficients: ArrayLike, *, initial_covariance: float, forgetting: float
    ) -> None:
        self.coefficients: Array = _checks.array("coefficients", coefficients)
        if self.coefficients.ndim != 1 or not self.coefficients.size:
            raise SettingsError(f"coefficients must be a list of numbers, not {coefficients!r}.")
        self._ceiling = _checks.positive("initial_covariance", initial_covariance)
        self._forgetting = _checks.fraction("forgetting", forgetting)
        self.covariance: Array = self._ceiling * np.eye(self.coefficients.size)

    def update(self, regressor: ArrayLike, target: float) -> float:
        """Take in one sample, and return the error with which it had been predicted.

        A sample that holds NaN is missing: it changes nothing, and its error is NaN.
        """
        phi = np.asarray(regressor, dtype=float)
        if phi.shape != self.coefficients.shape:
            phi = _checks.vector("regressor", regressor, self.coefficients.size)
        error = float(target - phi.dot(self.coefficients))
        if not math.isfinite(error):
            values = np.append(phi, target)
            if np.isnan(values).any() and not np.isinf(values).any():
                return math.nan
            raise SettingsError(f"regressor and target must be finite, not {phi} and {target}.")
        direction = self.covariance.dot(phi)
        spread = self._forgetting + float(phi.dot(direction))
        self.coefficients = self.coefficients + direction * (error / spread)
        P = (self.covariance - direction[:, None] * direction / spread) / self._forgetting
        # The trace is a cheap upper bound on the largest eigenvalue.
        if sum(P.diagonal().tolist()) > self._ceiling:
            values, vectors = np.linalg.eigh(P)
            root = vectors * np.sqrt(values.clip(0.0, self._ceiling))
            P = root @ root.T
        self.covariance = P
        return error
