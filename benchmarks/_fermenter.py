"""The fermenter problem that every NMPC is given, and the closed loop that scores it."""

import warnings

import casadi as ca
import numpy as np

from bioreactor_mpc import simulate
from bioreactor_mpc.models import fermenter

from ._timing import Timed

SAMPLE_TIME, HORIZON, STEPS = 0.5, 20, 60
START, FEED = np.array([6.0, 5.0, 19.14]), np.array([0.164, 23.4])
STEADY = fermenter().steady_state(FEED, guess=[7, 5, 25])
BOUNDS = np.array([[0.05, 10.0], [0.3, 40.0]])
INPUT_WEIGHT = 0.5


def plant():
    """A new model, which shares nothing that was built for another."""
    return fermenter().with_outputs("X", "S", "P")


def rates(x, u):
    model = fermenter()
    named = model.equations(*ca.vertsplit(x), *ca.vertsplit(u), **model.parameters)
    return ca.vertcat(*(named[name] for name in model.states))


def stage_cost(x, u):
    return SAMPLE_TIME * (ca.sumsqr(x - STEADY) + INPUT_WEIGHT * ca.sumsqr(u - FEED))


def sampled(substeps: int) -> ca.Function:
    """The state one sample on, by the classical Runge-Kutta method."""
    x, u, h = ca.SX.sym("x", len(START)), ca.SX.sym("u", len(FEED)), SAMPLE_TIME / substeps
    f, after = ca.Function("f", [x, u], [ca.cse(rates(x, u))]), x
    for _ in range(substeps):
        slopes = [f(after, u)]
        for reach in (h / 2, h / 2, h):
            slopes.append(f(after + reach * slopes[-1], u))
        after = after + h / 6 * (ca.horzcat(*slopes) @ ca.DM([1, 2, 2, 1]))
    return ca.Function("sampled", [x, u], [after])


def run(controller, steps: int = STEPS) -> tuple[list[float], float]:
    """The time of each step in milliseconds, and the closed-loop cost."""
    timed = Timed(controller)
    with warnings.catch_warnings(action="ignore"):
        result = simulate(
            plant(), timed, duration=steps * SAMPLE_TIME, initial_state=START, initial_input=FEED
        )
    states = np.column_stack([result[name] for name in "XSP"]) - STEADY
    inputs = np.column_stack([result["D"], result["Sf"]]) - FEED
    return timed.times, SAMPLE_TIME * (np.sum(states**2) + INPUT_WEIGHT * np.sum(inputs**2))
