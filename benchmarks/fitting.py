"""The time of `fit_model` on simulated cultures, at their usual size and ten times that.

``python -m benchmarks.fitting coverage`` counts how often the intervals hold the truth.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from bioreactor_mpc.identification import FitWarning, fit_model
from bioreactor_mpc.models import Model

from ._timing import best_ms

TRUTH = {"growth_max": 0.4, "K_S": 0.5, "Y": 0.5}
BOUNDS = {"growth_max": (0.05, 1), "K_S": (0.01, 5), "Y": (0.1, 1)}
STARTS = [[0.1, 10], [0.2, 5]]
NOISE = np.array([0.05, 0.1])  # g/L


def balances(X, S, D, growth_max, K_S, Y):
    growth = growth_max * S / (K_S + S)
    return {"X": (growth - D) * X, "S": D * (10 - S) - growth * X / Y}


MODEL = Model(balances, states=["X", "S"], inputs=["D"], parameters=dict.fromkeys(TRUTH, 1.0))


def record() -> list[dict]:
    results, random = [], np.random.default_rng(0)
    for kind, flow in (("batches", 0.0), ("runs with a noisy logged input", 0.15)):
        seconds = {}
        for rows in (25, 250, 2500):
            dilution = flow * (1 + 0.02 * random.standard_normal(rows))
            runs = [_noisy(_culture(start, dilution), NOISE, random) for start in STARTS]
            ms, found = best_ms(
                partial(fit_model, MODEL, runs, estimate=BOUNDS, initial_state=STARTS), 1
            )
            if not found.converged or abs(found.parameters["Y"].value / TRUTH["Y"] - 1) > 0.03:
                raise RuntimeError(f"The fit of {rows:,} rows is wrong:\n{found}")
            seconds[rows] = ms / 1e3
            name = f"fit_model, two {kind} of {rows:,} rows"
            results.append({"name": name, "value": seconds[rows], "unit": "s"})
        growth = max(seconds[250] / seconds[25], seconds[2500] / seconds[250])
        name = f"fit_model, {kind}: ten times the rows, at worst"
        results.append({"name": name, "value": growth, "unit": "times"})
    return results


def coverage(seeds: int = 60) -> Iterator[dict]:
    """The share of 95 % intervals that hold the truth. The noise is left to be estimated."""
    sparse, hourly, dense = (_culture(STARTS[0], np.zeros(rows)) for rows in (9, 17, 161))
    fit = partial(fit_model, MODEL, estimate=BOUNDS, initial_state=STARTS[0], starts=1)

    def constant(random):
        return fit(_noisy(hourly, NOISE, random))

    def few(random):
        return fit(_noisy(sparse, 2 * NOISE, random), initial_state=[(0.01, 1), (5, 15)])

    def growing(random):
        return fit(_noisy(hourly, 0.01 + 0.05 * hourly[["X", "S"]].to_numpy(), random))

    def drifting(random):
        run = _noisy(dense, NOISE, random)
        run["X"] += lfilter([0.03], [1, -0.9], random.standard_normal(261))[100:]
        return fit(run.assign(S=run["S"][::10]))

    for case in (constant, few, growing, drifting):
        fits = [case(np.random.default_rng(seed)).parameters for seed in range(seeds)]
        for name, truth in TRUTH.items():
            share = np.mean([found[name].lower <= truth <= found[name].upper for found in fits])
            yield {"name": f"{case.__name__}: {name}", "value": 100 * share, "unit": "%"}


def _culture(start: list[float], dilution: np.ndarray) -> pd.DataFrame:
    """Sixteen hours, simulated by SciPy."""

    def rates(_, state, D):
        return [*balances(*state, D, **TRUTH).values()]

    t, states = np.linspace(0, 16, len(dilution)), [start]
    for D in dilution[:-1]:
        states.append(
            solve_ivp(rates, t[:2], states[-1], args=(D,), rtol=1e-9, atol=1e-12).y[:, -1]
        )
    return pd.DataFrame(states, columns=["X", "S"]).assign(t=t, D=dilution)


def _noisy(run: pd.DataFrame, deviations: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
    errors = deviations * random.standard_normal((len(run), 2))
    return run.assign(X=run["X"] + errors[:, 0], S=run["S"] + errors[:, 1])


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=FitWarning):
        for row in coverage() if sys.argv[1:] == ["coverage"] else record():
            print(f"{row['value']:>10.3g} {row['unit']:<6} {row['name']}", flush=True)
