"""Surveys, on an imaginary paper whose right answers can be read off its values."""

import json
import os
from dataclasses import dataclass

import joblib
import numpy as np
import pytest

from bioreactor_mpc import DataError, SettingsError, SolverError, papers
from bioreactor_mpc.cli import main
from bioreactor_mpc.papers import (
    Between,
    Finding,
    Ledger,
    OneOf,
    Parameters,
    Study,
    Verdict,
    claim,
    parameter,
)
from bioreactor_mpc.papers._claims import ledger_from_json
from bioreactor_mpc.papers._splits import deciding
from bioreactor_mpc.papers._survey import read_survey


def imaginary(spy=lambda scenario: None):
    """Made in a function, as in a notebook, so that a worker cannot simply import it."""

    @dataclass(frozen=True, kw_only=True)
    class Scenario(Parameters):
        size: float = parameter(1.0, "L", "paper", "printed")
        gain: float = parameter(20.0, "", "assumed", "", plausible=Between(1, 100, "", log=True))
        steps: int = parameter(
            2, "", "assumed", "", lambda name, n: n, plausible=Between(1, 4, "a few")
        )
        pair: tuple = parameter(
            (1.0, 6.0), "", "assumed", "", plausible=Between((1, 5), (2, 9), "")
        )
        form: str = parameter(
            "a", "", "assumed", "", lambda name, text: text, plausible=OneOf(("a", "b", "c"), "")
        )

    def check(id, test, recorded=Verdict.WITH_ASSUMPTIONS, **options):
        def find(study):
            holds = test(study.scenario)
            return Finding(published=1, computed=1, tolerance="", holds=holds, assumptions="gain")

        return claim(id, "It is so.", recorded, **options)(find)

    def fragile(scenario):
        spy(scenario)
        if scenario.steps == 4:
            raise SolverError("no answer.")
        return True

    class Imaginary(Study):
        name, title, defaults = "imaginary", "Nothing real", Scenario()
        checks = (
            check("T1", lambda s: s.gain > 10, calibrated=True),
            check("T2", lambda s: s.form != "b"),
            check("T3", fragile),
            check("T4", lambda s: s.pair[1] < 7),
            check("T5", lambda s: False, Verdict.DIFFERS, cause="a slip"),
            check("T6", lambda s: False, Verdict.DIFFERS, cause="a slip", surveyed=False),
            check("T7", lambda s: None, Verdict.NOT_CHECKABLE),
        )

    return Imaginary


@pytest.fixture(scope="module")
def survey():
    return imaginary()().survey(64, workers=1)


@pytest.fixture
def command(monkeypatch, tmp_path):
    def run(*arguments, kind=None):
        monkeypatch.setattr(papers, "study", lambda name: (kind or imaginary())())
        return main(["survey", "imaginary", *map(str, arguments)])

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return run


def test_draws_fill_their_ranges_evenly():
    draws = [imaginary().defaults._drawn(0, number) for number in range(400)]
    gains = np.array([draw["gain"] for draw in draws])
    assert 1 <= gains.min() < 1.1 and 90 < gains.max() <= 100
    assert (gains < 10).mean() == pytest.approx(0.5, abs=0.08)
    assert np.bincount([draw["steps"] for draw in draws]) == pytest.approx([0] + [100] * 4, abs=30)
    assert {draw["form"] for draw in draws} == {"a", "b", "c"}
    assert all(1 <= a <= 2 and 5 <= b <= 9 for a, b in (draw["pair"] for draw in draws))


def test_each_claim_is_counted_and_a_failed_run_spoils_only_its_own(survey):
    table = survey.to_pandas()
    assert survey.ids == ("T1", "T2", "T3", "T4", "T5")
    assert survey.holds_in("T1") == [(table["gain"] > 10).sum(), 64]
    assert survey.holds_in("T3") == [(table["steps"] < 4).sum(), 64]
    failed = table[table["steps"] == 4]
    assert set(failed["T3"]) == {"failed"} and set(failed["error"]) == {"SolverError: no answer."}
    assert set(failed["T1"]) == {"holds", "differs"}


def test_the_deciding_value_is_named(survey):
    rules = {row[0]: row[3] for row in survey.table().rows}
    assert "`gain`" in rules["T1"] and "or more, and in 0 of" in rules["T1"]
    assert "`form`" in rules["T2"] and "is not b" in rules["T2"]
    assert "`pair[1]`" in rules["T4"]
    assert rules["T5"] == "It holds in no draw."


def test_chance_is_seldom_taken_for_a_deciding_value():
    random = np.random.default_rng(0)
    values = {str(i): random.random(64) for i in range(8)}
    assert sum(deciding(values, random.random(64) < 0.5) is not None for _ in range(60)) <= 8


def test_the_rows_depend_on_the_seed_but_not_on_the_workers_or_the_length(survey):
    first = survey.to_pandas()[:6]
    assert imaginary()().survey(6, workers=2).to_pandas().equals(first)
    other = imaginary()().survey(6, seed=1, workers=1).to_pandas()
    assert not set(other["gain"]) & set(first["gain"])


@pytest.mark.parametrize("out", [True, False])
def test_an_interrupted_survey_resumes(command, tmp_path, capsys, survey, out):
    judged = []

    def spy(scenario):
        judged.append(scenario.gain)
        if len(judged) == 4:
            raise KeyboardInterrupt

    arguments = ["--draws", 8, "--workers", 1, *["--out", tmp_path] * out]
    assert command(*arguments, kind=imaginary(spy)) == 130
    assert "resumes" in capsys.readouterr().err and not list(tmp_path.rglob("survey.csv"))
    assert command(*arguments, kind=imaginary(spy)) == 0
    gains = list(survey.to_pandas()["gain"])
    assert judged == gains[:4] + gains[3:8]
    assert f"T1   holds in {sum(gain > 10 for gain in gains[:8])} of 8" in capsys.readouterr().out
    files = {path.name for path in tmp_path.rglob("*") if path.is_file()}
    assert {"survey.csv", "survey.png"} <= files if out else not files


def test_draws_of_another_seed_or_scenario_are_not_reused(tmp_path):
    judged = []
    kind = imaginary(judged.append)
    for study, seed in ((kind(), 0), (kind(), 1), (kind(size=2.0), 0), (kind(), 0)):
        study.survey(2, seed=seed, folder=tmp_path, workers=1)
    assert len(judged) == 6


def test_a_bug_stops_the_survey_and_a_dead_process_is_counted():
    with pytest.raises(ZeroDivisionError):
        imaginary(lambda s: 1 / 0)().survey(2, workers=1)
    table = imaginary(lambda s: s.gain > 10 and os._exit(1))().survey(3, workers=2).to_pandas()
    assert [*(table["T2"] == "failed")] == [*(table["gain"] > 10)] and any(table["gain"] > 10)


def test_a_dask_cluster_gives_the_same_table(command, tmp_path, survey, dask_cluster):
    address = dask_cluster.scheduler_address
    with joblib.parallel_config(backend="sequential"):  # which --dask must override
        here = os.getpid()
        kind = imaginary(lambda s: 1 / (os.getpid() - here))
        assert command("--draws", 5, "--dask", address, "--out", tmp_path, kind=kind) == 0
    written = read_survey(tmp_path / "imaginary" / "survey.csv", kind.defaults)
    assert written.to_pandas().equals(survey.to_pandas()[:5])


def test_an_edited_table_is_refused(survey, tmp_path):
    path = tmp_path / "survey.csv"
    survey.to_csv(path)
    lines = path.read_text(encoding="utf-8").splitlines()
    lines[9] = lines[9].replace("differs", "holds")
    path.write_text("\n".join(lines), encoding="utf-8")
    with pytest.raises(DataError, match="line 10"):
        read_survey(path, imaginary().defaults)


@pytest.mark.parametrize("option", [("--draws", 0), ("--seed", -1), ("--workers", 0)])
def test_bad_options_exit_2_and_are_named(command, capsys, option):
    assert command(*option) == 2
    assert option[0][2:] in capsys.readouterr().err


@pytest.mark.parametrize(
    "make",
    [
        lambda: Between(2, 1, ""),
        lambda: Between(0, 1, "", log=True),
        lambda: OneOf("ab", ""),
        lambda: imaginary()().survey(),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(SettingsError):
        make()


def test_the_ledger_carries_the_survey_and_counts_causes_once(survey):
    study = imaginary()()
    study._stored_survey = survey
    ledger = study.check()
    t1, *_, t6, t7 = json.loads(ledger.to_json())
    assert (t1["calibrated"], t1["holds_in"], t1["cause"]) == (True, survey.holds_in("T1"), "")
    assert "`gain`" in t1["note"]
    assert (t6["holds_in"], t6["cause"], t7["holds_in"]) == (None, "a slip", None)
    assert ledger.tally() == {"passed": 3, "calibrated": 1, "differs": 2, "not checkable": 1}
    assert ledger.findings() == {"a slip": ["T5", "T6"]}
    assert ledger_from_json(ledger.to_json()) == ledger
    assert imaginary()(gain=2.0).claims("T1")[0].cause == "the changed values"


def test_a_ledger_of_the_first_edition_opens():
    entry = dict.fromkeys(("id", "statement", "published", "computed", "tolerance", "note"), "H2")
    ledger = ledger_from_json(json.dumps([entry | {"verdict": "differs"}]))
    assert isinstance(ledger, Ledger) and ledger.findings() == {"H2": ["H2"]}
