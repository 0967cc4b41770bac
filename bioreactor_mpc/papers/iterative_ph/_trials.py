"""One closed loop over many noise sequences, reduced to what the claims need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ...simulation import Run

#: The accuracy that the paper's section 2 asks of a pH controller.
ACCURACY = 0.05
#: An overshoot (pH) that nobody could miss in a figure.
WILD = 0.5


def batch_errors(run: Run) -> Array:
    """The root mean square of the true error in each batch of a finished run.

    Examples
    --------
    >>> from bioreactor_mpc.papers.iterative_ph import IterativePH
    >>> batch_errors(IterativePH(batches=3).run("ILC")).round(1)
    array([0.8, 0.7, 0.5])
    """
    batches = int(run["batch"][-1]) if "batch" in run else 1
    return np.sqrt(np.square(run.error()).reshape(batches, -1).mean(axis=1))


def count_swings(errors: Array, noise_variance: float) -> int:
    """How often the error passes from one side of a band to the other.

    A stable loop passes on some of the noise, which is no oscillation. So the band reaches as far
    as the noise's standard deviation, and at least twice the accuracy.
    """
    sides = np.sign(errors[np.abs(errors) > max(noise_variance**0.5, 2 * ACCURACY)])
    return int(np.count_nonzero(np.diff(sides)))


def summary(run: Run, noise_variance: float) -> tuple[Array, Array, int]:
    """One seed's row of `Trials`."""
    errors, reference = batch_errors(run), run["reference"]
    direction = 1 if reference[-1] >= reference[0] else -1
    beyond = direction * (run["pH"] - reference[-1])
    swings = count_swings(run.batch(-1).error(), noise_variance)
    return errors, beyond.reshape(len(errors), -1).max(axis=1), swings


@dataclass(frozen=True, eq=False)
class Trials:
    """One closed loop under each of the scenario's seeds.

    Attributes
    ----------
    errors : ndarray
        The RMS error of the true pH: one row a seed, one column a batch.
    overshoots : ndarray
        Likewise, how far the pH goes past the reference's final level.
    swings : ndarray
        For each seed, how often the last batch's error crosses from one side of the reference to
        the other, each time by more than the noise's standard deviation and than 0.1 pH.
    """

    errors: Array
    overshoots: Array
    swings: Array

    @property
    def median(self) -> Array:
        """The median error in each batch."""
        return np.median(self.errors, axis=0)

    @property
    def late(self) -> float:
        """The median over the seeds of the mean error of the last three batches."""
        return float(np.median(self.errors[:, -3:].mean(axis=1)))

    @property
    def onset(self) -> Array:
        """For each seed, the batch from which all overshoot by over 0.5 pH; infinite if none."""
        lasting = np.cumprod(self.overshoots[:, ::-1] > WILD, axis=1).sum(axis=1)
        return np.where(lasting > 0, self.errors.shape[1] + 1.0 - lasting, np.inf)

    @property
    def unstable(self) -> int:
        """How many seeds overshoot by more than 0.5 pH in each of the last three batches."""
        return int((self.overshoots[:, -3:] > WILD).all(axis=1).sum())

    @property
    def arrival(self) -> Array:
        """For each seed, the first batch within 0.05 pH RMS; infinite if there is none."""
        within = self.errors <= ACCURACY
        return np.where(within.any(axis=1), within.argmax(axis=1) + 1.0, np.inf)

    def spread(self, batch: int = -1) -> str:
        """A batch's median error and its range, in words. Batches count from 1; -1 is the last."""
        errors = self.errors[:, batch - 1 if batch > 0 else batch]
        return f"{np.median(errors):.3f} ({errors.min():.3f} to {errors.max():.3f})"
