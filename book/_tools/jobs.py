"""Python commands run side by side, one a core."""

from __future__ import annotations

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from joblib import cpu_count

from .sources import ROOT

# Jobs share no cache of pytest's, and load no plugin that they do not name, as that takes seconds.
PYTEST_OPTIONS = ("-q", "-p", "no:cacheprovider", "--disable-plugin-autoload")
_MOST_AT_ONCE = 4  # each may hold half a gigabyte


@dataclass(frozen=True)
class Job:
    """The arguments of ``python -m``. The job waits for those named in `after` to succeed."""

    name: str
    command: Sequence[str]
    environment: Mapping[str, str] = field(default_factory=dict)
    after: Collection[str] = ()


class _Process:
    def __init__(self, job: Job) -> None:
        self.job, self.began = job, time.monotonic()
        self.output = tempfile.TemporaryFile()  # noqa: SIM115 - closed by run_all
        self.child = subprocess.Popen(
            [sys.executable, "-m", *job.command],
            cwd=ROOT,
            env={**os.environ, **job.environment},
            stdin=subprocess.DEVNULL,
            stdout=self.output,
            stderr=subprocess.STDOUT,
        )

    def report(self) -> None:
        self.output.seek(0)
        print(self.output.read().decode("utf-8", "replace"), end="")
        outcome = "FAILED" if self.child.returncode else "done"
        print(f"{self.job.name}: {outcome} ({time.monotonic() - self.began:.0f} s)", flush=True)


def at_once() -> int:
    return min(cpu_count(), _MOST_AT_ONCE)


def run_all(jobs: Sequence[Job]) -> list[str]:
    """Run the jobs, print the output of each as it ends, and name those that did not succeed."""
    if jobs:  # Each imports the package, and Python may have been told to keep no bytecode.
        compileall.compile_dir(ROOT / "bioreactor_mpc", quiet=1)
    waiting = list(jobs)
    failed: list[str] = []
    running: list[_Process] = []
    try:
        while waiting or running:
            unfinished = {job.name for job in (*waiting, *(item.job for item in running))}
            ready = [job for job in waiting if unfinished.isdisjoint(job.after)]
            for job in ready[: at_once() - len(running)]:
                waiting.remove(job)
                if set(failed).isdisjoint(job.after):
                    print(f"{job.name}: running", flush=True)
                    running.append(_Process(job))
                else:
                    print(f"{job.name}: not run, as what it needs failed", flush=True)
                    failed.append(job.name)
            time.sleep(0.1)
            for item in [item for item in running if item.child.poll() is not None]:
                running.remove(item)
                item.report()
                item.output.close()
                if item.child.returncode:
                    failed.append(item.job.name)
    finally:
        for item in running:
            item.child.terminate()
        for item in running:
            item.child.wait()
            item.output.close()
    return failed
