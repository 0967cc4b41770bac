"""The search for the best certificate, on a working set of vertices."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ..._errors import InfeasibleError, SolverError
from ...models import in_natural_units
from ...solvers import ACCURACY, ADVICE
from ._family import Family, Law
from ._feasibility import Feasibility
from ._lmi import Flags, Inequalities

_VIOLATED = 1e-7  # a vertex that misses an inequality by more than this joins the working set
_ACCEPTED = 1e-6  # and an answer that misses any by more than this is no certificate
_SLACK = 1e-3  # a vertex with more room than this leaves the working set
_RETRIES = 3
_FLATTEST = 1e7  # the longest axis against the shortest; rounding would spoil a flatter ellipsoid
_TRUST = 100.0  # the factor by which one careful step may change X or γ
_STEPS = 40
_SETTLED = {"clarabel": 1e-3, "scs": 1e-2}  # the share of γ that is not worth another step

_Checked = tuple[Law, Array, float]  # a law, its excess and its contraction


@dataclass(frozen=True, kw_only=True, eq=False)
class Certificate:
    """A feedback law for one state, with the proof that it is safe at every vertex.

    Attributes
    ----------
    gain : ndarray
        F in ``u = F x``, which is then saturated at the input bounds.
    ellipsoid : ndarray
        The matrix X. The set ``x' inv(X) x <= 1`` holds the state, and no vertex ever leaves it.
    cost_bound : float
        γ, above which the cost summed over all future samples cannot rise.
    objective : float
        The value minimised: γ in Kothare's form and γ + β γs in Huang's.
    contraction : float
        The factor, below 1, by which ``x' inv(X) x`` is multiplied in a sample at worst.
    working_set : tuple of int
        The vertices that the solver saw. All the others were checked afterwards.
    """

    gain: Array
    ellipsoid: Array
    cost_bound: float
    objective: float
    contraction: float
    working_set: tuple[int, ...]


class RobustProblem:
    """Keeps its working set and its scaling from one solve to the next.

    It works in natural units, and takes and gives the user's. `limits` say how far each input and
    then each output may go from zero. Kothare's form has `saturation_weight` None.
    """

    def __init__(
        self,
        family: Family,
        *,
        state_weight: Array,
        input_weight: Array,
        saturation_weight: float | None,
        solver: str,
    ) -> None:
        A, B, C, D = (np.abs(stack).mean(axis=0) for stack in family)
        self._x, self._u, _ = x, u, _ = in_natural_units((A, B, C, D))[1]
        self._limit_units = np.append(u, np.ones(len(C)))
        family = family.in_units(np.diag(x), u)
        Q, R = state_weight * np.outer(x, x), input_weight * np.outer(u, u)
        Q, R = _definite(Q, R), _definite(R, Q)
        self._lmis, self._solver = Inequalities(family, Q, R, saturation_weight, solver), solver
        self._feasibility = Feasibility(family)
        self._working = np.zeros((1 + len(C), len(self._lmis.modes), len(family.A)), dtype=bool)
        self._working[0, :, 0] = True
        self._guess = self._lmis.in_every_mode(family.regulator(Q, R))

    def solve(self, state: Array, limits: Array) -> Certificate | None:
        """The optimum over all vertices for a state that is not zero; None if the limits forbid."""
        state, limits, working = state / self._x, limits / self._limit_units, self._working.copy()
        found = None
        with suppress(SolverError):
            found = self._directly(working, state, limits)
        if (found := found or self._step_by_step(working, state, limits)) is None:
            return None
        law, excess, contraction = found
        self._guess, self._working = law, working & (excess > -_SLACK)
        self._working[0, np.arange(len(law.gains)), excess[0].argmax(axis=1)] = True
        root = self._x[:, None] * law.root
        return Certificate(
            gain=self._u[:, None] * law.gains[0] / self._x,
            ellipsoid=root @ root.T,
            cost_bound=float(law.bounds[-1]),
            objective=self._lmis.objective(law),
            contraction=contraction,
            working_set=tuple(np.flatnonzero(working.any(axis=(0, 1))).tolist()),
        )

    def conflict(self, state: Array, limits: Array) -> tuple[list[int], Array, float]:
        """Which limits forbid, the gain that comes nearest, and the factor by which it misses."""
        limits, law, share = self._feasibility.conflict(state / self._x, limits / self._limit_units)
        gain = self._u[:, None] * law.gains[0] / self._x
        return np.flatnonzero(np.isfinite(limits)).tolist(), gain, share

    def _directly(self, working: Flags, state: Array, limits: Array) -> _Checked | None:
        """From the last answer, which nearly always scales the problem well enough."""
        law, retries = self._guess, 0
        while True:
            level = self._lmis.objective(law.touching(state))
            law = self._lmis.solve(working, state, limits, law, ACCURACY[self._solver], np.inf)
            try:
                found = self._checked(law, working, state, limits)
            except SolverError:
                if (retries := retries + 1) > _RETRIES:
                    raise
                continue
            # The solver's tolerance is absolute, so far below its scale it finds no optimum.
            if found and self._lmis.objective(law) > 1e-3 * level:
                # An axis that the cost ignores can shrink from each answer to the next.
                return found if law.flatness < _FLATTEST / 100 else None

    def _step_by_step(self, working: Flags, state: Array, limits: Array) -> _Checked | None:
        """From any law that has a certificate, in steps so short that each is well scaled."""
        if self._feasibility.stabilising is None:
            raise InfeasibleError(
                "the LMIs are infeasible: no one feedback law can be shown to stabilise "
                "every vertex.",
                "Narrow the uncertainty; a steady-state gain that may change sign is the "
                "usual cause."
                if working.shape[2] > 1
                else "A mode that does not die away, or a summed error, is beyond the inputs.",
            )
        law, share = self._feasibility.within(state, limits)
        if share >= 1:
            return None
        law = self._lmis.in_every_mode(self._lmis.priced(law))
        margin, trust, best = ACCURACY[self._solver], _TRUST, None
        failure = SolverError(f"{self._solver} did not reach the least bound on the cost.", ADVICE)
        for _ in range(_STEPS):
            try:
                found = None
                while not found:
                    step = self._lmis.solve(working, state, limits, law, margin, trust)
                    found = self._checked(step, working, state, limits)
            except SolverError as error:
                # A certificate exists, so no solver's word that there is none may pass.
                failure = failure if isinstance(error, InfeasibleError) else error
                if trust < 3:
                    break
                margin, trust = max(margin, min(10 * margin, 1e-5)), trust**0.5
                continue
            ratio = self._lmis.objective(found[0]) / self._lmis.objective(law)
            if best and ratio > 1 - _SETTLED[self._solver]:
                return found if ratio < 1 else best
            best, law, trust = found, found[0], min(2 * trust, _TRUST)
        raise failure

    def _checked(self, law: Law, working: Flags, state: Array, limits: Array) -> _Checked | None:
        """The law if it is a certificate, or None if more vertices had to join `working`."""
        excess, others, contraction = self._lmis.excess(law, state, limits)
        shortfall, unseen = max(excess[working].max(), others), np.where(working, -np.inf, excess)
        if shortfall <= _ACCEPTED and unseen.max() > _VIOLATED:
            worst = np.arange(excess.shape[2]) == unseen.argmax(axis=2, keepdims=True)
            working |= worst & (unseen > _VIOLATED)
            return None
        if shortfall <= _ACCEPTED and contraction < 1 - 1e-9 and law.flatness < _FLATTEST:
            # Against a slow decrease even a tiny miss is large, so γ is made to cover it.
            true = law if excess[0].max() <= 0 else self._lmis.priced(law)
            if true.bounds[0] < 1.001 * law.bounds[0]:
                return true, excess, contraction
        raise SolverError(
            f"{self._solver}'s answer is no certificate: the Lyapunov function changes by a factor "
            f"of up to {contraction:.6f}, and the inequalities are missed by "
            f"{max(shortfall, excess.max(), 0):.1e}.",
            ADVICE,
        )


def _definite(weight: Array, other: Array) -> Array:
    """The weight, with a trifle on whatever has no price. That keeps γ a bound, and above zero."""
    prices = weight.diagonal()
    given = prices if prices.any() else other.diagonal()
    prices = np.where(prices > 0, prices, given[given > 0].min())
    if np.linalg.eigvalsh(weight / np.sqrt(np.outer(prices, prices)))[0] > 1e-10:
        return weight
    return weight + 1e-9 * np.diag(prices)
