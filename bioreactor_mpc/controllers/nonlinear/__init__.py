"""Predictive control on differential equations, with its targets and terminal ingredients."""

from ._economic import EconomicNMPC as EconomicNMPC
from ._nmpc import NMPC as NMPC
from ._targets import EconomicTarget as EconomicTarget
from ._targets import OffsetFreeTarget as OffsetFreeTarget
from ._targets import OperatingPoint as OperatingPoint
from ._terminal import Design as Design
from ._terminal import TerminalIngredients as TerminalIngredients
from ._terminal import terminal_ingredients as terminal_ingredients

__all__: list[str] = []
