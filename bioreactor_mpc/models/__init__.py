"""The plants: equations and parameters, and nothing about control."""

from ._agreement import require_sizes as require_sizes
from ._buffer import Buffer
from ._carrousel import carrousel, carrousel_steady_state
from ._fermenter import fermenter
from ._interval import IntervalTransferFunction
from ._linear import LinearPlant
from ._model import Model
from ._model import symbolic as symbolic
from ._ph_reactor import PHReactor
from ._protein import protein_reactor
from ._runge_kutta import Substeps as Substeps
from ._runge_kutta import runge_kutta as runge_kutta
from ._symbolic import Symbolic as Symbolic
from ._systems import System as System
from ._systems import operating_values as operating_values
from ._systems import polynomials as polynomials
from ._systems import sampled as sampled
from ._systems import sampled_vertices as sampled_vertices
from ._titration import Solution, TitrationCurve
from ._tracing import asks_for_time as asks_for_time
from ._units import Matrices as Matrices
from ._units import in_natural_units as in_natural_units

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
    "protein_reactor",
]
