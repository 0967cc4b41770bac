"""The study, with its claims and its figures."""

from __future__ import annotations

from ._claims import CHECKS
from ._figures import FIGURES
from ._loops import Loops
from ._scenario import Scenario


class Fermentation(Loops):
    """The reproduction of Huang, Patwardhan and Biegler: claims F1 to F16, figures 1 to 6.

    A `case` is ``"offset-free"`` (the paper's scenario 1) or ``"economic"`` (its scenario 2).

    Examples
    --------
    >>> study = Fermentation(yield_after=0.6)
    >>> print(study.offset_free["theta_hat"][-1].round(3))
    0.6
    """

    name = "fermenter"
    title = "Adaptive quasi-infinite horizon NMPC of a continuous fermenter"
    order = 3
    defaults = Scenario()
    checks = CHECKS
    figures = FIGURES
