"""Least squares on the simulated output: starting points, the search, and the choice of model."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._checks import Array
from .._errors import DataError
from ._response import Problem, Structure, forced, poles, unforced
from ._uncertainty import independent_samples

_SHORT = 4000  # samples; a longer record is searched in reduced views, and then refined whole
_STEP = 1e-5  # of finite differences
_PRICE = 6.0  # least gain in twice the log-likelihood that pays for one more parameter

_Start = tuple[Array, float]


@dataclass(frozen=True)
class Candidate:
    """A structure at its best parameters."""

    structure: Structure
    shape: Array
    delay: float
    weights: Array
    cost: float

    @property
    def size(self) -> int:
        return len(self.shape) + len(self.weights) + (self.structure.delay is None)

    def predict(self, problem: Problem) -> Array:
        return self.weights @ problem.basis(self.structure, self.shape, self.delay)

    def sensitivities(self, problem: Problem) -> Array:
        """The prediction's derivatives by the weights, the shape and any fitted delay, as rows."""
        basis = problem.basis(self.structure, self.shape, self.delay)
        moved = [replace(self, shape=self.shape + _STEP * e) for e in np.eye(len(self.shape))]
        if self.structure.delay is None:
            moved.append(replace(self, delay=self.delay + _STEP))
        here = self.weights @ basis
        return np.vstack([basis, *((other.predict(problem) - here) / _STEP for other in moved)])


def best_model(problem: Problem, structures: Sequence[Structure]) -> Candidate:
    """The simplest of the structures that the data do not reject."""
    starts = _starts(problem, structures)
    candidates = []
    for structure in structures:
        found = _best_of(problem, structure, starts[structure.order])
        starts[structure.order].append((found.shape, found.delay))
        candidates += [found] if _credible(problem, found) else []
    closest = min(candidates, key=lambda candidate: candidate.cost)
    # Correlated residuals hold less evidence than their number suggests.
    samples = independent_samples(problem.output - closest.predict(problem))
    price = max(_PRICE, np.log(samples))
    floor = 1e-8 * np.var(problem.output) * len(problem.output)
    best = min(candidates, key=lambda c: samples * np.log(c.cost + floor) + price * c.size)
    return refine(problem, best.structure, (best.shape, best.delay), rounds=30)


def _credible(problem: Problem, candidate: Candidate) -> bool:
    """Whether a free start is a transient, and not a trend that stands in for a disturbance."""
    if not candidate.structure.free_start:
        return True
    roots = poles(candidate.shape)
    transient = candidate.weights[-len(roots) :] @ np.array(unforced(roots, problem.size))
    fades = problem.size * np.abs(roots.real).min() > 1
    return bool(fades and np.abs(transient).max() < 2 * np.ptp(problem.output))


def refine(problem: Problem, structure: Structure, start: _Start, rounds: int) -> Candidate:
    """The nearest minimum over the shape and the delay."""
    from scipy.optimize import least_squares

    order = structure.order
    lower = np.append(np.log(np.resize([0.02, 0.02], order)), 0.0)
    upper = np.append(np.log(np.resize([20.0 * problem.size, 300.0], order)), _longest(problem))
    free = order + (structure.delay is None)
    last: dict[bytes, Array] = {}

    def unpack(x: Array) -> _Start:
        return x[:order], float(x[order]) if structure.delay is None else structure.delay

    def errors(x: Array) -> Array:
        if x.tobytes() not in last:
            basis = problem.basis(structure, *unpack(x))
            last.clear()
            last[x.tobytes()] = problem.solve(basis) @ basis - problem.output
        return last[x.tobytes()]

    def slopes(x: Array) -> Array:
        here = errors(x)
        return np.array([(errors(x + _STEP * e) - here) / _STEP for e in np.eye(free)]).T

    guess = np.clip(np.append(*start), lower + 1e-3, upper - 1e-3)[:free]
    scale = np.append(np.ones(order), max(1.0, 0.3 * np.exp(guess[0])))[:free]
    bounds = (lower[:free], upper[:free])
    # What is left of the cost at this tolerance is a small part of one sample's variance.
    tolerance = min(1e-5, 0.1 / len(problem.output))
    with np.errstate(divide="ignore", invalid="ignore"):  # A flat cost has no search direction.
        found = least_squares(
            errors,
            guess,
            slopes,
            bounds,
            x_scale=scale,
            ftol=tolerance,
            gtol=1e-13,
            max_nfev=rounds,
        )
    shape, delay = unpack(found.x)
    return _candidate(problem, structure, (shape, delay if delay > 1e-4 else 0.0))


def _candidate(problem: Problem, structure: Structure, start: _Start) -> Candidate:
    shape, delay = start[0], start[1] if structure.delay is None else structure.delay
    basis = problem.basis(structure, shape, delay)
    weights = problem.solve(basis)
    cost = float(np.sum((weights @ basis - problem.output) ** 2))
    if not np.isfinite(cost):
        raise DataError("the fit did not stay finite. Look for absurd values in the data.")
    return Candidate(structure, shape, delay, weights, cost)


def _best_of(problem: Problem, structure: Structure, starts: list[_Start]) -> Candidate:
    if problem.size <= _SHORT:
        tried = [refine(problem, structure, start, rounds=12) for start in starts]
    else:
        tried = [_candidate(problem, structure, start) for start in starts]
    best = min(tried, key=lambda candidate: candidate.cost)
    # A needless pole crawls along a flat valley, which is dear on a long record.
    rounds = int(np.clip(2_000_000 / problem.size, 5, 200))
    return refine(problem, structure, (best.shape, best.delay), rounds)


def _longest(problem: Problem) -> float:
    """The longest delay to consider: most of what follows the input's first large move."""
    size = np.abs(problem.inputs[0])
    return max(0.7 * (problem.size - float(np.argmax(size > 0.3 * size.max()))), 1.0)


def _starts(problem: Problem, structures: Sequence[Structure]) -> dict[int, list[_Start]]:
    """Promising shapes and delays for each order."""
    orders = {structure.order: structure for structure in structures}
    if problem.size <= _SHORT:
        return {order: _scan(problem, structure) for order, structure in orders.items()}
    starts: dict[int, list[_Start]] = {order: [] for order in orders}
    for (factor, view), (order, structure) in itertools.product(_views(problem), orders.items()):
        delay = None if structure.delay is None else structure.delay / factor
        reduced = replace(structure, free_start=True, delay=delay)
        best = _best_of(view, reduced, _scan(view, reduced))
        stretch = np.resize([np.log(factor), 0.0], order)
        starts[order].append((best.shape + stretch, best.delay * factor))
    return starts


def _views(problem: Problem) -> Iterator[tuple[int, Problem]]:
    """The whole record in coarse blocks, then ever finer windows round its largest move."""
    factor = -(-problem.size // _SHORT)
    move = int(np.abs(np.diff(problem.inputs[0], prepend=0.0)).argmax())
    while True:
        length = min(_SHORT, problem.size // factor)
        first = int(np.clip(move - factor * length // 10, 0, problem.size - factor * length))
        inputs = problem.inputs[:, first : first + factor * length]
        inputs = inputs.reshape(len(inputs), length, factor).mean(axis=2)
        before = problem.inputs[:, first - 1 : first] if first else 0.0
        blocks = np.round((problem.at - first) / factor).astype(np.intp)
        inside = (blocks >= 0) & (blocks < length)
        counts = np.bincount(blocks[inside], minlength=length)
        sums = np.bincount(blocks[inside], problem.output[inside], minlength=length)
        at = np.flatnonzero(counts)
        if len(at) >= 12 or factor * (length + 1) > problem.size:
            yield factor, Problem(inputs - before, at.astype(float), sums[at] / counts[at])
        if factor == 1:
            return
        factor = -(-factor // 20)


def _scan(problem: Problem, structure: Structure) -> list[_Start]:
    """The best points of a grid of time scales, each tried at every whole delay."""
    order = structure.order
    scales = np.log(np.geomspace(0.3, problem.size, 12))
    starts: list[_Start] = []
    for damping in (1.0,) if order == 1 else (0.25, 1.5):
        shapes = [np.resize([scale, np.log(damping)], order) for scale in scales]
        costs = np.array([_costs_by_delay(problem, shape) for shape in shapes])
        for table in costs.swapaxes(0, 1):  # from rest, and from any state
            # A periodic input fits nearly as well whole periods later, so try short delays too.
            for part in (table, table[:, : 1 + table.shape[1] // 20]):
                row, delay = np.unravel_index(part.argmin(), part.shape)
                if not any(shapes[row] is shape and abs(delay - d) < 2 for shape, d in starts):
                    starts.append((shapes[row], float(delay)))
    if order > 2 or structure.zeros:
        # The grid knows one time scale and no zeros, so scatter more points round its best.
        random, centre = np.random.default_rng(0), starts[-1][0]
        spread = np.resize([1.5, 0.8], order)
        starts += [(centre + spread * random.standard_normal(order), 0.0) for _ in range(4 * order)]
    return starts


def _costs_by_delay(problem: Problem, shape: Array) -> Array:
    """The least cost at each whole delay, from rest and from any state, by cross-correlation."""
    size, roots = problem.size, poles(shape)
    at = np.minimum(np.round(problem.at).astype(np.intp), size - 1)
    response = forced(roots, 0.0, 0, problem.inputs[0])[0]
    fixed = np.linalg.qr(np.array([np.ones(size), *unforced(roots, size)])[:, at].T)[0].T
    output = problem.output - problem.output.mean()

    def correlate(signal: Array, weights: Array) -> Array:
        spectrum = np.fft.rfft(np.bincount(at, weights, size), 2 * size)
        lagged = np.fft.irfft(spectrum * np.fft.rfft(signal, 2 * size).conj(), 2 * size)
        return lagged[: int(_longest(problem)) + 1]

    energy = correlate(response**2, np.ones(len(at)))
    shares, along = np.array([correlate(response, row) for row in fixed]), fixed @ output
    overlap, costs = correlate(response, output), []
    for used in (1, len(fixed)):
        spare = energy - (shares[:used] ** 2).sum(axis=0)
        explained = (overlap - along[:used] @ shares[:used]) ** 2
        explained /= np.maximum(spare, 1e-9 * energy.max() + 1e-300)
        costs.append(output @ output - along[:used] @ along[:used] - explained)
    return np.array(costs)
