"""Errors and warnings of the linear controllers name the true cause, and only when there is one."""

import warnings

import control
import numpy as np
import pytest
from control import tf

from bioreactor_mpc import InfeasibleError, SettingsWarning, simulate
from bioreactor_mpc.controllers import GPC, PI, HammersteinMPC, OffsetFreeMPC
from bioreactor_mpc.models import LinearPlant

AHEAD = {"sample_time": 1, "horizon": 10}
LAG = tf(1, [20, 1])


class Falling:
    reach = (-np.inf, np.inf)
    __call__ = inverse = staticmethod(lambda value: -value)


def loop(system, controller, start=0.0, **options):
    """From the rest that the input `start` would give, though the input has been 0."""
    space = control.ss(system) if system.issiso() else system
    rest = np.linalg.solve(-space.A, space.B.sum(axis=1) * start) if start else 0
    options = {"duration": 60, "initial_state": rest, "initial_input": 0} | options
    return simulate(LinearPlant(space, sample_time=1), controller, **options)


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize(
    ("plant", "model"),
    [
        (LAG, LAG),
        (tf(1, [100, 1]),) * 2,
        (tf(1, [40, 1]) ** 3,) * 2,
        (tf(1, [400, 10, 1]),) * 2,
        (tf(1, [60, 1]), tf(1, [10, 1])),
    ],
)
def test_a_start_away_from_rest_is_no_unreachable_reference(plant, model, noise):
    mpc = OffsetFreeMPC(
        model,
        sample_time=1,
        horizon=10 if model is LAG else 80,
        control_horizon=3,
        input_bounds=(0, 1),
        move_weight=0.01,
    )
    run = loop(plant, mpc, start=1, reference=0.5, duration=700, noise=noise)
    assert run["y"][-100:].mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("options", "latest"),
    [
        ({}, 9),
        ({"disturbances": {"y_offset": -0.3}}, 9),
        ({"noise": 0.01}, 12),
        ({"start": 1}, 20),
        ({"missing": lambda t: t % 2}, 18),
        ({"disturbances": {"y_offset": lambda t: -0.01 * t}}, 12),
    ],
)
def test_an_unreachable_reference_is_reported_promptly(options, latest):
    mpc = OffsetFreeMPC(LAG, **AHEAD, input_bounds=(0, 1), output_bounds=(-5, 5))
    with pytest.raises(InfeasibleError, match=r"ruled out by the upper bound on u\.") as caught:
        loop(LAG, mpc, reference=3, **options)
    assert 9 <= caught.value.step <= latest


def test_an_estimate_that_stands_still_in_a_gap_gives_no_verdict():
    mpc = OffsetFreeMPC(LAG, **AHEAD, input_bounds=(0, 1))
    run = loop(LAG, mpc, start=1, reference=0.5, duration=200, missing=lambda t: 0 < t < 30)
    assert run["y"][-1] == pytest.approx(0.5, abs=1e-3)


def test_too_few_inputs_are_not_blamed_on_a_bound_and_an_unpriced_error_is_no_miss():
    pair = control.ss(-1, 1, [[1], [2]], 0)
    with pytest.raises(InfeasibleError, match="No bound is at fault"):
        loop(pair, OffsetFreeMPC(pair, **AHEAD, input_bounds=(-9, 9)), reference=1)
    run = loop(pair, OffsetFreeMPC(pair, **AHEAD, output_weight=[1, 0]), reference=1)
    assert run["y1"][-1] == pytest.approx(1)


@pytest.mark.parametrize("kind", [GPC, OffsetFreeMPC])
@pytest.mark.parametrize(
    ("bounds", "blamed"),
    [
        ({"input_bounds": (-1, 1), "move_bounds": (-99, 99)}, r"-1 on u \(input_bounds\)"),
        (
            {"input_bounds": (-99, 99), "move_bounds": (-1, 1)},
            r"-1 on the move of u \(move_bounds\)",
        ),
    ],
)
def test_an_infeasible_plan_names_the_bounds_at_fault_and_the_start(kind, bounds, blamed):
    message = (
        r"within output_bounds: it cannot hold y at or below its upper bound 0\.5, "
        rf"given the lower bound {blamed}\. y starts outside, at 1\."
    )
    with pytest.raises(InfeasibleError, match=message):
        loop(LAG, kind(LAG, **AHEAD, output_bounds=(-9, 0.5), **bounds), start=1, reference=0)


def test_two_bounds_that_exclude_each_other_are_both_named_and_no_other():
    pair = control.ss(-np.eye(2), np.eye(2), np.diag([1, 2]), 0)
    bounds = {
        "output_bounds": ([-9, 1], 9),
        "state_bounds": (-9, [9, 0.2]),
        "input_bounds": (-9, 9),
    }
    message = (
        r"hold y2 at or above its lower bound 1 and x2 at or below its upper bound 0\.2, "
        r"however large the moves\. y2 starts outside, at 0\."
    )
    with pytest.raises(InfeasibleError, match=message):
        loop(pair, OffsetFreeMPC(pair, **AHEAD, **bounds), reference=1)


def test_a_falling_static_map_names_the_side_of_the_input():
    mpc = HammersteinMPC(Falling(), LAG, **AHEAD, input_bounds=(-2, None), output_bounds=(1, 5))
    with pytest.raises(InfeasibleError, match=r"lower bound 1, given the lower bound -2 on u"):
        loop(-LAG, mpc, reference=1)
    mpc = HammersteinMPC(Falling(), LAG, **AHEAD, input_bounds=(1, 2), move_bounds=(-0.1, 0.1))
    with pytest.raises(InfeasibleError, match="starts at 0, and its lower bound is 1"):
        loop(-LAG, mpc, reference=-1)


def hammerstein(**settings):
    return HammersteinMPC(Falling(), LAG, **AHEAD, **settings)


def pi(**settings):
    return PI(gain=1, sample_time=1, **{"integral_time": 1} | settings)


@pytest.mark.parametrize(
    ("build", "idle", "cure"),
    [
        (lambda **s: GPC(LAG, **AHEAD, **s), {"fallback": "soften"}, {"output_bounds": (0, 1)}),
        (
            lambda **s: OffsetFreeMPC(LAG, **AHEAD, **s),
            {"fallback": "soften", "output_bounds": (None, None)},
            {"state_bounds": (0, 1)},
        ),
        (
            lambda **s: OffsetFreeMPC(LAG, **AHEAD, **s),
            {"fallback": "nearest-reachable"},
            {"input_bounds": (0, None)},
        ),
        (hammerstein, {"fallback": "soften"}, {"output_bounds": (0, 1)}),
        (hammerstein, {"initial_covariance": 9, "forgetting": None}, {"forgetting": 1}),
        (hammerstein, {"saturation": (0, 9), "input_bounds": (0, 1)}, {"input_bounds": (0, 10)}),
        (pi, {"anti_windup": False}, {"move_bounds": (-1, 1)}),
        (
            pi,
            {"anti_windup": False, "integral_time": np.inf, "input_bounds": (0, 1)},
            {"integral_time": 1},
        ),
    ],
)
def test_a_setting_without_effect_is_reported_once(build, idle, cure):
    with pytest.warns(SettingsWarning, match=f"{next(iter(idle))}.* has no effect") as caught:
        build(**idle).start()
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        build(**idle | cure)
