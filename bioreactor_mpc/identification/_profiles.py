"""What the data say of each unknown: its interval, and with which others it is confounded."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ._misfit import Misfit, Point
from ._noise import Noise
from ._uncertainty import CONFIDENCE

_STEPS = 30  # of the fit at each point of a profile


class Evidence:
    """The cost around its minimum. All values here are shares.

    Attributes
    ----------
    covariance : ndarray
        Of the unknowns, if the model were linear in them.
    reach : ndarray
        For each unknown, how many standard deviations its interval extends: Student's t.
    lowest : Point
        The best point seen. A profile may come upon a better one than the search did.
    cut_short : set of int
        The unknowns whose profile ended where the model cannot be integrated.
    """

    def __init__(self, misfit: Misfit, best: Point, noise: Noise) -> None:
        from scipy.special import stdtrit

        self._misfit, self._deviations = misfit, noise.deviations
        self.best = self.lowest = best
        self.cut_short: set[int] = set()
        self._weighted = best.slopes / self._deviations[:, None]
        _, strengths, directions = np.linalg.svd(self._weighted, full_matrices=False)
        # A direction that the data do not see gets ten times the range between the bounds.
        self.covariance = directions.T / (strengths**2 + 0.01) @ directions
        self.spread = np.sqrt(np.diag(self.covariance))
        # Each output adds to a variance with the freedom of its own noise (Satterthwaite's rule).
        influence = (self._weighted @ self.covariance / self.spread) ** 2
        doubt = sum(influence[rows].sum(0) ** 2 / noise.freedom[k] for k, rows in noise.groups())
        self.reach = stdtrit(1 / np.maximum(doubt, 1e-6), (1 + CONFIDENCE) / 2)

    def rise(self, point: Point | None) -> float:
        """How far the cost lies above its minimum."""
        if point is None:
            return np.inf
        return point.cost(self._deviations) - self.best.cost(self._deviations)

    def linear(self, number: int) -> tuple[float, float]:
        share, half = self.best.shares[number], self.reach[number] * self.spread[number]
        return max(share - half, 0.0), min(share + half, 1.0)

    def holding(self, number: int, share: float, near: Point) -> Point | None:
        """The best fit with one unknown held at `share`, followed on from a fit `near` it."""
        weighted = near.slopes / self._deviations[:, None]
        others, move = np.arange(len(near.shares)) != number, share - near.shares[number]
        damped = np.vstack([weighted[:, others], np.eye(others.sum())])
        wanted = np.append(-move * weighted[:, number], np.zeros(others.sum()))
        starts = np.array([near.shares, near.shares])
        starts[0, others] += np.linalg.lstsq(damped, wanted, rcond=None)[0]
        starts[:, number] = share
        for start in starts.clip(0, 1):
            point = self._misfit.descend(start, self._deviations, _STEPS, enough=0.02, held=number)
            if point is not None:
                self.lowest = min(self.lowest, point, key=self.rise)
                return point
        return None

    def profiled(self, number: int, rivals: Sequence[Point]) -> tuple[float, float]:
        """The values that fit nearly as well as the best, once the other unknowns have adapted."""
        inside = [self.best, *(p for p in rivals if self.rise(p) < self.reach[number] ** 2)]
        inside.sort(key=lambda point: point.shares[number])
        return self._end(number, inside[0], 0.0), self._end(number, inside[-1], 1.0)

    def _end(self, number: int, inner: Point, bound: float) -> float:
        """Walk towards `bound` until the root of the rise, which is nearly a line, is `reach`."""
        goal, origin = self.reach[number], inner.shares[number]
        side, room = 2 * bound - 1, abs(bound - origin)
        near, near_height = 0.0, np.sqrt(max(self.rise(inner), 0))
        far, far_height = np.inf, np.inf
        distance = min(goal * self.spread[number], 0.2)
        for _ in range(20):
            distance = min(distance, room)
            point = self.holding(number, origin + side * distance, inner)
            height = np.sqrt(max(self.rise(point), 0))
            if height < goal and distance == room:
                return bound
            if abs(height / goal - 1) < 0.02:
                return origin + side * min(distance * goal / height, room)
            if point is not None and height < goal:
                near, near_height, inner = distance, height, point
            else:
                far, far_height = distance, height
            if far == np.inf:
                distance = min(near * goal / max(height, goal / 4), near + 0.25)
            elif far - near < 0.01 * far:
                break
            else:
                part = (goal - near_height) / (far_height - near_height)
                distance = near + (far - near) * np.clip(part, 0.2, 0.9)
        if far < np.inf == far_height:
            self.cut_short.add(number)
        return origin + side * min(distance, room)

    def on_bounds(self) -> dict[str, str]:
        """A warning under the name of each unknown that ended on a bound."""
        found = {}
        for unknown, share, spread in zip(
            self._misfit.unknowns, self.best.shares, self.spread, strict=True
        ):
            if min(share, 1 - share) < min(1e-3, 0.05 * spread):
                side, bound = ("lower", unknown.lower) if share < 0.5 else ("upper", unknown.upper)
                found[unknown.name] = (
                    f"{unknown.name} ends on its {side} bound, {bound:g}. Widen the bounds or, if "
                    "the value is right, give it as known."
                )
        return found

    def confounded(self) -> list[list[int]]:
        """Groups of unknowns of which one can undo nearly all that the others do."""
        from scipy.sparse.csgraph import connected_components

        norms = np.linalg.norm(self._weighted, axis=0)
        felt = np.flatnonzero(norms > 2)  # The others hardly matter even on their own.
        if len(felt) < 2:
            return []
        _, strengths, directions = np.linalg.svd(self._weighted[:, felt] / norms[felt], False)
        # For two unknowns, a strength of 0.15 is a correlation of 0.98.
        weak = directions[strengths < min(0.15, 30 * strengths[-1] + 1e-3)]
        count, labels = connected_components(np.abs(weak.T @ weak) > 0.1)
        groups = [felt[labels == label].tolist() for label in range(count)]
        return [group for group in groups if len(group) > 1]
