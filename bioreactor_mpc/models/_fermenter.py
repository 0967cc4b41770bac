"""The continuous fermenter of Henson and Seborg, as Huang, Patwardhan and Biegler use it."""

from __future__ import annotations

from typing import Any

from .. import _checks
from ._model import Model

_UNITS = {
    "t": "h",
    **dict.fromkeys(("X", "S", "P", "Sf", "product_limit", "saturation", "inhibition"), "g/L"),
    **dict.fromkeys(("D", "growth_max", "product_rate"), "1/h"),
    **dict.fromkeys(("cell_yield", "product_yield"), "g/g"),
}


def fermenter(
    *,
    cell_yield: float = 0.4,
    growth_max: float = 0.48,
    product_yield: float = 2.2,
    product_rate: float = 0.2,
    product_limit: float = 50.0,
    saturation: float = 1.2,
    inhibition: float = 22.0,
) -> Model:
    """A stirred fermenter whose growth is inhibited by its substrate and by its product.

    The states are biomass X, substrate S and product P (g/L), of which X and S are measured.
    The inputs are the dilution rate D (1/h) and the substrate in the feed Sf (g/L).

    Parameters
    ----------
    cell_yield : float
        Biomass made from a gram of substrate (g/g).
    growth_max : float
        The scale of the specific growth rate (1/h).
    product_yield, product_rate : float
        Product made with a gram of new biomass (g/g), and by a gram of biomass in an hour (1/h).
    product_limit : float
        The product concentration that stops growth (g/L).
    saturation, inhibition : float
        The substrate concentrations below and above which growth slows (g/L).

    Examples
    --------
    >>> fermenter().steady_state([0.164, 23.4], guess=[7, 5, 25]).round(2)
    array([ 7.29,  5.17, 24.94])
    """
    parameters = {
        "cell_yield": _checks.positive("cell_yield", cell_yield),
        "growth_max": _checks.positive("growth_max", growth_max),
        "product_yield": _checks.non_negative("product_yield", product_yield),
        "product_rate": _checks.non_negative("product_rate", product_rate),
        "product_limit": _checks.positive("product_limit", product_limit),
        "saturation": _checks.positive("saturation", saturation),
        "inhibition": _checks.positive("inhibition", inhibition),
    }
    return Model(
        _balances,
        states=("X", "S", "P"),
        inputs=("D", "Sf"),
        outputs=("X", "S"),
        parameters=parameters,
        units=_UNITS,
    )


def _balances(X: Any, S: Any, P: Any, D: Any, Sf: Any, **k: Any) -> dict[str, Any]:
    # The paper's eqs. 25 and 26, with the factor S that eq. 26 lacks in print.
    substrate = S / (k["saturation"] + S + S**2 / k["inhibition"])
    growth = k["growth_max"] * (1 - P / k["product_limit"]) * substrate
    return {
        "X": (growth - D) * X,
        "S": D * (Sf - S) - growth * X / k["cell_yield"],
        "P": (k["product_yield"] * growth + k["product_rate"]) * X - D * P,
    }
