import control
import numpy as np
import pytest
from control import tf

from bioreactor_mpc import SettingsError, simulate, steps
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.estimators import DisturbanceObserver
from bioreactor_mpc.models import LinearPlant

LEAD = tf([-0.3, 1, 2], [1, 1.5, 1])
TWO = control.ss([[-1, 0.5], [0, -2]], [[1, 0], [0.3, 1]], np.eye(2), [[0, 0.2], [0, 0]])


def watch(system, disturbances, **settings):
    wave = OpenLoop(lambda t: np.sin([t, 2 * t])[: system.ninputs], sample_time=0.5)
    return simulate(
        LinearPlant(system, sample_time=0.5),
        wave,
        DisturbanceObserver(system, sample_time=0.5, **settings),
        duration=40,
        initial_state=0,
        initial_input=0,
        disturbances=disturbances,
    )


@pytest.mark.parametrize("poles", [None, [0.1, 0.3 + 0.2j, 0.3 - 0.2j]])
@pytest.mark.parametrize(("kind", "offset"), [("output", "y_offset"), ("input", "u_offset")])
def test_it_finds_the_true_states_and_the_disturbance(kind, offset, poles):
    run = watch(LEAD, {offset: steps({0: 0, 3: 0.7})}, disturbance=kind, poles=poles)
    assert run["p1_hat"][-1] == pytest.approx(0.7, abs=1e-6)
    for name in ("x1", "x2"):
        np.testing.assert_allclose(run[f"{name}_hat"][-5:], run[name][-5:], atol=1e-6)


def test_poles_at_zero_finish_in_as_many_samples_as_there_are_poles():
    run = watch(LEAD, {"y_offset": steps({0: 0, 3: 0.7})}, poles=[0, 0, 0])
    np.testing.assert_allclose(run["p1_hat"][8:], 0.7, atol=1e-9)
    assert abs(run["p1_hat"][7] - 0.7) > 1e-3


def test_poles_are_placed_for_several_outputs():
    observer = DisturbanceObserver(TWO, sample_time=0.5, poles=[0.1, 0.2, 0.3, 0.4])
    A, _, C, _ = observer.matrices
    error_poles = np.linalg.eigvals(A - observer.gain @ C @ A)
    np.testing.assert_allclose(np.sort(error_poles.real), [0.1, 0.2, 0.3, 0.4], atol=1e-8)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    ("system", "kind"), [(tf(1, [1, -0.3]), "output"), (tf(1, [2, 1, 0]), "input")]
)
def test_the_default_is_stable_for_plants_that_are_not_in_any_unit(system, kind, unit):
    observer = DisturbanceObserver(unit * system, sample_time=0.5, disturbance=kind)
    A, _, C, _ = observer.matrices
    assert np.abs(np.linalg.eigvals(A - observer.gain @ C @ A)).max() < 0.95


@pytest.mark.parametrize(
    ("system", "settings", "message"),
    [
        (tf(1, [2, 1, 0]), {}, "'output' is not detectable: the system integrates"),
        (tf([1, 0], [1, 2, 1]), {"disturbance": "input"}, "'input' is not detectable"),
        (control.ss(np.diag([1, -1]), [[1], [1]], [0, 1], 0), {}, "system is not detectable"),
        (LEAD, {"disturbance": "state"}, "disturbance must be one of"),
        (LEAD, {"poles": [0.1, 0.2]}, "must be 3 numbers"),
        (LEAD, {"poles": [0.1, 0.2, 1.0]}, "inside the unit circle"),
        (LEAD, {"poles": [0.1, 0.2, np.nan]}, "inside the unit circle"),
        (LEAD, {"poles": "fast"}, "poles must hold numbers"),
        (LEAD, {"poles": [0.1, 0.2, 0.3j]}, "cannot be placed"),
        (control.ss(np.diag([-2, -1]), [[1], [1]], [0, 1], 0), {"poles": [0, 0, 0]}, "be placed"),
    ],
)
def test_bad_settings_name_their_cause(system, settings, message):
    with pytest.raises(SettingsError, match=message):
        DisturbanceObserver(system, sample_time=0.5, **settings)
