import numpy as np
import pytest

from bioreactor_mpc import SettingsError
from bioreactor_mpc.controllers import EconomicNMPC
from bioreactor_mpc.models import Model

TANK = Model(lambda h, q: {"h": q - h}, states=["h"], inputs=["q"])
SETTINGS = {"sample_time": 1, "horizon": 3, "input_bounds": (0, 5)}


def test_a_profit_keeps_the_default_of_its_t():
    controller = EconomicNMPC(TANK, profit=lambda q, t=2.0: -((q - t) ** 2), **SETTINGS)
    np.testing.assert_allclose(controller.recipe(0)["q"], 2.0, atol=1e-6)


def test_a_profit_that_needs_the_time_needs_a_model_that_has_it():
    with pytest.raises(SettingsError, match="profit takes the time t"):
        EconomicNMPC(TANK, profit=lambda q, t: -((q - t) ** 2), **SETTINGS)
