"""Where each sample is cut into elements, judged by the plant's own integrator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import DivergenceError
from ._buffers import Buffered
from ._collocation import NODES, QUADRATURE
from ._integrator import integrated, integrator
from ._scales import Scales

#: How far a plan may be from the true path after one sample, and that path above a ceiling.
ACCURACY = 1e-4
_COST_ACCURACY = 1e-3
_CAUTION = 1e-3  # of a signal's size, by which a plan may stay needlessly below its ceiling
#: The shares of an element at which the true path is looked at, and where its nodes are among them.
_SHARES = np.unique([*np.linspace(0, 1, 11), *NODES, 0.01, 0.04])
_AT_NODES = np.searchsorted(_SHARES, NODES)
MOST_ELEMENTS = 64


def first_cuts(sample_time: float, fastest_rate: float) -> tuple[float, ...]:
    """Elements that shrink towards the start of the sample, where a move wakes the fast modes."""
    cuts = [sample_time]
    while cuts[0] * fastest_rate > 4 and len(cuts) < 4:
        cuts.insert(0, cuts[0] / 4)
    return (0.0, *cuts)


def halved(
    cuts: tuple[float, ...], chosen: NDArray[np.bool_], most: int = MOST_ELEMENTS
) -> tuple[float, ...]:
    """The cuts, with one more in the middle of each chosen element."""
    if len(cuts) > most:
        raise DivergenceError(
            f"no plan agrees with the model's own integrator, even with each sample cut into "
            f"{len(cuts) - 1} elements: the equations jump, or are not finite, along the way.",
            "Smooth any switch in them, shorten sample_time, or bound the inputs and the states "
            "to where they hold.",
        )
    middles = (np.array(cuts[:-1]) + cuts[1:]) / 2
    return tuple(sorted([*cuts, *middles[chosen].tolist()]))


@dataclass(frozen=True)
class Truth:
    """What really follows from a plan. The first index is the sample, and the second the element.

    Attributes
    ----------
    states : ndarray
        At the element's start and nodes.
    limited : ndarray
        The limited signals, at many times in the element.
    cost, quadrature : ndarray
        Each sample's running cost, as integrated and as the nodes add it up.
    """

    states: Array
    limited: Array
    cost: Array
    quadrature: Array


class TruePaths:
    """The plant's integrator on `samples` samples side by side, each from a start of its own.

    Starting each sample where the plan says keeps an unstable plant from magnifying rounding.
    """

    def __init__(self, flow: ca.Function, cuts: tuple[float, ...], samples: int) -> None:
        self._lengths = np.diff(cuts)
        grid = np.array(cuts[:-1])[:, None] + self._lengths[:, None] * _SHARES
        grid[:, -1] = cuts[1:]
        times, places = np.unique(grid, return_inverse=True)
        self._places = places.reshape(grid.shape)

        n, m, width = (flow.numel_in(i) for i in range(3))
        x, t, scale = ca.SX.sym("x", n + 1, samples), ca.SX.sym("t"), ca.SX.sym("scale", n + 1)
        u, data = ca.SX.sym("u", m, samples), ca.SX.sym("data", width, samples)
        centre = ca.SX.sym("centre", n)
        states = ca.repmat(centre, 1, samples) + ca.diag(scale[:n]) @ x[:n, :]
        rates, costs, limited = flow.map(samples)(states, u, data, t)
        ode = ca.vec(ca.diag(1 / scale) @ ca.vertcat(rates, costs))
        given = ca.veccat(u, data, scale, centre)
        problem, timed = {"x": ca.vec(x), "t": t, "p": given, "ode": ode}, ca.depends_on(rates, t)
        build = partial(integrator, problem, times, 1e-8, 1e-9, steps=5000, timed=timed)
        self._integrator = cache(lambda stiff: Buffered.of(build(stiff=stiff)))
        along = ca.Function("along", [ca.vec(x), given, t], [ca.vec(ca.vertcat(costs, limited))])
        self._times = times
        self._along = Buffered.of(along.map(len(times), [False, True, False], [False]))

    def __call__(self, starts: Array, inputs: Array, data: Array, scales: Scales) -> Truth | None:
        """None if the equations cannot be integrated."""
        scale = np.append(scales.state.size, scales.cost)
        first = np.column_stack([scales.state.to_solver(starts), np.zeros(len(starts))])
        held = np.concatenate([inputs.ravel(), data.ravel(), scale, scales.state.centre])
        # The second method passes a point where the Jacobian is infinite, as in an empty tank.
        for stiff in (True, False):
            if result := integrated(
                partial(self._integrator(stiff), first.ravel(), 0, held, 0, 0, 0, 0)
            ):
                break
        else:
            return None
        path = result[0]
        found = path, self._along(path, held, self._times[:, None])[0]
        if not all(np.isfinite(part).all() for part in found):
            return None
        paths, signals = (part.reshape(len(part), len(starts), -1).swapaxes(0, 1) for part in found)
        nodes = self._places[:, _AT_NODES]
        return Truth(
            states=scales.state.from_solver(paths[:, nodes, :-1]),
            limited=signals[:, self._places, 1:],
            cost=paths[:, -1, -1] * scales.cost,
            quadrature=signals[:, nodes[:, 1:], 0] @ QUADRATURE @ self._lengths,
        )


def faults(
    truth: Truth, nodes: Array, hull: Array, ceilings: Array, scales: Scales
) -> tuple[float, NDArray[np.bool_]]:
    """A plan's worst error over what is allowed, and the elements that are to blame for it.

    `nodes` are its states. `hull` holds the highest value that it expects of each limited signal
    in each element, and `ceilings` the highest that is allowed there.
    """
    # A state that is measured from a centre is judged by its swing, and any other by its value.
    least = np.where(scales.state.centre == 0, 0.01, 1.0) * scales.state.size
    errors = (truth.states[:, :, 1:] - nodes) / np.maximum(
        np.abs(nodes - scales.state.centre), least
    )
    of_states = np.abs(errors[:, -1, -1]).max() / ACCURACY
    size = np.abs(truth.cost).sum() + 1e-3 * scales.cost * len(nodes)
    of_cost = np.abs(truth.cost - truth.quadrature).sum() / size / _COST_ACCURACY

    peaks = truth.limited.max(axis=2)
    allowed = ACCURACY * scales.limit + 0.01 * np.maximum(peaks - ceilings, 0.0)
    unforeseen = (peaks - np.maximum(hull, ceilings)) / allowed
    imagined = (hull - np.maximum(peaks, ceilings)) / allowed
    pressing = hull > ceilings - allowed
    needless = pressing * (np.minimum(hull, ceilings) - peaks) / (_CAUTION * scales.limit_size)
    of_limits = np.maximum.reduce([unforeseen, imagined, needless]).max(axis=(0, 2), initial=0.0)

    # An element is to blame for the error that arises in it, not for what it inherits.
    inherited = np.pad(errors[:, :-1, -1:], ((0, 0), (1, 0), (0, 0), (0, 0)))
    arisen = (np.abs(errors) - np.abs(inherited)).max(axis=(0, 2, 3))
    blamed = (arisen >= 0.3 * arisen.max()) | (of_limits > 1)
    return max(of_states, of_cost, of_limits.max()), blamed
