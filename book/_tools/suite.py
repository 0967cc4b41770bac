"""The whole test suite, in parts that run side by side."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence

from bioreactor_mpc.papers._study import LEDGER_FOLDER

from . import sources
from .jobs import Job, run_all
from .sources import BookError

PARTS = ("unit", "notebooks", "student", "site")
_PYTEST = ("pytest", "-q", "-p", "no:cacheprovider")
_STUDENT = "tests/notebooks/test_student_edition.py"


def test(parts: Sequence[str]) -> None:
    """Run the named parts, or all. "site" and "student" first bring the site up to date."""
    if unknown := [part for part in parts if part not in PARTS]:
        raise BookError(f"There is no part {unknown[0]!r}. On offer: {', '.join(PARTS)}.")
    wanted = set(parts or PARTS)
    if wanted & {"site", "student"}:
        wanted.add("book")
    notebooks = [str(path) for path in sources.notebooks()]
    with tempfile.TemporaryDirectory() as ledgers:
        jobs = [
            Job("book", ["book._tools", "book"]),
            Job("unit", [*_PYTEST, "--ignore=tests/site", f"--ignore={_STUDENT}"]),
            Job(
                "notebooks",
                [*_PYTEST, "--nbval-lax", "--nbval-current-env", *notebooks],
                {LEDGER_FOLDER: ledgers},
            ),
            Job("site", [*_PYTEST, "tests/site"], after=["book"]),
            Job("student", [*_PYTEST, _STUDENT], after=["book"]),
        ]
        if failed := run_all([job for job in jobs if job.name in wanted]):
            raise BookError(f"Failed: {', '.join(failed)}.")
