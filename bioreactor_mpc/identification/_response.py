"""The response of ``B(s) / A(s) exp(-delay s)``, with time counted in samples.

A(s) is a product of factors ``1 + 2 zeta T s + T^2 s^2`` and, if its order is odd, one factor
``1 + T s``. Its *shape* lists log T and log zeta for each in turn, so every shape is stable. For a
given shape and delay the output is linear in all else, and that part needs no search.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._checks import Array
from ..solvers import exponential


def denominator(shape: Array) -> Array:
    """A(s) in rising powers, from 1."""
    product = np.ones(1)
    for index in range(0, len(shape), 2):
        T, *zeta = np.exp(shape[index : index + 2])
        product = np.convolve(product, [1, 2 * zeta[0] * T, T * T] if zeta else [1, T])
    return product


def poles(shape: Array) -> np.ndarray:
    """The roots of A(s): a real array if they all are."""
    roots: list[complex] = []
    for index in range(0, len(shape), 2):
        T, *zeta = map(math.exp, shape[index : index + 2])
        fast = -(zeta[0] + cmath.sqrt(zeta[0] ** 2 - 1)) / T if zeta else -1 / T
        roots += [fast, 1 / (T * T * fast)] if zeta else [fast]
    values = np.array(roots, dtype=complex)
    return values if values.imag.any() else values.real


def forced(roots: np.ndarray, delay: float, zeros: int, input: Array) -> list[Array]:
    """The exact responses of ``s^j / A(s)``, j = 0 ... zeros, to a held and delayed input.

    The model runs as a chain of first-order lags. One difference equation of the full order
    would lose all its digits when a time constant spans many thousand samples.
    """
    from scipy.signal import lfilter

    order, size, whole = len(roots), len(input), int(delay)
    step = _transition(roots)
    late = (_transition(roots * (1 - delay + whole)) if delay > whole else step)[:, 0]
    # The tiny offset keeps decaying states out of the slow subnormal range.
    padded = np.concatenate([np.zeros(whole + 1), input])[: size + 1] + 1e-100
    states = [padded[:-1]]
    for i in range(1, order + 1):
        drive = late[i] * padded[1:] + (step[i, 0] - late[i]) * padded[:-1]
        for j in range(1, i):
            drive += step[i, j] * states[j]
        states.append(lfilter([0, 1], [1, -step[i, i]], drive))
    responses = [states[-1].real]
    for j in range(zeros):
        # The states' derivatives form a chain too, which is shorter by one.
        pairs = zip(roots[j:], pairwise(states), strict=True)
        states = [root * (state - before) for root, (before, state) in pairs]
        responses.append(states[-1].real)
    return responses


def _transition(roots: np.ndarray) -> np.ndarray:
    """The chain's matrix exponential. Entry 0 is the held input; each state lags the one before."""
    if len(roots) > 2:
        return exponential(np.diag(np.append(0, roots)) - np.diag(roots, -1))
    # The closed form is many times quicker. Each row adds up to 1, since each lag has a gain of 1.
    left, gone = np.exp(roots).tolist(), (-np.expm1(roots)).tolist()
    if len(roots) == 1:
        return np.array([[1, 0], [gone[0], left[0]]])
    fast, slow = roots.tolist()
    passed = -slow * left[1] * (np.expm1(fast - slow) / (fast - slow) if fast != slow else 1)
    return np.array([[1, 0, 0], [gone[0], left[0], 0], [gone[1] - passed, passed, left[1]]])


def unforced(roots: np.ndarray, size: int) -> list[Array]:
    """Signals that span what the model does by itself after a start away from rest."""
    from scipy.signal import lfilter

    lasting = int(min(size, 10 + 50 / np.abs(roots.real).min()))
    signal, signals = np.eye(1, lasting)[0] + 1e-100, []
    for root in roots:
        signal = lfilter([1], [1, -np.exp(root)], signal)
        signals.append(np.concatenate([signal.real, np.zeros(size - lasting)]))
    return signals


@dataclass(frozen=True)
class Structure:
    """Which model is fitted."""

    order: int
    zeros: int = 0
    free_start: bool = False
    delay: float | None = None  # if it is not to be fitted


@dataclass(frozen=True)
class Problem:
    """Inputs on the grid, zero before it, and outputs at any positions along it."""

    inputs: Array  # one row, or one for each term of a static polynomial
    at: Array
    output: Array

    @property
    def size(self) -> int:
        return self.inputs.shape[1]

    def only(self, kept: np.ndarray) -> Problem:
        return replace(self, at=self.at[kept], output=self.output[kept])

    def basis(self, structure: Structure, shape: Array, delay: float) -> Array:
        """Rows that combine into the output: the forced responses, a constant, the free ones."""
        roots = poles(shape)
        signals = [s for row in self.inputs for s in forced(roots, delay, structure.zeros, row)]
        signals.append(np.ones(self.size))
        if structure.free_start:
            signals += unforced(roots, self.size)
        if len(self.at) == self.size and self._between is None:
            return np.array(signals)
        below, rest = self._below, self._between
        if rest is None:
            return np.array([signal[below] for signal in signals])
        return np.array([s[below] + rest * np.diff(s, append=s[-1])[below] for s in signals])

    def solve(self, basis: Array) -> Array:
        """The weights of the rows that fit the output best."""
        gram = basis @ basis.T
        norms = np.sqrt(np.diag(gram))
        norms[norms < 1e-60] = np.inf  # A response that never arrives gets no weight.
        scaled = gram / np.outer(norms, norms)
        return np.linalg.lstsq(scaled, basis @ self.output / norms, rcond=1e-13)[0] / norms

    @cached_property
    def _below(self) -> np.ndarray:
        return self.at.astype(np.intp)

    @cached_property
    def _between(self) -> Array | None:
        rest = self.at - self._below
        return rest if rest.any() else None
