import control
import numpy as np
import pytest

from bioreactor_mpc import SettingsError, simulate
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.models import LinearPlant, Model

LAG = control.tf(2, [3, 1])


def test_two_tanks_whose_rates_differ_only_by_rounding_are_sampled_exactly():
    tanks = control.ss([[-0.3, 0.3], [0, -0.1 * 3]], [[0], [0.3]], [[1, 0]], 0)
    plant = LinearPlant(tanks, sample_time=20)
    run = simulate(
        plant, OpenLoop(0, sample_time=20), duration=60, initial_state=[0, 1], initial_input=0
    )
    np.testing.assert_allclose(run["y"], 0.3 * run.t * np.exp(-0.3 * run.t), rtol=1e-10)


def test_it_agrees_with_the_same_plant_integrated_as_differential_equations():
    def equations(a, b, u1, u2):
        return {"a": b - a + u1, "b": u2 - 2 * b, "y1": a + 0.5 * u2, "y2": b}

    model = Model(equations, states=["a", "b"], inputs=["u1", "u2"], outputs=["y1", "y2"])
    linear = LinearPlant(control.ss(*model.linearise(0, 0)), sample_time=0.5)
    wave = OpenLoop(lambda t: [np.sin(t), np.cos(3 * t)], sample_time=0.5)
    ours, theirs = (
        simulate(plant, wave, duration=8, initial_state=0, initial_input=0)
        for plant in (linear, model)
    )
    for name in ("y1", "y2"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-8)


def test_offsets_add_to_the_operating_point():
    plant = LinearPlant(LAG, sample_time=1, operating_point=(4, 9), inputs=["q"], outputs=["T"])
    run = simulate(
        plant,
        OpenLoop(4, sample_time=1),
        duration=80,
        initial_state=0,
        initial_input=4,
        disturbances={"q_offset": 0.5, "T_offset": 0.25},
    )
    assert run["T"][[0, -1]] == pytest.approx([9.25, 10.25])


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        ("lag", {}, "system must be"),
        (control.tf([1, 1], 1), {}, "no state-space form"),
        (LAG.sample(2), {}, "sampled at 2"),
        (LAG, {"operating_point": 3}, "operating_point must be a pair"),
        (LAG, {"operating_point": ([1, 2], 0)}, "operating_point's input"),
        (LAG, {"inputs": ["a", "b"]}, "inputs must hold 1"),
        (LAG, {"outputs": ["u"]}, "stands twice"),
    ],
)
def test_bad_settings_are_named(system, options, message):
    with pytest.raises(SettingsError, match=message):
        LinearPlant(system, sample_time=1, **options)


def test_a_controller_with_another_sample_time_is_refused():
    plant, step = LinearPlant(LAG, sample_time=1), OpenLoop(1, sample_time=2)
    with pytest.raises(SettingsError, match="sample_time differs"):
        simulate(plant, step, duration=4, initial_state=0, initial_input=0)


def test_a_gain_in_tiny_units_keeps_its_zero():
    def response(gain):
        plant = LinearPlant(control.tf([-gain, gain], [1, 2, 1]), sample_time=0.5)
        step = OpenLoop(1, sample_time=0.5)
        return simulate(plant, step, duration=4, initial_state=0, initial_input=0)["y"]

    t = np.arange(8) / 2
    assert response(1e-15) * 1e15 == pytest.approx(1 - (1 + 2 * t) * np.exp(-t))
