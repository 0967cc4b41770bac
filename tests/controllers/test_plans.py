"""Every predictive controller's plan, set against what an exact plant then does."""

import control
import numpy as np
import pytest

from bioreactor_mpc import SettingsError, SettingsWarning, controllers, simulate
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.estimators import OpenLoopEstimator
from bioreactor_mpc.models import LinearPlant, Model

LAG = control.tf(2, [3, 1])
PLANT = LinearPlant(LAG, sample_time=1, units={"t": "s", "y": "pH"})
AHEAD = {"sample_time": 1, "horizon": 6}
BOUNDED = AHEAD | {"input_bounds": (-1, 0.8)}
LEARNT = BOUNDED | {"change_weight": 0.5, "move_weight": 0.2}
SAMPLED = control.ss(LAG).sample(1)
VARIANCES = {f"{name}_variance": 0.01 for name in ("noise", "batch", "drift", "initial")}
RESPONSE = control.step_response(LAG, np.arange(40)).outputs


class Doubling:
    reach = (-np.inf, np.inf)

    def __call__(self, u):
        return 2 * u

    def inverse(self, v):
        return v / 2


def linearisation(states, inputs, outputs):
    ones = np.ones((len(states), 1))
    return ones[..., None] * SAMPLED.A, ones * SAMPLED.B.T, ones * SAMPLED.C


PLANNERS = {
    "GPC": controllers.GPC(LAG, control_horizon=2, **BOUNDED),
    "StateSpaceGPC": controllers.StateSpaceGPC(LAG, **AHEAD),
    "Hammerstein": controllers.HammersteinMPC(Doubling(), LAG / 2, forgetting=None, **BOUNDED),
    "OffsetFree": controllers.OffsetFreeMPC(LAG, control_horizon=3, **BOUNDED),
    "Robust": controllers.RobustMPC([LAG], sample_time=1, input_bounds=(-3, 3)),
    "NMPC": controllers.NMPC(
        Model(lambda y, u: {"y": (2 * u - y) / 3}, states=["y"], inputs=["u"]), **BOUNDED
    ),
    "INMPC": controllers.INMPC(linearisation, **LEARNT),
    "BMPC": controllers.BMPC(RESPONSE, **LEARNT, **VARIANCES),
    "transformed": controllers.BMPC(
        -3 * RESPONSE, transform=lambda y: -3 * y, **LEARNT, **VARIANCES
    ),
}
START = {"initial_state": 0, "initial_input": 0}


def run(name, **options):
    estimator = (
        OpenLoopEstimator(PLANT, initial_state=0, sample_time=1) if name == "INMPC" else None
    )
    return simulate(PLANT, PLANNERS[name], estimator, duration=12, reference=1, **START, **options)


@pytest.mark.parametrize("name", PLANNERS)
def test_a_plan_starts_with_the_move_and_foretells_what_its_inputs_would_do(name):
    whole = run(name, keep_plans=True, batches=2)
    result = whole.batch(2)
    assert len(result.plans) == 12 and result.between(3, 5).plans == result.plans[3:5]
    assert np.array_equal(whole["u"], run(name, batches=2)["u"])
    for k in (0, 2, 11):
        plan = result.plans[k]
        assert (plan.t[0], plan.units["y"]) == (k, "pH")
        assert plan["u"][0] == pytest.approx(result["u"][k], abs=1e-7)
        inputs = [*result["u"][:k], *plan["u"]]
        replay = OpenLoop(lambda t, inputs=inputs: inputs[round(t)], sample_time=1)
        followed = simulate(PLANT, replay, duration=len(inputs), **START)
        # A batch's filter has only begun to learn what the first batch showed.
        assert plan["y"] == pytest.approx(
            followed["y"][k:], abs=0.1 if "BMPC" in repr(PLANNERS[name]) else 1e-4
        )
    assert len(result.plans[0]) > 6


def test_plans_are_kept_only_on_request_and_only_where_there_are_any():
    assert run("GPC").plans == ()
    assert set(run("BMPC", keep_plans=True, batches=2).batch(1).plans) == {None}
    with pytest.warns(SettingsWarning, match="batches is 1"):
        assert set(run("BMPC", keep_plans=True, batches=1).plans) == {None}
    with pytest.raises(SettingsError, match="OpenLoop makes no plan"):
        simulate(PLANT, OpenLoop(1, sample_time=1), duration=2, keep_plans=True, **START)
