"""The back ends for QPs, NLPs, SDPs and roots. Each checks its answers; none is public."""

from ._buffers import Buffered as Buffered
from ._buffers import Rollout as Rollout
from ._buffers import operations as operations
from ._buffers import side_by_side as side_by_side
from ._collocation import Problem as Problem
from ._exponential import exponential as exponential
from ._integrator import integrated as integrated
from ._integrator import integrator as integrator
from ._layout import PlanBounds as PlanBounds
from ._nlp import SOLVERS as SOLVERS
from ._nlp import Program as Program
from ._parametric_qp import ParametricQP as ParametricQP
from ._qp import ROUNDING as ROUNDING
from ._qp import conflict as conflict
from ._qp import feasible as feasible
from ._qp import ill_conditioned as ill_conditioned
from ._qp import solve_qp as solve_qp
from ._qp import solve_soft_qp as solve_soft_qp
from ._qp import within as within
from ._requests import Request as Request
from ._requests import Solution as Solution
from ._roots import find_root as find_root
from ._scales import magnitudes as magnitudes
from ._scales import units as units
from ._sdp import ACCURACY as ACCURACY
from ._sdp import ADVICE as ADVICE
from ._sdp import SdpSeries as SdpSeries
from ._sdp import solve_sdp as solve_sdp
from ._sqp import Point as Point
from ._sqp import minimise as minimise
from ._sqp import minimise_in_units as minimise_in_units
from ._starts import best_of_starts as best_of_starts
from ._transcription import HorizonPlanner as HorizonPlanner
from ._transcription import Transcription as Transcription

__all__: list[str] = []
