import control
import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

from bioreactor_mpc import SettingsError
from bioreactor_mpc.papers.cascade import Cascade

NUMERATOR, DENOMINATOR = [-0.056, 0.11, 0.12, 0.83, 0.03], [1, 5.72, 9.94, 16.77, 0.94]


@pytest.fixture(scope="module")
def study():
    return Cascade()


def test_the_verdicts_on_the_linear_plant_are_the_recorded_ones(study):
    ledger = study.check("C1", *(f"C{number}" for number in range(3, 11)))
    differing = [claim.id for claim in ledger if claim.verdict == "differs"]
    assert differing == ["C4", "C6", "C7", "C8"]


@pytest.mark.parametrize(
    ("name", "printed", "ours"),
    [
        ("MPC", False, [1.558, 3.114, 0.5589, 2.235]),
        ("GPC", False, [1.558, 3.114, 0.5589, 2.235]),
        ("MPC", True, [81.93, 87.14, 44.48, 50.31]),
        ("RMPC", False, [10.97, 21.12, 2.618, 12.69]),
    ],
)
def test_our_own_tab_2_is_pinned(study, name, printed, ours):
    assert study.scores(study.run(name, printed=printed)) == pytest.approx(ours, rel=2e-3)


def test_the_error_that_robust_mpc_has_left_is_pinned(study):
    left = study.claims("C4")[0].computed
    assert left["RMPC, error left (% of the step)"] == pytest.approx(3.12, abs=0.05)


def test_every_run_replays_on_the_printed_transfer_function(study):
    numerator, denominator, _ = cont2discrete((NUMERATOR, DENOMINATOR), 0.5)
    assert set(study.runs()) == {"mpc", "rmpc", "gpc"}
    for run in study.runs().values():
        after_the_move = lfilter(numerator[0], denominator, run["u"])
        jump = NUMERATOR[0] * np.diff(run["u"], prepend=0)
        np.testing.assert_allclose(run["y"], after_the_move - jump, atol=1e-9)


def test_robust_mpc_is_certified_anew_at_every_sample(study):
    run = study.run("RMPC")
    assert set(run.status) == {"optimal"}
    assert set(run.fallback) == {""}
    assert 0 < run["contraction"].min() <= run["contraction"].max() < 1
    assert len(np.unique(run["cost_bound"])) == len(run)


@pytest.mark.parametrize("name", ["fig01", "fig02", "fig04", "fig05"])
def test_the_figures_draw(study, name):
    assert all(axes.lines for axes in study.figure(name).axes)


def test_a_step_out_of_reach_is_recorded_and_only_gpc_breaks_the_bounds():
    far = Cascade(first_step=2.0)
    assert far.run("MPC").fallback[9] == "nearest-reachable"
    assert np.abs(far.run("MPC")["u"]).max() == 30
    assert np.abs(far.run("GPC")["u"]).max() > 30
    assert far.run("GPC")["reference"][[0, -1]] == pytest.approx([2, -2])


def test_the_controllable_form_is_the_one_in_which_eq_46_is_stable():
    model = Cascade(realisation="controllable").family.sampled(0.5)
    A = np.block([[model.A, np.zeros((4, 1))], [np.zeros((1, 4)), 1]])
    error = A - np.outer([0.047, 1.935, -70.218, 300.593, 6.593], np.append(model.C, 1))
    assert np.abs(np.linalg.eigvals(error)).max() == pytest.approx(0.8376, abs=1e-3)
    assert model.dcgain() == pytest.approx(control.tf(NUMERATOR, DENOMINATOR).dcgain())


@pytest.mark.parametrize(
    "changes",
    [
        {"first_step": 0},
        {"first_step": np.nan},
        {"operating_input": 60},
        {"input_bounds": (60, 0)},
        {"samples": 2},
        {"observer": "slow"},
        {"noise_pole": 1},
    ],
)
def test_a_bad_scenario_is_refused_by_name(changes):
    with pytest.raises(SettingsError, match=next(iter(changes))):
        Cascade(**changes)


def test_bad_requests_are_refused_by_name(study):
    with pytest.raises(SettingsError, match="name must be one of"):
        study.controller("PID")
    with pytest.raises(SettingsError, match="RMPC names 'horizon'"):
        study.controller("RMPC", horizon=5)
    with pytest.raises(SettingsError, match="both steps in full"):
        study.scores(study.run("MPC").between(0, 10))
