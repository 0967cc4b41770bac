"""A transfer function whose coefficients are known only within intervals."""

from __future__ import annotations

import itertools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import SettingsError
from ..solvers import exponential
from ._agreement import require_sample_time, warn_of_time_base

_MOST_UNCERTAIN = 14  # coefficients; each one doubles the number of vertices
_LONGEST_DELAY = 500  # samples; each one is a state


@dataclass(frozen=True, eq=False)
class IntervalTransferFunction:
    """A family of plants with one input and one output, and its best guess.

    A member takes each coefficient from anywhere between its values in `minimal` and `maximal`.
    Plants and controllers that want one system take the family too, and use its nominal member.

    Parameters
    ----------
    nominal : control.TransferFunction
        The best guess, continuous or discrete. It need not lie within the intervals.
    minimal, maximal : control.TransferFunction
        The two ends of every interval, coefficient by coefficient. No denominator needs to be
        monic, but all three have one degree.
    delay : float
        The dead time of a continuous family, taken as known. python-control has no dead time, so
        the transfer functions lack it: `sampled` puts it in, and so does every controller.
    realisation : {"observable", "controllable"}
        The canonical form that gives the members their states. The controllable one is scaled by
        the powers of two that balance the nominal A. Robust control depends on this choice.

    Examples
    --------
    >>> from control import tf
    >>> family = IntervalTransferFunction(
    ...     tf(2, [10, 1]), minimal=tf(1.5, [8, 1]), maximal=tf(2.5, [12, 1]), delay=3.0
    ... )
    >>> [float(vertex.dcgain()) for vertex in family.vertices()]
    [1.5, 1.5, 2.5, 2.5]
    >>> family.sampled(1.0).nstates
    4
    """

    nominal: Any
    _: KW_ONLY
    minimal: Any
    maximal: Any
    delay: float = 0.0
    realisation: Literal["observable", "controllable"] = "observable"

    def __post_init__(self) -> None:
        _checks.choice("realisation", self.realisation, ("observable", "controllable"))
        for name in ("nominal", "minimal", "maximal"):
            self._coefficients(name, getattr(self, name))
        warn_of_time_base(self.nominal)
        if _checks.non_negative("delay", self.delay) and self.nominal.isdtime(strict=True):
            raise SettingsError("delay of a discrete family belongs in its denominators.")
        first, second = self._ends()[:, 1, 0]
        if first * second <= 0:
            raise SettingsError(
                "minimal and maximal let the denominator's leading coefficient pass through zero."
            )

    def vertices(self) -> list[Any]:
        """The transfer functions at the corners: two for each uncertain coefficient, multiplied."""
        return [self._member(corner) for corner in self._corners()]

    def random(self, count: int, *, seed: int = 0) -> list[Any]:
        """`count` transfer functions, with each coefficient drawn evenly from its interval."""
        first, second = self._ends()
        generator = np.random.default_rng(_checks.count("seed", seed, least=0))
        shares = generator.random((_checks.count("count", count), *first.shape))
        return [self._member(first + share * (second - first)) for share in shares]

    def sampled(self, sample_time: float, member: Any = None) -> Any:
        """A member (the nominal one by default) with the delay, as a discrete state space.

        All members get the same states, as robust control needs: those of the `realisation`, and
        then one past input for each sample of delay.
        """
        import control

        chosen = self._coefficients("member", self.nominal if member is None else member)
        return control.ss(
            *(stack[0] for stack in self._sample(chosen[None], sample_time)), sample_time
        )

    def _coefficients(self, name: str, system: Any) -> Array:
        """The numerator above the denominator, in falling powers."""
        import control

        if not isinstance(system, control.TransferFunction) or not system.issiso():
            raise SettingsError(
                f"{name} must be a python-control transfer function with one input and one "
                f"output, not {system!r}."
            )
        numerator, denominator = (_checks.array(name, p[0][0]) for p in (system.num, system.den))
        if len(denominator) != len(self.nominal.den[0][0]) or system.dt != self.nominal.dt:
            raise SettingsError(f"{name} must have the order and the time base of nominal.")
        if len(denominator) < max(len(numerator), 2):
            raise SettingsError(f"{name} must have a pole, and no more zeros than poles.")
        return np.array([np.pad(numerator, (len(denominator) - len(numerator), 0)), denominator])

    def _ends(self) -> Array:
        return np.array([self._coefficients("", end) for end in (self.minimal, self.maximal)])

    def _member(self, coefficients: Array) -> Any:
        import control

        return control.tf(*coefficients, self.nominal.dt)

    def _corners(self) -> Array:
        first, second = self._ends()
        if (uncertain := (first != second).sum()) > _MOST_UNCERTAIN:
            raise SettingsError(
                f"minimal and maximal differ in {uncertain} coefficients, which makes too many "
                f"vertices. At most {_MOST_UNCERTAIN} may differ."
            )
        choices = (dict.fromkeys(pair) for pair in zip(first.flat, second.flat, strict=True))
        return np.array([*itertools.product(*choices)]).reshape(-1, *first.shape)

    def _sample(self, members: Array, sample_time: float) -> tuple[Array, Array, Array, Array]:
        """Stacks of A, B, C and D in discrete time, for a stack of coefficients."""
        from scipy.linalg import matrix_balance

        _checks.positive("sample_time", sample_time)
        A, B, C, D = _observable(members)
        if self.realisation == "controllable":
            nominal = _observable(self._coefficients("nominal", self.nominal)[None])[0][0]
            scale = matrix_balance(nominal.T, permute=False)[1].diagonal()
            A, B, C = (matrix.swapaxes(1, 2) for matrix in (A, C, B))
            A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
        if not self.nominal.isdtime(strict=True):
            return _hold(A, B, C, D, sample_time, self.delay)
        require_sample_time(self.nominal, sample_time)
        return A, B, C, D


def _observable(members: Array) -> tuple[Array, Array, Array, Array]:
    """The observable canonical form of each layer in a stack of coefficients."""
    numerators, denominators = (members / members[:, 1:, :1]).swapaxes(0, 1)
    count, order = len(members), members.shape[-1] - 1
    A = np.tile(np.eye(order, k=1), (count, 1, 1))
    A[:, :, 0] = -denominators[:, 1:]
    D = numerators[:, :1, None]
    B = numerators[:, 1:, None] - D * denominators[:, 1:, None]
    return A, B, np.tile(np.eye(1, order), (count, 1, 1)), D


def _hold(
    A: Array, B: Array, C: Array, D: Array, sample_time: float, delay: float
) -> tuple[Array, Array, Array, Array]:
    """The exact zero-order hold of stacked systems whose input arrives `delay` late."""
    count, order = A.shape[:2]
    joint = np.concatenate([np.concatenate([A, B], axis=2), np.zeros((count, 1, order + 1))], 1)
    whole = exponential(joint * sample_time)[:, :order]
    stored = math.ceil(delay / sample_time - 1e-9)
    if stored == 0:
        return whole[:, :, :order], whole[:, :, order:], C, D
    if stored > _LONGEST_DELAY:
        raise SettingsError(
            f"sample_time is too short for the delay, which would take {stored} samples; "
            f"{_LONGEST_DELAY} is the most."
        )
    # The oldest stored input acts for the first part of a sample, and the next one for the rest.
    rest = exponential(joint * max(stored * sample_time - delay, 0.0))[:, :order, order]
    # Columns: the states, the stored inputs from the oldest on, and the new input.
    step = np.zeros((count, order + stored, order + stored + 1))
    step[:, :order, : order + 1] = whole
    step[:, :order, order] -= rest
    step[:, :order, order + 1] = rest
    step[:, order:, order + 1 :] = np.eye(stored)
    if not D.any():
        return step[..., :-1], step[..., -1:], np.pad(C, ((0, 0), (0, 0), (0, stored))), D
    # The feedthrough shows whichever input acted last, and that takes one more state.
    step = np.insert(np.insert(step, order, 0.0, axis=1), order, 0.0, axis=2)
    step[:, order, order + 1 + (stored * sample_time - delay > 1e-9 * sample_time)] = 1.0
    C = np.concatenate([C, D, np.zeros((count, 1, stored))], axis=2)
    return step[..., :-1], step[..., -1:], C, np.zeros_like(D)
