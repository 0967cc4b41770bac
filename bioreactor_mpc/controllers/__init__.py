"""The control methods. None knows which plant it controls."""

from ._bmpc import BMPC
from ._gpc import GPC
from ._hammerstein import HammersteinMPC
from ._ilc import ILC
from ._inmpc import INMPC
from ._lmi import Certificate
from ._nmpc import NMPC
from ._offset_free_mpc import OffsetFreeMPC
from ._open_loop import OpenLoop
from ._pi import PI
from ._robust_mpc import RobustMPC
from ._state_space_gpc import StateSpaceGPC
from ._targets import EconomicTarget, OffsetFreeTarget, OperatingPoint
from ._terminal import TerminalIngredients, terminal_ingredients

__all__ = [
    "BMPC",
    "GPC",
    "ILC",
    "INMPC",
    "NMPC",
    "PI",
    "Certificate",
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
