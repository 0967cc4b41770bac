"""The fermenter problem in do-mpc and in fatrop, which both run on our own CasADi."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from bioreactor_mpc import Move, Observation, SolverError
from bioreactor_mpc.solvers import Buffered

from ._fermenter import BOUNDS, FEED, HORIZON, SAMPLE_TIME, START, plant, rates, sampled, stage_cost


@dataclass
class DoMpc:
    """Its default collocation and IPOPT, warm-started and silent. `limit` is on the biomass."""

    limit: float
    sample_time = SAMPLE_TIME

    def start(self):
        with warnings.catch_warnings(action="ignore"):
            import do_mpc

            names, model = plant(), do_mpc.model.Model("continuous", "SX")
            x = ca.vertcat(*(model.set_variable("_x", name) for name in names.states))
            u = ca.vertcat(*(model.set_variable("_u", name) for name in names.inputs))
            for name, rate in zip(names.states, ca.vertsplit(rates(x, u)), strict=True):
                model.set_rhs(name, rate)
            model.setup()
            mpc = do_mpc.controller.MPC(model)
            mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, SAMPLE_TIME
            mpc.settings.store_full_solution = False
            mpc.settings.supress_ipopt_output()
            mpc.set_objective(lterm=stage_cost(model.x.cat, model.u.cat), mterm=ca.DM(0))
            mpc.set_rterm(D=0.0, Sf=0.0)
            for name, lower, upper in zip(names.inputs, *BOUNDS, strict=True):
                mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = lower, upper
            mpc.bounds["upper", "_x", "X"] = mpc.terminal_bounds["upper", "X"] = self.limit
            mpc.setup()
            mpc.x0, mpc.u0 = START, FEED
            mpc.set_initial_guess()

        def law(seen: Observation) -> Move:
            move = mpc.make_step(seen.measurement[:, None])
            if not mpc.solver_stats["success"]:
                raise SolverError("do-mpc found no plan.", "Check the benchmark's problem.")
            return Move(move.ravel())

        return law


@dataclass
class Fatrop:
    """Multiple shooting on scalar expressions, with the structure detected, called as ours are.

    Each solve starts from the last plan, one sample on. CasADi cannot pass it the multipliers, so
    a small first barrier is the rest of the warm start.
    """

    options: dict
    sample_time = SAMPLE_TIME

    @cached_property
    def _solve(self) -> Buffered:
        # One Runge-Kutta step a sample is the fewest there can be, and it gives our cost.
        step, now = sampled(1), ca.SX.sym("now", len(START))
        x, u = ca.SX.sym("x", len(START), HORIZON + 1), ca.SX.sym("u", len(FEED), HORIZON)
        gaps = [x[:, k + 1] - step(x[:, k], u[:, k]) for k in range(HORIZON)]
        problem = {
            "x": ca.veccat(ca.vertcat(x[:, :-1], u), x[:, -1]),
            "p": now,
            "f": sum(stage_cost(x[:, k], u[:, k]) for k in range(HORIZON)),
            "g": ca.vertcat(gaps[0], x[:, 0] - now, *gaps[1:]),
        }
        options = {
            "structure_detection": "auto",
            "equality": [True] * x.numel(),
            "oracle_options": {"cse": True},
            "calc_lam_p": False,
            "error_on_fail": True,
            "print_time": False,
            "fatrop": {"print_level": 0, **self.options},
        }
        return Buffered.of(ca.nlpsol("peer", "fatrop", problem, options))

    def start(self):
        solve, n, stage = self._solve, len(START), len(START) + len(FEED)
        free = np.full(n, np.inf)
        guess, lower, upper = (
            np.resize(np.append(*parts), HORIZON * stage + n)
            for parts in ((START, FEED), (-free, BOUNDS[0]), (free, BOUNDS[1]))
        )

        def law(seen: Observation) -> Move:
            plan = solve(guess, seen.measurement, lower, upper, 0, 0, 0, 0)[0][0]
            guess[:-stage], guess[-n:] = plan[stage:], plan[-n:]
            return Move(plan[n:stage])

        return law
