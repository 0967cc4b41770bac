"""The plants: equations and parameters, and nothing about control."""

from ._buffer import Buffer
from ._carrousel import carrousel, carrousel_steady_state
from ._fermenter import fermenter
from ._interval import IntervalTransferFunction
from ._linear import LinearPlant
from ._model import Model
from ._ph_reactor import PHReactor
from ._titration import Solution, TitrationCurve

__all__ = [
    "Buffer",
    "IntervalTransferFunction",
    "LinearPlant",
    "Model",
    "PHReactor",
    "Solution",
    "TitrationCurve",
    "carrousel",
    "carrousel_steady_state",
    "fermenter",
]
