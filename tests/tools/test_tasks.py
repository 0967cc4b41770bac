"""The set-up in ``tasks.py``, with stand-ins for pip and for other Pythons."""

import ast
import os
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import tasks
from book._tools import editions, sources

PROJECT = tomllib.loads((tasks.ROOT / "pyproject.toml").read_text("utf-8"))["project"]
PYTEST_PLUGIN = tasks.ROOT / "book" / "_tools" / "validate.py"  # only pytest loads it
REAL_PYTHON = sys.executable
LIBRARY = "Lib/site-packages" if os.name == "nt" else "lib/python3.11/site-packages"
# What each unsuitable Python would find on looking at itself.
UNSUITABLE = {
    "3.10": "sys.version_info = (3, 10, 4)",
    "3.15": "sys.version_info = (3, 15, 0)",
    "3.13, 32-bit": "sys.maxsize = 2**31 - 1",
    "3.13, free-threaded": "sysconfig.get_config_vars()['Py_GIL_DISABLED'] = 1",
    "3.13, ARM64": "sysconfig.get_platform = lambda: 'win-arm64'",
    "3.13, PyPy": "platform.python_implementation = lambda: 'PyPy'",
}


def record(package, *files):
    folder = tasks.VENV / LIBRARY / f"{package}-1.0.dist-info"
    folder.mkdir(parents=True, exist_ok=True)
    for name in files:
        (folder / name).touch()
    return folder


def script(path, text):
    if os.name == "nt":
        pytest.skip("The stand-ins for Python are scripts, which Windows does not run.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!{REAL_PYTHON} -S\n{text}\n")
    path.chmod(0o755)
    return str(path)


def python(path, flaw=""):
    """A Python 3.13, or an unsuitable one, that can run ``-c``."""
    lines = ["import platform, sys, sysconfig", "sys.version_info = (3, 13, 0)"]
    return script(path, "\n".join([*lines, UNSUITABLE.get(flaw, ""), "exec(sys.argv[-1])"]))


@pytest.fixture
def pip(monkeypatch, tmp_path):
    """An empty checkout. Lists what pip is asked to install, and can be made to fail."""

    class Pip(list):
        fails = False

        def __call__(self, *command, advice):
            assert "--only-binary :all:" in " ".join(command)
            assert "--constraint requirements.txt" in " ".join(command)
            self.append(command[-1])
            if self.fails:
                sys.exit(advice)
            record("bioreactor_mpc", "INSTALLER")

    for name in ("requirements.txt", "pyproject.toml"):
        shutil.copy(tasks.ROOT / name, tmp_path)

    def make_venv(command):
        tasks.PYTHON.parent.mkdir()
        tasks.PYTHON.write_text(f"made by {command[0]}")
        return 0

    monkeypatch.setattr(tasks, "PYTHON", tmp_path / tasks.PYTHON.relative_to(tasks.ROOT))
    monkeypatch.setattr(tasks, "ROOT", tmp_path)
    monkeypatch.setattr(tasks, "VENV", tmp_path / ".venv")
    monkeypatch.setattr(tasks, "run", Pip())
    monkeypatch.setattr(subprocess, "call", make_venv)
    monkeypatch.setenv("PATH", os.pathsep.join(str(tmp_path / name) for name in ("one", "two")))
    return tasks.run


def test_each_task_adds_only_what_is_missing(pip):
    for task in ("lab", "lab", "book", "slides", "lab", "lint", "test", "bench", "book"):
        tasks.set_up(*tasks.EXTRAS[task])
    assert pip == [".[lab]", ".[site]", ".[dask,test]", ".[bench]"]


@pytest.mark.parametrize("changed", ["requirements.txt", "pyproject.toml"])
def test_after_a_change_each_task_installs_again(pip, changed):
    tasks.set_up("lab", "site")
    (tasks.ROOT / changed).write_text("other")
    tasks.set_up("site")
    tasks.set_up("lab")
    assert pip == [".[lab,site]", ".[site]", ".[lab]"]


def test_a_failed_install_is_redone_and_spoils_no_other_task(pip):
    tasks.set_up("lab")
    pip.fails = True
    with pytest.raises(SystemExit, match="Run the task again"):
        tasks.set_up("site")
    whole, half = record("babel", "METADATA", "INSTALLER"), record("sphinx", "METADATA")
    tasks.set_up("lab")
    pip.fails = False
    tasks.set_up("site")
    assert pip == [".[lab]", ".[site]", ".[site]"]
    assert whole.exists() and not half.exists()


def test_an_install_that_broke_off_while_replacing_the_package_is_redone(pip):
    tasks.set_up("lab")
    python(tasks.PYTHON)
    shutil.rmtree(record("bioreactor_mpc"))
    tasks.set_up("lab")
    assert pip == [".[lab]", ".[lab]"]


def test_a_half_made_environment_is_made_again(pip):
    python(tasks.PYTHON)
    (tasks.VENV / "pins.stamp").write_text("creating")
    tasks.set_up("lab")
    assert tasks.PYTHON.read_text() == f"made by {REAL_PYTHON}"


def test_an_environment_whose_stamp_lists_no_extras_is_kept(pip):
    python(tasks.PYTHON)
    kept = record("bioreactor_mpc", "INSTALLER", "RECORD")
    (tasks.VENV / "pins.stamp").write_text(tasks.digest("requirements.txt"))
    tasks.set_up("lab")
    assert pip == [".[lab]"] and (kept / "RECORD").exists()


def test_an_environment_with_an_unsuitable_python_is_replaced_only_if_a_task_made_it(pip):
    python(tasks.PYTHON, "3.15")
    with pytest.raises(SystemExit, match="Move it or delete it"):
        tasks.set_up("lab")
    (tasks.VENV / "pins.stamp").write_text("installing")
    tasks.set_up("lab")
    assert tasks.PYTHON.read_text() == f"made by {REAL_PYTHON}"


@pytest.mark.parametrize("flaw", UNSUITABLE)
def test_without_a_suitable_python_it_says_which_to_get(pip, monkeypatch, tmp_path, flaw):
    monkeypatch.setattr(sys, "executable", python(tmp_path / "one" / "python3", flaw))
    with pytest.raises(SystemExit, match=f"This one is {flaw}, and no .*\nInstall Python 3.13"):
        tasks.set_up("lab")
    assert not tasks.VENV.exists()


def test_a_suitable_python_is_found_behind_broken_and_unsuitable_ones(pip, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", python(tmp_path / "one" / "python3", "3.15"))
    script(tmp_path / "one" / "python3.11", "raise SystemExit(127)")
    python(tmp_path / "one" / "python3.13", "3.13, free-threaded")
    suitable = python(tmp_path / "two" / "python3.13")
    tasks.set_up("lab")
    assert tasks.PYTHON.read_text() == f"made by {suitable}"


@pytest.mark.parametrize("line", [" -V:3.13 *        {}", " -V:3.13   {}", " -3.13-64   {} *"])
def test_the_launcher_leads_to_an_x64_python_on_arm(pip, monkeypatch, tmp_path, line):
    arm = python(tmp_path / "Python313-arm64" / "python.exe", "3.13, ARM64")
    x64 = python(tmp_path / "Program Files" / "python.exe")
    listing = f" -V:3.13-arm64    {arm}\r\n{line.format(x64)}\r\n"
    script(tmp_path / "one" / "py", f"print({listing!r})")
    monkeypatch.setattr(sys, "executable", arm)
    assert tasks.suitable_python() == x64


def brought_by(*extras):
    """Every distribution that the package brings with these extras, by the installed metadata."""
    seen, waiting = set(), [(PROJECT["name"], extra) for extra in ("", *extras)]
    while waiting:
        name, extra = item = waiting.pop()
        if item in seen:
            continue
        seen.add(item)
        if name == PROJECT["name"]:
            lines = PROJECT["optional-dependencies"][extra] if extra else PROJECT["dependencies"]
        else:
            lines = metadata.requires(name) or []
        for needed in map(Requirement, lines):
            if not needed.marker or needed.marker.evaluate({"extra": extra}):
                waiting += [(canonicalize_name(needed.name), one) for one in ("", *needed.extras)]
    return {name for name, _ in seen}


@pytest.fixture(scope="module")
def imported_by():
    """Gives the distributions that the modules and notebooks in some paths import."""
    providers = metadata.packages_distributions()

    def code(path):
        if path.suffix == ".py":
            return path.read_text("utf-8")
        return "\n".join(cell.source for cell in sources.code_cells(sources.read(path)))

    def distributions(*paths):
        files = [file for path in paths for file in [*path.rglob("*.py")] or [path]]
        files = [file for file in files if file != PYTEST_PLUGIN]
        modules = set()
        for node in (node for file in files for node in ast.walk(ast.parse(code(file)))):
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module.partition(".")[0])
        modules -= {*sys.stdlib_module_names, "bioreactor_mpc", "book"}
        return {canonicalize_name(providers[module][0]) for module in modules}

    return distributions


def test_the_package_needs_no_extra_and_no_cvxpy(imported_by):
    optional = {"distributed", "ipython", "ipywidgets"}
    assert imported_by(tasks.ROOT / "bioreactor_mpc") - optional <= brought_by()
    assert "cvxpy" not in brought_by()


@pytest.mark.parametrize(
    ("task", "folders", "needless"),
    [("lab", [], "sphinx"), ("book", ["book/_tools", "book/_ext"], "jupyterlab")],
)
def test_a_reader_gets_what_the_task_imports_and_no_more(imported_by, task, folders, needless):
    brought = brought_by(*tasks.EXTRAS[task])
    assert imported_by(*sources.notebooks(), *(tasks.ROOT / name for name in folders)) <= brought
    assert not brought & {needless, "dask", "mypy", "playwright"}


def test_the_install_cell_adds_what_the_notebooks_import(imported_by):
    kernel = {"ipython"}
    named = set(editions._INSTALL.split())
    assert imported_by(*sources.notebooks()) <= brought_by() | kernel | named


def test_the_pins_are_those_of_the_extras():
    lines = (tasks.ROOT / "requirements.txt").read_text("utf-8").splitlines()
    pins = [pin for pin in map(Requirement, lines) if not pin.marker or pin.marker.evaluate()]
    assert {pin.name for pin in pins} == brought_by(*tasks.EVERYTHING) - {PROJECT["name"]}


@pytest.mark.parametrize(("arguments", "status"), [([], 0), (["bok"], 2)])
def test_help_needs_only_the_standard_library_and_sets_nothing_up(tmp_path, arguments, status):
    script = shutil.copy(tasks.__file__, tmp_path)
    done = subprocess.run(
        [sys.executable, "-S", script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == status
    assert all(task in done.stdout + done.stderr for task in tasks.TASKS)
    assert not (tmp_path / ".venv").exists()
