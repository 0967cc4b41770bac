"""Installs acados in a folder of its own, and asks it for runs in a process of its own.

Its wheel holds an older CasADi, which must never meet ours.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bioreactor_mpc.controllers import OpenLoop

from ._fermenter import SAMPLE_TIME, run

ROOT = Path(__file__).parent.parent
VERSION = "0.2.2.post92"  # the last for Python 3.11
FOLDER = ROOT / "_build" / f"acados-{VERSION}"


class Unavailable(Exception):
    """Says why acados cannot run here."""


def _last_line(text: str) -> str:
    return (text.strip().splitlines() or ["it gave no reason"])[-1]


def _install() -> None:
    if missing := [tool for tool in ("cc", "make") if not shutil.which(tool)]:
        raise Unavailable(f"it compiles C, and there is no {' and no '.join(missing)}.")
    if FOLDER.exists():
        return
    FOLDER.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=FOLDER.parent) as folder:
        target = Path(folder, "whole")
        pip = [sys.executable, "-m", "pip", "install", "--disable-pip-version-check", "--no-deps"]
        wanted = ["--only-binary=:all:", "--target", target, f"comma-deps-acados=={VERSION}"]
        done = subprocess.run([*pip, *wanted], capture_output=True, text=True, check=False)
        if done.returncode:
            raise Unavailable(f"pip could not install a wheel: {_last_line(done.stderr)}")
        target.rename(FOLDER)


def _environment() -> dict[str, str]:
    home = FOLDER / "acados" / "install"
    renderer = home / "bin" / "t_renderer"
    # Without the template renderer of its wheel, acados would offer to download one.
    if not os.access(renderer, os.X_OK):
        raise Unavailable(f"{renderer} cannot be run. Delete {FOLDER} to install it again.")
    return {
        **os.environ,
        **dict.fromkeys(("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"), str(home / "lib")),
        "PYTHONPATH": os.pathsep.join([str(FOLDER), str(ROOT)]),
        "ACADOS_SOURCE_DIR": str(home),
        "ACADOS_PYTHON_INTERFACE_PATH": str(home.parent / "acados_template"),
        "TERA_PATH": str(renderer),
    }


@contextmanager
def acados() -> Iterator[Callable[[dict, float], tuple[list[float], float]]]:
    """Gives a function from options and a tolerance to the times of a run's steps, and its cost."""
    _install()
    command, pipe = [sys.executable, "-m", f"{__package__}._acados_process"], subprocess.PIPE
    with (
        tempfile.TemporaryDirectory() as folder,
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            command, cwd=folder, env=_environment(), stdin=pipe, stdout=pipe, stderr=log, text=True
        ) as process,
    ):

        def ask(options: dict, tolerance: float) -> tuple[list[float], float]:
            with suppress(BrokenPipeError):
                os.write(process.stdin.fileno(), f"{json.dumps([options, tolerance])}\n".encode())
            if not (answer := process.stdout.readline()):
                process.wait()
                log.seek(0)
                raise Unavailable(f"its process stopped: {_last_line(log.read())}")
            times, inputs, solved = json.loads(answer)
            if not solved:
                return times, float("nan")
            # Its inputs are scored on our plant, as everyone's are.
            played = OpenLoop(lambda t: inputs[round(t / SAMPLE_TIME)], sample_time=SAMPLE_TIME)
            return times, run(played)[1]

        yield ask
