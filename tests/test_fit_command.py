"""``bioreactor-mpc fit``, as a user runs it."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bioreactor_mpc.cli import main

COLUMNS = ["--time", "time", "--input", "base", "--output", "ph"]


@pytest.fixture
def log(tmp_path):
    k = np.arange(80)
    pH = 7 - 0.5 * np.expm1(-np.maximum(k - 12, 0) / 8)
    stamps = pd.date_range("2024-03-04 23:50", periods=80, freq="30s").strftime("%d/%m/%Y %T")
    path = tmp_path / "log.csv"
    table = pd.DataFrame({"Time": stamps, "Base (mL/h)": 10 + 2 * (k >= 10), "pH": pH})
    path.write_text("Run 7\n" + table.to_csv(sep=";", decimal=",", index=False), "utf-16")
    return path


def fit(path, *options):
    return main(["fit", str(path), *COLUMNS, "--date-order", "dmy", *map(str, options)])


def test_json_alone_goes_to_standard_output(log, capsys):
    assert fit(log, "--json", "--plot", log.with_suffix(".png")) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert (result["rows"], result["sample_time"]) == (80, 30)
    assert [result["gain"], result["delay"], *result["time_constants"]] == pytest.approx(
        [0.25, 60, 240], rel=1e-3
    )
    assert result["fit_percent"] > 99 and result["warnings"] == []
    assert result["units"] == {"time": "s", "input": "mL/h", "output": ""}
    assert printed.err == "note: Skipped 1 row above the table (line 1).\n"
    assert log.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_the_summary_and_a_warning(log, capsys):
    assert fit(log, "--delay", 900, "--order", 1) == 0
    printed = capsys.readouterr()
    assert "80 rows" in printed.out and "delay  900" in printed.out
    assert "warning: " in printed.err and "FitWarning" not in printed.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--output", "oxygen"], "On offer: 'Time', 'Base (mL/h)', 'pH'"),
        (["--decimal", "."], "line 3"),
        (["--where", "unit"], "COLUMN=VALUE"),
        (["--where", "pH=7", "--where", "pH=8"], "two values"),
        (["--skip", "-1"], "skip must"),
        (["--skip", "500"], "empty below line 500"),
        (["--sample-time", "0"], "sample_time must"),
        (["--order", "9"], "order must"),
        (["--delay", "nan"], "delay must"),
        (["--encoding", "hex"], "encoding"),
        (["--plot", "fit.txt"], "--plot must end in"),
        (["--plot", "no/such/folder.png"], "does not exist"),
    ],
)
def test_bad_input_exits_with_2(log, capsys, options, message):
    assert fit(log, "--json", *options) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and message in printed.err


def test_one_reactor_of_a_file_with_a_preamble_and_no_time(tmp_path, capsys):
    path, k = tmp_path / "log.csv", np.arange(80)
    rows = [
        f"{day},{unit},{n >= 10:d},{-gain * np.expm1(-max(n - 10, 0) / 8)}"
        for day in (1, 2)
        for n in k
        for unit, gain in (("A", day), ("B", 3 * day))
    ]
    path.write_text("\n".join(['"unclosed', "1,2,3,4", "day,unit,u,y", *rows]))
    command = ["fit", str(path), "--input", "u", "--output", "y", "--skip", "2", "--json"]
    assert main(command) == 2 and "--sample-time" in capsys.readouterr().err
    command += ["--sample-time", "4", "--where", "day=2"]
    assert main(command) == 2 and "--where unit=A" in capsys.readouterr().err
    assert main([*command, "--where", "unit=B"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [result["gain"], *result["time_constants"]] == pytest.approx([6, 32], rel=1e-3)


def test_a_missing_file_and_a_folder(tmp_path, capsys):
    for path in (tmp_path / "none.csv", tmp_path):
        assert fit(path) == 2
        assert path.name in capsys.readouterr().err


def test_the_plot_never_overwrites_the_data(log, capsys):
    before = log.read_bytes()
    twin = log.with_suffix(".png")
    twin.hardlink_to(log)
    for data, plot in ((log, log), (log, twin), (twin, twin)):
        assert fit(data, "--plot", plot) == 2
        assert "overwrite" in capsys.readouterr().err
    assert log.read_bytes() == twin.read_bytes() == before


def test_building_the_parser_imports_nothing_heavy():
    code = (
        "import argparse, sys; from bioreactor_mpc._commands import fit;"
        "fit.register(argparse.ArgumentParser().add_subparsers());"
        "print({'pandas', 'scipy', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
