"""The whole test suite, in jobs that run side by side."""

from __future__ import annotations

from collections.abc import Sequence

from . import execute, sources
from .jobs import PYTEST_OPTIONS, Job, run_all
from .sources import BookError

PARTS = ("unit", "notebooks", "student", "site")
_PYTEST = ("pytest", *PYTEST_OPTIONS)
_SITE = ("tests/site", "tests/tools")  # in one job, as they share the build of a small book
_STUDENT = "tests/notebooks/test_student_edition.py"
# The slowest folders of unit tests are jobs of their own, so that all cores finish together.
_SLOW = ("tests/papers", "tests/controllers", "tests/identification")


def test(parts: Sequence[str]) -> None:
    """Run the named parts, or all. "site" and "student" first bring the site up to date."""
    if unknown := [part for part in parts if part not in PARTS]:
        raise BookError(f"There is no part {unknown[0]!r}. On offer: {', '.join(PARTS)}.")
    if failed := run_all(jobs_for(parts or PARTS)):
        raise BookError(f"Failed: {', '.join(failed)}.")


def jobs_for(parts: Sequence[str]) -> list[Job]:
    """The jobs, with the longest chain first: the notebooks, the site, and then its tests."""
    jobs = []
    if "notebooks" in parts:
        jobs += execute.jobs_for(sources.notebooks(), f"{__package__}.validate")
    if "site" in parts or "student" in parts:
        jobs.append(Job("book", ["book._tools", "book"], after=[job.name for job in jobs]))
    if "site" in parts:
        jobs.append(Job("site", [*_PYTEST, *_SITE], after=["book"]))
    if "unit" in parts:
        others = [f"--ignore={tests}" for tests in (*_SITE, _STUDENT, *_SLOW)]
        jobs.append(Job("other unit tests", [*_PYTEST, *others]))
        # The other cores are busy, so a sweep that started workers would only lose time.
        alone = {"LOKY_MAX_CPU_COUNT": "1"}
        jobs += [Job(folder, [*_PYTEST, folder], alone) for folder in _SLOW]
    if "student" in parts:
        jobs.append(Job("student", [*_PYTEST, _STUDENT], after=["book"]))
    return jobs
