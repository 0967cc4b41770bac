"""EconomicNMPC on the protein batch: its time, and what feedback wins back over many seeds."""

from __future__ import annotations

import numpy as np
from scipy.optimize import differential_evolution

from bioreactor_mpc import simulate, steps
from bioreactor_mpc.controllers import PI, EconomicNMPC, OpenLoop
from bioreactor_mpc.estimators import AdaptiveEKF
from bioreactor_mpc.models import protein_reactor

from ._timing import clock

START, NOISE, FACTORS, SEEDS = [0, 0, 1, 5, 1], np.array([0.05, 0.05, 0.01]), (0.9, 1.0, 1.1), 20
#: The PI's gain and integral time, its first set-point, the time of the switch, and the second.
RANGES = [(0.01, 1.5), (0.25, 5), (3, 8), (7, 12), (0.05, 0.5)]


def _controller(factor=1.0):
    return EconomicNMPC(
        protein_reactor(growth_factor=factor).with_outputs("X", "S", "V"),
        sample_time=0.5,
        horizon=30,
        shrinking=True,
        final_profit=lambda Pm: Pm,
        input_bounds=(0, 2),
    )


def _harvests(plant, *loop, seed, **options):
    shared = {"duration": 15.5, "initial_state": START, "initial_input": 0, "noise": NOISE}
    runs = (
        simulate(plant, *loop, disturbances={"growth_factor": g}, seed=seed, **shared, **options)
        for g in FACTORS
    )
    return np.array([run["Pm"][-1] for run in runs])


def _with_pi(plant, setting, seed):
    gain, integral_time, high, switch, low = setting
    pi = PI(
        gain=gain, integral_time=integral_time, sample_time=0.5, input_bounds=(0, 2), pairing=[1]
    )
    reference = steps({0: [0, high, 0], round(2 * switch) / 2: [0, low, 0]})
    return _harvests(plant, pi, seed=seed, reference=reference)


def _row(name, value, unit):
    return {"name": name, "value": value, "unit": unit}


def record():
    controller = _controller()
    plant, started = controller.model, clock()
    estimator = AdaptiveEKF(
        plant,
        sample_time=0.5,
        initial_state=START,
        initial_covariance=0,
        process_covariance=[0, 0, 1e-6, 1e-4, 0],
        measurement_covariance=NOISE**2,
        parameter_bounds={"growth_factor": (0.7, 1.3)},
        horizon=30,
    )
    simulate(plant, controller, estimator, duration=15, initial_state=START, initial_input=0)
    yield _row("protein batch, 30 steps, nothing built before", clock() - started, "s")

    possible = np.array([_controller(g).recipe(START)["Pm"][-1] for g in FACTORS])
    best = controller.recipe(START)
    playback = OpenLoop(steps(dict(zip(best.t, best["F"], strict=True))), sample_time=0.5)
    blind = _harvests(plant, playback, seed=0)
    # The PI is tuned on a seed on which it is not scored.
    tuned = differential_evolution(
        lambda setting: -np.mean(_with_pi(plant, setting, SEEDS) / possible),
        RANGES,
        popsize=6,
        maxiter=29,
        tol=0,
        seed=0,
        polish=False,
    )
    yield _row(f"trials that chose the PI's setting {tuned.x.round(2)}", tuned.nfev, "")
    for name, harvests in {
        "PI": [_with_pi(plant, tuned.x, seed) for seed in range(SEEDS)],
        "replanning": [_harvests(plant, controller, estimator, seed=seed) for seed in range(SEEDS)],
    }.items():
        won = (np.array(harvests) - blind)[:, ::2] / (possible - blind)[::2]
        for cells, shares in zip(("slow", "fast"), 100 * won.T, strict=True):
            yield _row(f"won back by {name}, {cells} cells: mean", shares.mean(), "%")
            yield _row(f"won back by {name}, {cells} cells: least", shares.min(), "%")
