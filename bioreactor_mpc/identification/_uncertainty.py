"""Confidence intervals of a least-squares fit whose residuals are correlated.

The textbook formula counts every row as new evidence, and is several times too narrow when the
errors drift. Here the errors are white noise plus a first-order drift. The drift's share and time
scale are unknown, so a grid of both is weighed by its restricted likelihood, which allows for the
part of the drift that the fit has absorbed.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .._checks import Array

CONFIDENCE = 0.95
_MOST_BLOCKS = 1000
_SHARES = (0.003, 0.02, 0.08, 0.25, 0.5, 0.75, 0.92, 0.98, 0.997, 0.9999)


class Interval(NamedTuple):
    """A fitted value, and the ends of its 95 % confidence interval.

    Examples
    --------
    >>> print(Interval(2.0312, 1.9, 2.1624))
    2.031 (1.9 to 2.162)
    """

    value: float
    lower: float
    upper: float

    def __str__(self) -> str:
        digits = 4
        while digits < 7 and self.lower < self.upper < self.lower + abs(self.value) * 10 ** (
            2 - digits
        ):
            digits += 1
        return "{0:.{3}g} ({1:.{3}g} to {2:.{3}g})".format(*self, digits)


def independent_samples(errors: Array) -> float:
    """How many uncorrelated errors would hold as much evidence as these."""
    from scipy.signal import fftconvolve

    covariance = fftconvolve(errors, errors[::-1])[len(errors) - 1 :]
    if not covariance[0] > 0:
        return float(len(errors))
    lasting = int(np.argmax(np.append(covariance, 0.0) <= 0))
    return float(len(errors) / (2 * covariance[:lasting].sum() / covariance[0] - 1))


def half_widths(
    sensitivities: Array, errors: Array, gradients: Array, sizes: Array | None = None
) -> Array:
    """Half the confidence interval of each quantity.

    `sensitivities` has a row for each parameter, with the prediction's derivative at every
    sample. `gradients` has a row for each quantity, with its derivative by every parameter.
    `sizes` says how large the errors tend to be at each sample, relative to one another.
    """
    from scipy.special import stdtr

    gram = sensitivities @ sensitivities.T
    norms = np.sqrt(np.diag(gram)) + 1e-100
    # The ridge turns a direction that the data do not see into a huge interval, not an error.
    scaled = gram / np.outer(norms, norms) + 1e-13 * np.eye(len(gram))
    directions = np.linalg.solve(scaled, (gradients / norms).T).T
    unseen = 1e-13 * (directions**2).sum(axis=1) * np.mean(errors**2)
    influence = (directions / norms) @ sensitivities  # of each sample's error on each quantity

    if sizes is not None:
        sensitivities, errors, influence = sensitivities / sizes, errors / sizes, influence * sizes

    length = -(-len(errors) // _MOST_BLOCKS)
    edges = np.arange(0, len(errors), length)
    counts = np.diff(edges, append=len(errors))
    means = np.add.reduceat(errors, edges) / counts
    totals = np.add.reduceat(influence, edges, axis=1)
    regressors = np.add.reduceat(sensitivities, edges, axis=1) / counts / norms[:, None]
    weights, variances, freedom = _noise_models(regressors, means, totals)
    variances += unseen
    if length > 1:
        # What varies within the blocks is plentiful, so its own periodogram describes it.
        power = np.abs(np.fft.rfft(errors - np.repeat(means, counts))) ** 2
        for index, row in enumerate(influence):
            fast = np.abs(np.fft.rfft(row - np.repeat(totals[index] / counts, counts))) ** 2
            variances[:, index] += 2 * (power @ fast) / len(errors) ** 2

    deviations = np.sqrt(variances) + 1e-300
    low, high = deviations.min(axis=0), 15 * deviations.max(axis=0)
    for _ in range(30):
        middle = np.sqrt(low) * np.sqrt(high)
        short = weights @ (2 * stdtr(freedom, middle / deviations) - 1) < CONFIDENCE
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return high


def _noise_models(regressors: Array, errors: Array, influence: Array) -> tuple[Array, Array, int]:
    """Each model's probability and the variances under it, and the degrees of freedom."""
    from scipy.linalg import cho_solve_banded, cholesky_banded
    from scipy.signal import lfilter

    size = len(errors)
    _, strengths, directions = np.linalg.svd(regressors, full_matrices=False)
    joint = np.vstack([directions[strengths > 1e-9 * strengths[0]], errors]).T
    freedom = max(size - joint.shape[1] + 1, 1)
    memories = np.exp(-1 / np.geomspace(0.5, size / 2, 10))
    models = [(0.0, 0.0), *itertools.product(memories, _SHARES)]
    evidence, variances = [], []
    for memory, share in models:
        # Differencing by the drift's own pole leaves a tridiagonal covariance.
        fresh = 1 - memory**2
        changes = np.vstack([np.sqrt(fresh) * joint[:1], joint[1:] - memory * joint[:-1]])
        bands = np.outer([-memory, 1 + memory**2], np.full(size, 1 - share))
        bands[0, 1] *= np.sqrt(fresh)
        bands[1, 0] = (1 - share) * fresh
        bands[1] += share * fresh
        root = cholesky_banded(bands)
        gram = changes.T @ cho_solve_banded((root, False), changes)
        left = gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        level = max(left, 1e-200) / freedom
        spread = 2 * np.log(root[1]).sum() - np.log(fresh) + np.linalg.slogdet(gram[:-1, :-1])[1]
        evidence.append(-0.5 * (freedom * np.log(level) + spread))
        own = (influence**2).sum(axis=1)
        drifting = 2 * (influence * lfilter([1], [1, -memory], influence)).sum(axis=1) - own
        variances.append(level * ((1 - share) * own + share * drifting))
    weights = np.exp(np.array(evidence) - max(evidence))
    weights[0] *= len(models) - 1  # Beforehand, no drift is as likely as some drift.
    return weights / weights.sum(), np.array(variances), freedom
