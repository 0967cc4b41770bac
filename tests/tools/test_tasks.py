"""The set-up in ``tasks.py``, with a stand-in for pip."""

import shutil
import subprocess
import sys

import pytest

import tasks


@pytest.fixture
def pip(monkeypatch, tmp_path):
    """An empty checkout. Lists what pip is asked to do, and is interrupted at `stop_at`."""

    class Pip(list):
        stop_at = None

        def __call__(self, *command):
            self.append(" ".join(command))
            if self.stop_at in command:
                self.stop_at = None
                raise KeyboardInterrupt

    for name in ("requirements.txt", "pyproject.toml"):
        shutil.copy(tasks.ROOT / name, tmp_path)
    python = tmp_path / tasks.PYTHON.relative_to(tasks.ROOT)

    def make_venv(command):
        python.parent.mkdir()
        python.touch()
        return 0

    monkeypatch.setattr(tasks, "ROOT", tmp_path)
    monkeypatch.setattr(tasks, "VENV", tmp_path / ".venv")
    monkeypatch.setattr(tasks, "PYTHON", python)
    monkeypatch.setattr(tasks, "run", Pip())
    monkeypatch.setattr(subprocess, "call", make_venv)
    return tasks.run


def test_set_up_is_done_once(pip):
    tasks.set_up()
    tasks.set_up()
    assert [command.split()[-1] for command in pip] == ["requirements.txt", "."]


@pytest.mark.parametrize(
    ("changed", "redone"),
    [("requirements.txt", ["requirements.txt", "."]), ("pyproject.toml", ["."])],
)
def test_a_changed_file_is_installed_again(pip, changed, redone):
    tasks.set_up()
    pip.clear()
    (tasks.ROOT / changed).write_text("other")
    tasks.set_up()
    assert [command.split()[-1] for command in pip] == redone


@pytest.mark.parametrize(("stop_at", "redone"), [("-r", "--ignore-installed"), (".", "--editable")])
def test_an_interrupted_install_is_not_trusted(pip, stop_at, redone):
    pip.stop_at = stop_at
    with pytest.raises(KeyboardInterrupt):
        tasks.set_up()
    pip.clear()
    tasks.set_up()
    assert redone in pip[0]


def test_a_half_made_environment_is_made_again(pip):
    tasks.PYTHON.parent.mkdir(parents=True)
    tasks.PYTHON.write_text("half")
    (tasks.VENV / "pins.stamp").write_text("creating")
    tasks.set_up()
    assert tasks.PYTHON.read_text() == ""


@pytest.mark.parametrize(("arguments", "status"), [([], 0), (["bok"], 2)])
def test_help_needs_only_the_standard_library_and_sets_nothing_up(tmp_path, arguments, status):
    script = shutil.copy(tasks.__file__, tmp_path)
    done = subprocess.run(
        [sys.executable, "-S", script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == status
    assert all(task in done.stdout + done.stderr for task in tasks.TASKS)
    assert not (tmp_path / ".venv").exists()
