"""Predictive control of every plant in a family of linear models."""

from ._problem import Certificate as Certificate
from ._robust_mpc import RobustMPC as RobustMPC

__all__: list[str] = []
