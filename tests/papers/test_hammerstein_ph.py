from dataclasses import replace

import numpy as np
import pytest

from bioreactor_mpc import SettingsError
from bioreactor_mpc.cli import main
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.papers import Verdict
from bioreactor_mpc.papers.hammerstein_ph import HammersteinPH, _claims

FIRST_EDITION = {"set_point": 7.0, "saturation": 1000.0, "hold": 200, "rate_bound": 0.2}
# So much buffer in every stream that the curve has no steep part.
BUFFERED = {"feed_Wa": (-0.05, -0.05, -0.099), "feed_Wb": (0.1, 0.1, 0.1)}


@pytest.fixture(scope="module")
def study():
    return HammersteinPH()


def verdict(id, **changes):
    return HammersteinPH(**{"samples": 1000} | changes).claims(id)[0].verdict


def test_every_claim_but_h2_holds_in_one_setting(study):
    ledger = study.check()
    assert [claim.id for claim in ledger] == [f"H{n}" for n in range(1, 12)]
    assert [claim.id for claim in ledger if claim.verdict == Verdict.DIFFERS] == ["H2"]


def test_h2_has_our_values_and_would_hold_with_another_wb4(study, monkeypatch):
    assert [*study.claims("H2")[0].computed.values()] == pytest.approx([11.11, 8.23], abs=0.005)
    monkeypatch.setattr(_claims, "PRINTED_STATE", (-4.50e-4, -5.50e-4))
    assert verdict("H2") == Verdict.REPRODUCED


@pytest.mark.parametrize(
    ("id", "changes"),
    [
        ("H1", BUFFERED),
        ("H3", {"set_point": 7.0}),
        ("H3", {"acid_step_sample": 150}),
        ("H4", {"set_point": 7.0}),
        ("H4", {"set_point": 6.7, "noise": 0.05}),
        ("H6", {"set_point": 7.0, "samples": 600}),
        ("H7", {"hold": 200}),
        ("H7", {"rate_bound": 0.2}),
        ("H7", {"saturation": 200.0}),
        ("H8", {"move_weight": 1.0}),
        ("H9", {"move_weight": 10.0}),
        ("H10", {"move_weight": 10.0}),
        ("H11", {"trial_noise": 0.05}),
    ],
)
def test_each_claim_can_fail(id, changes):
    assert verdict(id, **changes) == Verdict.DIFFERS


def test_h5_fails_without_feedback():
    spoilt = HammersteinPH()
    at_rest = spoilt.plant().titration_curve().inverse(spoilt.scenario.set_point)
    spoilt.disturbance = spoilt.run_disturbance(OpenLoop(at_rest, sample_time=5))
    with pytest.raises(AssertionError, match="H5 came out as 'differs'"):
        spoilt.check("H5")


@pytest.mark.parametrize("cut_off", [400.0, 600.0, 1000.0])
def test_h7_holds_across_the_cut_offs_that_the_paper_allows(cut_off):
    assert verdict("H7", saturation=cut_off) == Verdict.WITH_ASSUMPTIONS


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_h11_holds_with_other_seeds_and_twice_the_noise(seed):
    assert verdict("H11", seed=seed, trial_noise=0.02) == Verdict.WITH_ASSUMPTIONS


def test_peaks_are_sought_where_the_set_point_rises():
    early = HammersteinPH(set_points=(6.5, 7, 7.5, 7, 6.5), preview="yes")
    peaks, flows = early.claims("H8")[0].computed, early.unconstrained["q3"]
    assert [*peaks] == ["6.5 to 7 (ml/s)", "7 to 7.5 (ml/s)"]
    assert peaks["6.5 to 7 (ml/s)"] == flows[: early.scenario.hold].max() > 400
    twice = HammersteinPH(set_points=(6.5, 7, 6.5, 7, 7), hold=20)
    assert len(twice.claims("H9")[0].computed) == 2
    falling = HammersteinPH(set_points=(7, 7, 6.5, 6.5, 6), hold=20)
    assert {claim.verdict for claim in falling.claims("H8", "H9")} == {Verdict.NOT_CHECKABLE}


def test_a_second_order_model_learns_four_coefficients():
    run = HammersteinPH(model_order=2, hold=20).constrained
    assert all(np.ptp(run[name]) > 0 for name in ("a1", "a2", "b0", "b1"))


def test_the_first_editions_setting_gives_its_numbers(capsys):
    first = HammersteinPH(**FIRST_EDITION)
    assert [first.constrained.iae(), first.unconstrained.iae()] == pytest.approx([322, 498], abs=1)
    assert [*first.claims("H3")[0].computed.values()] == pytest.approx([0.0007, 0.0514], abs=2e-4)
    options = [f"--set={name}={value}" for name, value in FIRST_EDITION.items()]
    assert main(["reproduce", "hammerstein-ph", *options]) == 0
    assert "15.9" in capsys.readouterr().out


def test_the_corrected_state_has_the_printed_pH_and_the_tank_fills_as_printed(study):
    run = study.disturbance
    assert run["pH"][0] == pytest.approx(7.00, abs=0.005)
    assert 200 * np.diff(run["h"]) == pytest.approx(5 * (run["q1"] + 0.55 + run["q3"])[:-1])


def test_ancmpc_keeps_its_bounds_and_anmpc_records_its_cut_off(study):
    assert not study.constrained.violation("q3", (0, 30)).any()
    assert np.abs(np.diff(study.constrained["v"])).max() == pytest.approx(1.0)
    free = study.unconstrained
    assert set(free.fallback[free["q3"] > 449]) == {"saturate"}


def test_the_bounds_on_ph_never_act_so_the_form_of_eq_34_does_not_matter(study):
    free = replace(study.controller(), output_bounds=None, fallback=None)
    assert study.run_set_points(free)["q3"] == pytest.approx(study.constrained["q3"], abs=1e-6)
    assert study.run_disturbance(free)["q3"] == pytest.approx(study.disturbance["q3"], abs=1e-6)


def test_verdicts_are_enforced_only_on_the_books_scenario():
    assert HammersteinPH(move_weight=1.0).check("H8")[0].verdict == Verdict.DIFFERS


def test_a_changed_value_no_longer_claims_its_origin():
    rows = {row[0]: row for row in HammersteinPH(area=100.0).scenario.table().rows}
    assert (rows["`area`"][2], rows["`pK`"][2]) == ("changed", "paper")


@pytest.mark.parametrize(
    "change",
    [
        {"acid_flow_after": -1},
        {"set_point": 12.0},
        {"control_horizon": 11},
        {"pH_bounds": (9, 5)},
        {"pK": (6.35,)},
        {"samples": 400},
        {"model_order": 3},
        {"preview": "maybe"},
        {"colour": 1},
    ],
)
def test_bad_scenarios_name_the_field(change):
    with pytest.raises(SettingsError, match=next(iter(change))):
        HammersteinPH(**change)
