import math
import pickle

import control
import numpy as np
import pytest

from bioreactor_mpc import Observation, SettingsError, SettingsWarning, simulate, steps
from bioreactor_mpc.controllers import PI
from bioreactor_mpc.models import Model

TANK = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
CROSSED = Model(lambda a, b, p, q: {"a": q - a, "b": -p - b}, states=["a", "b"], inputs=["p", "q"])


def loop(plant=TANK, *, reference=1.0, start=0.0, batches=1, **settings):
    controller = PI(**{"gain": 2.0, "integral_time": 0.8, "sample_time": 0.1} | settings)
    return simulate(
        plant,
        controller,
        duration=20,
        initial_state=start,
        initial_input=start,
        reference=reference,
        batches=batches,
    )


def test_equals_the_linear_closed_loop_while_no_bound_is_active():
    run = loop(input_bounds=(-50, 50))
    z = control.tf([1, 0], [1], 0.1)
    plant = control.c2d(control.tf(1, [1, 1]), 0.1)
    closed = control.feedback(2.0 * (1 + 0.1 / 0.8 / (z - 1)) * plant)
    np.testing.assert_allclose(run["h"], control.step_response(closed, run.t).outputs, atol=1e-7)


def test_proportional_control_leaves_the_textbook_offset():
    assert loop(integral_time=math.inf)["h"][-1] == pytest.approx(2 / 3)


def test_starts_without_a_bump():
    np.testing.assert_allclose(loop(start=3.0, reference=3.0)["q"], 3.0)


@pytest.mark.parametrize("integral_time", [0.8, 0.03])
def test_anti_windup_lets_go_of_the_bound_at_once(integral_time):
    settings = {
        "reference": steps({0: 5.0, 10: 0.5}),
        "input_bounds": (0, 1),
        "gain": 2.5 * integral_time,
        "integral_time": integral_time,
    }
    assert loop(**settings).between(10)["q"][1] < 1
    with pytest.warns(SettingsWarning, match=r"0\.5 was not reached"):
        assert (loop(**settings, anti_windup=False).between(10)["q"] == 1).all()


def test_bounds_hold_and_the_offset_still_goes():
    run = loop(input_bounds=(0, 1.1), move_bounds=(-0.02, 0.1))
    moves = np.diff(run["q"], prepend=0)
    assert run["q"].max() == 1.1
    assert moves.max() == pytest.approx(0.1)
    assert moves.min() >= -0.02 - 1e-12
    assert run["h"][-1] == pytest.approx(1, abs=1e-5)


def test_input_bounds_win_over_move_bounds():
    assert loop(start=5.0, input_bounds=(0, 2), move_bounds=(-0.1, 0.1))["q"][0] == 2


def test_paired_loops_equal_single_loops():
    run = loop(CROSSED, gain=[-2, 2], pairing=[1, 0], reference=[1, 3])
    np.testing.assert_allclose(run["a"], loop()["h"], atol=1e-7)
    np.testing.assert_allclose(run["b"], loop(reference=3)["h"], atol=1e-7)


def test_learns_nothing_from_batch_to_batch():
    run = loop(batches=2)
    np.testing.assert_array_equal(run.batch(1)["q"], run.batch(2)["q"])


def test_pickles_and_can_be_called_in_mid_run():
    controller = pickle.loads(pickle.dumps(PI(gain=2, integral_time=1, sample_time=1)))
    seen = Observation(
        measurement=np.zeros(1), previous_input=np.ones(1), references=np.ones((1, 1)), step=7
    )
    assert controller.start()(seen).input == [3.0]


@pytest.mark.parametrize(
    "bad",
    [
        {"gain": math.nan},
        {"gain": []},
        {"gain": [[1.0]]},
        {"integral_time": 0},
        {"integral_time": [1, 2]},
        {"sample_time": -1},
        {"input_bounds": (2, 1)},
        {"move_bounds": (0.1, 1)},
        {"pairing": [0, 1]},
        {"pairing": [-1]},
        {"pairing": [0.5]},
        {"pairing": [0, 0], "gain": [1, 1]},
        {"anti_windup": "no"},
    ],
)
def test_bad_settings_are_refused_by_name(bad):
    with pytest.raises(SettingsError, match=next(iter(bad))):
        PI(**{"gain": 1, "integral_time": 1, "sample_time": 1} | bad)


@pytest.mark.parametrize(
    ("plant", "settings", "field"),
    [
        (CROSSED, {}, "gain"),
        (TANK, {"pairing": [1]}, "pairing"),
        (CROSSED.with_outputs("a"), {"gain": [1, 1]}, "pairing"),
        (TANK, {"reference": None}, "reference"),
    ],
)
def test_a_plant_that_does_not_fit_is_refused(plant, settings, field):
    with pytest.raises(SettingsError, match=field):
        loop(plant, **settings)
