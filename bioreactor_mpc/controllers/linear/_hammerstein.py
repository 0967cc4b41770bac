"""Adaptive predictive control of a static nonlinearity followed by linear dynamics."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal, Protocol, cast, runtime_checkable

import numpy as np

from ... import _checks
from ..._checks import Bounds
from ..._errors import DivergenceError, InfeasibleError, SettingsError, warn
from ..._interfaces import Move, Observation, all_references, require_samples, single
from ...estimators import RecursiveLeastSquares
from ...models import System, polynomials
from .._bounds import scalar_bounds
from .._fallbacks import also
from ._carima import predictor, remember
from ._move_planner import MovePlanner
from ._settings import Bounded


@runtime_checkable
class StaticMap(Protocol):
    """A monotonic function from the input to the intermediate signal, with its inverse."""

    def __call__(self, input: Any, /) -> Any: ...

    def inverse(self, value: Any, /) -> Any: ...

    @property
    def reach(self) -> tuple[float, float]: ...


@dataclass(frozen=True, eq=False)
class HammersteinMPC(Bounded):
    """GPC on the linear part of a Hammerstein model, which it can identify as it runs.

    The controller plans the intermediate signal ``v = static_map(u)`` and inverts the map to get
    the input. Its model runs beside the plant, and the gap between the two is added to every
    prediction. A run records ``v``, the model's output ``model``, the coefficients ``a1``, ...,
    ``b0``, ... of ``y(k) = -a1 y(k-1) - ... + b0 v(k-1) + ...``, and as ``residual`` the error
    with which these predicted the measurement one sample ahead.

    The model has no constant term and starts from the first measurement. So the static map, times
    the gain of `system`, should give the output at rest; if not, the input moves at the start.

    Parameters
    ----------
    static_map : TitrationCurve, or the like
        A monotonic function of the input, with a method ``inverse`` and the ``(lowest, highest)``
        values of v as ``reach``.
    system : control.TransferFunction, control.StateSpace or IntervalTransferFunction
        The first guess at the dynamics from v to the output. It also sets the model's order.
    sample_time : float
        The time between moves.
    horizon, control_horizon : int
        The samples predicted, and the moves planned (by default as many).
    move_weight : float
        The price of a squared move of v, against a squared error.
    input_bounds, output_bounds : pair, optional
        ``(lower, upper)`` in the plant's own units.
    move_bounds : pair, optional
        ``(lower, upper)`` for a move of v, not of the input.
    forgetting : float or None
        The forgetting factor of the recursive least squares; None keeps the model fixed.
    initial_covariance : float
        The doubt about the first guess; see `RecursiveLeastSquares`.
    saturation : pair, optional
        Limits of the input that the plan knows nothing of. A planned v beyond them is cut off,
        and recorded as the fallback ``"saturate"``. Without them, a v out of reach is an error.
    preview : bool
        Whether the controller sees changes of the reference coming.
    fallback : {None, "soften"}
        Whether output bounds that cannot be met become a penalty instead of an error.

    Examples
    --------
    >>> from bioreactor_mpc import simulate
    >>> from bioreactor_mpc.papers.hammerstein_ph import HammersteinPH
    >>> import control
    >>> study = HammersteinPH()
    >>> tank = study.plant()
    >>> controller = HammersteinMPC(
    ...     tank.titration_curve(), control.tf(1, [85, 1]), sample_time=5, horizon=10,
    ...     input_bounds=(0, 30),
    ... )
    >>> run = simulate(
    ...     tank, controller, duration=2000, initial_state=study.initial_state(),
    ...     initial_input=13.1, reference=6.8,
    ... )
    >>> print(run["pH"][-1].round(2))
    6.8
    """

    static_map: StaticMap
    system: System
    _: KW_ONLY
    move_weight: float = 1.0
    forgetting: float | None = 0.98
    initial_covariance: float = 1.0
    saturation: Bounds | None = None
    preview: bool = False
    fallback: Literal["soften"] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.static_map, StaticMap):
            raise SettingsError("static_map must be callable, and have `inverse` and `reach`.")
        self.start()  # Building a law checks every other setting.
        if self.forgetting is None:
            _checks.idle(
                self, ["initial_covariance"], "with forgetting=None, which fixes the model"
            )
        (lower, upper), (low, high) = (
            scalar_bounds(name, getattr(self, name)) for name in ("input_bounds", "saturation")
        )
        if np.isfinite([low, high]).any() and low <= lower and upper <= high:
            warn("saturation has no effect, because input_bounds keep the input within it.")

    def start(self) -> Callable[[Observation], Move]:
        """A fresh control law."""
        return _Law(self)

    @cached_property
    def _polynomials(self) -> tuple[Sequence[float], Sequence[float]]:
        A, B = polynomials(self.system, self.sample_time)
        return A.tolist(), B.tolist()

    @cached_property
    def _planner(self) -> MovePlanner:
        bounds = self._mapped("input_bounds", self.input_bounds)
        return MovePlanner(self, 1.0, self.move_weight, self.fallback, bounds)

    def _mapped(self, name: str, limits: Bounds | None) -> tuple[float, float]:
        """The values of v at the input's lower and upper limit; an open side stays open."""
        lower, upper = scalar_bounds(name, limits)
        if not np.isfinite([lower, upper]).any():
            return lower, upper
        try:
            if np.isfinite([lower, upper]).all():
                return float(self.static_map(lower)), float(self.static_map(upper))
            u = lower if np.isfinite(lower) else upper
            v = float(self.static_map(u))
            # Whether the map rises is seen at a second v within its reach, whatever the units.
            far = max(self.static_map.reach, key=lambda end: abs(end - v)) - v
            step = far / 2 if np.isfinite(far) else math.copysign(abs(v) / 2 or 1.0, far)
            rising = (self.static_map.inverse(v + step) > u) == (step > 0)
        except SettingsError as error:
            raise SettingsError(f"{name} lies outside the static map: {error}") from None
        sign = 1.0 if rising else -1.0
        return (v, sign * upper) if np.isfinite(lower) else (sign * lower, v)


class _Law:
    def __init__(self, settings: HammersteinMPC) -> None:
        A, B = settings._polynomials
        self._settings = settings
        self._order, self._effect = len(A) - 1, max(map(abs, B))
        self._fit = RecursiveLeastSquares(
            [*A[1:], *B],
            initial_covariance=settings.initial_covariance,
            forgetting=1.0 if settings.forgetting is None else settings.forgetting,
        )
        self._names = [f"a{i}" for i in range(1, len(A))] + [f"b{i}" for i in range(len(B))]
        self._planner = settings._planner
        self._saturation = sorted(settings._mapped("saturation", settings.saturation))
        self._input_limits = [
            scalar_bounds(name, getattr(settings, name)) for name in ("input_bounds", "saturation")
        ]
        self._size = 0.0  # of the output so far
        # Histories run backwards in time: the plant's outputs, the model's, and v.
        self._plant, self._model, self._v = np.zeros(len(A) - 1), np.zeros(len(A)), np.zeros(len(B))

    def __call__(self, seen: Observation) -> Move:
        settings, order = self._settings, self._order
        y, u = single(seen, "HammersteinMPC")
        if not math.isfinite(y):
            require_samples(seen, "HammersteinMPC")
        previous = float(settings.static_map(u))
        self._size = max(self._size, abs(y), abs(previous * self._effect))
        if seen.step == 0:
            self._require_reachable(seen)
            self._plant[:], self._model[:], self._v[:], residual = y, y, previous, 0.0
        else:
            residual = self._learn(y, previous)
        coefficients = self._fit.coefficients.tolist()
        A, B = [1.0, *coefficients[:order]], coefficients[order:]
        G, F, H = predictor(A, B, settings.horizon, self._planner.moves)
        model = float(self._model[0])
        free = F.dot(self._model) + H.dot(self._v[:-1] - self._v[1:]) + (y - model)
        reference = seen.preview(settings.horizon)[:, 0] if settings.preview else seen.reference
        move = self._planner.move(G, free, reference, previous, seen)
        planned = cast(float, move.input)
        v = min(max(planned, self._saturation[0]), self._saturation[1])
        if v != planned:
            move.fallback = also(move.fallback, "saturate")
        move.input = self._invert(v)
        move.signals = dict(
            zip(self._names, coefficients, strict=True), v=v, model=model, residual=residual
        )
        if move.plan is not None:
            ahead = np.clip(move.plan.inputs, self._saturation[0], self._saturation[1])
            move.plan.inputs = [self._inverse(value) for value in ahead]
        return move

    def _learn(self, y: float, previous: float) -> float:
        """Update the coefficients, take the model one sample further, and return the residual."""
        remember(self._v, previous)
        regressor = np.concatenate([-self._plant, self._v])
        if self._settings.forgetting is None:
            residual = y - float(regressor @ self._fit.coefficients)
        else:
            residual = self._fit.update(regressor, y)
        model = float(np.concatenate([-self._model[:-1], self._v]).dot(self._fit.coefficients))
        # Beyond this size, rounding alone spoils the gap between plant and model.
        if not abs(model) <= 1e9 * self._size:
            raise DivergenceError(
                "the model that runs beside the plant has become unstable.",
                "Lower initial_covariance, or bring forgetting closer to 1.",
            )
        remember(self._plant, y)
        remember(self._model, model)
        return residual

    def _inverse(self, v: float) -> float:
        """NaN where no input gives v."""
        try:
            return float(self._settings.static_map.inverse(v))
        except SettingsError:
            return np.nan

    def _invert(self, v: float) -> float:
        if not math.isfinite(u := self._inverse(v)):
            low, high = self._settings.static_map.reach
            raise InfeasibleError(
                f"the plan asks for v = {v:.4g}, but the static map reaches only from "
                f"{low:.4g} to {high:.4g}.",
                "Pass input_bounds for the plan to respect, or saturation to cut it off.",
            )
        # The map and its inverse cancel only up to rounding.
        for lowest, highest in self._input_limits:
            u = min(max(u, lowest), highest)
        return u

    def _require_reachable(self, seen: Observation) -> None:
        """Refuse a reference that no input gives at rest, according to the first model."""
        A, B = self._settings._polynomials
        if abs(sum(A)) < 1e-12:  # An integrator rests anywhere.
            return
        low, high = sorted(sum(B) / sum(A) * end for end in self._settings.static_map.reach)
        for extreme in (all_references(seen).min(), all_references(seen).max()):
            if not low <= extreme <= high:
                raise SettingsError(
                    f"reference {extreme:g} cannot be reached with any input: the output can "
                    f"rest only between {low:.4g} and {high:.4g}."
                )
