"""Predictive control of bioreactors: the package behind the book.

The closed loop, its result and the errors stand here. Plants, estimators, controllers, fits,
figures and the four papers are in the subpackages.
"""

from ._errors import (
    BioreactorError,
    DataError,
    DivergenceError,
    InfeasibleError,
    RunError,
    SettingsError,
    SettingsWarning,
    SolverError,
)
from ._interfaces import Controller, Estimate, Estimator, Move, Observation, Plan, Plant
from .simulation import Outcome, Run, simulate, steps, sweep

__all__ = [
    "BioreactorError",
    "Controller",
    "DataError",
    "DivergenceError",
    "Estimate",
    "Estimator",
    "InfeasibleError",
    "Move",
    "Observation",
    "Outcome",
    "Plan",
    "Plant",
    "Run",
    "RunError",
    "SettingsError",
    "SettingsWarning",
    "SolverError",
    "simulate",
    "steps",
    "sweep",
]
