"""Noticing that no steady state within the bounds meets the reference."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .._errors import InfeasibleError
from .._interfaces import Observation, input_name, output_name, sampled_outputs
from ..estimators import DisturbanceObserver
from ..models import in_natural_units, operating_values
from ..solvers import conflict, feasible, solve_qp, within
from ._bounds import SIDES

NEAREST = "nearest-reachable"
# The estimate of the disturbance overshoots after an upset, so one sample's verdict is not enough.
_PATIENCE = 10
_ONWARD = 10  # times its latest movement, which the estimate may yet go on if the model is too fast
_TOO_FEW_INPUTS = "No bound is at fault: the inputs cannot set each output at rest"


def frame(observer: DisturbanceObserver) -> tuple[int, Array, Array]:
    """How many of an observer's states are the model's own, and its operating input and output."""
    A, _, _, D = observer.matrices
    outputs, inputs = D.shape
    states = len(A) - (min(inputs, outputs) if observer.disturbance == "input" else outputs)
    return states, *operating_values(observer.operating_point, inputs, outputs)


class Reach:
    """Watches one run. `lower` and `upper` bound ``[x, u, y]``, from the operating point.

    A reference is unreachable once it has been so for ten samples, and would be so wherever the
    estimated disturbance may still be heading. `weight` prices the outputs' errors: it says which
    output is nearest, and an error without a price is no miss. An estimate stands still in a gap,
    so a sample counts only once every output has been measured anew.
    """

    def __init__(
        self,
        observer: DisturbanceObserver,
        lower: Array,
        upper: Array,
        *,
        settle: bool,
        weight: Array | None = None,
    ) -> None:
        from scipy.linalg import null_space

        n, _, self._centre = frame(observer)
        outputs, inputs = observer.matrices[3].shape
        weight = np.eye(outputs) if weight is None else weight
        with np.errstate(divide="ignore"):
            (A, B, C, D), (x, u, y) = in_natural_units(observer.matrices, weight.diagonal() ** -0.5)
        prices, directions = np.linalg.eigh(weight * y * y[:, None])
        priced = (directions * np.sqrt(prices.clip(0))).T[prices > 1e-12]
        units = np.concatenate([x[:n], u, y])
        balance = np.hstack([np.eye(n) - A[:n, :n], -B[:n]])
        signals = np.vstack([np.eye(n + inputs), np.hstack([C[:, :n], D])])
        # The steady [x, u, y] are forced @ p + free @ w, for any w, all in natural units.
        self._forced = signals @ np.linalg.pinv(balance) @ A[:n, n:]
        self._forced[-outputs:] += C[:, n:]
        self._free = signals @ (null_space(balance) if n else np.eye(inputs))
        for matrix in (self._forced, self._free):
            matrix[np.abs(matrix) < 1e-13] = 0.0
        gain = priced @ self._free[-outputs:]
        aim = self._free @ np.linalg.pinv(gain) @ priced
        shortest = np.hstack([(self._forced - aim @ self._forced[-outputs:]) / x[n:], aim / y])
        self._shortest = units[:, None] * np.pad(shortest, ((0, 0), (n, 0)))
        self._any_output = not len(gain) or np.linalg.matrix_rank(gain) == len(gain)
        # With no input to spare there is one steady state, and a wide miss needs no QP. The slack
        # is a thousand times what `_problem` allows, for each unit of `_sizes @ abs(known)`.
        self._unique = self._any_output and len(gain) == inputs == self._free.shape[1]
        self._slack = 1e-3 * units * (1 + np.abs(self._free @ np.linalg.pinv(gain)).sum(axis=1))
        self._sizes = np.concatenate([np.zeros(n), np.abs(self._forced).max(axis=0) / x[n:], 1 / y])
        self._least_size = 1e-6 * np.abs(self._centre / y).max()
        self._lower, self._upper, self._bounds = lower, upper, np.array([lower, upper]) / units
        self._states, self._p_unit, self._y_unit, self._priced = n, x[n:], y, priced
        self._lags = np.maximum(_lags(A), _lags(A - (observer.gain * y / x[:, None]) @ C @ A))
        self._settle, self._certain = settle, False
        self._sums: list[Array] = []  # of p, from the first of the present misses on
        self._counted = priced.any(axis=0)
        self._awaited = self._counted  # the outputs not yet measured anew

    @property
    def idle(self) -> bool:
        """Whether every reference can be reached, whatever the disturbance."""
        return bool(self._any_output and np.isinf(self._bounds).all())

    def target(
        self, estimate: Array, reference: Array, seen: Observation | None = None
    ) -> tuple[Array, str]:
        """The output to aim for, and the fallback's name if that is not the reference."""
        known = np.concatenate([estimate, reference])
        steady = self._shortest.dot(known)
        if self._any_output and within(steady, self._lower, self._upper):
            self._sums, self._certain = [], False
            return reference, ""
        p, wanted = estimate[self._states :] / self._p_unit, reference / self._y_unit
        if self._certain and self._settle and (nearest := self._nearest(p, wanted)) is not None:
            # A wide miss needs no second QP to confirm it.
            found = nearest / self._y_unit
            if np.abs(self._priced @ (found - wanted)).sum() > 1e-3 * np.abs([found, wanted]).max():
                return nearest, NEAREST
        slack = self._slack * (self._sizes.dot(np.abs(known)) + self._least_size)
        wide = self._unique and not within(steady, self._lower - slack, self._upper + slack)
        if not wide and feasible(*self._problem(p, wanted)):
            self._sums, self._certain = [], False
            return reference, ""
        if not self._certain:
            if seen is not None:
                self._awaited = self._awaited & ~sampled_outputs(seen)
                if np.count_nonzero(self._awaited):
                    return reference, ""
            self._awaited = self._counted
            self._sums.append(self._sums[-1] + p if self._sums else p)
            if len(self._sums) < _PATIENCE or feasible(*self._problem(p, wanted, self._leeway(p))):
                return reference, ""
            self._certain = True
        nearest = self._nearest(p, wanted)
        if self._settle:
            return reference if nearest is None else nearest, NEAREST
        limit = (
            "the bounds allow no steady state at all"
            if nearest is None
            else f"the nearest steady output within the bounds is {_text(self._centre + nearest)}"
        )
        blamed = " and ".join(self._blamed(p, wanted, seen))
        cause = f"It is ruled out by {blamed}" if blamed else _TOO_FEW_INPUTS
        advice = "Widen the bounds, move" if blamed else "Move"
        raise InfeasibleError(
            f"the reference {_text(self._centre + reference)} has been unreachable for "
            f"{len(self._sums)} samples: by the model and the estimated disturbance, {limit}. "
            f"{cause}.",
            f'{advice} the reference, or pass fallback="{NEAREST}".',
        )

    def _leeway(self, p: Array) -> Array:
        """How far below and above p the estimate may end, by the later half of these misses."""
        third = -(-len(self._sums) // 6)
        # Means over three stretches show a movement, and average noise away as the misses go on.
        means = np.diff(self._sums[-1 - 3 * third :: third], axis=0) / third
        moved = np.ptp(means, axis=0)
        moved[moved < 1e-10 * np.abs(p).max()] = 0.0
        # Each lag that outlasts the stretches lets the movement go on, or gather pace, for longer.
        spread = moved * np.prod(np.maximum(3 * self._lags / (2 * third), 1.0))
        onward = _ONWARD * (means[-1] - means[0])
        return np.array([np.minimum(-spread, onward), np.maximum(spread, onward)])

    def _steady(self, p: Array, wanted: Array) -> tuple[Array, Array, float]:
        """What p forces, the bounds on the rest of ``[x, u, y]``, and the size of the outputs."""
        forced = self._forced @ p
        size = np.abs([wanted, forced[-len(wanted) :], 1e-6 * self._centre / self._y_unit]).max()
        rounding = 1e-12 * max(size, np.abs(forced).max())
        return forced, self._bounds - forced + [[-rounding], [rounding]], size

    def _problem(
        self, p: Array, wanted: Array, leeway: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The rows and bounds of a steady state at the reference, in w and any change of p."""
        forced, bounds, size = self._steady(p, wanted)
        rows, limits = self._free, np.outer([-np.inf, np.inf], np.ones(self._free.shape[1]))
        if leeway is not None:
            rows, limits = np.hstack([rows, self._forced]), np.hstack([limits, leeway])
        error = self._priced @ (wanted - forced[-len(wanted) :])
        lower, upper = np.hstack([limits, bounds, error + np.array([[-1e-6], [1e-6]]) * size])
        return np.vstack([rows, self._priced @ rows[-len(wanted) :]]), lower, upper

    def _nearest(self, p: Array, wanted: Array) -> Array | None:
        forced, bounds, _ = self._steady(p, wanted)
        forced, free = forced[-len(wanted) :], self._free[-len(wanted) :]
        gain = self._priced @ free
        H, unbounded = gain.T @ gain, np.full(gain.shape[1], np.inf)
        try:
            w = solve_qp(
                H + 1e-9 * (H.max() or 1.0) * np.eye(len(H)),
                self._priced @ (forced - wanted) @ gain,
                self._free,
                np.append(-unbounded, bounds[0]),
                np.append(unbounded, bounds[1]),
            )
        except InfeasibleError:
            return None
        return (forced + free @ w) * self._y_unit

    def _blamed(self, p: Array, wanted: Array, seen: Observation | None) -> list[str]:
        """The bounds that rule the reference out, and none that it could do without."""
        seen = seen or Observation(measurement=wanted, previous_input=np.empty(0))
        names = [f"x{index + 1}" for index in range(self._states)]
        names += [input_name(seen, i) for i in range(len(self._free) - len(names) - len(wanted))]
        names += [output_name(seen, index) for index in range(len(wanted))]
        # The reference comes last, so it is kept wherever a bound can go in its place.
        signals = np.pad(
            np.arange(len(names)),
            (self._free.shape[1], len(self._priced)),
            constant_values=len(names),
        )
        return [
            f"the {SIDES[side]} bound on {names[signal]}"
            for signal, side in conflict(*self._problem(p, wanted), signals)
            if signal < len(names)
        ]


def _lags(A: Array) -> Array:
    """The four longest time constants, in samples, of the modes that die away."""
    sizes = np.abs(np.linalg.eigvals(A))
    sizes = sizes[(sizes > 0) & (sizes < 1 - 1e-7)]
    return np.sort(np.append(-1 / np.log(sizes), np.zeros(4)))[-4:]


def _text(values: Array) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
