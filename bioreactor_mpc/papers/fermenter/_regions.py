"""Our terminal regions beside the four that the paper prints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import Array
from ...controllers import OperatingPoint, TerminalIngredients, terminal_ingredients
from ...models import Model


@dataclass(frozen=True, kw_only=True, eq=False)
class Region:
    """The terminal ingredients at one steady target.

    Attributes
    ----------
    model : Model
        With the parameters that the plant then has.
    ours : TerminalIngredients
        From eqs. 19 to 24.
    decrease_level : float
        The level within which the terminal cost merely falls, were the inputs unbounded.
    transposed_weight : ndarray
        What eq. 21 gives if its two transposes change places.
    printed_weight, printed_level
        The paper's W∞ and α.
    """

    model: Model
    ours: TerminalIngredients
    decrease_level: float
    transposed_weight: Array
    printed_weight: Array
    printed_level: float

    def gap(self, weight: Array) -> float:
        """The distance of a matrix from the printed W∞, relative and in Frobenius' norm."""
        printed = self.printed_weight
        return float(np.linalg.norm(weight - printed) / np.linalg.norm(printed))


def compare(
    model: Model,
    target: OperatingPoint,
    *,
    weights: tuple[float, float],
    bounds: tuple[Array, Array],
    decay_fraction: float,
    printed: tuple[list[list[float]], float],
) -> Region:
    from scipy.linalg import solve_continuous_lyapunov

    state, input = target.state, target.input
    tuning: dict[str, Any] = {"state_weight": weights[0], "input_weight": weights[1]}
    tuning["decay_fraction"] = decay_fraction
    ours = terminal_ingredients(model, state, input, **tuning, input_bounds=bounds)
    loose = terminal_ingredients(model, state, input, **tuning, region="decrease")
    A, B, _, _ = model.linearise(state, input)
    K, identity = ours.gain, np.eye(len(state))
    W_star = weights[0] * identity + weights[1] * K.T @ K
    return Region(
        model=model,
        ours=ours,
        decrease_level=loose.level,
        transposed_weight=solve_continuous_lyapunov(A - B @ K + ours.decay * identity, -W_star),
        printed_weight=np.array(printed[0]),
        printed_level=printed[1],
    )
