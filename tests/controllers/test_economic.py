"""EconomicNMPC against closed forms, published optima and SciPy's integrator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bioreactor_mpc import (
    InfeasibleError,
    Observation,
    RunError,
    SettingsError,
    SettingsWarning,
    simulate,
    steps,
)
from bioreactor_mpc.controllers import EconomicNMPC
from bioreactor_mpc.estimators import AdaptiveEKF
from bioreactor_mpc.models import Model, protein_reactor
from bioreactor_mpc.solvers._chain import Chain

INF = np.inf
START = [0, 0, 1, 5, 1]
TANK = Model(lambda V, F, gain: {"V": gain * F}, states=["V"], inputs=["F"], parameters={"gain": 1})


def filling(**changes):
    """Each litre earns 1 at the end, and pumping costs F². So the best F is gain / 2."""
    settings = {
        "sample_time": 1.0,
        "horizon": 4,
        "shrinking": True,
        "profit": lambda F: -(F**2),
        "final_profit": lambda V: V,
        "input_bounds": (0, 2),
    }
    return EconomicNMPC(TANK, **settings | changes)


def fill(controller, *estimator, duration=5, **options):
    return simulate(
        TANK, controller, *estimator, duration=duration, initial_state=0, initial_input=0, **options
    )


def by_scipy(model, run, start):
    """The states at many times under a run's inputs, the last one at the end of the horizon."""
    path = [np.array([start], dtype=float)]
    for held in np.column_stack([run[name] for name in model.inputs])[:-1]:
        times = np.linspace(0, run.sample_time, 21)
        found = solve_ivp(
            lambda _, x, held=held: model.rates(x, held),
            times[[0, -1]],
            path[-1][-1],
            method="LSODA",
            t_eval=times,
            rtol=1e-9,
            atol=1e-11,
        )
        path.append(found.y.T)
    return np.vstack(path)


@pytest.fixture(scope="module")
def protein():
    return EconomicNMPC(
        protein_reactor(),
        sample_time=0.5,
        horizon=30,
        shrinking=True,
        final_profit=lambda Pm: Pm,
        input_bounds=(0, 2),
    )


def test_the_protein_recipe_reaches_the_known_optimum_on_another_integrator(protein):
    recipe = protein.recipe(START)
    harvest = by_scipy(protein.model, recipe, START)[-1, 0]
    assert harvest >= 32.512  # a local optimum, which plain collocation finds
    assert harvest < 32.76  # Park and Ramirez's problem gives no more with any number of stages
    assert recipe.t[-1] == 15
    assert recipe["Pm"][-1] == pytest.approx(harvest, rel=1e-6)
    assert recipe["predicted_profit"][0] == pytest.approx(harvest, rel=1e-4)


@pytest.mark.parametrize(("factor", "possible"), [(0.9, 23.22), (1.1, 45.56)])
def test_a_batch_with_a_measured_growth_rate_harvests_all_that_is_possible(
    protein, factor, possible
):
    run = simulate(
        protein.model,
        protein,
        duration=15.5,
        initial_state=START,
        initial_input=0,
        disturbances={"growth_factor": factor},
        measured=["growth_factor"],
        keep_plans=True,
    )
    assert run["Pm"][-1] == pytest.approx(possible, rel=1e-3)
    assert {plan.t[-1] for plan in run.plans[:-1]} == {15.0}
    assert list(run.status[-2:]) == ["optimal", "finished"]
    assert run["predicted_profit"] == pytest.approx(run["Pm"][-1], rel=1e-3)


def test_a_plan_returns_to_the_first_when_an_early_estimate_swings_back(protein, monkeypatch):
    def run(factor):
        options = {"initial_state": START, "initial_input": 0, "measured": ["growth_factor"]}
        told = {"growth_factor": factor}
        return simulate(protein.model, protein, duration=1.5, disturbances=told, **options)

    steady, sizes, evaluate = run(1.0), [], Chain.evaluate
    monkeypatch.setattr(
        Chain, "evaluate", lambda *given: sizes.append(len(given[2])) or evaluate(*given)
    )
    swung = run(steps({0: 1.0, 0.5: 1.25, 1: 1.0}))
    # Half an hour of faster growth adds 4 % to the cells, and so to the harvest.
    gain = swung["predicted_profit"][2] / steady["predicted_profit"][2]
    assert gain == pytest.approx(np.exp(0.25 * 0.3 * 0.5), rel=1e-3)
    assert sizes.count(min(sizes)) < sizes.count(max(sizes)) / 2


def test_a_receding_horizon_rides_the_limit_on_biomass():
    def balances(X, S, P, V, F):
        growth = 0.02 * S / (0.05 + S + S**2 / 5)
        uptake = growth * X / 0.5 + 0.004 * X / 1.2
        D = F / V
        return {"X": (growth - D) * X, "S": D * (200 - S) - uptake, "P": 0.004 * X - D * P, "V": F}

    model, start = Model(balances, states=list("XSPV"), inputs=["F"]), [1, 0.5, 0, 120]
    controller = EconomicNMPC(
        model,
        sample_time=1,
        horizon=20,
        profit=lambda P: P,
        move_weight=1,
        input_bounds=(0, 0.2),
        state_bounds=([0, -0.01, 0, 0], [3.7, INF, 3, INF]),
    )
    run = simulate(model, controller, duration=150, initial_state=start, initial_input=0)
    assert run["P"][-1] == pytest.approx(1.667, rel=1e-3)
    assert by_scipy(model, run, start)[:, 0].max() == pytest.approx(3.7, rel=2e-4)


def test_the_better_of_two_local_optima_is_found_with_no_bounds_to_go_by():
    """Luus's stirred tank has minima of 0.2444 and 0.1331. Thirteen stages cost 2 % more."""

    def balances(heat, amount, cooling):
        reaction = (amount + 0.5) * np.exp(25 * heat / (heat + 2))
        return {"heat": reaction - (2 + cooling) * (heat + 0.25), "amount": 0.5 - amount - reaction}

    controller = EconomicNMPC(
        Model(balances, states=["heat", "amount"], inputs=["cooling"]),
        sample_time=0.06,
        horizon=13,
        profit=lambda heat, amount, cooling: -(heat**2 + amount**2 + 0.1 * cooling**2),
    )
    assert 0.1331 < -controller.recipe([0.09, 0.09])["predicted_profit"][0] < 0.14


@pytest.mark.parametrize(
    ("changes", "feed"),
    [
        ({}, [0.5] * 4),
        ({"shrinking": False}, [0.5] * 4),
        ({"state_bounds": (0, 1)}, [0.25] * 4),
        ({"output_bounds": (None, 1)}, [0.25] * 4),
        ({"input_bounds": (0, 0.3)}, [0.3] * 4),
        ({"input_bounds": None}, [0.5] * 4),
        ({"move_bounds": (-0.2, 0.2)}, [0.2, 0.4, 0.5, 0.5]),
        ({"profit": lambda F: -1e-9 * F**2, "final_profit": lambda V: 1e-9 * V}, [0.5] * 4),
        ({"profit": lambda F: -1e12 * F**2, "final_profit": lambda V: 1e12 * V}, [0.5] * 4),
        # A litre that is pumped at t earns 4 - t.
        ({"profit": lambda V, F: V - F**2, "final_profit": None}, [1.75, 1.25, 0.75, 0.25]),
        # Each move raises all the later feeds, and so earns the samples that are left.
        ({"profit": None, "move_weight": 10}, [0.2, 0.35, 0.45, 0.5]),
    ],
)
def test_recipe_and_loop_match_the_closed_form(changes, feed):
    controller = filling(**changes)
    assert controller.recipe(0)["F"][:4] == pytest.approx(feed, abs=1e-4)
    assert fill(controller)["F"][:4] == pytest.approx(feed, abs=1e-4)


def test_a_profit_may_use_the_time_of_a_model_that_does():
    model = Model(lambda V, F, t: {"V": t * F}, states=["V"], inputs=["F"])
    controller = replace(filling(), model=model, final_profit=lambda V, t: V / t)
    run = simulate(model, controller, duration=4, initial_state=0, initial_input=0)
    assert run["F"] == pytest.approx((run.t + 0.5) / 8, abs=1e-4)


def test_it_plans_with_an_estimated_parameter_and_starts_each_batch_afresh():
    estimator = AdaptiveEKF(
        TANK,
        sample_time=1.0,
        parameter_bounds={"gain": (0.1, 5)},
        initial_state=0,
        process_covariance=0.01,
        measurement_covariance=0.01,
    )
    controller = filling(horizon=20)
    run = fill(controller, estimator, duration=20, disturbances={"gain": 1.6}, batches=2)
    assert run["F"] == pytest.approx(run["gain_hat"] / 2, abs=1e-4)
    assert run["F"][[0, 19, 20]] == pytest.approx([0.5, 0.8, 0.5], abs=0.02)


def test_a_bound_that_cannot_be_kept_is_named_or_softened():
    controller = filling(input_bounds=(0.4, 2), state_bounds=(0, 1))
    for attempt in (lambda: controller.recipe(0), lambda: fill(controller)):
        with pytest.raises(InfeasibleError, match=r"keeps V within its upper bound of 1.*0\.6 be"):
            attempt()
    softened = replace(controller, fallback="soften")
    for run in (softened.recipe(0), fill(softened)):
        assert run["F"][:4] == pytest.approx(0.4, abs=1e-3)
        assert run.fallback[0] == "soften"


def test_a_run_cannot_outlast_its_batch():
    with pytest.raises(RunError, match=r"step 5.*the batch ended at sample 4") as caught:
        fill(filling(), duration=7)
    assert caught.value.run["V"][-1] == pytest.approx(2.0, abs=1e-3)


def test_a_first_move_is_not_counted_from_an_arbitrary_input():
    controller = filling(input_bounds=(0.1, 2), move_bounds=(-0.2, 0.2))
    with pytest.raises(SettingsError, match="initial_input must be given"):
        controller.recipe(0)
    assert controller.recipe(0, 1)["F"][0] == pytest.approx(0.8)


def test_a_profit_that_is_not_defined_at_the_start_is_named():
    with pytest.raises(RunError, match="profit is -inf where the plan starts"):
        filling(profit=lambda V: np.log(V)).recipe(0)


def test_a_profit_without_end_is_an_error():
    with pytest.raises(RunError, match="Bound the inputs"):
        filling(profit=None, input_bounds=(0, None)).recipe(0)


def test_a_reading_beyond_a_pole_of_the_kinetics_is_named(protein):
    seen = Observation(measurement=np.array([20, 25, 2.6, -0.12, 11]), previous_input=np.ones(1))
    with pytest.raises(RunError, match=r"starts from S = -0\.12\.\s+If that cannot be negative"):
        protein.start()(replace(seen, step=29))


def test_a_recipe_for_a_runaway_says_that_it_needs_feedback():
    model = Model(lambda x, u: {"x": 3 * np.tanh(x) + u}, states=["x"], inputs=["u"])
    controller = EconomicNMPC(
        model, sample_time=0.5, horizon=30, profit=lambda x, u: -(x**2) - u**2, input_bounds=(-4, 4)
    )
    with pytest.warns(SettingsWarning, match="does not hold without feedback"):
        controller.recipe(0.3)
    run = simulate(model, controller, duration=5, initial_state=0.3, initial_input=0)
    assert abs(run["x"][-1]) < 1e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"profit": None, "final_profit": None}, "profit or final_profit must be given"),
        ({"profit": None, "final_profit": lambda gain: gain}, "function of a state or an input"),
        ({"final_profit": lambda P: P}, "final_profit.*P"),
        ({"profit": lambda t, F: -t * F}, "equations must have an argument t"),
        ({"profit": 3}, "profit must be a function"),
        ({"horizon": 0}, "horizon"),
        ({"shrinking": "no"}, "shrinking"),
        ({"fallback": "drop-region"}, "fallback"),
        ({"state_bounds": (1, 0)}, "state_bounds"),
    ],
)
def test_a_bad_setting_is_named(changes, message):
    with pytest.raises(SettingsError, match=message):
        filling(**changes)


def test_a_setting_without_effect_is_reported():
    with pytest.warns(SettingsWarning, match="no effect without state_bounds"):
        filling(fallback="soften")
    with pytest.warns(SettingsWarning, match="leaves F free"):
        filling(profit=None, input_bounds=None)
    with pytest.warns(SettingsWarning, match="reference is not followed"):
        fill(filling(), reference=1)
