import pickle

import control
import numpy as np
import pytest
from control import tf

from bioreactor_mpc import SettingsError, simulate
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.models import IntervalTransferFunction, LinearPlant


def family(**changes):
    ends = {"minimal": tf([0.5, 1, 1.5], [2, 3, 1]), "maximal": tf([0.5, 2, 2.5], [4, 3, 1])}
    return IntervalTransferFunction(tf([0.5, 1.5, 2], [3, 3, 1]), **ends | changes)


def coefficients(system):
    return (*system.num[0][0], *system.den[0][0])


def test_vertices_are_all_the_corners_once_each():
    corners = [coefficients(vertex) for vertex in family().vertices()]
    expected = {(0.5, b1, b0, a2, 3, 1) for b1 in (1, 2) for b0 in (1.5, 2.5) for a2 in (2, 4)}
    assert len(corners) == 8
    assert set(corners) == expected


def test_random_members_fill_the_box_and_follow_the_seed():
    drawn = np.array([coefficients(member) for member in family().random(200, seed=3)])
    np.testing.assert_allclose(drawn.min(axis=0), (0.5, 1, 1.5, 2, 3, 1), atol=0.05)
    np.testing.assert_allclose(drawn.max(axis=0), (0.5, 2, 2.5, 4, 3, 1), atol=0.05)
    assert coefficients(family().random(1, seed=3)[0]) == tuple(drawn[0])
    assert coefficients(family().random(1, seed=4)[0]) != tuple(drawn[0])


@pytest.mark.parametrize("realisation", ["observable", "controllable"])
def test_sampling_agrees_with_python_control_for_every_vertex(realisation):
    model = family(realisation=realisation)
    for vertex in model.vertices():
        ours, theirs = model.sampled(0.4, vertex), vertex.sample(0.4)
        np.testing.assert_allclose(ours(0.3 + 1j), theirs(0.3 + 1j), rtol=1e-9)


@pytest.mark.parametrize("delay", [0.0, 0.2, 0.5, 1.0, 1.3])
@pytest.mark.parametrize("feedthrough", [0.0, -0.7])
def test_a_delayed_step_response_matches_the_closed_form(delay, feedthrough):
    system = tf(2, [3, 1]) + feedthrough
    model = IntervalTransferFunction(system, minimal=system, maximal=system, delay=delay)
    plant, step = LinearPlant(model, sample_time=0.5), OpenLoop(1, sample_time=0.5)
    run = simulate(plant, step, duration=5, initial_state=0, initial_input=0)
    since = run.t - delay
    expected = np.where(since > 1e-9, feedthrough + 2 * (1 - np.exp(-since / 3)), 0)
    np.testing.assert_allclose(run["y"], expected, atol=1e-12)


def test_a_discrete_family_keeps_its_coefficients():
    low, mid, high = (tf(1, [1, -pole], 2.0) for pole in (0.4, 0.5, 0.6))
    model = pickle.loads(pickle.dumps(IntervalTransferFunction(mid, minimal=low, maximal=high)))
    assert model.sampled(2.0).poles() == pytest.approx([0.5])
    with pytest.raises(SettingsError, match="sampled at 2"):
        model.sampled(1.0)
    with pytest.raises(SettingsError, match="delay"):
        IntervalTransferFunction(mid, minimal=low, maximal=high, delay=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"minimal": control.ss(-1, 1, 1, 0)}, "minimal must be a python-control transfer"),
        ({"minimal": tf(1, [1, 1])}, "minimal must have the order"),
        ({"maximal": tf(1, [1, 1, 1], 0.5)}, "maximal must have the order and the time base"),
        ({"maximal": tf([1, 1, 1, 1], [1, 1, 1])}, "no more zeros"),
        ({"maximal": tf(np.nan, [1, 1, 1])}, "maximal must hold finite"),
        ({"minimal": tf(1, [-1, 1, 1])}, "pass through zero"),
        ({"delay": -1}, "delay"),
        ({"realisation": "modal"}, "realisation"),
    ],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises(SettingsError, match=message):
        family(**changes)


def test_sizes_that_would_exhaust_the_memory_are_refused():
    with pytest.raises(SettingsError, match="too short for the delay"):
        family(delay=1e4).sampled(0.1)
    low, high = tf(np.ones(9), np.ones(9)), tf(np.full(9, 2), np.full(9, 2))
    with pytest.raises(SettingsError, match="too many"):
        IntervalTransferFunction(low, minimal=low, maximal=high).vertices()
