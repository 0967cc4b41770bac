"""Park and Ramirez's fed-batch reactor, in which yeast makes and secretes a protein."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from ._model import Model

_UNITS = {"t": "h", "Pm": "units", "Pt": "units", "X": "g/L", "S": "g/L", "V": "L", "F": "L/h"}


def protein_reactor(*, growth_factor: float = 1.0) -> Model:
    """A fed batch whose cells need much sugar to grow, and little to make their protein.

    The states, all measured, are the amounts of protein secreted, Pm, and made, Pt, the biomass X
    and the glucose S (g/L), and the volume V (L). The input is the feed F (L/h), with 20 g/L of
    glucose. The usual problem starts from ``[0, 0, 1, 5, 1]``, and asks for the most Pm after
    15 h with at most 2 L/h.

    Parameters
    ----------
    growth_factor : float
        The growth rate, as a multiple of the published one.

    Examples
    --------
    >>> protein_reactor().rates([0, 0, 1, 5, 1], 0).round(2)
    array([ 0.  ,  0.  ,  0.3 , -2.19,  0.  ])
    """
    return Model(
        _balances,
        states=("Pm", "Pt", "X", "S", "V"),
        inputs=("F",),
        parameters={"growth_factor": _checks.positive("growth_factor", growth_factor)},
        units=_UNITS,
    )


def _balances(
    Pm: Any, Pt: Any, X: Any, S: Any, V: Any, F: Any, growth_factor: Any
) -> dict[str, Any]:
    growth = growth_factor * 21.87 * S / ((S + 0.4) * (S + 62.5))
    expression = S * np.exp(-5 * S) / (0.1 + S)
    secretion = 4.75 * growth / (0.12 + growth)
    return {
        "Pm": secretion * (Pt - Pm),
        "Pt": expression * X * V,
        "X": (growth - F / V) * X,
        "S": F / V * (20 - S) - 7.3 * growth * X,
        "V": F,
    }
