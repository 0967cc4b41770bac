"""Build, test and teach the book. Each task first makes or refreshes .venv by itself."""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
OLDEST_PYTHON = (3, 11)
PIP_INSTALL = ("pip", "install", "--disable-pip-version-check")
# The problems are small, so more threads only get in each other's way.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
TASKS = {
    "book": "build the site in _build/html; with page names, only a preview of those",
    "test": "run the unit tests, the notebooks and the browser tests; or only the named parts",
    "lab": "open the book in JupyterLab, with live sliders",
    "lint": "run ruff and mypy",
    "pdf": "build the book as _build/bioreactor-mpc.pdf",
    "slides": "write a short deck for each chapter to _build/slides; or only the named ones",
    "student": "write the notebooks without solutions to _build/student",
    "bench": "install the peers and run the benchmarks",
}


def run(*command: str) -> None:
    """Run a module in .venv, and exit with its status if it fails."""
    environment = {
        **os.environ,
        **ONE_THREAD,
        "PATH": os.pathsep.join([str(PYTHON.parent), os.environ.get("PATH", "")]),
        "JUPYTER_PREFER_ENV_PATH": "1",  # or a kernel of the user's could stand in for .venv's
        "PYTHONUTF8": "1",
    }
    child = subprocess.Popen([str(PYTHON), "-m", *command], cwd=ROOT, env=environment)
    signal.signal(signal.SIGTERM, lambda *_: child.terminate())
    while child.returncode is None:
        try:
            child.wait()
        except KeyboardInterrupt:
            continue  # the child hears Ctrl-C too, and decides: JupyterLab asks first
    if child.returncode:
        sys.exit(child.returncode if child.returncode > 0 else 128 - child.returncode)


def set_up() -> None:
    """Bring .venv up to date. A stamp says how far it got, so a broken-off step is redone."""
    stamp = VENV / "pins.stamp"
    state = read(stamp)
    if state == "creating" or not PYTHON.exists():
        print("Making .venv. The first time, this takes a few minutes.", flush=True)
        shutil.rmtree(VENV, ignore_errors=True)
        VENV.mkdir(exist_ok=True)
        stamp.write_text(state := "creating", encoding="utf-8")
        if subprocess.call([sys.executable, "-m", "venv", str(VENV)]):
            sys.exit("Could not make .venv. On Debian and Ubuntu, install python3-venv.")
    package_stamp = VENV / "package.stamp"
    if state != (pins := digest("requirements.txt")):
        package_stamp.unlink(missing_ok=True)
        stamp.write_text("installing", encoding="utf-8")
        # pip would take a package that it had half unpacked for a whole one.
        again = ["--ignore-installed"] if state == "installing" else []
        run(*PIP_INSTALL, "--quiet", *again, "-r", "requirements.txt")
        stamp.write_text(pins, encoding="utf-8")
    if read(package_stamp) != (package := f"{digest('pyproject.toml')} {ROOT}"):
        package_stamp.unlink(missing_ok=True)
        run(*PIP_INSTALL, "--quiet", "--no-deps", "--editable", ".")
        package_stamp.write_text(package, encoding="utf-8")


def lab(*options: str) -> None:
    """Start JupyterLab on the start page. Markdown pages open for reading, not for editing."""
    viewers = {"defaultViewers": {"markdown": "Markdown Preview"}}
    settings = VENV / "share" / "jupyter" / "lab" / "settings" / "overrides.json"
    if not read(settings):
        settings.parent.mkdir(parents=True, exist_ok=True)
        text = json.dumps({"@jupyterlab/docmanager-extension:plugin": viewers})
        settings.write_text(text, encoding="utf-8")
    run("jupyterlab", "--notebook-dir=book", "--LabApp.default_url=/lab/tree/index.ipynb", *options)


def read(path: Path) -> str:
    return path.read_text(encoding="utf-8") if path.exists() else ""


def digest(name: str) -> str:
    return hashlib.sha256((ROOT / name).read_bytes()).hexdigest()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="tasks:\n" + "\n".join(f"  {name:9}{does}" for name, does in TASKS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("task", choices=TASKS, metavar="TASK", help="one of the tasks below")
    parser.add_argument("options", nargs=argparse.REMAINDER, help="passed on to the task")
    arguments = parser.parse_args(sys.argv[1:] or ["--help"])
    task, options = arguments.task, arguments.options
    if task == "lint" and options:
        parser.error("lint takes no options")
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"The book needs Python 3.11 or newer, and this is {sys.version.split()[0]}.")
    set_up()
    if task == "lab":
        lab(*options)
    elif task == "lint":
        run("ruff", "check")
        run("ruff", "format", "--check")
        run("mypy")
    elif task == "bench":
        run(*PIP_INSTALL, "--quiet", "--constraint", "requirements.txt", "--editable", ".[bench]")
        run("benchmarks", *options)
    else:
        run("book._tools", task, *options)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
