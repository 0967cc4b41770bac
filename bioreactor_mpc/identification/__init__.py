"""From a laboratory file to a model: step tests, titrations and kinetics."""

from ..lab_files import LabFile
from ._diagnosis import FitWarning
from ._fit_model import fit_model
from ._model_fit import ModelFit, Prediction
from ._step_fit import StepTestFit
from ._step_test import fit_step_test
from ._titration import TitrationFit, fit_titration
from ._uncertainty import Interval

__all__ = [
    "FitWarning",
    "Interval",
    "LabFile",
    "ModelFit",
    "Prediction",
    "StepTestFit",
    "TitrationFit",
    "fit_model",
    "fit_step_test",
    "fit_titration",
]
