import pickle

import control
import cvxpy as cp
import numpy as np
import pytest
from control import tf

from bioreactor_mpc import InfeasibleError, SettingsError, simulate, steps
from bioreactor_mpc.controllers import OffsetFreeMPC
from bioreactor_mpc.models import IntervalTransferFunction, LinearPlant, Model

LAG = tf(2, [3, 1])
TWO = control.ss(
    [[-1, 0.5, 0], [0, -0.4, 1], [0, -1, -0.5]],
    [[1, 0], [0, 0.5], [0.3, 1]],
    [[1, 0, 0], [0, 1, 0]],
    [[0.1, 0], [0, -0.2]],
)


def loop(mpc, system=LAG, duration=40, **options):
    plant = LinearPlant(system, sample_time=0.5, operating_point=mpc.operating_point)
    options = {"initial_state": 0, "initial_input": 0} | options
    return simulate(plant, mpc, duration=duration, **options)


def lag_mpc(**settings):
    return OffsetFreeMPC(LAG, **{"sample_time": 0.5, "horizon": 10} | settings)


@pytest.mark.parametrize("moves", [8, 3])
def test_it_equals_the_cvxpy_form_while_every_kind_of_bound_is_active(moves):
    Q, R, N = np.array([[2, 0.3], [0.3, 1]]), np.diag([0.1, 0.05]), 8
    mpc = OffsetFreeMPC(
        TWO,
        sample_time=0.5,
        horizon=N,
        control_horizon=moves,
        output_weight=Q,
        move_weight=R,
        input_bounds=(-0.9, [0.9, 0.7]),
        move_bounds=(-0.6, 0.6),
        output_bounds=(None, [1.0, np.inf]),
        state_bounds=(None, [np.inf, np.inf, 0.45]),
    )
    run = loop(mpc, TWO, 10, reference=[1, 0.8], disturbances={"y2_offset": steps({0: 0, 4: 0.1})})

    discrete = TWO.sample(0.5)
    A, B, C, D = discrete.A, discrete.B, discrete.C, discrete.D
    start, p, before = cp.Parameter(3), cp.Parameter(2), cp.Parameter(2)
    x, u, y = cp.Variable((N + 1, 3)), cp.Variable((N, 2)), cp.Variable((N, 2))
    cost, rules = 0, [x[0] == start, x[1:, 2] <= 0.45, y[:, 0] <= 1]
    for k in range(N):
        move = u[k] - (u[k - 1] if k else before)
        cost += cp.quad_form(y[k] - [1, 0.8] * np.ones(2), Q) + cp.sum_squares(np.sqrt(R) @ move)
        rules += [x[k + 1] == A @ x[k] + B @ u[k], y[k] == C @ x[k + 1] + D @ u[k] + p]
        rules += [u[k] >= -0.9, u[k] <= np.array([0.9, 0.7]), cp.abs(move) <= 0.6 * (k < moves)]
    problem = cp.Problem(cp.Minimize(cost), rules)
    applied = np.column_stack([run["u1"], run["u2"]])
    for k in range(len(run)):
        start.value = np.array([run[f"x{n}_hat"][k] for n in (1, 2, 3)])
        p.value = np.array([run["p1_hat"][k], run["p2_hat"][k]])
        before.value = applied[k - 1] if k else np.zeros(2)
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        np.testing.assert_allclose(applied[k], u.value[0], atol=2e-5)
    assert applied[0].max() == pytest.approx(0.6)
    assert run["x3"].max() == pytest.approx(0.45)
    if moves == N:
        assert applied[:, 1].max() == pytest.approx(0.7)
        assert run["y1"].max() == pytest.approx(1.0, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "plant", "settings"),
    [
        (LAG, tf(2.8, [4, 1]), {}),
        (LAG.sample(0.5), tf(1.2, [2, 1]), {"observer_poles": [0.5, 0.6]}),
        (tf(1, [2, 0]), tf(1.2, [2, 0]), {"disturbance": "input"}),
        (tf(1, [1, -0.2]), tf(1.1, [1, -0.2]), {"disturbance": "input"}),
        (tf(2, 1), tf(2.4, 1), {}),
        (IntervalTransferFunction(LAG, minimal=LAG, maximal=LAG, delay=1.2),) * 2 + ({},),
    ],
)
def test_it_removes_the_offset_of_a_wrong_model_and_a_load(model, plant, settings):
    mpc = pickle.loads(pickle.dumps(OffsetFreeMPC(model, sample_time=0.5, horizon=15, **settings)))
    run = loop(mpc, plant, 80, reference=1, disturbances={"u_offset": steps({0: 0, 10: 0.3})})
    assert abs(run.error()[-1]) < 1e-6


def test_an_operating_point_only_shifts_the_run():
    plain = loop(lag_mpc(input_bounds=(-1, 0.6), output_bounds=(None, 1)), reference=1)
    mpc = lag_mpc(input_bounds=(9, 10.6), output_bounds=(None, 51), operating_point=(10, 50))
    shifted = loop(mpc, reference=51, initial_input=10)
    np.testing.assert_allclose(shifted["u"] - 10, plain["u"], atol=1e-7)
    assert shifted["u"].max() == 10.6


def test_a_plant_at_rest_away_from_the_operating_point_is_left_alone():
    tank = Model(lambda h, q: {"h": q - h**0.5}, states=["h"], inputs=["q"])
    mpc = lag_mpc(operating_point=(1, 1))
    run = simulate(tank, mpc, duration=5, initial_state=4, initial_input=2, reference=4)
    np.testing.assert_allclose(run["q"], 2, atol=1e-8)


def test_an_unreachable_reference_is_an_error_or_a_recorded_fallback():
    with pytest.raises(InfeasibleError, match=r"reference 3 .* unreachable.* is 2\.") as caught:
        loop(lag_mpc(input_bounds=(0, 1)), reference=3)
    assert len(caught.value.run) == 9
    mpc = lag_mpc(input_bounds=(0, 1), fallback="nearest-reachable")
    run = loop(mpc, duration=60, reference=steps({0: 3, 30: 1}))
    assert set(run.fallback[9:60]) == {"nearest-reachable"}
    assert set(run.fallback[60:]) == {""}
    assert run["y"][[59, -1]] == pytest.approx([2, 1], abs=1e-3)


def test_a_lasting_load_can_make_the_reference_unreachable_and_a_passing_one_cannot():
    mpc = lag_mpc(input_bounds=(0, 1))
    run = loop(mpc, reference=1, disturbances={"y_offset": steps({0: 0, 5: -2, 7: 0})})
    assert abs(run.error()[-1]) < 1e-6
    with pytest.raises(InfeasibleError, match="unreachable"):
        loop(mpc, reference=1, disturbances={"y_offset": steps({0: 0, 5: -2})})


def test_output_bounds_out_of_reach_are_an_error_or_softened():
    bounds = {"input_bounds": (-1, 1), "output_bounds": (None, 0.5)}
    upset = {"reference": 0, "disturbances": {"y_offset": steps({0: 0, 2: 1.5})}}
    with pytest.raises(InfeasibleError, match=r"step 4 .* within output_bounds"):
        loop(lag_mpc(**bounds), **upset)
    run = loop(lag_mpc(**bounds, fallback="soften"), **upset)
    assert run.fallback[4] == "soften"
    assert run["u"][4] == pytest.approx(-1)
    assert run.fallback[-1] == ""
    assert abs(run["y"][-1]) < 1e-6


def test_an_input_that_cannot_return_to_its_bounds_is_named():
    mpc = lag_mpc(
        input_bounds=(0, 1), move_bounds=(-0.1, 0.1), output_bounds=(0, 9), fallback="soften"
    )
    with pytest.raises(
        InfeasibleError, match=r"u lies further outside .* at 2, .* upper bound is 1"
    ):
        loop(mpc, reference=1, initial_input=2)


def test_a_plant_of_another_size_is_refused():
    with pytest.raises(SettingsError, match="plant has 2 input"):
        loop(lag_mpc(), TWO, reference=1)


@pytest.mark.parametrize(
    ("system", "settings", "message"),
    [
        (LAG, {"horizon": 0}, "horizon"),
        (LAG, {"control_horizon": 11}, "control_horizon"),
        (LAG, {"output_weight": -1}, "output_weight"),
        (LAG, {"move_weight": np.nan}, "move_weight"),
        (LAG, {"input_bounds": (1, 0)}, "input_bounds is crossed"),
        (LAG, {"move_bounds": (0.1, 1)}, "allow the input to rest"),
        (LAG, {"state_bounds": ([0, 0], None)}, "state_bounds must hold 1"),
        (LAG, {"fallback": "ignore"}, "fallback must be one of"),
        (tf(1, [1, 0]), {}, "not detectable"),
        (tf(1, [1, 0, 0, 0], 0.5), {"horizon": 2}, "longer than the dead time"),
        (tf(1, [1, 0, 0, 0], 0.5), {"move_weight": 0}, "move_weight is too small"),
        (tf(1, [1, -3]), {"horizon": 300}, "shorten the horizon"),
    ],
)
def test_bad_settings_are_named(system, settings, message):
    with pytest.raises(SettingsError, match=message):
        OffsetFreeMPC(system, **{"sample_time": 0.5, "horizon": 10} | settings)
