"""Judging a paper's claims over drawn settings, in parallel and so that it can be resumed."""

from __future__ import annotations

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from .. import _checks
from .._errors import BioreactorError, SettingsError, SettingsWarning
from .._files import write_whole
from ..simulation import Outcome, sweep
from ._claims import Check
from ._ranges import as_text
from ._scenario import Parameters
from ._survey import DIFFERS, FAILED, HOLDS, Row, Survey


def conduct(
    make_study: Callable[..., Any],
    scenario: Parameters,
    checks: Sequence[Check],
    draws: int,
    seed: int,
    folder: str | os.PathLike[str] | None,
    workers: int | None,
) -> Survey:
    """See `Study.survey`."""
    numbers, seed = range(_checks.count("draws", draws)), _checks.whole("seed", seed)
    checks = [check for check in checks if check.surveyed]
    if not checks or not scenario._plausible():
        raise SettingsError("A survey needs a claim, and a value with a plausible range.")
    journal = _Journal(folder, scenario, checks, seed)
    rows = journal.read()

    def note(outcome: Outcome) -> None:
        number = outcome.case["number"]
        if outcome.error is None:
            rows[number] = outcome.value
            journal.write(rows)
        elif isinstance(outcome.error, BioreactorError):  # its process died
            failed = {check.id: FAILED for check in checks}
            rows[number] = _row(scenario, seed, number, failed, outcome.error)
        else:  # A bug says nothing about the paper, so it must not count against a claim.
            outcome.error.add_note(f"In draw {number}: {scenario._drawn(seed, number)}.")
            raise outcome.error

    missing = [number for number in numbers if number not in rows]
    task = partial(judge_draw, make_study, scenario, seed)
    sweep(task, {"number": missing}, workers=workers, on_outcome=note)
    return Survey((rows[number] for number in numbers), scenario)


def judge_draw(make_study: Any, scenario: Parameters, seed: int, number: int) -> Row:
    """One row of the table. A run that fails spoils only the claims that need it."""
    checks = [check for check in make_study.checks if check.surveyed]
    outcomes, first_error = {check.id: FAILED for check in checks}, None
    try:
        study = make_study(**vars(scenario) | scenario._drawn(seed, number))
    except BioreactorError as error:
        return _row(scenario, seed, number, outcomes, error)
    for check in checks:
        try:
            # A drawn setting is often an odd one, and the verdict is all that is asked of it.
            with warnings.catch_warnings(action="ignore", category=SettingsWarning):
                outcomes[check.id] = HOLDS if check.test(study).holds else DIFFERS
        except BioreactorError as error:
            first_error = first_error or error
    return _row(scenario, seed, number, outcomes, first_error)


def _row(
    scenario: Parameters, seed: int, number: int, outcomes: Row, error: Exception | None
) -> Row:
    values = {name: as_text(value) for name, value in scenario._drawn(seed, number).items()}
    why = "" if error is None else f"{type(error).__name__}: {str(error).splitlines()[0]}"
    return {"draw": str(number), "survey_seed": str(seed), **values, **outcomes, "error": why}


class _Journal:
    """The finished draws, in a file whose name stands for all that they depend on."""

    def __init__(
        self,
        folder: str | os.PathLike[str] | None,
        scenario: Parameters,
        checks: Sequence[Check],
        seed: int,
    ) -> None:
        self._path = None
        if folder is None:
            return
        # The tests' own code is for a study in a notebook, which no file of the package holds.
        codes = [check.test.__code__ for check in checks]
        numbers = [[c for c in code.co_consts if isinstance(c, int | float)] for code in codes]
        tests = [check.id for check in checks], [code.co_code for code in codes], numbers
        digest = hashlib.sha256(repr((scenario, scenario._plausible(), seed, tests)).encode())
        for source in sorted(Path(__file__).parents[1].rglob("*.py")):
            digest.update(source.read_bytes())
        Path(folder).mkdir(parents=True, exist_ok=True)
        self._path = Path(folder, f".draws-{digest.hexdigest()[:16]}.json")

    def read(self) -> dict[int, Row]:
        if self._path is None or not self._path.exists():
            return {}
        try:
            return {int(row["draw"]): row for row in json.loads(self._path.read_bytes())}
        except (ValueError, TypeError, KeyError):
            return {}  # It only saves time, so a damaged one costs no more than that.

    def write(self, rows: dict[int, Row]) -> None:
        if self._path is not None:
            write_whole(self._path, json.dumps([*rows.values()]))
