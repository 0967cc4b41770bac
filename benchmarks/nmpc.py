"""NMPC on the fermenter: against do-mpc, with and without a limit, and on a stiff model."""

from __future__ import annotations

import warnings
from time import process_time

import numpy as np

from bioreactor_mpc import Move, Observation, simulate
from bioreactor_mpc.controllers import NMPC, OperatingPoint
from bioreactor_mpc.models import Model, fermenter

from ._timing import Timed

SAMPLE_TIME, HORIZON, STEPS, REPEATS = 0.5, 20, 60, 5
START, FEED = [6.0, 5.0, 19.14], np.array([0.164, 23.4])
BOUNDS = ([0.05, 10.0], [0.3, 40.0])
INPUT_WEIGHT = 0.5
#: Below the target's 7.29 g/L, so that every plan presses on it.
MOST_BIOMASS = 7.0


def _plant():
    return fermenter().with_outputs("X", "S", "P")


def _steady():
    return fermenter().steady_state(FEED, guess=[7, 5, 25])


def _ours(horizon=HORIZON, limit=np.inf):
    # do-mpc adds its cost up at the samples, so we do too. A new model shares nothing built.
    return NMPC(
        _plant(),
        sample_time=SAMPLE_TIME,
        horizon=horizon,
        target=OperatingPoint(_steady(), FEED),
        state_weight=1.0,
        input_weight=INPUT_WEIGHT,
        input_bounds=BOUNDS,
        state_bounds=(None, [limit, np.inf, np.inf]),
        terminal=None,
        running_cost="sum",
    )


class _Peer:
    """The same problem in do-mpc: its default collocation and IPOPT, warm-started and silent."""

    sample_time = SAMPLE_TIME

    def __init__(self, limit):
        self.limit = limit

    def start(self):
        import casadi as ca

        with warnings.catch_warnings(action="ignore"):
            import do_mpc

            plant, model = _plant(), do_mpc.model.Model("continuous", "SX")
            x = {name: model.set_variable("_x", name) for name in plant.states}
            u = {name: model.set_variable("_u", name) for name in plant.inputs}
            for name, rate in plant.equations(**x, **u, **plant.parameters).items():
                model.set_rhs(name, rate)
            model.setup()
            mpc = do_mpc.controller.MPC(model)
            mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, SAMPLE_TIME
            mpc.settings.store_full_solution = False
            mpc.settings.supress_ipopt_output()
            cost = ca.sumsqr(model.x.cat - _steady()) + INPUT_WEIGHT * ca.sumsqr(model.u.cat - FEED)
            mpc.set_objective(lterm=SAMPLE_TIME * cost, mterm=ca.DM(0))
            mpc.set_rterm(D=0.0, Sf=0.0)
            for name, lower, upper in zip(plant.inputs, *BOUNDS, strict=True):
                mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = lower, upper
            mpc.bounds["upper", "_x", "X"] = mpc.terminal_bounds["upper", "X"] = self.limit
            mpc.setup()
            mpc.x0, mpc.u0 = np.array(START), FEED
            mpc.set_initial_guess()

        def law(seen: Observation) -> Move:
            move = mpc.make_step(seen.measurement[:, None])
            assert mpc.solver_stats["success"]
            return Move(move.ravel())

        return law


def _run(controller, steps=STEPS):
    """The time of each step, and the closed-loop cost."""
    timed = Timed(controller)
    with warnings.catch_warnings(action="ignore"):
        run = simulate(
            _plant(), timed, duration=steps * SAMPLE_TIME, initial_state=START, initial_input=FEED
        )
    states = np.column_stack([run[name] for name in "XSP"]) - _steady()
    inputs = np.column_stack([run["D"], run["Sf"]]) - FEED
    return timed.times, SAMPLE_TIME * (np.sum(states**2) + INPUT_WEIGHT * np.sum(inputs**2))


def compare() -> list[dict]:
    """Each step's least time over a few runs. Ours includes what it builds in its first steps."""
    return [*_compare("nmpc", np.inf), *_compare("nmpc-limit", MOST_BIOMASS)]


def _compare(stem, limit):
    pairs = [(_run(_ours(limit=limit)), _run(_Peer(limit))) for _ in range(REPEATS)]
    ours, peer = (np.min([pair[side][0] for pair in pairs], axis=0) for side in (0, 1))
    (_, our_cost), (_, peer_cost) = pairs[0]
    return [
        {
            "name": name,
            "ours_ms": float(summary(ours)),
            "peer_ms": float(summary(peer)),
            "ratio": float(summary(peer) / summary(ours)),
            "cost_difference": float(abs(our_cost / peer_cost - 1)),
        }
        for name, summary in ((f"{stem}-median", np.median), (f"{stem}-mean", np.mean))
    ]


def _oxygen_balances(X, S, oxygen, D, kLa):
    growth = 0.5 * S / (0.2 + S) * oxygen / (0.1 + oxygen)
    return {
        "X": (growth - D) * X,
        "S": D * (20 - S) - growth * X / 0.5,
        "oxygen": kLa * (7.5 - oxygen) - 1000 * growth * X,
    }


def _oxygen_steps():
    """The time of each step on a culture whose oxygen settles in a 200th of a sample."""
    plant, held = (
        Model(_oxygen_balances, states=["X", "S", "oxygen"], inputs=["D", "kLa"]),
        [0.2, 400],
    )
    controller = NMPC(
        plant,
        sample_time=0.5,
        horizon=10,
        target=OperatingPoint(plant.steady_state(held, guess=[10, 0.15, 2.5]), held),
        state_weight=1,
        input_weight=[10, 1e-5],
        input_bounds=([0, 50], [0.5, 1000]),
        terminal=None,
    )
    timed = Timed(controller)
    simulate(plant, timed, duration=20, initial_state=[4, 8, 7.5], initial_input=held)
    return timed.times


def record() -> list[dict]:
    """Growth with the horizon and the run, and the paper's first scenario from a cold start."""
    from bioreactor_mpc.papers.fermenter import Fermentation

    short, long = (np.median(_run(_ours(horizon))[0]) for horizon in (HORIZON, 10 * HORIZON))
    rows = [("nmpc: step time, ten times the horizon", long / short, "times")]
    short, long = (
        np.median(_run(_ours(horizon, MOST_BIOMASS))[0]) for horizon in (HORIZON, 10 * HORIZON)
    )
    rows.append(("nmpc: step time with a limit, ten times the horizon", long / short, "times"))
    stiff = _oxygen_steps()
    for name, summary in (("median", np.median), ("mean", np.mean), ("slowest", np.max)):
        rows.append((f"nmpc: {name} step on the oxygen problem", summary(stiff), "ms"))
    short, long = (sum(_run(_ours(), steps)[0]) for steps in (STEPS, 10 * STEPS))
    rows.append(("nmpc: time of all steps, ten times the run", long / short, "times"))
    for name in ("offset_free", "economic"):
        study, started = Fermentation(), process_time()
        steps = len(getattr(study, name))
        label = f"fermenter: the {name.replace('_', '-')} scenario, {steps} steps"
        rows.append((label, process_time() - started, "s"))
    return [{"name": name, "value": float(value), "unit": unit} for name, value, unit in rows]
