"""Adaptive constrained predictive control of pH in a fed-batch reactor, on a Hammerstein model.

Our copy of the paper (pages 90 to 95 of some proceedings) names no title, authors or venue.
"""

from ._study import HammersteinPH

__all__ = ["HammersteinPH"]
