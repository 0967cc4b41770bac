"""The Kalman filter whose state is the error at every sample of a batch."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import numpy as np

from .._checks import Array
from .._errors import SolverError

_LONGEST_KEPT = 500  # samples; at this length the caches below hold under 100 MB


@dataclass(frozen=True)
class BatchErrors:
    """The gains for ``measured = returning + passing + noise``, where `returning` drifts.

    The noise is white. The other covariances are multiples of a random walk's,
    ``W[s, t] = min(s, t) + 1``, so all share W's eigenvectors, which are sines. In that basis the
    filter from batch to batch is one scalar filter a frequency. No gain depends on the data, so
    runs that differ only in their noise share them.
    """

    samples: int
    _: KW_ONLY
    noise: float
    passing: float
    drift: float
    initial: float

    def lesson(self, batch: int, surprise: Array) -> Array:
        """The correction to the returning error, from a finished batch's prediction error."""
        sines = self._sines()
        returning, measured = self._variances(batch)
        return sines @ (returning / measured * (surprise @ sines))

    def gains(self, batch: int, beyond: int) -> Array:
        """Row t corrects the errors from t to `beyond` past the end, by the innovation at t."""
        kept = self.samples <= _LONGEST_KEPT
        return (_gains if kept else _gains.__wrapped__)(self, batch, beyond)

    def _sines(self) -> Array:
        return (_sines if self.samples <= _LONGEST_KEPT else _sines.__wrapped__)(self.samples)

    def _variances(self, batch: int) -> tuple[Array, Array]:
        """By frequency, the variances of the returning and measured errors before a batch."""
        walk = 0.25 / np.sin(_frequencies(self.samples) / 2) ** 2
        returning, rest = self.initial * walk, self.passing * walk + self.noise
        for _ in range(batch - 1):
            returning = returning * rest / (returning + rest) + self.drift * walk
        return returning, returning + rest


def _frequencies(samples: int) -> Array:
    return (2 * np.arange(samples) + 1) * np.pi / (2 * samples + 1)


@lru_cache(maxsize=2)
def _sines(samples: int) -> Array:
    angles = np.outer(np.arange(1, samples + 1), _frequencies(samples))
    return np.sin(angles) * 2 / np.sqrt(2 * samples + 1)


@lru_cache(maxsize=32)
def _gains(errors: BatchErrors, batch: int, beyond: int) -> Array:
    root = errors._sines() * np.sqrt(errors._variances(batch)[1])
    try:
        # Conditioning on one sample after another is what Cholesky's elimination does.
        factor = np.linalg.cholesky(root @ root.T)
    except np.linalg.LinAlgError:
        raise SolverError(
            "the covariance of the batch's error is not positive definite.",
            "Bring the variances closer to one another.",
        ) from None
    spread = factor.diagonal()
    gains = (factor / spread).T
    np.fill_diagonal(gains, 1 - errors.noise / spread**2)
    return np.pad(np.ascontiguousarray(gains), [(0, 0), (0, beyond)], "edge")
