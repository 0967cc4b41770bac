"""Controllers that learn from batch to batch."""

from ._bmpc import BMPC as BMPC
from ._ilc import ILC as ILC
from ._inmpc import INMPC as INMPC

__all__: list[str] = []
