"""The cascade paper's study: its runs, claims and figures together."""

from __future__ import annotations

from ._claims import CHECKS
from ._figures import FIGURES
from ._nonlinear import Runs


class Cascade(Runs):
    """The reproduction of the cascade paper: claims C1 to C11, figures 1 to 5.

    On the paper's linear plant, ``u`` (the reflux ratio) and ``y`` (ammonium in the tenth reactor,
    mg/L) are deviations from the operating point, and time is in hours.

    Examples
    --------
    >>> study = Cascade(first_step=0.25)
    >>> print(study.run("MPC")["y"][-1].round(2))
    -0.25
    """

    name = "cascade"
    title = "MPC, robust MPC and GPC of a cascade of biochemical reactors"
    order = 4
    checks = CHECKS
    figures = FIGURES
