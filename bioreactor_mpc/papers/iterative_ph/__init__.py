"""Cueli and Bordons (2005): iterative nonlinear MPC of a batch pH reactor."""

from ._study import IterativePH
from ._trials import batch_errors

__all__ = ["IterativePH", "batch_errors"]
