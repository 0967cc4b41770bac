"""The suite's own machinery must not let a failure or a skip pass."""

import os
import shutil
import subprocess
import sys

import pytest

from book._tools.jobs import Job, run_all
from book._tools.sources import ROOT


def test_a_job_waits_for_what_it_needs_and_a_failure_spares_the_others(tmp_path, capsys):
    (tmp_path / "writes.py").write_text("import pathlib, sys; pathlib.Path(sys.argv[1]).touch()")
    (tmp_path / "reads.py").write_text("import sys; open(sys.argv[1])")

    def job(name, module, file, after=()):
        return Job(name, [module, str(tmp_path / file)], {"PYTHONPATH": str(tmp_path)}, after)

    jobs = [
        job("second", "reads", "made", after=["first"]),
        job("broken", "reads", "absent"),
        job("dependent", "writes", "never", after=["broken"]),
        job("first", "writes", "made"),
    ]
    assert run_all(jobs) == ["broken", "dependent"]
    assert "FileNotFoundError" in capsys.readouterr().out
    assert not (tmp_path / "never").exists()


@pytest.mark.parametrize(
    ("reason", "lab_data", "status"),
    [
        ("No Chromium", "", 1),
        ("Set BIOREACTOR_MPC_LAB_DATA", "", 0),
        ("Set BIOREACTOR_MPC_LAB_DATA", "data", 1),
    ],
)
def test_ci_allows_a_skip_only_for_absent_laboratory_files(tmp_path, reason, lab_data, status):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_one.py").write_text(f"import pytest\ndef test(): pytest.skip({reason!r})")
    settings = {
        "BIOREACTOR_MPC_NO_SKIP": "1",
        "BIOREACTOR_MPC_LAB_DATA": lab_data,
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    done = subprocess.run(
        [sys.executable, "-m", "pytest"],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
    )
    assert done.returncode == status and b"1 skipped" in done.stdout
