import csv

import numpy as np
import pytest

from bioreactor_mpc import Run


def written(path, signals, status=("ok", "ok"), fallback=("", "")):
    Run(
        signals={"t": np.array([0.0, 0.1]), **{k: np.array(v) for k, v in signals.items()}},
        units={},
        inputs=(),
        outputs=(),
        sample_time=0.1,
        status=np.array(status),
        fallback=np.array(fallback),
        solve_time=np.zeros(2),
    ).to_csv(path)
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_ordinary_names_and_all_numbers_are_written_as_they_are_and_a_gap_is_empty(tmp_path):
    signals = {"Na+": [-1e-9, 0.1 + 0.2], "µ, net": [np.nan, -2.0]}
    written(tmp_path / "run.csv", signals, status=("optimal", "-1"), fallback=("no-sample", ""))
    assert (tmp_path / "run.csv").read_bytes().decode("utf-8") == (
        't,Na+,"µ, net",status,fallback,solve_time\n'
        "0.0,-1e-09,,optimal,no-sample,0.0\n"
        "0.1,0.30000000000000004,-2.0,-1,,0.0\n"
    )


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-dS/dt", "-1+1", "@SUM(A1)", "\t=1", " =1"])
def test_a_formula_is_stored_as_text_in_the_header_and_in_the_record(tmp_path, text):
    header, first, second = written(tmp_path / "run.csv", {text: [-1, 2]}, (text, "ok"), ("", text))
    assert header[1] == first[2] == second[3] == f"'{text}"
    assert first[1] == "-1"


def test_a_name_cannot_start_a_row_of_its_own(tmp_path):
    header, *rows = written(tmp_path / "run.csv", {"a\r=1+1": [1, 2]})
    assert header[1] == "a\n=1+1" and len(rows) == 2
