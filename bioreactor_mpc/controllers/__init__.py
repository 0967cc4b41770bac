"""The control methods. None knows which plant it controls."""

from ._open_loop import OpenLoop
from ._pi import PI
from .learning import BMPC, ILC, INMPC
from .linear import GPC, HammersteinMPC, OffsetFreeMPC, StateSpaceGPC
from .nonlinear import (
    NMPC,
    EconomicNMPC,
    EconomicTarget,
    OffsetFreeTarget,
    OperatingPoint,
    TerminalIngredients,
    terminal_ingredients,
)
from .nonlinear import Design as Design
from .robust import Certificate, RobustMPC

__all__ = [
    "BMPC",
    "GPC",
    "ILC",
    "INMPC",
    "NMPC",
    "PI",
    "Certificate",
    "EconomicNMPC",
    "EconomicTarget",
    "HammersteinMPC",
    "OffsetFreeMPC",
    "OffsetFreeTarget",
    "OpenLoop",
    "OperatingPoint",
    "RobustMPC",
    "StateSpaceGPC",
    "TerminalIngredients",
    "terminal_ingredients",
]
