from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov
from scipy.optimize import least_squares

from bioreactor_mpc import SettingsError, steps
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.papers.fermenter import Fermentation


@pytest.fixture(scope="module")
def study():
    return Fermentation()


def test_every_verdict_is_the_recorded_one(study):
    assert [claim.id for claim in study.check()] == [f"F{i}" for i in range(1, 17)]


def test_the_six_claims_that_differ_are_two_findings(study):
    assert list(study.claims().findings().values()) == [["F6", "F7", "F11", "F12"], ["F8", "F13"]]


@pytest.mark.parametrize(
    ("changes", "ids"),
    [
        ({"growth_max": 0.5}, ["F1", "F2"]),
        ({"nominal_aim": "product"}, ["F2"]),
        # The estimator may not go as far as the plant does.
        ({"estimate_bounds": (0.1, 0.6), "durations": (30, 70)}, ["F3", "F4", "F5", "F15"]),
        ({"time_unit": "hour", "durations": (25, 70)}, ["F4"]),
        ({"product_cap": 35, "durations": (15, 60)}, ["F9", "F10"]),
        # Without the tie-break, any steady state on the cap will do.
        ({"productivity_weight": 0, "durations": (15, 60)}, ["F9", "F10"]),
        # The right target, but no time to reach it.
        ({"growth_time": 10, "durations": (15, 16)}, ["F9", "F10"]),
        # With no cap the broth is hardly diluted, and does not settle within the lookahead.
        ({"product_cap": 100, "growth_time": 5, "durations": (25, 15)}, ["F14"]),
    ],
)
def test_each_claim_that_holds_can_fail(changes, ids):
    assert {claim.verdict for claim in Fermentation(**changes).claims(*ids)} == {"differs"}


@pytest.mark.parametrize(
    ("mended", "ids"), [("weight", ["F6", "F7", "F11", "F12"]), ("level", ["F8", "F13"])]
)
def test_each_claim_that_differs_passes_once_its_slip_is_undone(study, monkeypatch, mended, ids):
    def region(case, when):
        found = study.region(case, when)
        if mended == "weight":
            return replace(found, ours=replace(found.ours, weight=found.transposed_weight))
        return replace(found, printed_level=float(f"{found.ours.level:.1g}"))

    other = Fermentation()
    monkeypatch.setattr(other, "region", region)
    assert {claim.verdict for claim in other.claims(*ids)} == {"reproduced with assumptions"}


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_nearby_target_gives_scenario_2s_printed_weights_once_transposed(study, when):
    region = study.region("economic", when)

    def misfit(point):
        A, B, _, _ = region.model.linearise(point[:3], point[3:])
        K = 2 * B.T @ solve_continuous_are(A, B, np.eye(3), 0.5 * np.eye(2))
        M = A - B @ K - 0.95 * np.linalg.eigvals(A - B @ K).real.max() * np.eye(3)
        W = solve_continuous_lyapunov(M, -np.eye(3) - 0.5 * K.T @ K)
        return (W / region.printed_weight - 1)[np.triu_indices(3)]

    ours = np.r_[region.ours.state, region.ours.input]
    fit = least_squares(misfit, ours, x_scale=ours)
    assert np.abs(fit.fun).max() < 5e-5
    assert fit.x == pytest.approx(ours, rel=0.01)


def test_an_unobservable_pair_explains_the_data_with_the_wrong_values(study):
    bounds = {"growth_max": (0.12, 1.92), "saturation": (0.3, 4.8)}
    run = study.simulate(
        "offset-free",
        OpenLoop(study.nominal().input, sample_time=0.5),
        study.estimator("offset-free", parameter_bounds=bounds),
        disturbances={
            "growth_max": steps({0: 0.48, 12.5: 0.72}),
            "saturation": steps({0: 1.2, 12.5: 2.4}),
        },
        noise=0.01,
    ).between(45)
    assert run["S_hat"] == pytest.approx(run["S"], abs=0.05)
    assert abs(run["growth_max_hat"].mean() / 0.72 - 1) > 0.1


def test_far_from_it_the_dynamic_target_nears_the_steady_one_as_the_lookahead_grows(study):
    steady = study.region("economic", "before").ours.state
    gaps = [
        np.abs(study.target("economic", lookahead=hours).solve().state / steady - 1).max()
        for hours in (20, 40, 80)
    ]
    assert gaps == pytest.approx([0.31, 0.013, 0.001], rel=0.1)


def test_horizons_in_hours_hold_twice_the_samples():
    study = Fermentation(time_unit="hour")
    assert study.controller("economic").horizon == 40
    assert study.estimator("economic").horizon == 10
    assert study.target("economic").lookahead == 40


def test_a_vague_start_lets_the_filter_believe_its_first_measurement():
    vague = Fermentation(initial_variance=100).simulate("offset-free", duration=1, noise=0.1)
    assert vague["S_hat"][0] == pytest.approx(vague["S_measured"][0], abs=1e-3)


def test_the_defaults_are_the_first_editions(study):
    first = {
        "decay_fraction": "0.95",
        "product_cap": "36.13",
        "productivity_weight": "1",
        "dilution_bounds": "0,1",
        "feed_bounds": "0,60",
        "estimate_bounds": "0.1,1.5",
        "durations": "50,70",
        "noise": "0",
    }
    assert study.scenario.with_text(first) == study.scenario
    assert np.abs(study.offset_free.error("S")).max() == pytest.approx(1.65, abs=0.005)


@pytest.mark.parametrize(
    ("case", "when", "diagonal", "level", "transposed_gap"),
    [
        ("offset-free", "before", [56.03, 5.026, 9.002], 2.337e-4, 2e-6),
        ("offset-free", "after", [57.27, 4.836, 5.959], 2.745e-4, 2e-6),
        ("economic", "before", [107.6, 10.97, 11.97], 5.248e-5, 0.012),
        ("economic", "after", [69.22, 7.997, 12.49], 1.046e-4, 1e-3),
    ],
)
def test_our_terminal_ingredients(study, case, when, diagonal, level, transposed_gap):
    region = study.region(case, when)
    assert region.ours.weight.diagonal() == pytest.approx(diagonal, rel=1e-3)
    assert region.ours.level == pytest.approx(level, rel=2e-3)
    assert region.gap(region.transposed_weight) < transposed_gap


def test_the_controller_settles_on_those_ingredients(study):
    assert study.economic["terminal_level"][-1] == pytest.approx(
        study.region("economic", "after").ours.level, rel=2e-3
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


def test_another_yield_is_learnt():
    run = Fermentation(yield_after=0.3).offset_free
    assert run["Sf"][-1] == pytest.approx(run["S"][-1] + run["X"][-1] / 0.3, rel=1e-3)
    assert np.isclose(run["theta_hat"][-1], 0.3, atol=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        {"yield_after": -1},
        {"yield_time": 60},
        {"dilution": 0.9},
        {"feed_bounds": (30, 40)},
        {"blocks": 21},
        {"time_unit": "day"},
        {"initial_variance": -1},
        {"decay_fraction": 1.5},
    ],
)
def test_a_bad_scenario_is_refused(change):
    with pytest.raises(SettingsError, match=next(iter(change))):
        Fermentation(**change)
