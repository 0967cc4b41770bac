import pickle

import control
import numpy as np
import pytest
from control import tf

from bioreactor_mpc import SettingsError, simulate, steps
from bioreactor_mpc.controllers import GPC, OffsetFreeMPC, StateSpaceGPC
from bioreactor_mpc.models import LinearPlant

MODEL = tf([-0.1, 0.5, 1], [1, 1.2, 1])
TUNING = {"sample_time": 0.5, "horizon": 12, "output_weight": 2.0, "move_weight": 0.7}


def inputs(controller, plant, noise):
    return simulate(
        LinearPlant(plant, sample_time=0.5, operating_point=(3, 7)),
        controller,
        duration=30,
        initial_state=0,
        initial_input=3,
        reference=steps({0: 8, 15: 6}),
        noise=noise,
    )["u"]


@pytest.mark.parametrize("T", [(1,), (1, -0.8), tuple(np.poly([0.1, 0.2, 0.3, 0.4, 0.5, 0.6]))])
@pytest.mark.parametrize("model", [MODEL, tf(0.3, [1, -0.7, 0, 0], 0.5)])
@pytest.mark.parametrize("moves", [None, 3])
def test_it_equals_the_diophantine_form_under_noise_and_mismatch(T, model, moves):
    settings = {"noise_filter": T, "control_horizon": moves, **TUNING}
    ours = pickle.loads(pickle.dumps(StateSpaceGPC(model, **settings)))
    np.testing.assert_allclose(
        inputs(ours, 1.2 * model, 0.05),
        inputs(GPC(model, **settings), 1.2 * model, 0.05),
        atol=1e-8,
    )


def test_it_equals_mpc_on_the_nominal_plant_whatever_the_observers():
    mpc = OffsetFreeMPC(MODEL, input_bounds=(-50, 50), operating_point=(3, 7), **TUNING)
    gpc = StateSpaceGPC(MODEL, **TUNING)
    np.testing.assert_allclose(inputs(gpc, MODEL, 0), inputs(mpc, MODEL, 0), atol=1e-9)


def test_it_equals_mpc_on_any_plant_when_the_roots_of_t_are_the_observers_poles():
    poles, plant = [0.2, 0.5, 0.6], tf([0.4, 1.3], [1, 1.5, 1])
    mpc = OffsetFreeMPC(MODEL, observer_poles=poles, operating_point=(3, 7), **TUNING)
    theirs = inputs(mpc, plant, 0.05)
    matched = StateSpaceGPC(MODEL, noise_filter=np.poly(poles), **TUNING)
    np.testing.assert_allclose(inputs(matched, plant, 0.05), theirs, atol=1e-8)
    assert np.abs(inputs(StateSpaceGPC(MODEL, **TUNING), plant, 0.05) - theirs).max() > 0.05


@pytest.mark.parametrize(
    ("system", "settings", "message"),
    [
        (MODEL, {"noise_filter": (1, -1.1)}, "noise_filter"),
        (MODEL, {"horizon": 0}, "horizon"),
        (tf(1, [1, 0, 0, 0], 0.5), {"horizon": 2}, "dead time"),
        (control.ss(-np.eye(2), np.eye(2), np.eye(2), 0), {}, "one input and one output"),
    ],
)
def test_bad_settings_are_named(system, settings, message):
    with pytest.raises(SettingsError, match=message):
        StateSpaceGPC(system, **TUNING | settings)
