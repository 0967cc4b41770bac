"""NMPC on the fermenter: against do-mpc, fatrop and acados, with a limit, and on a stiff model."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg.lapack import dposv

from bioreactor_mpc import simulate
from bioreactor_mpc.controllers import NMPC, OperatingPoint
from bioreactor_mpc.controllers.nonlinear._shooting import Shooting, Task
from bioreactor_mpc.models import Model, symbolic

from ._acados import Unavailable, acados
from ._casadi_peers import DoMpc, Fatrop
from ._fermenter import BOUNDS, FEED, HORIZON, INPUT_WEIGHT, SAMPLE_TIME, STEADY, STEPS, plant, run
from ._rows import agrees, row
from ._timing import Timed, best_ms, clock

#: Runs a closed loop, and gives the time of each step and the cost.
Runner = Callable[[], tuple[list[float], float]]

REPEATS, TRIALS = 10, 3
SUMMARIES = {"median": np.median, "mean": np.mean}
#: Below the target's 7.29 g/L, so that every plan presses on it.
MOST_BIOMASS = 7.0
TOLERANCES = (1e-6, 1e-4, 1e-3, 1e-2, 3e-2, 1e-1)
_COMPILED_STEP = {"integrator_type": "DISCRETE", "qp_solver_warm_start": 1}
#: The first is acados as it comes: one Runge-Kutta step a sample, and HPIPM without condensing.
ACADOS_OPTIONS = (
    {},
    {**_COMPILED_STEP, "hpipm_mode": "SPEED"},
    {**_COMPILED_STEP, "hpipm_mode": "SPEED", "qp_solver_cond_N": 5},
    {**_COMPILED_STEP, "hpipm_mode": "SPEED", "qp_solver": "FULL_CONDENSING_HPIPM"},
    {**_COMPILED_STEP, "qp_solver": "FULL_CONDENSING_QPOASES"},
)


def _ours(horizon=HORIZON, limit=np.inf):
    # The peers add their cost up at the samples, so we do too.
    return NMPC(
        plant(),
        sample_time=SAMPLE_TIME,
        horizon=horizon,
        target=OperatingPoint(STEADY, FEED),
        state_weight=1.0,
        input_weight=INPUT_WEIGHT,
        input_bounds=BOUNDS,
        state_bounds=(None, [limit, np.inf, np.inf]),
        terminal=None,
        running_cost="sum",
    )


def _in_turn(runners: list[Runner], repeats: int) -> list[tuple[np.ndarray, float]]:
    """For each runner, each step's least time and the cost. Taking turns shares out any noise."""
    rounds = [[runner() for runner in runners] for _ in range(repeats)]
    return [
        (np.min([times for times, _ in runs], axis=0), runs[0][1])
        for runs in zip(*rounds, strict=True)
    ]


def _fastest(settings: list[Runner], cost: float) -> dict[str, Runner]:
    """For each summary, the setting that is fastest by it, of those that reach `cost`."""
    trials = zip(settings, _in_turn(settings, TRIALS), strict=True)
    equal = {runner: times for runner, (times, own) in trials if agrees(cost / own - 1)}
    return {
        name: min(equal, key=lambda runner: summary(equal[runner]), default=settings[0])
        for name, summary in SUMMARIES.items()
    }


def _against(peers: dict[str, Runner], limit: float = np.inf) -> list[dict]:
    """A row for each peer: of mean steps if its name says so, and otherwise of median steps."""
    distinct = list(dict.fromkeys(peers.values()))
    (ours, cost), *results = _in_turn([lambda: run(_ours(limit=limit)), *distinct], REPEATS)
    rows = []
    for name, runner in peers.items():
        times, own = results[distinct.index(runner)]
        summary = np.mean if name.endswith("-mean") else np.median
        rows.append(row(name, summary(ours), summary(times), cost / own - 1))
    return rows


def _both(stem: str, runner: Runner) -> dict[str, Runner]:
    return {f"{stem}-{name}": runner for name in SUMMARIES}


def compare() -> list[dict]:
    """Ours includes what it builds in its first steps. No peer's set-up is timed."""
    cost = run(_ours())[1]
    options = [{}, *({"tol": tolerance, "mu_init": tolerance / 10} for tolerance in TOLERANCES)]
    fatrop = [partial(run, Fatrop(each)) for each in options]
    peers = _both("nmpc", partial(run, DoMpc(np.inf)))
    peers |= {"nmpc-fatrop": _fastest(fatrop, cost)["median"], "nmpc-fatrop-default": fatrop[0]}
    try:
        with acados() as ask:
            settings = [partial(ask, each, tol) for each in ACADOS_OPTIONS for tol in TOLERANCES]
            best = {f"nmpc-acados-{name}": own for name, own in _fastest(settings, cost).items()}
            rows = _against(peers | best | _both("nmpc-acados-default", settings[0]))
    except Unavailable as reason:
        print(f"Skipping acados, as {reason}", file=sys.stderr)
        rows = _against(peers)
    return rows + _against(_both("nmpc-limit", partial(run, DoMpc(MOST_BIOMASS))), MOST_BIOMASS)


def _oxygen_balances(X, S, oxygen, D, kLa):
    growth = 0.5 * S / (0.2 + S) * oxygen / (0.1 + oxygen)
    return {
        "X": (growth - D) * X,
        "S": D * (20 - S) - growth * X / 0.5,
        "oxygen": kLa * (7.5 - oxygen) - 1000 * growth * X,
    }


def _oxygen_steps():
    """The time of each step on a culture whose oxygen settles in a 200th of a sample."""
    culture = Model(_oxygen_balances, states=["X", "S", "oxygen"], inputs=["D", "kLa"])
    held = [0.2, 400]
    controller = NMPC(
        culture,
        sample_time=0.5,
        horizon=10,
        target=OperatingPoint(culture.steady_state(held, guess=[10, 0.15, 2.5]), held),
        state_weight=1,
        input_weight=[10, 1e-5],
        input_bounds=([0, 50], [0.5, 1000]),
        terminal=None,
    )
    timed = Timed(controller)
    simulate(culture, timed, duration=20, initial_state=[4, 8, 7.5], initial_input=held)
    return timed.times


def _floor_ms() -> float:
    """The least that any Gauss-Newton step must do: one prediction with its slopes, and one solve.

    Nothing is checked, no bound is looked at, and all of it is still in the processor's cache.
    """
    model, weights = symbolic(plant()), (np.eye(len(STEADY)), INPUT_WEIGHT * np.eye(len(FEED)))
    problem = Shooting(model, SAMPLE_TIME, HORIZON, HORIZON, *weights, integral=False, substeps=1)
    task = Task(0.9 * STEADY, np.concatenate([model.nominal, STEADY, FEED]), STEADY, None)
    moves = np.tile(FEED, HORIZON)

    def iterate() -> None:
        point = problem.evaluate(moves, task)
        dposv(point.gauss_newton().T, -point.gradient, lower=True, overwrite_a=True)

    return best_ms(iterate, 5000)[0]


def record() -> list[dict]:
    """Growth with the horizon and the run, and the paper's first scenario from a cold start."""
    from bioreactor_mpc.papers.fermenter import Fermentation

    short, long = (np.median(run(_ours(horizon))[0]) for horizon in (HORIZON, 10 * HORIZON))
    rows = [("nmpc: step time, ten times the horizon", long / short, "times")]
    short, long = (
        np.median(run(_ours(horizon, MOST_BIOMASS))[0]) for horizon in (HORIZON, 10 * HORIZON)
    )
    rows.append(("nmpc: step time with a limit, ten times the horizon", long / short, "times"))
    again = _in_turn([partial(run, _ours())], REPEATS)[0][0]
    rows.append(("nmpc: mean step, with everything built before", again.mean(), "ms"))
    rows.append(("nmpc: one bare Gauss-Newton iteration", _floor_ms(), "ms"))
    stiff = _oxygen_steps()
    for name, summary in (("median", np.median), ("mean", np.mean), ("slowest", np.max)):
        rows.append((f"nmpc: {name} step on the oxygen problem", summary(stiff), "ms"))
    short, long = (sum(run(_ours(), steps)[0]) for steps in (STEPS, 10 * STEPS))
    rows.append(("nmpc: time of all steps, ten times the run", long / short, "times"))
    for name in ("offset_free", "economic"):
        study, started = Fermentation(), clock()
        steps = len(getattr(study, name))
        label = f"fermenter: the {name.replace('_', '-')} scenario, {steps} steps"
        rows.append((label, clock() - started, "s"))
    return [{"name": name, "value": float(value), "unit": unit} for name, value, unit in rows]
