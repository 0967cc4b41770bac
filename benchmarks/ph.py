"""The pH solve against a loop over brentq, and the speed of the Hammerstein loop."""

import numpy as np
from scipy.optimize import brentq

from bioreactor_mpc.models import Buffer
from bioreactor_mpc.papers.hammerstein_ph import HammersteinPH

from ._rows import row
from ._timing import best_ms

PK1, PK2 = 6.35, 10.25


def _balance(pH: float, Wa: float, Wb: float) -> float:
    """Plain floats, which is the fastest way to write it for brentq."""
    second = 10.0 ** (pH - PK2)
    charge = (1 + 2 * second) / (1 + 10.0 ** (PK1 - pH) + second)
    return Wa + Wb * charge + 10.0 ** (pH - 14) - 10.0**-pH


def compare() -> list[dict]:
    random, buffer = np.random.default_rng(0), Buffer((PK1, PK2))
    Wb = random.uniform(0, 0.01, 100_000)
    Wa = buffer.Wa(random.uniform(1, 13, len(Wb)), Wb)
    pairs = list(zip(Wa.tolist(), Wb.tolist(), strict=True))
    ours_ms, ours = best_ms(lambda: buffer.pH(Wa, Wb), 10)
    peer_ms, peer = best_ms(lambda: [brentq(_balance, 0, 14, w, xtol=1e-10) for w in pairs], 2)
    if np.abs(ours - peer).max() > 1e-9:
        raise AssertionError("The two pH solves differ by more than 1e-9.")
    return [row("ph-solve", ours_ms, peer_ms, np.abs(ours / peer - 1).max())]


def record() -> list[dict]:
    def loop_ms(hold: int = 200, **changes: int) -> float:
        study = HammersteinPH(hold=hold, **changes)
        controller = study.controller()
        return best_ms(lambda: study.run_set_points(controller), 3)[0]

    usual = loop_ms()
    return [
        {"name": "ANCMPC: 1000 samples", "value": usual / 1000, "unit": "s"},
        {"name": "ANCMPC: ten times the run", "value": loop_ms(hold=2000) / usual, "unit": "times"},
        {
            "name": "ANCMPC: ten times the horizon",
            "value": loop_ms(horizon=100) / usual,
            "unit": "times",
        },
    ]
