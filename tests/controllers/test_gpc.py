from dataclasses import replace

import control
import cvxpy as cp
import numpy as np
import pytest
from scipy.signal import lfilter

from bioreactor_mpc import InfeasibleError, Observation, SettingsError, SolverError, simulate, steps
from bioreactor_mpc.controllers import GPC
from bioreactor_mpc.controllers.linear._carima import predictor
from bioreactor_mpc.controllers.linear._move_planner import MovePlanner
from bioreactor_mpc.models import Model

PLANT = Model(
    lambda x, y, u, load: {"x": 2 * u + load - x, "y": x - y},
    states=["x", "y"],
    inputs=["u"],
    outputs=["y"],
    parameters={"load": 0.0},
)
BASE = GPC(control.tf(2, [1, 2, 1]), sample_time=0.5, horizon=12, control_horizon=4)


def run(controller, plant=PLANT, **options):
    settings = {"duration": 40, "initial_state": 0, "initial_input": 0, "reference": 1}
    return simulate(plant, controller, **settings | options)


@pytest.mark.parametrize("T", [[1.0], [1, -0.8], [1, -1.2, 0.5, -0.1, 0.02, 0.01]])
@pytest.mark.parametrize(
    ("A", "B"),
    [([1, -0.9], [0.1]), ([1, -1.5, 0.7], [0, 0, 0.3, -0.5]), ([1.0], [2, 1]), ([1, -1.1], [1])],
)
def test_predictions_equal_plain_simulation(A, B, T):
    random, now, horizon = np.random.default_rng(0), 30, 8
    moves, noise = random.normal(size=(2, now + horizon + 1))
    moves[now + 3 :], noise[now + 1 :] = 0, 0
    A_delta = np.convolve(A, [1, -1])
    y = lfilter([0, *B], A_delta, moves) + lfilter(T, A_delta, noise)
    G, F, H = predictor(A, B, horizon, 3, T)
    past_y = lfilter([1], T, y)[now::-1][: F.shape[1]]
    past_moves = lfilter([1], T, moves)[now - 1 :: -1][: H.shape[1]]
    assert G @ moves[now : now + 3] + F @ past_y + H @ past_moves == pytest.approx(y[now + 1 :])


@pytest.mark.parametrize(
    ("target", "previous", "active"), [(0.1, 0, "none"), (3, 0, "rate"), (3, 0.9, "input")]
)
@pytest.mark.parametrize("ceiling", [0.35, 5.0])
def test_the_plan_equals_the_cvxpy_form(target, previous, active, ceiling):
    G, free = predictor([1, -0.8], [0.2, 0.1], 10, 3).G, np.linspace(0, 0.3, 10)
    moves = cp.Variable(3)
    y, u = G @ moves + free, previous + cp.cumsum(moves)
    cost = 2 * cp.sum_squares(y - target) + 0.1 * cp.sum_squares(moves)
    limits = [cp.abs(moves) <= 0.4, u >= -1, u <= 1, y >= -1, y <= ceiling]
    cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    settings = replace(
        BASE,
        horizon=10,
        control_horizon=3,
        input_bounds=(-1, 1),
        move_bounds=(-0.4, 0.4),
        output_bounds=(-1, ceiling),
    )
    seen = Observation(measurement=free[:1], previous_input=np.array([previous]))
    ours = MovePlanner(settings, 2, 0.1).move(G, free, np.full(10, target), previous, seen).input
    assert ours == pytest.approx(u.value[0], abs=1e-6)
    if ceiling == 5 and active != "none":
        assert ours == pytest.approx({"rate": 0.4, "input": 1.0}[active])


@pytest.mark.parametrize("T", [(1,), (1, -0.8)])
def test_no_offset_under_a_load_and_from_any_rest(T):
    controller = replace(BASE, noise_filter=T)
    loaded = run(controller, disturbances={"load": steps({0: 0, 5: 0.7})})
    assert loaded["u"][-1] == pytest.approx(0.15, abs=1e-5)
    resting = run(controller, initial_state=6, initial_input=3, reference=6)
    assert resting["u"] == pytest.approx(3, abs=1e-8)


def test_bounds_hold_exactly_and_idle_bounds_change_nothing():
    bounded = run(replace(BASE, input_bounds=(0, 0.55), move_bounds=(-0.1, 0.1), move_weight=0.01))
    assert bounded["u"].max() == 0.55
    assert np.abs(np.diff(bounded["u"])).max() == pytest.approx(0.1, abs=1e-15)
    assert run(replace(BASE, output_bounds=(None, 0.9)))["y"].max() == pytest.approx(0.9, abs=1e-6)
    assert run(replace(BASE, input_bounds=(-9, 9)))["u"] == pytest.approx(run(BASE)["u"])


def test_preview_moves_before_the_step():
    step = steps({0: 0, 10: 1})
    assert not run(BASE, reference=step).between(0, 10)["u"].any()
    assert run(replace(BASE, preview=True), reference=step).between(0, 10)["u"].max() > 0.3


def test_unmeetable_output_bounds_raise_or_are_softened_on_request():
    controller = replace(BASE, input_bounds=(0, 1), output_bounds=(None, 1.2))
    upset = {"load": steps({0: 0, 10: 3, 15: 0})}
    with pytest.raises(InfeasibleError, match=r"step \d+ .*output_bounds") as caught:
        run(controller, disturbances=upset)
    softened = run(replace(controller, fallback="soften"), disturbances=upset)
    assert np.flatnonzero(softened.fallback == "soften")[0] == caught.value.step
    assert softened.fallback[-1] == ""
    assert not softened.violation("u", (0, 1)).any()


def test_failures_name_their_cause():
    with pytest.raises(InfeasibleError, match="further outside input_bounds"):
        run(replace(BASE, input_bounds=(2, 3), move_bounds=(-0.1, 0.1)))
    late = control.tf(1, [1, -0.5, 0, 0], 0.5)
    with pytest.raises(SolverError, match="no effect"):
        run(GPC(late, sample_time=0.5, horizon=4, move_weight=0))
    with pytest.raises(SettingsError, match="dead time"):
        GPC(late, sample_time=0.5, horizon=2)
    with pytest.raises(SettingsError, match="one of each"):
        run(BASE, PLANT.with_outputs("x", "y"))
    with pytest.raises(SettingsError, match="reference"):
        run(BASE, reference=None)


@pytest.mark.parametrize(
    "change",
    [
        {"horizon": 0},
        {"control_horizon": 13},
        {"move_weight": float("nan")},
        {"input_bounds": (1, 0)},
        {"move_bounds": (0.1, 0.2)},
        {"output_bounds": 3},
        {"noise_filter": (1, -1.2)},
        {"fallback": "ignore"},
        {"system": [1, 2]},
        {"sample_time": -1},
    ],
)
def test_bad_settings_name_the_field(change):
    with pytest.raises(SettingsError, match=next(iter(change))):
        replace(BASE, **change)
