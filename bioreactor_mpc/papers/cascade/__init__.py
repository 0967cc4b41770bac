"""Predictive control of a cascade of biochemical reactors.

M. Mojto, M. Horváthová, K. Kiš, M. Furka and M. Bakošová, Acta Chimica Slovaca 14(1), 2021,
pages 51 to 59, DOI 10.2478/acs-2021-0007.
"""

from ._study import Cascade

__all__ = ["Cascade"]
