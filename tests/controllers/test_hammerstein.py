import pickle
from dataclasses import replace

import control
import numpy as np
import pytest

from bioreactor_mpc import InfeasibleError, SettingsError, simulate, steps
from bioreactor_mpc.controllers import GPC, HammersteinMPC
from bioreactor_mpc.models import Model


class Saturating:
    """v = sign * u / (1 + u), a static map that has nothing to do with pH."""

    def __init__(self, sign=1):
        self.sign, self.reach = sign, tuple(sorted((0, sign)))

    def __call__(self, u):
        return self.sign * u / (1 + u)

    def inverse(self, v):
        return v / (self.sign - v) if 0 <= self.sign * v < 1 else np.nan


def plant(sign=1):
    return Model(lambda y, u: {"y": (sign * u / (1 + u) - y) / 4}, states=["y"], inputs=["u"])


LAG = control.tf(1, [4, 1])
BASE = HammersteinMPC(Saturating(), LAG, sample_time=1, horizon=8, control_horizon=3)
SQUARE = steps({0: 0.5, 20: 0.3, 40: 0.6, 60: 0.4})


def run(controller, on=None, **options):
    settings = {"duration": 80, "initial_state": 0, "initial_input": 0, "reference": SQUARE}
    return simulate(on or plant(), controller, **settings | options)


def test_on_a_true_hammerstein_plant_it_is_gpc_on_the_linear_part():
    linear = Model(lambda y, u: {"y": (u - y) / 4}, states=["y"], inputs=["u"])
    expected = run(GPC(LAG, sample_time=1, horizon=8, control_horizon=3), linear)
    ours = run(replace(BASE, forgetting=None))
    assert ours["y"] == pytest.approx(expected["y"], abs=1e-7)
    assert ours["v"] == pytest.approx(expected["u"], abs=1e-7)


def test_it_learns_the_true_coefficients_from_a_wrong_guess():
    ours = run(replace(BASE, system=control.tf(1, [2, 1]), initial_covariance=1e6))
    assert (ours["a1"][-1], ours["b0"][-1]) == pytest.approx((-np.exp(-0.25), 0.2212), abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_input_bounds_hold_on_a_rising_or_a_falling_map(sign):
    controller = replace(BASE, static_map=Saturating(sign), move_weight=1e-3, input_bounds=(0, 2))
    ours = run(controller, plant(sign), reference=sign * 0.5)
    assert ours["u"].max() == pytest.approx(2) and not ours.violation("u", (0, 2)).any()
    assert ours["y"][-1] == pytest.approx(sign * 0.5)


def test_a_plan_beyond_the_map_raises_unless_saturation_is_asked_for():
    eager = replace(BASE, move_weight=1e-3)
    with pytest.raises(InfeasibleError, match=r"step 0 .*reaches only from 0 to 1"):
        run(eager)
    cut = run(replace(eager, saturation=(0, 9)))
    assert (cut.fallback[0], cut.fallback[-1]) == ("saturate", "")
    assert cut["u"].max() == pytest.approx(9)


def test_a_reference_that_no_input_reaches_is_refused_before_the_first_move():
    with pytest.raises(SettingsError, match=r"reference 1\.2 cannot be reached"):
        run(BASE, reference=steps({0: 0.5, 70: 1.2}))


def test_a_controller_can_be_reused_and_pickled():
    assert (run(BASE)["u"] == run(BASE)["u"]).all()
    from bioreactor_mpc.papers.hammerstein_ph import HammersteinPH

    study = HammersteinPH(hold=20)
    copy = pickle.loads(pickle.dumps(study.controller()))
    assert (study.run_set_points(copy)["q3"] == study.constrained["q3"]).all()


@pytest.mark.parametrize(
    "change",
    [{"forgetting": 0}, {"initial_covariance": -1}, {"static_map": abs}, {"saturation": (2, 1)}],
)
def test_bad_settings_name_the_field(change):
    with pytest.raises(SettingsError, match=next(iter(change))):
        replace(BASE, **change)


def test_saturation_holds_exactly_although_the_inverse_map_rounds():
    curve = Saturating()
    top = next(u for u in np.arange(1, 3, 0.1) if curve.inverse(curve(u)) > u)
    controller = HammersteinMPC(curve, LAG, sample_time=1, horizon=5, saturation=(0, top))
    run = simulate(plant(), controller, duration=9, initial_state=0, initial_input=0, reference=0.9)
    assert run["u"].max() == top
