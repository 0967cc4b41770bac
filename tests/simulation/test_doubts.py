import numpy as np
import pytest

from bioreactor_mpc import SettingsWarning, simulate, steps
from bioreactor_mpc.controllers import ILC, PI, OpenLoop
from bioreactor_mpc.models import Model

pytestmark = pytest.mark.filterwarnings("error::bioreactor_mpc.SettingsWarning")

TANK = Model(
    lambda h, q, rain: {"h": q + rain - h}, states=["h"], inputs=["q"], parameters={"rain": 0}
)
STILL = OpenLoop(0, sample_time=1)


def run(controller=STILL, plant=TANK, **options):
    return simulate(plant, controller, duration=30, initial_state=0, initial_input=0, **options)


@pytest.mark.parametrize(
    "pulse",
    [
        steps({0: 0, 2: 1, 2.1: 0}),
        steps({0: 0, 2.3: 1, 2.4: 0}),
        steps({0: 5, 2: 0, 3.5: 5}),
        steps({0: 1, 0.1: 0}),
        lambda t: float(t < 0.1),
        lambda t: float(2 <= t < 2.1),
        lambda t: float(2.5 <= t < 2.6) + 3 * (t > 9),
        lambda t: np.exp(-(((t - 2.5) / 0.1) ** 2)),
        lambda t: np.sin(2 * np.pi * t),
    ],
)
def test_a_pulse_that_the_samples_cannot_follow_is_reported(pulse):
    with pytest.warns(SettingsWarning, match="rain has a pulse"):
        run(disturbances={"rain": pulse})
    with pytest.warns(SettingsWarning, match="reference has a pulse"):
        run(reference=pulse)
    with pytest.warns(SettingsWarning, match="input has a pulse"):
        run(OpenLoop(pulse, sample_time=1))


@pytest.mark.parametrize(
    "signal",
    [
        steps({0: 0, 2: 1, 3: 0}),
        steps({0: 0, 2.5: 1}),
        lambda t: float(2 <= t < 3),
        lambda t: float(t < 1) + (t >= 29),
        lambda t: np.sin(t),
        lambda t: t,
        lambda t: dict.fromkeys(range(30), 1)[t],
        lambda t, random=np.random.default_rng(0): random.normal(),  # noqa: B008
    ],
)
def test_a_signal_that_the_samples_can_follow_is_not(signal):
    assert len(run(disturbances={"rain": signal})) == 30


def test_a_loop_that_rests_on_a_bound_is_reported_and_one_on_its_way_is_not():
    pi = PI(gain=1, integral_time=1, sample_time=1, input_bounds=(0, 1))
    with pytest.warns(SettingsWarning, match="reference 2 was not reached.*q on its upper bound"):
        run(pi, reference=2)
    filling = Model(lambda q: {"h": q}, states=["h"], inputs=["q"])
    assert run(pi, filling, reference=60)["q"][-1] == 1


def test_a_learner_with_one_batch_is_reported():
    with pytest.warns(SettingsWarning, match="batches is 1"):
        run(ILC(gain=1, sample_time=1), reference=1)
