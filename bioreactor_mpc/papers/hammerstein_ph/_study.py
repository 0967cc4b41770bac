"""The study, with its claims and its figures."""

from __future__ import annotations

from ._claims import CHECKS
from ._figures import FIGURES
from ._loops import Loops
from ._scenario import Scenario


class HammersteinPH(Loops):
    """The reproduction of the Hammerstein pH paper: claims H1 to H11, figures 1 to 13.

    Examples
    --------
    >>> study = HammersteinPH(set_point=7.0, acid_flow_after=18.0, samples=1000)
    >>> print(study.disturbance["q3"][-1].round(1))
    16.9
    """

    name = "hammerstein-ph"
    title = "Adaptive Hammerstein MPC of pH in a fed-batch reactor"
    order = 1
    defaults = Scenario()
    checks = CHECKS
    figures = FIGURES
