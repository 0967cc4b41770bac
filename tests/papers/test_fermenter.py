import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bioreactor_mpc import SettingsError
from bioreactor_mpc.papers.fermenter import Fermentation


@pytest.fixture(scope="module")
def study():
    return Fermentation()


def test_every_verdict_is_the_recorded_one(study):
    assert [claim.id for claim in study.check()] == [f"F{i}" for i in range(1, 15)]


@pytest.mark.parametrize(
    ("case", "when", "diagonal", "level", "transposed_gap"),
    [
        ("offset-free", "before", [56.03, 5.026, 9.002], 2.337e-4, 2e-6),
        ("offset-free", "after", [57.28, 4.837, 5.959], 2.745e-4, 2e-4),
        ("economic", "before", [107.6, 10.98, 11.98], 5.25e-5, 0.015),
        ("economic", "after", [69.26, 8.002, 12.49], 1.045e-4, 1e-3),
    ],
)
def test_our_terminal_ingredients(study, case, when, diagonal, level, transposed_gap):
    region = study.region(case, when)
    assert region.ours.weight.diagonal() == pytest.approx(diagonal, rel=1e-3)
    assert region.ours.level == pytest.approx(level, rel=2e-3)
    assert region.gap(region.transposed_weight) < transposed_gap


def test_the_controller_used_those_ingredients(study):
    assert study.economic["terminal_level"][-1] == pytest.approx(
        study.region("economic", "after").ours.level, rel=1e-5
    )


@pytest.mark.parametrize("case", ["offset-free", "economic"])
def test_a_run_replays_in_another_integrator(study, case):
    run = study.runs()[case]
    assert [*run.signals][:8] == ["t", "X", "S", "P", "D", "Sf", "theta", "theta_hat"]

    def rates(_, x, D, Sf, theta):
        (X, S, P), (Y, fastest) = x, (theta, 0.48) if case == "offset-free" else (0.4, theta)
        mu = fastest * (1 - P / 50) * S / (1.2 + S + S**2 / 22)
        return [(mu - D) * X, D * (Sf - S) - mu * X / Y, (2.2 * mu + 0.2) * X - D * P]

    table = run.to_pandas()
    states = table[["X", "S", "P"]].to_numpy()
    for k, held in enumerate(table[["D", "Sf", "theta"]].to_numpy()[:-1]):
        after = solve_ivp(rates, (0, 0.5), states[k], args=tuple(held), rtol=1e-10).y[:, -1]
        assert after == pytest.approx(states[k + 1], rel=1e-5)


def test_without_adaptation_an_offset_and_a_bias_remain(study):
    run = study.simulate("offset-free", estimator=study.estimator("offset-free", adaptive=False))
    assert abs(run.error("S")[-1]) > 5 and abs(run["P_hat"][-1] - run["P"][-1]) > 4
    assert (run["theta_hat"] == 0.4).all()


def test_ipopt_gives_the_same_adaptive_loop(study):
    target = study.target("offset-free", solver="ipopt")
    controller = study.controller("offset-free", solver="ipopt", target=target)
    run = study.simulate("offset-free", controller, duration=17)
    for name in ("D", "Sf"):
        assert run[name] == pytest.approx(study.offset_free[name][: len(run)], rel=1e-3)


def test_another_yield_is_learnt_and_one_out_of_reach_fails_the_claims():
    run = Fermentation(yield_after=0.3).offset_free
    assert run["Sf"][-1] == pytest.approx(run["S"][-1] + run["X"][-1] / 0.3, rel=1e-3)
    assert np.isclose(run["theta_hat"][-1], 0.3, atol=1e-3)
    assert {claim.verdict for claim in Fermentation(yield_after=2).claims("F3", "F4", "F5")} == {
        "differs"
    }


@pytest.mark.parametrize(
    "change",
    [
        {"yield_after": -1},
        {"yield_time": 60},
        {"dilution": 0.9},
        {"feed_bounds": (30, 40)},
        {"blocks": 21},
        {"decay_fraction": 1.5},
    ],
)
def test_a_bad_scenario_is_refused(change):
    with pytest.raises(SettingsError, match=next(iter(change))):
        Fermentation(**change)
