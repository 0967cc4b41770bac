"""Solving a small semidefinite program from the answer to the last, which Clarabel cannot do.

The method is the interior-point one, with Mehrotra's second-order correction. Each block has a
slack S, which is its matrix at x, and a multiplier Z. Newton's method follows S Z = μ I towards
μ = 0, where x is the optimum. A start near the answer saves a third of the steps, and
dense algebra makes each of them cheaper.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._checks import Array

_TOLERANCE = 1e-8  # Clarabel's own, for the equations and for the gap to the least cost
# Where many x are optimal, a start this far inside leads to the middle of them, as Clarabel's does.
# From nearer to the boundary, the choice would wander from one answer to the next.
_FIRST_MU = 1e-3
_STRIDES = 0.9, 0.98  # how much of the way to the boundary a step goes, after a short or a full one
_MOST_SHRINKING = 0.02  # of μ in one step
_STEPS = 20  # about as many as from nothing
_MOST_ENTRIES = 2e6  # beyond this, Clarabel's sparse algebra may be the quicker


def solve_from(
    cost: Array, blocks: Sequence[Array], x: Array, differences: Sequence[Array]
) -> tuple[Array, list[Array]] | None:
    """The optimal x and each block's S − Z, from a guess of both. None if it is not proved so."""
    sizes = [block.shape[-1] for block in blocks]
    n = max(sizes)
    if len(blocks) * n * n * len(x) > _MOST_ENTRIES:
        return None
    # Filled up with the identity to one size, all the blocks can be worked on at once.
    slopes = np.zeros((len(blocks), n, n, len(x)))
    constant, guess = np.tile(np.eye(n), (2, len(blocks), 1, 1))
    for k, size in enumerate(sizes):
        own = k, slice(size), slice(size)
        constant[own], slopes[own], guess[own] = blocks[k][0], blocks[k][1:].T, differences[k]
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        # S and Z get the guess's difference, and the product μ I.
        values, vectors = np.linalg.eigh(guess)
        halves = (np.sqrt(values**2 + 4 * _FIRST_MU) + np.array([values, -values])) / 2
        pair = vectors * halves[:, :, None] @ vectors.swapaxes(-1, -2)
        if found := _follow(cost, constant, slopes, x, pair):
            x, (S, Z) = found
            return x, [block[:size, :size] for block, size in zip(S - Z, sizes, strict=True)]
    return None


def _follow(
    cost: Array, constant: Array, slopes: Array, x: Array, pair: Array
) -> tuple[Array, Array] | None:
    """Newton's steps from x and the `pair` of S and Z, which stay positive definite."""
    (count, n, _), flat = constant.shape, slopes.reshape(-1, len(x))
    half, scaled = np.empty((2, count, n, n, len(x)))
    length = _STRIDES[0]  # of the last step, as a share of Newton's
    for _ in range(_STEPS):
        (S, Z), roots = pair, np.linalg.cholesky(pair)
        missed, gap = constant + (flat @ x).reshape(S.shape) - S, np.vdot(S, Z)
        unpaid = (cost - Z.ravel() @ flat) / (1 + np.linalg.norm(Z))
        if np.max([gap, np.abs(missed).max(), np.abs(unpaid).max()]) < _TOLERANCE:
            return x, pair

        # Entry (i, j) of Newton's matrix is the trace of F[i] inv(S) F[j] Z, over all the blocks.
        inverses = np.linalg.inv(roots)
        S_inverse = inverses[0].swapaxes(-1, -2) @ inverses[0]
        np.matmul(inverses[0], slopes.reshape(count, n, -1), out=half.reshape(count, n, -1))
        np.matmul(roots[1].swapaxes(-1, -2)[:, None], half, out=scaled)
        columns = scaled.reshape(flat.shape)
        # The answer is seldom unique, and without a trifle on the diagonal the last steps fail.
        newton = columns.T @ columns * (1 + 1e-15 * np.eye(len(x)))

        # The shorter the last step fell, the less μ shrinks. A smaller gap than is needed would
        # only let rounding spoil the equations.
        mu = max(gap * max(1 - length, _MOST_SHRINKING), _TOLERANCE / 2) / (count * n)
        # The predictor aims at S Z = 0. The corrector adds the product that Newton leaves out.
        aim = 0 * S
        for _ in "predictor", "corrector":
            pull = (S_inverse @ (aim - missed @ Z)).ravel() @ flat - cost
            dx = np.linalg.solve(newton, pull)
            dS = missed + (flat @ dx).reshape(S.shape)
            dZ = S_inverse @ (aim - dS @ Z) - Z
            change = np.array([dS, (dZ + dZ.swapaxes(-1, -2)) / 2])
            aim = mu * np.eye(n) - change[0] @ change[1]
        least = np.linalg.eigvalsh(inverses @ change @ inverses.swapaxes(-1, -2)).min(axis=(1, 2))
        lengths = 1 / np.maximum(1, -least / np.interp(length, (0, 1), _STRIDES))
        x, pair = x + lengths[0] * dx, pair + lengths[:, None, None, None] * change
        length = lengths.min()
    return None
