"""The same loop, stated in other units, makes the same run."""

import control
import numpy as np
import pytest
from control import tf

from bioreactor_mpc import InfeasibleError, simulate, steps
from bioreactor_mpc.controllers import BMPC, GPC, HammersteinMPC, OffsetFreeMPC, StateSpaceGPC
from bioreactor_mpc.models import LinearPlant

A = np.array([[-1, 0.5, 0], [0, -0.4, 1], [0, -1, -0.5]])
COUPLED = A, np.array([[1, 0], [0, 0.5], [0.3, 1]]), np.eye(2, 3), np.diag([0.1, -0.2])
APART = (
    np.diag([-1, -0.4, -0.5]),
    np.array([[1, 0], [0, 1], [0, 0.5]]),
    np.array([[1, 0, 0], [0, 1, 1]]),
    np.zeros((2, 2)),
)
UNSTABLE = A + np.diag([1.1, 0, 0]), *COUPLED[1:]
CASES = {
    "output": (COUPLED, {}),
    "input": (COUPLED, {"disturbance": "input"}),
    "poles": (COUPLED, {"observer_poles": [0.3, 0.4, 0.5, 0.6, 0.7]}),
    "apart": (APART, {"disturbance": "input"}),
    "apart, poles": (APART, {"observer_poles": [0.3, 0.4, 0.5, 0.6, 0.7]}),
    "unstable": (UNSTABLE, {"disturbance": "input"}),
}


def several(case, x, u, y):
    (A, B, C, D), settings = CASES[case]
    x, u, y = (np.array(unit, dtype=float) for unit in (x, u, y))
    system = control.ss(
        A * x[:, None] / x, B * x[:, None] / u, C * y[:, None] / x, D * y[:, None] / u
    )
    mpc = OffsetFreeMPC(
        system,
        sample_time=0.5,
        horizon=8,
        output_weight=[2, 1] / y**2,
        move_weight=[0.1, 0.3] / u**2,
        input_bounds=(-0.9 * u, 0.9 * u),
        move_bounds=(-0.6 * u, 0.6 * u),
        output_bounds=(None, 1.1 * y),
        state_bounds=(None, [np.inf, np.inf, 0.45] * x),
        fallback=("soften", "nearest-reachable"),
        **settings,
    )
    run = simulate(
        LinearPlant(system, sample_time=0.5),
        mpc,
        duration=40,
        initial_state=0.1 * x,
        initial_input=0,
        reference=steps({0: [0.5, 0.4] * y, 20: [0.5, 3] * y}),
        disturbances={"y1_offset": steps({0: 0, 5: 2.5 * y[0], 8: 0})},
        missing=lambda t: [t == 0, 12 < t < 14],
    )
    return np.column_stack([run["u1"], run["u2"]]) / u, run.fallback.tolist()


@pytest.mark.parametrize("case", CASES)
def test_each_state_input_and_output_may_have_its_own_unit(case):
    inputs, fallbacks = several(case, [1] * 3, [1] * 2, [1] * 2)
    assert {"soften", "nearest-reachable"} <= set(", ".join(fallbacks).split(", "))
    for units in (
        ([1e-9] * 3, [1e12] * 2, [1e-9] * 2),
        ([1e12, 1, 1e-9], [1e-9, 1e12], [1e12, 1e-9]),
        ([1e-9, 1e12, 1e3], [1e-9, 1e5], [1e-9, 1e12]),
    ):
        other = several(case, *units)
        np.testing.assert_allclose(other[0], inputs, atol=1e-5)
        assert other[1] == fallbacks


class Root:
    """A static map that is defined only from 0 to 2 units of the input."""

    def __init__(self, u, y):
        self.u, self.y, self.reach = u, y, (0.0, 2**0.5 * y)

    def __call__(self, input):
        assert 0 <= input <= 2 * self.u
        return self.y * (input / self.u) ** 0.5

    def inverse(self, value):
        return self.u * (value / self.y) ** 2


def single(kind, u, y, highest=0.8):
    """A lag with a dead time, whose output rides on its upper bound."""
    system = tf(0.3 * y / u, [1, -0.7, 0, 0], 1)
    common = {"sample_time": 1, "horizon": 10}
    plain = common | {"move_weight": 0.1 * (y / u) ** 2}
    bounded = plain | {"output_bounds": (None, highest * y), "input_bounds": (0, 2 * u)}
    variances = dict.fromkeys(("noise", "batch", "drift", "initial"), 0.01 * y**2)
    controller = {
        "GPC": lambda: GPC(system, **bounded),
        "OffsetFreeMPC": lambda: OffsetFreeMPC(system, **bounded),
        "StateSpaceGPC": lambda: StateSpaceGPC(system, **plain),
        "HammersteinMPC": lambda: HammersteinMPC(
            Root(u, y), system * (u / y), **common, move_weight=5, input_bounds=(0.1 * u, None),
            initial_covariance=0.1 / y**2,
        ),
        "BMPC": lambda: BMPC(
            y / u * (1 - 0.7 ** np.arange(-2, 20).clip(0)), **common, input_bounds=(0, u),
            change_weight=(y / u) ** 2, **{f"{name}_variance": v for name, v in variances.items()},
        ),
    }[kind]()  # fmt: skip
    run = simulate(
        LinearPlant(system, sample_time=1),
        controller,
        duration=40,
        batches=2,
        initial_state=0,
        initial_input=0,
        reference=0.8 * y,
    )
    return run["u"] / u


@pytest.mark.parametrize(
    "kind", ["GPC", "OffsetFreeMPC", "StateSpaceGPC", "HammersteinMPC", "BMPC"]
)
def test_a_single_loop_runs_alike_in_any_units(kind):
    inputs = single(kind, 1, 1)
    for units in ((1e-9, 1e12), (1e12, 1e-9), (1e-9, 1e-9), (1e12, 1e12)):
        np.testing.assert_allclose(single(kind, *units), inputs, atol=1e-6)


@pytest.mark.parametrize("kind", ["GPC", "OffsetFreeMPC"])
def test_a_bound_broken_within_the_dead_time_is_noticed_in_tiny_units(kind):
    with pytest.raises(InfeasibleError, match=r"step 0 .* however large the moves"):
        single(kind, 1, 1e-9, highest=-0.01)
