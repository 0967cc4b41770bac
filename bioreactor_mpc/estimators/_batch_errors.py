"""The Kalman filter whose state is the error at every sample of a batch."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from .._checks import Array
from .._errors import SolverError

_ROUNDING = 1e-14


@dataclass(frozen=True)
class BatchErrors:
    """The gains for ``measured = returning + passing + noise``, where `returning` drifts.

    The noise is white. The other covariances are multiples of a random walk's,
    ``W[s, t] = min(s, t) + 1``, so all share W's eigenvectors, ``sin((t + 1) * frequency)``. In
    that basis the filter from batch to batch is one scalar filter a frequency, and no matrix as
    large as the batch squared is ever formed.
    """

    samples: int
    _: KW_ONLY
    noise: float
    passing: float
    drift: float
    initial: float

    def lesson(self, batch: int, surprise: Array) -> Array:
        """The correction to the returning error, from a finished batch's prediction error."""
        N = self.samples
        returning, measured = self._variances(batch)
        amplitudes = -np.fft.rfft(np.append(0.0, surprise), 4 * N + 2)[1 : 2 * N : 2].imag
        return -self._waves(returning / measured * amplitudes)[1 : N + 1].imag * 4 / (2 * N + 1)

    def gains(self, batch: int) -> Array:
        """``gains[t, j]`` corrects the error at ``t + j`` by the innovation at t.

        The last column also serves all later samples.
        """
        from scipy.linalg import cholesky_banded

        N = self.samples
        # Two steps of the measured error, at s and t, have covariance c[|s - t|] + c[s + t + 1].
        # It dies out geometrically with their distance, so the matrix is banded up to rounding.
        spectrum = self._variances(batch)[1] / self._walk()
        c = self._waves(spectrum).real * 2 / (2 * N + 1)
        felt = np.abs(c[:N] + c[1 : N + 1]) > _ROUNDING * spectrum.max()
        lag, t = np.ogrid[: min(np.flatnonzero(felt).max(initial=0) + 2, N), :N]
        band = np.where(t + lag < N, c[lag] + c.take(2 * t + lag + 1, mode="clip"), 0.0)
        try:
            # Conditioning on one sample after another is what Cholesky's elimination does.
            factor = cholesky_banded(band, lower=True)
        except (np.linalg.LinAlgError, ValueError):
            raise SolverError(
                "the covariance of the batch's error is not positive definite.",
                "Bring the variances closer to one another.",
            ) from None
        gains = np.ascontiguousarray((factor.cumsum(axis=0) / factor[0]).T)
        # The noise on a sample is no part of its error, nor of that held past the batch's end.
        gains[:, 0] -= self.noise / factor[0] ** 2
        gains[-1] = gains[-1, 0]
        return gains

    def _walk(self) -> Array:
        """W's eigenvalues. The frequencies are the odd multiples of pi / (2 N + 1)."""
        N = self.samples
        return 0.25 / np.sin((np.arange(N) + 0.5) * np.pi / (2 * N + 1)) ** 2

    def _waves(self, amplitudes: Array) -> np.ndarray:
        """The sum of ``amplitudes * exp(-1j * m * frequencies)``, for m from 0 to 2 N + 1."""
        spread = np.zeros(4 * self.samples + 2)
        spread[1 : 2 * self.samples : 2] = amplitudes
        return np.fft.rfft(spread)

    def _variances(self, batch: int) -> tuple[Array, Array]:
        """By frequency, the variances of the returning and measured errors before a batch."""
        walk = self._walk()
        returning, rest = self.initial * walk, self.passing * walk + self.noise
        for _ in range(batch - 1):
            returning = returning * rest / (returning + rest) + self.drift * walk
        return returning, returning + rest
