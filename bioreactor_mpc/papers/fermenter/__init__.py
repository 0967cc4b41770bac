"""Huang, Patwardhan and Biegler: adaptive quasi-infinite horizon NMPC of a continuous fermenter."""

from ._study import Fermentation

__all__ = ["Fermentation"]
