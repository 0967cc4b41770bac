"""The nonlinear carrousel, and what `sweep` adds to each case."""

from bioreactor_mpc import sweep
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.papers.cascade import Cascade

from ._timing import best_ms


def _sweep_ms(cases: int) -> float:
    return best_ms(lambda: sweep(dict, {"n": range(cases)}, workers=1, progress=False), 2)[0]


def record() -> list[dict]:
    """The cost of the carrousel and of its two claims, and the overhead of a sweep."""
    trial, idle = Cascade().nonlinear, OpenLoop(10, sample_time=0.5)
    day = best_ms(lambda: trial.simulate(idle, "daily cycle"), 3)[0]
    claims = best_ms(lambda: Cascade().claims("C2", "C11"), 1)[0]
    few, many = _sweep_ms(20), _sweep_ms(200)
    rows = [
        ("Carrousel: one day of 48 samples, open loop", day, "ms"),
        ("Carrousel: claims C2 and C11", claims / 1000, "s"),
        ("sweep: overhead for each case, on one worker", many / 200, "ms"),
        ("sweep: overhead at 10 times the cases", many / few, "times"),
    ]
    return [{"name": name, "value": value, "unit": unit} for name, value, unit in rows]
