"""Predictive control on a linear model, fixed or fitted as it runs."""

from ._gpc import GPC as GPC
from ._hammerstein import HammersteinMPC as HammersteinMPC
from ._offset_free_mpc import OffsetFreeMPC as OffsetFreeMPC
from ._state_space_gpc import StateSpaceGPC as StateSpaceGPC

__all__: list[str] = []
