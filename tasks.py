"""Build, test and teach the book. Each task first makes or refreshes .venv by itself."""

# This file keeps to what Python 3.6 can run, so that an old Python can go and find a newer one.

import argparse
import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# Where every pin in requirements.txt has a wheel. docs/publishing.md says how to check.
VERSIONS = ("3.11", "3.12", "3.13", "3.14")
SYSTEMS = "Linux with glibc 2.28 or newer, macOS 12 or newer, and Windows"
# Prints a Python's version, and whatever else about it the wheels do not suit.
DESCRIBE = """
import platform, sys, sysconfig
flaws = {
    platform.python_implementation(): platform.python_implementation() != "CPython",
    "32-bit": sys.maxsize < 2**32,
    "free-threaded": sysconfig.get_config_var("Py_GIL_DISABLED"),
    "ARM64": sysconfig.get_platform() == "win-arm64",
}
print(", ".join(["%d.%d" % sys.version_info[:2]] + [flaw for flaw in flaws if flaws[flaw]]))
"""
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
# The extras of pyproject.toml that each task installs. mypy reads its types from whatever is
# installed, so lint takes everything, and then says the same on every machine.
EVERYTHING = ("lab", "site", "dask", "test")
EXTRAS = {
    **dict.fromkeys(("book", "pdf", "slides", "student"), ("site",)),
    "lab": ("lab",),
    "test": EVERYTHING,
    "lint": EVERYTHING,
    "bench": ("site", "bench"),
}


def run(*command: str, advice: str = "") -> None:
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
        if advice:
            print(advice, file=sys.stderr)
        sys.exit(child.returncode if child.returncode > 0 else 128 - child.returncode)


def set_up(*extras: str) -> None:
    """Add the extras to .venv. A stamp lists those that it has, and for which pins."""
    stamp = VENV / "pins.stamp"
    installed = any((record / "INSTALLER").exists() for record in records("bioreactor_mpc"))
    if read(stamp) == "creating" or not PYTHON.exists():
        make_venv(stamp)
        installed = False
    elif not installed and describe(str(PYTHON)) not in VERSIONS:
        if not stamp.exists():
            sys.exit(f"{VENV} has a Python that does not suit the book. Move it or delete it.")
        make_venv(stamp)

    pins = f"{digest('requirements.txt')} {digest('pyproject.toml')} {ROOT}"
    lines = read(stamp).splitlines()
    present = lines[1:] if installed and lines[:1] == [pins] else []
    missing = [extra for extra in extras if extra not in present]
    if missing:
        stamp.write_text("\n".join([pins, *present]), encoding="utf-8")
        install(*missing)
        stamp.write_text("\n".join([pins, *present, *missing]), encoding="utf-8")


def make_venv(stamp: Path) -> None:
    python = suitable_python()
    print(f"Making .venv with {python}", flush=True)
    shutil.rmtree(VENV, ignore_errors=True)
    VENV.mkdir(exist_ok=True)
    stamp.write_text("creating", encoding="utf-8")
    if subprocess.call([python, "-m", "venv", str(VENV)]):
        package = f"python{describe(python)}-venv"
        sys.exit(f"Could not make .venv. On Debian and Ubuntu, install {package}.")
    stamp.write_text("", encoding="utf-8")


def install(*extras: str) -> None:
    """Install the package with these extras, at the pinned versions and from wheels alone."""
    print("Installing what this task needs. It can take a few minutes.", flush=True)
    # pip writes INSTALLER after a package's files, yet takes a package without it for a whole one.
    for record in records("*"):
        if not (record / "INSTALLER").exists():
            shutil.rmtree(record)
    run(
        *("pip", "install", "--quiet", "--disable-pip-version-check", "--only-binary", ":all:"),
        "--no-warn-conflicts",  # another task's packages catch up with new pins when it next runs
        *("--constraint", "requirements.txt", "--editable", f".[{','.join(extras)}]"),
        advice="The install did not finish. Run the task again to go on, or delete .venv to start "
        f"afresh.\nIt needs the network, and there are wheels only for {SYSTEMS}.",
    )


def records(package: str) -> "list[Path]":
    """The folders in which pip notes that it has installed a package in .venv."""
    library = "Lib" if os.name == "nt" else "lib/*"
    return list(VENV.glob(f"{library}/site-packages/{package}-*.dist-info"))


def suitable_python() -> str:
    """This Python if the wheels suit it, or else another. Without one, say which to get."""
    this = describe(sys.executable)
    if this in VERSIONS:
        return sys.executable
    for python in other_pythons():
        if describe(python) in VERSIONS:
            return python
    source = {
        "win32": 'the "Windows installer (64-bit)" at python.org, even on an ARM computer',
        "darwin": "the macOS installer at python.org",
    }.get(sys.platform, 'your package manager or "uv python install 3.13"')
    sys.exit(
        f"The book needs the standard 64-bit Python, {VERSIONS[0]} to {VERSIONS[-1]}. "
        f"This one is {this}, and no other was found that suits.\n"
        f"Install Python 3.13 with {source}. Then run the same command again."
    )


def other_pythons() -> "list[str]":
    """The Pythons on PATH, and those that Windows' launcher knows of."""
    names = [f"python{version}" for version in (*VERSIONS, "3", "")]
    found = [shutil.which(name, path=folder) for name in names for folder in os.get_exec_path()]
    # A line of the launcher's list is a tag and a path, with a star beside the default.
    listed = re.findall(r"^ *-\S+[ *]+(.+?)[ *]*$", output("py", "-0p"), flags=re.MULTILINE)
    return [python for python in (*found, *listed) if python]


def describe(python: str) -> str:
    return output(python, "-E", "-c", DESCRIBE).strip()


def output(*command: str) -> str:
    """What a command prints, or nothing if it is missing or broken."""
    try:
        return subprocess.check_output(
            command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, errors="replace"
        )
    except (OSError, subprocess.CalledProcessError):
        return ""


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
    set_up(*EXTRAS[task])
    if task == "lab":
        lab(*options)
    elif task == "lint":
        run("ruff", "check")
        run("ruff", "format", "--check")
        run("mypy")
    elif task == "bench":
        run("benchmarks", *options)
    else:
        run("book._tools", task, *options)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
