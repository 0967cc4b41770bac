import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are

from bioreactor_mpc import InfeasibleError, SettingsError, simulate, steps
from bioreactor_mpc.controllers import NMPC, OffsetFreeTarget, OperatingPoint
from bioreactor_mpc.controllers.nonlinear._shooting import Shooting, Task
from bioreactor_mpc.models import Model, fermenter, symbolic
from bioreactor_mpc.solvers._nlp import Program


def saddle(a, b, u):
    """Chen and Allgöwer's example."""
    return {"a": b + u * (0.5 + 0.5 * a), "b": a + u * (0.5 - 2 * b)}


def haldane(X, S, D):
    growth = 0.53 * S / (0.12 + S + 0.4545 * S**2)
    return {"X": (growth - D) * X, "S": D * (4 - S) - growth * X / 0.4}


FEED, PLANT = [0.164, 23.4], fermenter().with_outputs("X", "S", "P")
STEADY = OperatingPoint(PLANT.steady_state(FEED, guess=[7, 5, 25]), FEED)
FERMENTER = NMPC(
    PLANT,
    sample_time=0.5,
    horizon=20,
    target=STEADY,
    state_weight=1,
    input_weight=0.5,
    input_bounds=([0.05, 10], [0.3, 40]),
)
SADDLE = NMPC(
    Model(saddle, states=["a", "b"], inputs=["u"]),
    sample_time=0.1,
    horizon=15,
    target=OperatingPoint([0, 0], 0),
    state_weight=0.5,
    input_weight=1,
    input_bounds=(-2, 2),
)


def run(controller, start, samples, **options):
    held = np.zeros(len(controller.model.inputs))
    settings = {"duration": samples * controller.sample_time, "initial_state": start}
    return simulate(controller.model, controller, initial_input=held, **settings | options)


def two_states(equations, **changes):
    return replace(SADDLE, model=Model(equations, states=["a", "b"], inputs=["u"]), **changes)


@pytest.mark.parametrize(
    ("controller", "start"),
    [
        (replace(FERMENTER, terminal=None, running_cost="sum"), [6, 5, 19.14]),
        (replace(FERMENTER, terminal="cost", blocks=3), [6, 5, 19.14]),
        (replace(FERMENTER, blocks=2), [6, 5, 19.14]),
        (replace(FERMENTER, blocks=2, horizon=4, fallback="drop-region"), [6, 5, 19.14]),
        (SADDLE, [-0.683, -0.864]),
        (replace(SADDLE, horizon=5), [0.6, -0.3]),
    ],
)
def test_sqp_alone_gives_ipopts_moves(controller, start, monkeypatch):
    reference = run(replace(controller, solver="ipopt"), start, 8)
    monkeypatch.delattr(Program, "ipopt")
    result = run(controller, start, 8)
    assert np.array_equal(result.fallback, reference.fallback)
    for name in (*result.inputs, "predicted_cost"):
        assert result[name] == pytest.approx(reference[name], rel=2e-3, abs=1e-3)


def test_on_a_linear_plant_a_long_horizon_gives_the_lqr():
    controller = two_states(
        lambda b, u: {"a": b, "b": u},
        sample_time=0.5,
        horizon=40,
        terminal=None,
        running_cost="sum",
    )
    A, B = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
    P = solve_discrete_are(A, B, 0.5 * np.eye(2), np.eye(1))
    result = run(controller, [1, -0.3], 6)
    lqr = -np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A) @ [result["a"], result["b"]]
    assert result["u"] == pytest.approx(lqr[0], abs=1e-6)


@pytest.mark.parametrize(("horizon", "blocks"), [(1, 1), (7, 3), (16, 1), (20, 3)])
def test_the_condensed_derivatives_equal_finite_differences(horizon, blocks):
    weights = np.diag([1.0, 2, 3]), np.eye(2)
    problem = Shooting(symbolic(PLANT), 0.5, horizon, blocks, *weights, True, 2)
    data = np.r_[[*PLANT.parameters.values()], STEADY.state, FEED]
    task = Task(np.array([6.0, 3, 19]), data, STEADY.state, np.eye(3) + 1)
    moves, shifts = np.array([0.1, 20, 0.2, 25, 0.15, 30])[: 2 * blocks], 1e-6 * np.eye(2 * blocks)
    point = problem.evaluate(moves, task, 2.0)
    pairs = [[problem.evaluate(moves + s * shift, task, 2.0) for s in (1, -1)] for shift in shifts]
    assert np.allclose(point.gradient, [(a.cost - b.cost) / 2e-6 for a, b in pairs], rtol=1e-5)
    hessian = [(a.gradient - b.gradient) / 2e-6 for a, b in pairs]
    assert np.allclose(point.exact(np.empty(0)), hessian, rtol=1e-5, atol=1e-4)


def test_the_optimal_cost_falls_and_the_plans_end_in_the_region():
    result = run(replace(SADDLE, horizon=5), [0.6, -0.3], 80)
    assert (np.diff(result["predicted_cost"]) < 0).all()
    assert (result["terminal_cost"] <= result["terminal_level"]).all()
    assert result["terminal_cost"][0] == pytest.approx(result["terminal_level"][0], rel=1e-3)
    assert np.abs(result["u"]).max() <= 2 and abs(result["a"][-1]) < 0.01


def test_an_unreachable_region_stops_the_run_or_is_recorded():
    short = replace(FERMENTER, horizon=6)
    with pytest.raises(InfeasibleError, match=r"step 0 .*terminal region") as caught:
        run(short, [6, 5, 19.14], 30)
    assert "drop-region" in caught.value.advice
    result = run(replace(short, fallback="drop-region"), [6, 5, 19.14], 40)
    dropped = result.fallback == "drop-region"
    assert dropped[0] and not dropped[-1]
    assert np.array_equal(dropped, result["terminal_shortfall"] > 1)
    assert np.array_equal(dropped, result["terminal_cost"] > result["terminal_level"])


def test_an_unstable_chemostat_follows_a_reference_on_one_of_its_states():
    model = Model(haldane, states=["X", "S"], inputs=["D"])
    guess = OperatingPoint([1, 1.5], 0.3)
    assert np.linalg.eigvals(model.linearise(guess.state, 0.3)[0]).real.max() > 0
    target = OffsetFreeTarget(model, guess=guess, output_weight=[1, 0])
    controller = replace(FERMENTER, model=model, target=target, input_bounds=(0, 0.8))
    result = run(controller, [0.75, 2], 120, reference=steps({0: [1, 0], 30: [1.1, 0]}))
    assert result["X"][[59, -1]] == pytest.approx([1, 1.1], abs=1e-4)


@pytest.mark.parametrize("horizon", [8, 24, 40])
def test_a_coarse_plan_that_jumps_the_pole_of_the_growth_law_is_made_again(horizon):
    def equations(X, S, D):
        growth = 0.6 * S / (0.2 + S + S**2 / 2)
        return {"X": (growth - D) * X, "S": D * (5 - S) - 2 * growth * X}

    model = Model(equations, states=["X", "S"], inputs=["D"])
    target = OperatingPoint(model.steady_state(0.3, guess=[1.5, 2]), 0.3)
    controller = replace(
        FERMENTER,
        model=model,
        target=target,
        horizon=horizon,
        input_weight=10,
        input_bounds=(0, 0.6),
        fallback="drop-region",
    )
    assert run(controller, [1.2, 3], 60)["S"][-1] == pytest.approx(target.state[1], abs=1e-3)


def test_a_horizon_too_unstable_to_condense_gives_the_same_move_as_a_safe_one():
    moves = [run(replace(SADDLE, horizon=horizon), [0.3, 0.2], 2)["u"] for horizon in (70, 300)]
    assert moves[1] == pytest.approx(moves[0], rel=1e-3)


def test_a_stiff_prediction_is_accurate():
    def equations(a, b, u):
        return {"a": 0.2 * a + b, "b": 100 * (u - b - b**3)}

    controller = two_states(equations, sample_time=0.5, horizon=4, blocks=1, terminal=None)
    result = run(controller, [1, 0], 1)
    u = result["u"][0]

    def rates(_, y):
        return [*equations(y[0], y[1], u).values(), 0.5 * y[:2] @ y[:2] + u**2]

    exact = solve_ivp(rates, (0, 2), [1, 0, 0], "LSODA", rtol=1e-10, atol=1e-12).y[2, -1]
    assert result["predicted_cost"][0] == pytest.approx(exact, rel=1e-3)


def test_a_very_stiff_model_gives_the_moves_of_its_slow_part():
    stiff = two_states(lambda a, b, u: {"a": b, "b": 1e7 * (u - b)}, terminal=None)
    slow = two_states(lambda b, u: {"a": u, "b": -b}, terminal=None, input_weight=1.5)
    assert run(stiff, [1, 0], 4)["u"] == pytest.approx(run(slow, [1, 0], 4)["u"], rel=1e-4)
    assert run(stiff, [0, 0], 2)["u"] == pytest.approx(0, abs=1e-8)


def test_a_used_controller_pickles_and_batches_repeat():
    result = run(SADDLE, [0.5, -0.2], 5, batches=2)
    again = run(pickle.loads(pickle.dumps(SADDLE)), [0.5, -0.2], 5)
    assert result.batch(2)["u"] == pytest.approx(again["u"], abs=1e-4)


def test_states_measured_in_another_order_are_put_right():
    turned = replace(SADDLE, model=SADDLE.model.with_outputs("b", "a"))
    assert np.array_equal(run(turned, [0.5, -0.2], 3)["u"], run(SADDLE, [0.5, -0.2], 3)["u"])


def test_what_the_loop_lacks_is_named():
    with pytest.raises(SettingsError, match=r"estimator is missing.*P"):
        run(replace(FERMENTER, model=fermenter()), STEADY.state, 1)
    with pytest.raises(SettingsError, match="reference is missing"):
        run(replace(FERMENTER, target=OffsetFreeTarget(PLANT, guess=STEADY)), STEADY.state, 1)
    with pytest.raises(SettingsError, match="but model has"):
        simulate(PLANT, SADDLE, duration=1, initial_state=1, initial_input=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "fermenter"}, "model must be a Model"),
        ({"blocks": 21}, "blocks"),
        ({"horizon": 2.5}, "horizon"),
        ({"input_bounds": (1, 0)}, "input_bounds is crossed"),
        ({"input_bounds": (0.2, 40)}, "room on both sides"),
        ({"state_weight": np.nan}, "state_weight"),
        ({"target": [7, 5, 25]}, "OperatingPoint"),
        ({"target": OperatingPoint([6, 5, 19], FEED)}, "steady state"),
        ({"target": OffsetFreeTarget(fermenter(), guess=STEADY)}, "own signals"),
        ({"terminal": "soft"}, "terminal must be one of"),
        ({"fallback": "hope"}, "fallback"),
        ({"solver": "fmincon"}, "solver"),
    ],
)
def test_bad_settings_are_refused(change, message):
    with pytest.raises(SettingsError, match=message):
        replace(FERMENTER, **change)
