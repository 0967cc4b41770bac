"""The paper's matrices as printed, and automatic derivatives of its model to hold them against."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..._checks import Array
from ...models import Buffer, PHReactor


def _feeds(plant: PHReactor, base: float) -> tuple[list, list[float], list[float]]:
    feeds = (plant.acid_feed, plant.buffer_feed, plant.base_feed)
    flows = [plant.acid_flow, plant.buffer_flow, base]
    return flows, [feed.Wa for feed in feeds], [feed.Wb for feed in feeds]


def printed_dynamics(
    plant: PHReactor, state: Array, base: float, outflow: float, T: float
) -> tuple[Array, Array]:
    """A and B of eqs. 10-14, misprints and all."""
    (Wa4, Wb4, h), area = state, plant.area
    q, Wa, Wb = _feeds(plant, base)
    load = np.dot(q, Wa)
    a = 1 - T * load / (area * h)
    a13, a23 = (T * (outflow * W - load) / (area * h**2) for W in (Wa4, Wb4))
    A = np.array([[a, 0, a13], [0, a, a23], [0, 0, 1]])
    return A, T / area * np.array([(Wa[2] - Wa4) / h, (Wb[2] - Wb4) / h, 1])


def automatic_dynamics(
    plant: PHReactor, state: Array, base: float, outflow: float, T: float
) -> tuple[Array, Array]:
    """A and B of an Euler step of eqs. 1-3."""
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u")
    q, Wa, Wb = _feeds(plant, u)
    mixing = [
        sum(flow * (feed - x[row]) for flow, feed in zip(q, W, strict=True)) / x[2]
        for row, W in enumerate((Wa, Wb))
    ]
    step = x + T * ca.vertcat(*mixing, sum(q) - outflow) / plant.area
    A, B = ca.Function("AB", [x, u], [ca.jacobian(step, x), ca.jacobian(step, u)])(state, base)
    return A.full(), B.full().ravel()


def printed_output(buffer: Buffer, pH: float, Wb: float) -> Array:
    """The first two entries of C, by eqs. 19-21."""
    x, Kw = 10.0**pH, 10.0**-buffer.water_pK
    k1, k2, k3 = np.cumprod(10.0 ** -np.array(buffer.pK))
    below = 1 + k1 * x + k2 * x**2 + k3 * x**3
    F_Wb = (k1 * x + 2 * k2 * x**2 + 3 * k3 * x**3) / below
    F_x = Kw + 1 / x**2 - Wb / x * F_Wb**2 + Wb * (k1 + 4 * k2 * x + 9 * k3 * x**2) / below
    return -np.array([1, F_Wb]) / (x * np.log(10) * F_x)


def automatic_output(buffer: Buffer, pH: float, Wb: float) -> Array:
    """The same from eq. 4, solved for Wa4 and differentiated."""
    level, total = ca.SX.sym("pH"), ca.SX.sym("Wb")
    x = 10**level
    shares = [k * x**n for n, k in enumerate(np.cumprod(10.0 ** -np.array(buffer.pK)), start=1)]
    charge = sum(n * share for n, share in enumerate(shares, start=1)) / (1 + sum(shares))
    Wa = 1 / x - 10**-buffer.water_pK * x - total * charge
    slopes = ca.Function("dWa", [level, total], [ca.gradient(Wa, ca.vertcat(level, total))])
    by_pH, by_Wb = slopes(pH, Wb).full().ravel()
    return np.array([1, -by_Wb]) / by_pH
