import pickle
import re

import control
import numpy as np
import pytest

from bioreactor_mpc import InfeasibleError, SettingsError
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.models import carrousel
from bioreactor_mpc.papers.cascade import Cascade
from bioreactor_mpc.papers.cascade._nonlinear_fit import fit_responses


@pytest.fixture(scope="module")
def study():
    return Cascade()


@pytest.fixture(scope="module")
def trial(study):
    return study.nonlinear


def test_the_fit_recovers_a_known_model_from_far_away(trial):
    numerator = np.array([0.02, 0.1, 0.9, 0.5, 0.04])
    denominator = np.polymul([1, 3, 9], [1, 1.1, 0.1])
    response = trial.model_response(control.tf(numerator, denominator))
    _, half, more = fit_responses(trial.times, np.outer([0.5, 1.5], response), 0.1)
    np.testing.assert_allclose(half, np.array([0.5 * numerator, denominator]) / 0.9, rtol=1e-4)
    np.testing.assert_allclose(more, np.array([1.5 * numerator, denominator]) / 0.9, rtol=1e-4)


def test_a_small_step_gives_the_response_of_the_linearised_plant(trial):
    linear = control.ss(*carrousel().linearise(trial.initial_state, 10))
    np.testing.assert_allclose(trial.step_response(0.05), trial.model_response(linear), rtol=0.02)


def test_each_fit_follows_its_step_test_and_lies_within_the_intervals(trial):
    family = trial.family
    for size, fit in zip(trial.settings.carrousel_test_steps, trial.fits, strict=True):
        response = trial.step_response(size)
        assert np.abs(trial.model_response(fit) - response).max() < 0.025 * response.max()
        for part in ("num", "den"):
            low, own, high = (getattr(g, part)[0][0] for g in (family.minimal, fit, family.maximal))
            assert (low <= own).all()
            assert (own <= high).all()
    assert len(family.vertices()) == 512


def test_the_verdicts_and_our_values(study):
    fit, robust = study.check("C2", "C11")
    assert fit.verdict == robust.verdict == "not checkable"
    assert "passes this test" in fit.note
    assert "wins 0 of 3" in robust.note
    assert list(fit.computed.values()) == pytest.approx([0.80, 9.6], rel=0.03)
    pinned = [[2.337, 0.671, 0.655], [1.908, 0.956, 0.840], [1.116, 0.515, 0.440]]
    np.testing.assert_allclose(list(robust.computed.values()), pinned, rtol=0.02)


def test_what_the_stand_in_shows_can_fall_the_other_way():
    other = Cascade(carrousel_check_step=10, move_weight=100, sample_time=2.0)
    fit, robust = other.claims("C2", "C11")
    assert "fails this test" in fit.note
    assert re.search("wins [23] of 3", robust.note)


def test_rain_brings_water_but_no_nitrogen(trial):
    run = trial.simulate(OpenLoop(10, sample_time=0.5), "storm")
    assert run["feed_flow"].max() == pytest.approx(2 * run["feed_flow"][0])
    np.testing.assert_allclose(run["feed_flow"] * run["feed_ammonium"], 18446 / 24 * 31.56)


def test_the_pump_cuts_gpc_off_and_the_run_records_it(trial):
    nervous = pickle.loads(pickle.dumps(trial.controller("GPC", noise_filter=(1.0,))))
    run = trial.simulate(nervous, "set-point steps")
    assert run["r"].min() == 0
    np.testing.assert_array_equal(run.fallback == "saturate", np.isin(run["r"], (0, 60)))


def test_the_corners_of_free_fits_admit_no_robust_law():
    free = Cascade(carrousel_pole_pull=0.01, carrousel_vertices="corners").nonlinear
    with pytest.raises(InfeasibleError, match="LMIs"):
        free.run("RMPC", "set-point steps")


def test_figure_3_draws_the_model_beside_the_plant(study):
    model, plant = (line.get_ydata() for line in study.figure("fig03").axes[0].lines)
    np.testing.assert_allclose(plant[1:], study.nonlinear.step_response(1.0))
    assert 0 < np.abs(model - plant).max() < 0.2 * plant.max()


@pytest.mark.parametrize(
    "bad",
    [
        {"carrousel_reflux": 3},
        {"carrousel_test_steps": (0, 1, 2, 3)},
        {"carrousel_check_step": -11},
        {"carrousel_vertices": "all"},
        {"carrousel_daily_swing": 1},
        {"carrousel_storm": 0},
    ],
)
def test_bad_scenarios_are_refused_by_name(bad):
    with pytest.raises(SettingsError, match=next(iter(bad))):
        Cascade(**bad)


def test_bad_requests_are_refused_by_name(trial):
    with pytest.raises(SettingsError, match="test"):
        trial.run("MPC", "flood")
    with pytest.raises(SettingsError, match="name"):
        trial.controller("PID")
    for size in (0, -11):
        with pytest.raises(SettingsError, match="size"):
            trial.step_response(size)
    with pytest.raises(SettingsError, match="carrousel_reflux"):
        Cascade(carrousel_reflux=70).nonlinear.controller("MPC")
