"""Iterative nonlinear MPC: predictive control along the path of the last batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import DivergenceError, SettingsError
from ..._interfaces import Move, Observation
from .._bounds import scalar_bounds
from ._batches import (
    BatchFilter,
    batch_reference,
    held,
    input_costs,
    plan_in_batch,
    sample,
    solve_plans,
    within_bounds,
)

#: Samples whose plans are prepared at once: enough to vectorise, few enough to stay in the cache.
_BLOCK = 100


@dataclass(frozen=True, eq=False)
class INMPC:
    """Predictive control of the deviation from the last batch, relinearised for each batch.

    It follows the recipe of Cueli and Bordons (2005), for one input and one output. The output is
    predicted as the last batch's, plus the linearised effect of the deviations in state and
    input, plus the part of the present deviation that the model does not explain. Over the
    horizon, the inputs minimise the sum of::

        error**2 + change_weight * (u - u_last_batch)**2 + move_weight * (u - u_last_sample)**2

    The states come from the loop's estimator. The first batch holds the initial input.

    Parameters
    ----------
    linearisation : callable
        Takes a batch's estimated states (N by n), inputs (N) and measured outputs (N), and returns
        the matrices of the sampled model at each sample: A (N by n by n), B and C (each N by n).
    sample_time : float
        The time between moves, for which `linearisation` is sampled.
    horizon : int
        The samples predicted, with a free input for each.
    change_weight : float
        The price of leaving the last batch's input, which keeps the linearisation valid.
    move_weight : float
        The price of moving the input, which calms the jitter that noise causes in it.
    input_bounds : pair, optional
        ``(lower, upper)``, kept over the whole horizon.
    filters : sequence
        Batch filters such as `TrimmedMedian` and `EWMA`. Each in turn is applied to the last
        batch's states, inputs and outputs alike, so that the three still belong together.

    Examples
    --------
    >>> import numpy as np
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.estimators import OpenLoopEstimator
    >>> from bioreactor_mpc.models import Model
    >>> tank = Model(lambda h, q: {"h": q - h**2}, states=["h"], inputs=["q"])
    >>> def linearisation(states, inputs, outputs):  # Euler steps of 0.1
    ...     return 1 - 0.2 * states[:, :, None], np.full_like(states, 0.1), np.ones_like(states)
    >>> run = simulate(
    ...     tank,
    ...     INMPC(linearisation, sample_time=0.1, horizon=10, change_weight=0.01),
    ...     OpenLoopEstimator(tank, initial_state=1, sample_time=0.1),
    ...     duration=4, batches=5, initial_state=1, initial_input=1, reference=lambda t: 1 + t / 4,
    ... )
    >>> run.batch(5).rms() < run.batch(1).rms() / 100
    True
    """

    linearisation: Callable[[Array, Array, Array], tuple[Array, Array, Array]]
    _: KW_ONLY
    sample_time: float
    horizon: int
    change_weight: float
    move_weight: float = 0.0
    input_bounds: Bounds | None = None
    filters: Sequence[BatchFilter] = ()
    learns = True  # so `simulate` warns of a single batch

    def __post_init__(self) -> None:
        if not callable(self.linearisation):
            raise SettingsError(f"linearisation must be a function, not {self.linearisation!r}.")
        _checks.positive("sample_time", self.sample_time)
        _checks.count("horizon", self.horizon)
        _checks.positive("change_weight", self.change_weight)
        _checks.non_negative("move_weight", self.move_weight)
        scalar_bounds("input_bounds", self.input_bounds)
        if not isinstance(self.filters, Sequence) or not all(
            hasattr(item, "start") for item in self.filters
        ):
            raise SettingsError(f"filters must be a list of batch filters, not {self.filters!r}.")
        object.__setattr__(self, "filters", tuple(self.filters))

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law, which has learnt nothing yet."""
        return _Law(self)


class _Law:
    """Without bounds the best plan is linear in what is known at a sample.

    So the matrices that give it are prepared for many samples at once, and a sample costs one
    product, and a QP only if that plan leaves the bounds.
    """

    def __init__(self, settings: INMPC) -> None:
        self._settings = settings
        self._bounds = scalar_bounds("input_bounds", settings.input_bounds)
        self._filters = [item.start() for item in settings.filters]
        self._input_costs = input_costs(
            settings.horizon, settings.change_weight, settings.move_weight
        )
        self._batches = 0

    def __call__(self, seen: Observation) -> Move:
        if seen.estimate is None:
            raise SettingsError("estimator is missing, and INMPC needs estimates of the states.")
        if seen.step == 0:
            self._begin_batch(batch_reference(seen, "INMPC"), len(seen.estimate.state))
        known = self._known[seen.step]
        known[:-3] = seen.estimate.state
        known[-3] = sample(seen, "INMPC")
        known[-2] = seen.previous_input.item()
        if self._batches == 1:
            move = Move(min(max(known[-2], self._bounds[0]), self._bounds[1]))
        else:
            row = seen.step % _BLOCK
            if row == 0:
                with np.errstate(all="ignore"):  # an overflow fails the solve's check
                    self._prepare(seen.step)
            inputs, status = within_bounds(
                self._gains[row].dot(known), self._hessians[row], *self._bounds
            )
            move = Move(inputs[0], status=status)
            if seen.keep_plan:
                errors = self._free[row] @ known - self._G[row] @ inputs
                move.plan = plan_in_batch(seen, inputs, seen.preview(len(inputs))[:, 0] - errors)
        self._applied[seen.step] = move.input
        return move

    def _begin_batch(self, reference: Array, size: int) -> None:
        if self._batches > 0:
            self._linearise(reference)
        self._batches += 1
        # A row holds the estimated states, the measurement, the previous input and a 1.
        self._known: Array = np.ones((len(reference), size + 3))
        self._applied: Array = np.empty(len(reference))

    def _linearise(self, reference: Array) -> None:
        base = np.column_stack([self._known[:, :-2], self._applied])
        for apply in self._filters:
            base = apply(base)
        horizon = self._settings.horizon
        base = held(base, horizon)
        self._x, self._y, self._u = base[:, :-2], base[:, -2], base[:, -1]
        self._errors = held(reference, horizon) - self._y
        samples, size = len(reference), self._x.shape[1]
        path = (values[:samples].copy() for values in (self._x, self._u, self._y))
        matrices = [np.asarray(m, dtype=float) for m in self._settings.linearisation(*path)]
        wanted = [(samples, size, size), (samples, size), (samples, size)]
        if (shapes := [matrix.shape for matrix in matrices]) != wanted:
            raise SettingsError(f"linearisation must return the shapes {wanted}, not {shapes}.")
        if not all(np.isfinite(matrix).all() for matrix in matrices):
            raise DivergenceError(
                "the model cannot be linearised along the last batch.",
                "That batch has probably left the model's range: bound the input or filter it.",
            )
        self._A, self._B, self._C = (held(matrix, horizon) for matrix in matrices)
        # No input can act on an error past the end of the batch, which so drops out of the cost.
        self._C[samples:] = 0.0

    def _prepare(self, start: int) -> None:
        """The Hessian, and the matrix from the known values to the plan, for a block of samples."""
        settings, horizon = self._settings, self._settings.horizon
        count = min(_BLOCK, len(self._known) - start)
        now, reach = slice(start, start + count), slice(start, start + count + horizon)
        F, G = _responses(self._A[reach], self._B[reach], self._C[reach], horizon)
        # The unexplained deviation y~ - C x~ is added to every prediction.
        F -= self._C[now, None, :]
        errors = sliding_window_view(self._errors[reach][1:], horizon)
        inputs = sliding_window_view(self._u[reach][:-1], horizon)
        constant = errors + self._y[now, None] + (F @ self._x[now, :, None])[..., 0]
        constant += (G @ inputs[..., None])[..., 0]
        # The predicted error is `free @ known - G @ plan`.
        free = np.zeros((count, horizon, self._known.shape[1]))
        free[..., :-3], free[..., -3], free[..., -1] = -F, -1.0, constant
        transposed = np.ascontiguousarray(G.transpose(0, 2, 1))
        right = transposed @ free
        right[:, 0, -2] += settings.move_weight
        right[..., -1] += settings.change_weight * inputs
        self._free: Array = free
        self._G: Array = G
        self._hessians = transposed @ G
        self._hessians += self._input_costs
        self._gains = solve_plans(self._hessians, right)


def _responses(A: Array, B: Array, C: Array, horizon: int) -> tuple[Array, Array]:
    """F and G of ``y[t + 1 : t + 1 + horizon] = F[t] @ x[t] + G[t] @ u[t : t + horizon]``.

    They are given for each t but the last `horizon` of those in A, B and C.
    """
    total, size = B.shape
    count = total - horizon
    F = np.empty((count, horizon, size))
    # pulses[s, j] is the output at s + j + 1 after a unit input at s; the last column stays 0.
    pulses = np.zeros((total, horizon + 1))
    # The samples s stand last, where NumPy is quickest, and one product serves both A and B.
    both = np.dstack([A, B]).transpose(1, 2, 0).copy()
    rows = C[1:].T.copy()  # C[s + j + 1] A[s + j] ... A[s + 1], for each s
    for j in range(horizon):
        left = rows.shape[1]
        product = np.einsum("is,iks->ks", rows, both[..., :left])
        pulses[:left, j], F[:, j] = product[-1], product[:-1, :count].T
        rows = product[:-1, 1:]
    output, move = np.indices((horizon, horizon))
    places = move * (horizon + 1) + np.where(output >= move, output - move, horizon)
    windows = sliding_window_view(pulses.ravel(), horizon * (horizon + 1))
    return F, windows[:: horizon + 1][:count].take(places, axis=1)
