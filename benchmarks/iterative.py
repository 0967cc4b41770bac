"""The batch pH study: the time of its runs, and how that grows with the length of a batch."""

from __future__ import annotations

import tracemalloc

from bioreactor_mpc.papers.iterative_ph import IterativePH

from ._timing import best_ms


def _seconds(study: IterativePH, name: str, repeats: int = 3, **changes: int) -> float:
    """The least processor time of a closed loop, with plant and estimator."""
    controller = study.controller(name, **changes)
    return best_ms(lambda: study.simulate(controller), repeats)[0] / 1000


def _megabytes(study: IterativePH) -> float:
    tracemalloc.start()
    study.simulate("INMPC")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def record() -> list[dict]:
    """Times of the paper's scenario, and growth at ten times the batch's length or the horizon."""
    # With these weights BMPC is stable, so that it is timed and not the QPs at its bounds.
    study = IterativePH(bmpc_weights=(1e5, 0))
    # Two batches in three are controlled; in the long batch, ramp and step come ten times later.
    short = study.variant(batches=3)
    long = study.variant(batches=3, duration=4000, ramp=(1000, 2000), step_time=2250)
    rows = []
    for name in ("INMPC", "BMPC", "ILC"):
        growth = _seconds(long, name) / _seconds(short, name)
        rows += [
            (f"{name}: 10 batches of 400 samples", _seconds(study, name), "s"),
            (f"{name}: time of a batch at 10 times its length", growth, "times"),
        ]
    horizons = [_seconds(short, "INMPC", 2, horizon=horizon) for horizon in (30, 300)]
    rows += [
        ("INMPC: time at 10 times the horizon", horizons[1] / horizons[0], "times"),
        ("INMPC: memory at 10 times the length", _megabytes(long) / _megabytes(short), "times"),
    ]
    return [{"name": name, "value": value, "unit": unit} for name, value, unit in rows]
