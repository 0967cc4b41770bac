"""An activated-sludge carrousel: ten stirred reactors in a ring, and a clarifier."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import numpy as np

from .. import _checks
from .._checks import Array
from .._errors import DivergenceError, SettingsError, SolverError
from ._model import Model, symbolic

_TANKS = 10
_SPECIES = ("S", "NH", "NO", "XH", "XA")
_OXYGEN_PER_NITRATE = 2.86  # g of oxygen demand that 1 g of nitrate nitrogen meets

#: Activated Sludge Model No. 1 at 15 °C, as bsm2-python lists it, with days turned into hours.
_KINETICS = {
    "heterotroph_growth": (4.0 / 24, "1/h"),
    "heterotroph_decay": (0.3 / 24, "1/h"),
    "heterotroph_yield": (0.67, "g/g"),
    "nitrifier_growth": (0.5 / 24, "1/h"),
    "nitrifier_decay": (0.05 / 24, "1/h"),
    "nitrifier_yield": (0.24, "g/g"),
    "substrate_saturation": (10.0, "mg/L"),
    "ammonium_saturation": (1.0, "mg/L"),
    "nitrate_saturation": (0.5, "mg/L"),
    "anoxic_factor": (0.8, ""),
    "biomass_nitrogen": (0.08, "g/g"),
}


class _Carrousel(Model):
    # With fifty stiff states, the last three digits would cost more than all the others.
    _tolerance: ClassVar[float] = 1e-7


def carrousel(
    *,
    feed_flow: float = 18446 / 24,
    feed_substrate: float = 69.5 + 202.3,
    feed_ammonium: float = 31.56,
    volume: float = 6000.0,
    return_flow: float = 18446 / 24,
    waste_flow: float = 16.0,
    anoxic_tanks: int = 3,
) -> Model:
    """A wastewater plant of the kind that Mojto et al. describe but do not publish.

    It is a stand-in, not their model. Its kinetics are those of Activated Sludge Model No. 1 at
    15 °C, with instant hydrolysis, no inert matter, and oxygen either plentiful or absent. Its
    size and feed are those of Benchmark Simulation Model No. 1. The clarifier holds no liquid and
    lets no biomass into the effluent.

    Tank i, from 1 to 10, has the states ``Si`` (organic substrate), ``NHi`` (ammonium), ``NOi``
    (nitrate), ``XHi`` (heterotrophs) and ``XAi`` (nitrifiers), in mg/L of nitrogen for ammonium
    and nitrate and of oxygen demand for the rest. The input ``r`` is the reflux from the last tank
    to the first, as a multiple of the feed flow. ``NH10`` is measured. Time is in hours. The
    kinetic constants are parameters too: see ``parameters`` and ``with_parameters``.

    Parameters
    ----------
    feed_flow : float
        Wastewater into the first tank (m³/h).
    feed_substrate, feed_ammonium : float
        What it carries (mg/L).
    volume : float
        Of all the tanks together (m³).
    return_flow, waste_flow : float
        Sludge from the clarifier that returns to the first tank, and that leaves (m³/h).
    anoxic_tanks : int
        How many tanks, counted from the first, have no oxygen.

    Examples
    --------
    >>> plant = carrousel()
    >>> len(plant.states), plant.inputs, plant.outputs
    (50, ('r',), ('NH10',))
    """
    if _checks.count("anoxic_tanks", anoxic_tanks, least=0) >= _TANKS:
        raise SettingsError(f"anoxic_tanks must leave one of the {_TANKS} tanks aerated.")
    if _checks.positive("waste_flow", waste_flow) >= _checks.positive("feed_flow", feed_flow):
        raise SettingsError(f"waste_flow ({waste_flow:g}) must be below feed_flow ({feed_flow:g}).")
    values = _KINETICS | {
        "feed_flow": (feed_flow, "m³/h"),
        "feed_substrate": (_checks.non_negative("feed_substrate", feed_substrate), "mg/L"),
        "feed_ammonium": (_checks.non_negative("feed_ammonium", feed_ammonium), "mg/L"),
        "volume": (_checks.positive("volume", volume), "m³"),
        "return_flow": (_checks.non_negative("return_flow", return_flow), "m³/h"),
        "waste_flow": (waste_flow, "m³/h"),
    }
    states = tuple(f"{name}{tank}" for tank in range(1, _TANKS + 1) for name in _SPECIES)
    return _Carrousel(
        partial(_balances, anoxic_tanks),
        states=states,
        inputs=("r",),
        outputs=(f"NH{_TANKS}",),
        parameters={name: value for name, (value, _) in values.items()},
        units={"t": "h"} | dict.fromkeys(states, "mg/L") | {k: v[1] for k, v in values.items()},
    )


def carrousel_steady_state(plant: Model, reflux: float) -> Array:
    """The state at which a `carrousel` settles under a constant reflux ratio.

    Its equations also have roots with no biomass or with negative concentrations. This one is
    found as an operator would find it: by seeding the plant with sludge and waiting.

    Examples
    --------
    >>> plant = carrousel()
    >>> state = dict(zip(plant.states, carrousel_steady_state(plant, 10.0)))
    >>> print(state["NH10"].round(2))
    0.52
    """
    if not isinstance(plant, _Carrousel):
        raise SettingsError(f"plant must come from carrousel(), not be {plant!r}.")
    held = np.array([_checks.non_negative("reflux", reflux)])
    seeded = np.tile([5.0, 5.0, 5.0, 2000.0, 100.0], _TANKS)
    starved = SolverError(
        "the carrousel has no steady state with positive concentrations.",
        "The model lets biomass grow without nitrogen: raise feed_ammonium.",
    )
    try:
        settled = plant.advance(seeded, held, symbolic(plant).nominal, 20_000.0)
    except DivergenceError as error:
        raise starved from error
    state = plant.steady_state(held, guess=settled)
    if state.min() < -1e-6:
        raise starved
    return state


def _balances(anoxic_tanks: int, /, r: Any, **k: Any) -> dict[str, Any]:
    feed, sludge = k["feed_flow"], k["return_flow"]
    # All the biomass that enters the clarifier leaves through its floor.
    thickening = (feed + sludge) / (sludge + k["waste_flow"])
    last = {name: k[f"{name}{_TANKS}"] for name in _SPECIES}
    entering = {
        name: (r * feed + sludge * (thickening if name.startswith("X") else 1)) * value
        for name, value in last.items()
    }
    entering["S"] += feed * k["feed_substrate"]
    entering["NH"] += feed * k["feed_ammonium"]
    flow, size = (1 + r) * feed + sludge, k["volume"] / _TANKS
    rates: dict[str, Any] = {}
    for tank in range(1, _TANKS + 1):
        here = {name: k[f"{name}{tank}"] for name in _SPECIES}
        leaving = {name: flow * value for name, value in here.items()}
        made = _reactions(k, oxic=tank > anoxic_tanks, **here)
        rates |= {f"{n}{tank}": (entering[n] - leaving[n]) / size + made[n] for n in _SPECIES}
        entering = leaving
    return rates


def _reactions(
    k: dict[str, Any], *, oxic: bool, S: Any, NH: Any, NO: Any, XH: Any, XA: Any
) -> dict[str, Any]:
    """What the biomass makes of each species (mg/L an hour)."""
    growth = k["heterotroph_growth"] * S / (k["substrate_saturation"] + S) * XH
    if oxic:
        nitrifiers = k["nitrifier_growth"] * NH / (k["ammonium_saturation"] + NH) * XA
        denitrified = 0.0
    else:
        # Nitrate stands in for oxygen, and leaves as nitrogen gas.
        growth *= k["anoxic_factor"] * NO / (k["nitrate_saturation"] + NO)
        nitrifiers = 0.0
        denitrified = (1 / k["heterotroph_yield"] - 1) * growth / _OXYGEN_PER_NITRATE
    nitrified = nitrifiers / k["nitrifier_yield"]
    dead_h, dead_a = k["heterotroph_decay"] * XH, k["nitrifier_decay"] * XA
    return {
        "S": dead_h + dead_a - growth / k["heterotroph_yield"],
        "NH": k["biomass_nitrogen"] * (dead_h + dead_a - growth - nitrifiers) - nitrified,
        "NO": nitrified - denitrified,
        "XH": growth - dead_h,
        "XA": nitrifiers - dead_a,
    }
