"""``bioreactor-mpc reproduce``, on the quickest of the papers."""

import json
from dataclasses import replace

import pandas as pd
import pytest

from bioreactor_mpc import Run
from bioreactor_mpc.cli import main
from bioreactor_mpc.papers import Verdict
from bioreactor_mpc.papers.hammerstein_ph import HammersteinPH

PAPER = ["reproduce", "hammerstein-ph"]
FORMAT_1 = "id statement published computed tolerance verdict note"


def test_out_holds_the_ledger_the_figures_and_the_runs(tmp_path, capsys):
    assert main([*PAPER, "--out", str(tmp_path)]) == 0
    assert "H10  reproduced with assumptions" in capsys.readouterr().out
    folder = tmp_path / "hammerstein-ph"
    runs = ["disturbance.csv", "setpoint-ancmpc.csv", "setpoint-anmpc.csv"]
    figures = [f"fig{n:02}.png" for n in range(1, 14)]
    assert {path.name for path in folder.iterdir()} == {"claims.json", *runs, *figures}
    for claim in json.loads((folder / "claims.json").read_text(encoding="utf-8")):
        assert " ".join(claim) == f"{FORMAT_1} calibrated holds_in cause"
    for name in runs:
        assert {"t", "q1", "q3", "h", "Wa4", "Wb4", "pH", "reference"} <= {
            *pd.read_csv(folder / name)
        }


def test_a_verdict_that_is_not_the_recorded_one_exits_1_unless_values_were_set(monkeypatch, capsys):
    initial_ph, final_flow = HammersteinPH.checks[1], HammersteinPH.checks[3]
    misrecorded = replace(initial_ph, recorded=Verdict.REPRODUCED)
    monkeypatch.setattr(HammersteinPH, "checks", (misrecorded, final_flow))
    assert main(PAPER) == 1
    assert "H2 came out as 'differs'" in capsys.readouterr().err
    assert main([*PAPER, "--set", "acid_flow_after=19", "--set", "pK=6.35,10.25"]) == 0
    assert "16.55" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["reproduce", "nonsense"], "hammerstein-ph"),
        ([*PAPER, "--set", "acid=1"], "acid_flow_after"),
        ([*PAPER, "--set", "acid_flow_after"], "NAME=VALUE"),
        ([*PAPER, "--set", "acid_flow_after=much"], "must be a number"),
        ([*PAPER, "--set", "acid_flow_after=nan"], "finite"),
        ([*PAPER, "--set", "acid_flow_after=-1"], "negative"),
        ([*PAPER, "--set", "horizon=2.5"], "whole number"),
        ([*PAPER, "--out", __file__], "test_reproduce.py"),
    ],
)
def test_bad_input_exits_2_with_the_cause(arguments, message, capsys):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


def test_a_failed_run_exits_1_and_writes_no_ledger(tmp_path, capsys):
    assert main([*PAPER, "--set", "outflow=100", "--out", str(tmp_path)]) == 1
    assert "run dry" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.*"))


def test_ctrl_c_while_writing_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    folder = tmp_path / "hammerstein-ph"
    folder.mkdir()
    earlier = {"claims.json": "[]", "disturbance.csv": "t\n"}
    for name, text in earlier.items():
        (folder / name).write_text(text)
    write = Run.to_csv

    def interrupted(run, path):
        write(run, path)
        raise KeyboardInterrupt

    monkeypatch.setattr(Run, "to_csv", interrupted)
    monkeypatch.setattr(HammersteinPH, "checks", HammersteinPH.checks[1:2])  # a quick one will do
    assert main([*PAPER, "--out", str(tmp_path)]) == 130
    assert {path.name: path.read_text() for path in folder.iterdir()} == earlier


def test_list_shows_values_with_unit_and_origin(capsys):
    assert main([*PAPER, "--list"]) == 0
    assert "acid_flow_after = 17 ml/s (paper)" in capsys.readouterr().out
