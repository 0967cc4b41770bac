"""From a laboratory file to a model: step tests and titrations."""

from ..lab_files import LabFile
from ._diagnosis import FitWarning
from ._step_fit import StepTestFit
from ._step_test import fit_step_test
from ._titration import TitrationFit, fit_titration
from ._uncertainty import Interval

__all__ = [
    "FitWarning",
    "Interval",
    "LabFile",
    "StepTestFit",
    "TitrationFit",
    "fit_step_test",
    "fit_titration",
]
