import numpy as np
import pytest

from bioreactor_mpc import SettingsError, simulate
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.estimators import OpenLoopEstimator
from bioreactor_mpc.models import Model

TANK = Model(lambda h, q, w: {"h": q + w - h}, states=["h"], inputs=["q"], parameters={"w": 0})
ESTIMATOR = OpenLoopEstimator(TANK, initial_state=0, sample_time=0.5)


def test_it_sees_neither_noise_nor_disturbance_and_restarts_with_each_batch():
    run = simulate(
        TANK,
        OpenLoop(1.0, sample_time=0.5),
        ESTIMATOR,
        duration=5,
        batches=2,
        initial_state=3,
        initial_input=0,
        disturbances={"w": 2},
        noise=1,
    )
    np.testing.assert_allclose(run["h_hat"], 1 - np.exp(-run.t), atol=1e-8)


def test_bad_settings_are_named():
    with pytest.raises(SettingsError, match="initial_state"):
        OpenLoopEstimator(TANK, initial_state=[0, 0], sample_time=1)
    with pytest.raises(SettingsError, match="model must be a plant"):
        OpenLoopEstimator(np.eye(2), initial_state=0, sample_time=1)
    wider = Model(lambda h, p, q: {"h": p + q - h}, states=["h"], inputs=["p", "q"])
    with pytest.raises(SettingsError, match="model takes 1 input"):
        simulate(
            wider,
            OpenLoop([1, 1], sample_time=0.5),
            ESTIMATOR,
            duration=1,
            initial_state=0,
            initial_input=0,
        )
