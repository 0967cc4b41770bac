"""The terminal cost and terminal region of Chen and Allgöwer's quasi-infinite horizon NMPC."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._checks import Array, Bounds
from ..._errors import SettingsError, SolverError
from ...models import Model, Symbolic, symbolic
from ...solvers import Buffered, Program, units

REGIONS = ("cost-bound", "decrease")
_SHRINK = 1.6  # from one shell of the search to the next
_CLEAN_SHELLS = 5  # in a row, before the inside is taken to be clean
_STARTS = 6
_CENTRE = 1e-9  # of a search's first radius, within which it has found no edge
_FLOOR = 1e-3  # of the largest weighted signal, for what has no weight of its own


@dataclass(frozen=True, kw_only=True, eq=False)
class TerminalIngredients:
    """What `terminal_ingredients` found. Δx is the state minus `state`.

    Attributes
    ----------
    state, input : ndarray
        The steady state at the centre.
    gain : ndarray
        K of the local law ``u = input - K Δx``.
    decay : float
        κ, in the inverse of the model's time unit.
    weight : ndarray
        W∞ of the terminal cost ``Δx' W∞ Δx``.
    input_level : float
        α₁, the terminal cost up to which the local law respects the input bounds.
    level : float
        α, the terminal cost at the edge of the terminal region.
    """

    state: Array
    input: Array
    gain: Array
    decay: float
    weight: Array
    input_level: float
    level: float

    def cost(self, state: ArrayLike) -> Array:
        """The terminal cost of a state, or of each row of states."""
        offset = np.asarray(state, dtype=float) - self.state
        return ((offset @ self.weight) * offset).sum(axis=-1)


def terminal_ingredients(
    model: Model,
    state: ArrayLike,
    input: ArrayLike,
    *,
    state_weight: ArrayLike,
    input_weight: ArrayLike,
    input_bounds: Bounds | None = None,
    decay_fraction: float = 0.95,
    region: str = "cost-bound",
) -> TerminalIngredients:
    """The local law, terminal cost and terminal region around a steady state.

    These are eqs. 19 to 24 of Huang, Patwardhan and Biegler. The region's edge is the nearest
    point at which its condition fails. It is searched for along some hundreds of directions and
    then by Newton's method from the worst, which is thorough for a few states but no proof.

    Parameters
    ----------
    model : Model
    state, input : array_like
        The steady state.
    state_weight, input_weight : array_like
        The weights of the running cost: a number, a diagonal or a matrix. One with a zero
        eigenvalue is raised by a thousandth of the largest weighted signal.
    input_bounds : pair, optional
        ``(lower, upper)``, with `input` strictly between them.
    decay_fraction : float
        κ as a fraction, below 1, of the slowest decay rate under the local law.
    region : {"cost-bound", "decrease"}
        What the local law must do in the region: lower the terminal cost at least as fast as the
        running cost accrues (eq. 22), or merely lower it. The second region is larger and still
        invariant, but in it the terminal cost need not bound the cost to go.

    Examples
    --------
    The example of Chen and Allgöwer (1998):

    >>> from bioreactor_mpc.models import Model
    >>> def rates(a, b, u):
    ...     return {"a": b + u * (0.5 + 0.5 * a), "b": a + u * (0.5 - 2 * b)}
    >>> model = Model(rates, states=["a", "b"], inputs=["u"])
    >>> found = terminal_ingredients(
    ...     model, [0, 0], 0, state_weight=0.5, input_weight=1, input_bounds=(-2, 2)
    ... )
    >>> found.weight.round(4), round(found.level, 2)
    (array([[16.5926, 11.5926],
           [11.5926, 16.5926]]), 0.73)
    """
    nominal = symbolic(model).nominal
    x = _checks.vector("state", state, len(model.states))
    u = _checks.vector("input", input, len(model.inputs))
    design = Design(model, state_weight, input_weight, input_bounds, decay_fraction, region)
    design.require_centre(x, u)
    return design.around(x, u, nominal)


class Design:
    """The checked settings from which ingredients are made around any target."""

    def __init__(
        self,
        model: Model,
        state_weight: ArrayLike,
        input_weight: ArrayLike,
        input_bounds: Bounds | None,
        decay_fraction: float,
        region: str,
    ) -> None:
        self._model = symbolic(model)
        self._hints: list[Array] = []
        self._Wx = _checks.weight("state_weight", state_weight, len(model.states))
        self._Wu = _checks.weight("input_weight", input_weight, len(model.inputs))
        self._bounds = _checks.bounds("input_bounds", input_bounds, len(model.inputs))
        self._share = float(_checks.choice("region", region, REGIONS) == "cost-bound")
        self._fraction = _checks.non_negative("decay_fraction", decay_fraction)
        if self._fraction >= 1 or (self._share and self._fraction == 0):
            raise SettingsError(f"decay_fraction must lie between 0 and 1, not {decay_fraction}.")

    def require_centre(self, state: Array, input: Array) -> None:
        """Refuse a point that is on an input bound, or far from being at rest."""
        model, (lower, upper) = self._model, self._bounds
        if not ((lower < input) & (input < upper)).all():
            raise SettingsError(
                f"input_bounds must leave room on both sides of the steady input {input.tolist()}."
            )
        if reason := unrest(model, state, input):
            raise SettingsError(f"state and input must be a steady state, but {reason}")

    def around(
        self, state: Array, input: Array, parameters: Array, *, search: bool = True
    ) -> TerminalIngredients:
        """The ingredients; without `search`, the level is left infinite."""
        A, B, _, _ = self._model.jacobians(state, input, parameters)
        # Riccati's equation is solved in units in which each weight is near 1.
        Wx, Wu = self._definite(state, input)
        x, u = units(Wx.diagonal() ** -0.5), units(Wu.diagonal() ** -0.5)
        xx, column = np.outer(x, x), x[:, None]
        K, kappa, W, W_star = self._local_law(
            A * x / column, B * u / column, Wx * xx, Wu * np.outer(u, u)
        )
        K, W, W_star = u[:, None] * K / x, W / xx, W_star / xx
        # In z, with Δx = M z, the terminal cost is |z|² and every region is a ball.
        M_inverse = np.linalg.cholesky(W).T
        M = column * np.linalg.inv(M_inverse * x)
        lower, upper = self._bounds
        room = np.maximum(np.minimum(upper - input, input - lower), 0.0)
        input_radius = (room / (np.linalg.norm(K @ M, axis=1) + 1e-100)).min()
        radius = np.inf
        if search:
            # With no input bound in the way, ten times the size of the state is far enough.
            far = 10 * ((np.abs(state) + x) / np.linalg.norm(M, axis=1)).max()
            # A dynamic target is not quite at rest, so its own drift is taken out.
            drift = self._model.rates(state, input, parameters)
            running = M.T @ W_star @ M
            margin = 2 * kappa * np.eye(len(state)) + (1 - self._share) * running
            matrices = (M, -K @ M, M_inverse, self._share * running, margin)
            data = np.r_[state, input, parameters, drift, *(m.ravel() for m in matrices)]
            fans = [_directions(len(state))]
            if not self._share:
                # The margin is then thin near the slow modes only, so these get a fan of their own.
                slow = fans[0] @ np.linalg.inv(np.linalg.cholesky(margin))
                fans.append(slow / np.linalg.norm(slow, axis=1, keepdims=True))
            radius = _largest_radius(self._model, data, fans, min(input_radius, far), self._hints)
        return TerminalIngredients(
            state=state,
            input=input,
            gain=K,
            decay=kappa,
            weight=W,
            input_level=float(input_radius**2),
            level=float(radius**2),
        )

    def _definite(self, state: Array, input: Array) -> tuple[Array, Array]:
        """The weights, a singular one raised a little. A dearer cost to go still bounds ours."""
        pairs = [(self._Wx, np.where(state, state, 1.0)), (self._Wu, np.where(input, input, 1.0))]
        floor = _FLOOR * max((W.diagonal() * size**2).max() for W, size in pairs)
        Wx, Wu = (W + _singular(W) * np.diag(floor / size**2) for W, size in pairs)
        return Wx, Wu

    def _local_law(
        self, A: Array, B: Array, Wx: Array, Wu: Array
    ) -> tuple[Array, float, Array, Array]:
        from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

        try:
            with warnings.catch_warnings(action="ignore"):
                K = np.linalg.solve(Wu, B.T @ solve_continuous_are(A, B, Wx, Wu))
                slowest = -float(np.linalg.eigvals(A - B @ K).real.max())
                shifted = A - B @ K + self._fraction * slowest * np.eye(len(A))
                W_star = Wx + K.T @ Wu @ K
                W = solve_continuous_lyapunov(shifted.T, -W_star)
            W = (W + W.T) / 2
            residual = np.abs(shifted.T @ W + W @ shifted + W_star).max()
            values = np.linalg.eigvalsh(W)
            if slowest > 0 and values[0] > 1e-14 * values[-1] and residual <= 1e-5 * W_star.max():
                return K, self._fraction * slowest, W, W_star
        except (np.linalg.LinAlgError, ValueError):
            pass
        raise SolverError(
            "no linear law stabilises the model at the target.",
            "Choose a target at which the inputs reach every unstable mode, away from wash-out.",
        )


def unrest(model: Symbolic, state: Array, input: Array) -> str:
    """Why a point is no steady state, or nothing. Values rounded to three digits pass."""
    A, B, _, _ = model.jacobians(state, input, model.nominal)
    rates = model.rates(state, input, model.nominal)
    terms = abs(A) @ abs(state) + abs(B) @ abs(input)
    # For a state at zero, rounding has nothing to be compared with.
    if (np.abs(rates) <= 0.01 * terms + 1e-9 * (np.abs(state) < 1e-14)).all():
        return ""
    listed = ", ".join(
        f"{rate:.3g} for {name}" for name, rate in zip(model.states, rates, strict=True)
    )
    return f"the rates there are {listed}. Model.steady_state finds one."


def _singular(weight: Array) -> bool:
    size = np.sqrt(weight.diagonal())
    return not size.all() or np.linalg.eigvalsh(weight / size / size[:, None])[0] < 1e-14


def _largest_radius(
    model: Symbolic, data: Array, fans: list[Array], limit: float, hints: list[Array]
) -> float:
    """The radius, up to `limit`, of the largest ball in which the excess is nowhere positive.

    `fans` are sets of directions. `hints` holds where the last search ended, and is renewed.
    """
    directions = np.vstack(fans)
    evaluate, nearest = model.built(_search_functions)

    def shell(radius: float) -> Array:
        values = np.concatenate([evaluate(radius * fan, data)[0].ravel() for fan in fans])
        return np.where(np.isfinite(values), values, 1e100)

    # Starting outside the limit catches a failure that only just reaches inside it.
    radius, clean = _SHRINK * limit, 0
    failing: tuple[float, Array] | None = None
    while clean < _CLEAN_SHELLS:
        excess = shell(radius)
        clean = 0 if excess.max() > 0 else clean + 1
        if not clean:
            failing = (radius, excess)
        radius /= _SHRINK
        if not radius > 1e-9 * limit:
            raise SolverError(
                "the terminal region is empty.",
                "Keep the target off the input bounds and off any kink, or raise decay_fraction.",
            )
    if failing is None:
        return limit
    outer, excess = failing
    size = directions.shape[1]
    lower, upper = np.append(np.full(size, -2.0), 0.0), np.append(np.full(size, 2.0), np.inf)
    best, trusted = outer, True
    earlier, hints[:] = list(hints), []
    for peak in _peaks(directions, excess):
        near = (hint / outer for hint in earlier if hint @ peak > 0.9 * np.linalg.norm(hint))
        start = next(near, peak)
        try:
            z = nearest.solve(
                start, np.append(data, outer), lower, upper, solver="sqp", what="edge"
            )
        except SolverError:
            trusted = False
            continue
        if _CENTRE * outer < (length := outer * float(np.linalg.norm(z))) <= outer:
            best = min(best, length)
            hints.append(outer * z)
    # Where a kink or a NaN defeats Newton's method, the samples decide, with a margin.
    best *= 1 - 1e-7
    while shell(best).max() > 0:
        best, trusted = 0.97 * best, False
    return min(best if trusted else 0.9 * best, limit)


def _peaks(directions: Array, excess: Array) -> Array:
    """The directions that are worse than their neighbours, and not far from the worst of all."""
    order = np.argsort(-excess)[: max(len(excess) // 8, 2)]
    worst, values = directions[order], excess[order]
    overshadowed = np.tril(worst @ worst.T > 0.7, -1).any(axis=1)
    high = values >= min(0.0, (values[0] + np.median(excess)) / 2)
    return worst[high & ~overshadowed][:_STARTS]


@cache
def _directions(size: int) -> Array:
    if size == 1:
        return np.array([[1.0], [-1.0]])
    half = np.random.default_rng(0).standard_normal((16 * size**2, size))
    half = np.vstack([np.eye(size), half / np.linalg.norm(half, axis=1, keepdims=True)])
    return np.vstack([half, -half])


def _search_functions(model: Symbolic) -> tuple[Buffered, Program]:
    """The excess at many points, and the problem of the nearest point with none to spare.

    Given eq. 21, eq. 22 says that dV/dt + Δx' W* Δx is not positive. The excess is that over
    the margin by which the linearised model meets it, and so starts from -1 in every direction.
    """
    n, m = len(model.states), len(model.inputs)
    ends = np.cumsum([0, n, m, len(model.nominal), n, *(rows * n for rows in (n, m, n, n, n))])

    def excess(z: Any, data: Any) -> Any:
        """At each column of z."""
        x, u, p, drift, *flat = ca.vertsplit(data, ends.tolist())
        M, G, M_inverse, running, margin = (ca.reshape(entries, n, -1).T for entries in flat)
        rate = M_inverse @ (model.f.map(z.size2())(x + M @ z, u + G @ z, p) - drift)
        return ca.sum1(z * (2 * rate + running @ z)) / ca.sum1(z * (margin @ z))

    points, shared = ca.MX.sym("points", n, len(_directions(n))), ca.MX.sym("data", int(ends[-1]))
    z, data, outer = ca.SX.sym("z", n), ca.SX.sym("data", shared.numel()), ca.SX.sym("outer")
    # The excess is 0/0 at the centre, which a search would never leave. So that step is refused.
    distance = ca.if_else(ca.sumsqr(z) > _CENTRE**2, ca.sumsqr(z), np.inf)
    return (
        Buffered([points, shared], [excess(points, shared)]),
        Program(z, ca.vertcat(data, outer), distance, excess(outer * z, data)),
    )
