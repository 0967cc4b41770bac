"""The referees can find for either side."""

import control
import numpy as np
import pytest

from bioreactor_mpc import InfeasibleError, simulate
from bioreactor_mpc.controllers import NMPC, OffsetFreeMPC, OperatingPoint
from bioreactor_mpc.models import LinearPlant, Model
from tests.random_loops.referees import has_room, plan_exists, reference_is_reachable, witnessed


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
@pytest.mark.parametrize(("least_sum", "expected"), [(1.9, True), (2.1, False)])
def test_linear_bounds(unit, least_sum, expected):
    rows = np.array([[1, 0], [0, 1], [1 / unit, 1]])
    assert has_room(rows, np.array([0, 0, least_sum]), np.array([unit, 1, np.inf])) == expected


@pytest.mark.parametrize(("reference", "expected"), [(1.9, True), (2.1, False)])
def test_a_steady_reference(reference, expected):
    lag, error = control.tf(2, [1, 1]), InfeasibleError("unreachable")
    plant = LinearPlant(lag, sample_time=1, operating_point=(0, 0))
    mpc = OffsetFreeMPC(lag, sample_time=1, horizon=3, input_bounds=(0, 1))
    assert reference_is_reachable(error, plant, mpc, {"reference": reference}) == expected


@pytest.mark.parametrize(
    ("start", "changes", "expected"),
    [
        (1.3, {}, True),
        (9.0, {}, False),
        (0.5, {"terminal": None, "forecast": {"drift": 1.2}, "state_bounds": (None, 1)}, True),
        (0.5, {"terminal": None, "forecast": {"drift": 2.0}, "state_bounds": (None, 1)}, False),
    ],
)
def test_a_nonlinear_plan(start, changes, expected):
    model = Model(
        lambda u, drift: {"x": u + drift}, states=["x"], inputs=["u"], parameters={"drift": 0}
    )
    fallback = ("soften", "drop-region") if "state_bounds" in changes else "drop-region"
    settings = {"state_weight": 1, "input_weight": 1, "fallback": fallback} | changes
    controller = NMPC(
        model,
        sample_time=0.5,
        horizon=2,
        target=OperatingPoint(0, 0),
        input_bounds=(-1, 1),
        **settings,
    )
    with witnessed() as evidence:
        run = simulate(model, controller, duration=0.5, initial_state=start, initial_input=0.5)
    assert plan_exists(controller, *evidence["nmpc"], not changes) == expected
    assert (run.fallback[0] == "") == expected
