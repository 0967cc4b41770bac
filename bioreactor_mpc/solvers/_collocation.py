"""An optimal control problem, and one element of its transcription by Radau collocation.

Within an element the state is a cubic, which meets the differential equations at three nodes.
The last node is the element's end. The rule has order 5, and damps stiff modes as the plant does.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import comb

import casadi as ca
import numpy as np

from .._checks import Array
from ._chain import Link
from ._scales import Scales

#: The element's start and its three nodes, as shares of its length.
NODES = np.array([0.0, *ca.collocation_points(3, "radau")])
_SLOPES, _, _WEIGHTS = ca.collocation_coeff(NODES[1:].tolist())
#: The weights with which the three nodes integrate over an element of length 1.
QUADRATURE = _WEIGHTS.full().ravel()


def _hull() -> Array:
    """From a cubic's values at `NODES` to seven numbers that it never exceeds in the element.

    They are its Bernstein coefficients on each half, of which it is a weighted mean.
    """
    shares = np.linspace(0, 1, 4)
    basis = [[comb(3, i) * s**i * (1 - s) ** (3 - i) for i in range(4)] for s in shares]
    to_powers = np.linalg.inv(np.vander(NODES))
    left, right = (
        np.linalg.solve(basis, np.vander((shares + half) / 2) @ to_powers) for half in (0, 1)
    )
    return np.vstack([left, right[1:]]).round(12)


HULL = _hull()


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its costs and its limits, over samples on which the input is held.

    Each function takes the sample's own `data` too, such as parameters and references.

    Attributes
    ----------
    flow : casadi.Function
        (state, input, data, time since the sample began) -> the rates, the cost per unit of
        time, and the *limited* signals, each of which has a ceiling at all times.
    opening : casadi.Function
        (state, input, data, the input's move) -> a cost at the start of each sample.
    closing : casadi.Function
        (state, input, data) -> a cost at the end of each sample.
    final : casadi.Function
        (state, input, data) -> a cost at the end of the horizon.
    """

    flow: ca.Function
    opening: ca.Function
    closing: ca.Function
    final: ca.Function

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and limited signals."""
        return self.flow.numel_in(0), self.flow.numel_in(1), self.flow.numel_out(2)


def _continued(flow: ca.Function, positive: tuple[bool, ...]) -> ca.Function:
    """The flow, continued along its tangent wherever a `positive` state is below its floor.

    The floors, a last argument, are next to zero. The plant never goes below zero, but a search
    may, and would find the pole of a rate such as Monod's, or a root with no slope.
    """
    x, *others = flow.sx_in()
    at, floor = ca.SX.sym("at", x.numel()), ca.SX.sym("floor", x.numel())
    inside = [ca.fmax(x[i], floor[i]) if kept else x[i] for i, kept in enumerate(positive)]
    tangents = [y + ca.jtimes(y, at, x - at) for y in flow(at, *others)]
    rates, _, limited = ca.substitute(tangents, [at], [ca.vertcat(*inside)])
    # The cost stays as it is, since a tangent would have no minimum.
    return ca.Function("continued", [x, *others, floor], [rates, flow(x, *others)[1], limited])


def _departs(flow: ca.Function, positive: tuple[bool, ...]) -> ca.Function:
    """(state, floor) -> whether the `_continued` flow differs there from the flow itself."""
    x, *others = flow.sx_in()
    rates, _, limited = flow(x, *others)
    values, floor = ca.vertcat(rates, limited), ca.SX.sym("floor", x.numel())
    slopes = ca.gradient(ca.dot(ca.SX.sym("weights", values.numel()), values), x)
    curved = ca.DM(ca.jacobian_sparsity(slopes, x), 1)
    # Where the flow is linear in all the states that are below their floors, it is its own tangent.
    below = ca.DM(positive) * (x <= floor)
    return ca.Function("departs", [x, floor], [ca.bilin(curved, below, below)])


def element(problem: Problem, positive: tuple[bool, ...]) -> Link:
    """The problem over one element, as the link of a `Chain`.

    Its variables are the excess over each ceiling, the state at the three nodes, and the input.
    An excess is dear but allowed, so there is always a plan that shows what cannot be kept. Its
    constraints are the differential equations, the input's move, and the hull of each limited
    signal. `element_data` makes its data.
    """
    n, m, limits = problem.sizes
    x, last_input, u = ca.SX.sym("x", n), ca.SX.sym("last_input", m), ca.SX.sym("u", m)
    nodes, excess = ca.SX.sym("nodes", n, 3), ca.SX.sym("excess", limits)
    lengths = (problem.flow.numel_in(2), 1, 1, 1, 1, 1, 1, n, n, m, m, limits, 1)
    given = [ca.SX.sym("given", length) for length in lengths]
    data, start, length, opens, closes, ends, price, *units = given
    x_centre, x_scale, u_centre, u_scale, limit_scale, unit = units

    floor = 1e-7 * x_scale
    path, held = ca.horzcat(x, nodes), u_centre + u * u_scale
    states = [x_centre + path[:, i] * x_scale for i in range(4)]
    inputs = [ca.vertcat(x, last_input), ca.veccat(excess, nodes, u), ca.vertcat(*given)]

    def under(flow: ca.Function, *more: ca.SX) -> ca.Function:
        flows = [
            flow(s, held, data, start + length * t, *more)
            for s, t in zip(states, NODES, strict=True)
        ]
        rates, cost_rates, limited = (ca.horzcat(*part) for part in zip(*flows, strict=True))
        cost = (
            length * cost_rates[:, 1:] @ QUADRATURE
            + opens * problem.opening(states[0], held, data, (u - last_input) * u_scale)
            + closes * problem.closing(states[-1], held, data)
            + ends * problem.final(states[-1], held, data)
        )
        hull = ca.diag(1 / limit_scale) @ limited @ ca.sparsify(ca.DM(HULL.T))
        constraints = ca.veccat(
            path @ _SLOPES - length * ca.diag(1 / x_scale) @ rates[:, 1:],
            u - last_input,
            hull - ca.repmat(excess, 1, len(HULL)),
        )
        return ca.Function("element", inputs, [cost / unit + price * ca.sum1(excess), constraints])

    departs = _departs(problem.flow, positive)
    rare = ca.Function("rare", inputs, [sum(departs(s, floor) for s in states) > 0])
    return Link(under(_continued(problem.flow, positive), floor), under(problem.flow), rare)


def element_data(data: Array, mesh: Array, scales: Scales, price: float) -> Array:
    """One row an element, from one row a sample and the times at which each sample is cut."""
    samples, count, width = len(data), len(mesh) - 1, data.shape[1]
    x, u = scales.state, scales.input
    sizes = np.concatenate([x.centre, x.size, u.centre, u.size, scales.limit, [scales.cost]])
    rows = np.zeros((samples, count, width + 6 + len(sizes)))
    rows[..., :width], rows[..., width + 6 :] = data[:, None], sizes
    start, length, opens, closes, ends, prices = np.moveaxis(rows[..., width : width + 6], 2, 0)
    start[:], length[:], prices[:] = mesh[:-1], np.diff(mesh), price
    opens[:, 0] = closes[:, -1] = ends[-1, -1] = 1.0
    return rows.reshape(samples * count, -1)
