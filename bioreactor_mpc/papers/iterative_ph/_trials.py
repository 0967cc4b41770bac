"""One closed loop over many noise sequences, reduced to what the claims need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ...simulation import Run

#: The accuracy that the paper's section 2 asks of a pH controller.
ACCURACY = 0.05


def batch_errors(run: Run) -> Array:
    """The root mean square of the true error in each batch of a finished run.

    Examples
    --------
    >>> from bioreactor_mpc.papers.iterative_ph import IterativePH
    >>> batch_errors(IterativePH(batches=3).run("ILC")).round(1)
    array([1. , 0.8, 0.6])
    """
    batches = int(run["batch"][-1]) if "batch" in run else 1
    return np.sqrt(np.square(run.error()).reshape(batches, -1).mean(axis=1))


def count_swings(errors: Array) -> int:
    """How often the error passes from one side of a band of twice the accuracy to the other."""
    sides = np.sign(errors[np.abs(errors) > 2 * ACCURACY])
    return int(np.count_nonzero(np.diff(sides)))


@dataclass(frozen=True, eq=False)
class Trials:
    """One closed loop under each of the scenario's seeds.

    Attributes
    ----------
    errors : ndarray
        The RMS error of the true pH: one row a seed, one column a batch.
    swings : ndarray
        For each seed, how often the last batch's error crosses from beyond 0.1 pH on one side of
        the reference to beyond 0.1 pH on the other.
    """

    errors: Array
    swings: Array

    @property
    def median(self) -> Array:
        """The median error in each batch."""
        return np.median(self.errors, axis=0)

    @property
    def unstable(self) -> int:
        """How many seeds end above 0.05 pH, and worse than their start or twice their best."""
        first, best, last = self.errors[:, 0], self.errors.min(axis=1), self.errors[:, -1]
        return int(((last > ACCURACY) & (last > np.minimum(first, 2 * best))).sum())

    @property
    def arrival(self) -> Array:
        """For each seed, the first batch within 0.05 pH RMS; infinite if there is none."""
        within = self.errors <= ACCURACY
        return np.where(within.any(axis=1), within.argmax(axis=1) + 1.0, np.inf)

    def spread(self, batch: int = -1) -> str:
        """A batch's median error and its range, in words. Batches count from 1; -1 is the last."""
        errors = self.errors[:, batch - 1 if batch > 0 else batch]
        return f"{np.median(errors):.3f} ({errors.min():.3f} to {errors.max():.3f})"
