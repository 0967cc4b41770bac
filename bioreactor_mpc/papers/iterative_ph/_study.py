"""The study, with its claims and its figures."""

from __future__ import annotations

from ._claims import CHECKS
from ._figures import FIGURES
from ._loops import Loops
from ._scenario import Scenario


class IterativePH(Loops):
    """Cueli and Bordons (2005): three ways to learn the control of a batch pH reactor.

    Parameters
    ----------
    **changes
        Other values for any fields of the scenario; ``study.scenario.table()`` lists them.

    Examples
    --------
    >>> study = IterativePH(acid_step=0.2, batches=5)
    >>> study.run("INMPC").batch(5).rms() < 0.05
    True
    >>> timid = study.controller("INMPC", change_weight=1e6)
    >>> study.simulate(timid, seed=3).batch(5).rms() < 0.05
    False
    """

    name = "iterative-ph"
    title = "Iterative nonlinear MPC of a batch pH reactor"
    order = 2
    defaults = Scenario()
    checks = CHECKS
    figures = FIGURES
