import numpy as np
import pytest

from bioreactor_mpc import SettingsError
from bioreactor_mpc.papers import Verdict
from bioreactor_mpc.papers.hammerstein_ph import HammersteinPH


@pytest.fixture(scope="module")
def study():
    return HammersteinPH()


def test_every_claim_has_its_recorded_verdict(study):
    assert [claim.id for claim in study.check()] == [f"H{n}" for n in range(1, 11)]


def test_our_values_where_the_paper_differs(study):
    h2, h3, h4 = study.claims("H2", "H3", "H4")
    assert [*h2.computed.values()] == pytest.approx([11.11, 8.23], abs=0.005)
    assert [*h3.computed.values()] == pytest.approx([0.0007, 0.0514], abs=2e-4)
    assert h4.computed == pytest.approx(15.896, abs=5e-4)


def test_the_corrected_state_has_the_printed_pH_and_the_tank_fills_as_printed(study):
    run = study.disturbance
    assert run["pH"][0] == pytest.approx(7.00, abs=0.005)
    assert 200 * np.diff(run["h"]) == pytest.approx(5 * (run["q1"] + 0.55 + run["q3"])[:-1])


def test_ancmpc_keeps_its_bounds_and_anmpc_records_its_cut_off(study):
    assert not study.constrained.violation("q3", (0, 30)).any()
    assert np.abs(np.diff(study.constrained["v"])).max() <= 0.2 + 1e-9
    free = study.unconstrained
    assert set(free.fallback[free["q3"] > 999]) == {"saturate"}


def test_verdicts_follow_the_runs_and_are_enforced_only_on_the_books_scenario(monkeypatch):
    assert HammersteinPH(move_weight=1.0).check("H8")[0].verdict == Verdict.DIFFERS
    assert HammersteinPH(acid_flow_after=16.0).check("H4")[0].verdict == Verdict.WITH_ASSUMPTIONS
    spoilt = HammersteinPH()
    monkeypatch.setattr(spoilt, "unconstrained", spoilt.constrained)
    with pytest.raises(AssertionError, match="H7 came out as 'differs'"):
        spoilt.check("H7")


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
        {"colour": 1},
    ],
)
def test_bad_scenarios_name_the_field(change):
    with pytest.raises(SettingsError, match=next(iter(change))):
        HammersteinPH(**change)
