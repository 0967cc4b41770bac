"""What every reproduction has in common: claims, runs and figures, computed on demand."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from .. import _checks
from .._environment import LEDGER_FOLDER
from .._errors import RunError, SettingsError
from .._files import write_whole
from ..simulation import Run
from ._claims import Check, Claim, Ledger, Verdict, VerdictLines, ledger_from_json
from ._scenario import Parameters
from ._survey import Survey, read_survey
from ._surveying import conduct

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Scenario = TypeVar("_Scenario", bound=Parameters)


class Study(Generic[_Scenario]):
    """The reproduction of one paper. Runs are made when first needed, and then kept.

    To reproduce a paper of your own, derive a class that sets the attributes below, all but
    `scenario`, and gives its runs as cached properties.

    Parameters
    ----------
    **changes
        Other values for any fields of the paper's scenario; ``study.scenario.table()`` lists them.

    Attributes
    ----------
    name : str
        The paper's name on the command line.
    title : str
        What the paper is about.
    order : int
        Its place among the chapters.
    defaults : Parameters
        The reconstructed setting.
    checks : tuple
        Its claims, each made by `claim`.
    figures : mapping
        For each figure's name, a function from the study to the figure.
    scenario : Parameters
        The values in use.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    order: ClassVar[int] = 0
    defaults: _Scenario
    checks: ClassVar[tuple[Check, ...]]
    figures: ClassVar[Mapping[str, Callable[[Any], Figure]]] = {}

    def __init__(self, **changes: Any) -> None:
        _checks.known("The scenario", changes, vars(self.defaults))
        self.scenario: _Scenario = type(self.defaults)(**changes)
        self._judged: dict[str, Claim] = {}

    def runs(self) -> dict[str, Run]:
        """The paper's runs, by the name of their CSV file."""
        raise NotImplementedError

    def figure(self, name: str) -> Figure:
        """One of the redrawn figures, such as ``"fig04"``."""
        return self.figures[_checks.choice("name", name, self.figures)](self)

    def claims(self, *ids: str) -> Ledger:
        """The named claims, or all of them, each judged from the runs."""
        checks = {check.id: check for check in self.checks}
        _checks.known("ids", ids, checks)
        ledger = Ledger(self._judge(checks[id]) for id in ids or checks)
        if not ids and (kept := self._kept_ledger()):
            kept.parent.mkdir(parents=True, exist_ok=True)
            write_whole(kept, ledger.to_json())
        return ledger

    def check(self, *ids: str) -> Ledger:
        """Like `claims`, but raise AssertionError if a verdict is not the one the book records.

        Nothing is enforced in a changed scenario, of which the book records nothing.
        """
        ledger = self.claims(*ids)
        recorded = {check.id: check.recorded for check in self.checks}
        surprises = [
            f"{item.id} came out as '{item.verdict}', but the book records '{recorded[item.id]}'."
            for item in ledger
            if item.verdict != recorded[item.id]
        ]
        if surprises and self.scenario == self.defaults:
            raise AssertionError(" ".join(surprises))
        return ledger

    def verdict(self, *ids: str) -> Ledger:
        """Like `check`, but a notebook shows each claim as one line, whose evidence unfolds."""
        # While the book is built, the replication notes may have judged these claims already.
        self._judged |= {item.id: item for item in self._kept_claims()}
        return VerdictLines(self.check(*ids))

    def survey(
        self,
        draws: int | None = None,
        *,
        seed: int = 0,
        folder: str | os.PathLike[str] | None = None,
        workers: int | None = None,
    ) -> Survey:
        """The claims, judged over draws of the values that the paper omits.

        Parameters
        ----------
        draws : int, optional
            How many settings to draw and judge, through `sweep`. Values without a plausible range
            stay as in this study. By default nothing is run, and the book's table is read.
        seed : int
            Seeds the draws. A longer survey begins with the draws of a shorter one.
        folder : path, optional
            Where each finished draw is noted, so that the same call resumes after an interruption.
        workers : int, optional
            The number of processes; all cores by default.
        """
        if draws is not None:
            return conduct(type(self), self.scenario, self.checks, draws, seed, folder, workers)
        if (seed, folder, workers) != (0, None, None):
            raise SettingsError("draws must be given with seed, folder or workers.")
        if self._stored_survey is None:
            raise SettingsError(f"draws must be given: the book has no survey of {self.name}.")
        return self._stored_survey

    @cached_property
    def _stored_survey(self) -> Survey | None:
        kind: type = type(self)
        return _survey_of(kind)

    def _judge(self, check: Check) -> Claim:
        if check.id in self._judged:
            return self._judged[check.id]
        try:
            finding = check.test(self)
        except (RunError, SettingsError) as error:
            error.add_note(f"While checking claim {check.id} of {self.name}.")
            raise
        judged = replace(finding._judge(check.id, check.statement), calibrated=check.calibrated)
        if judged.verdict == Verdict.DIFFERS:
            changed = "" if self.scenario == self.defaults else "the changed values"
            judged = replace(judged, cause=check.cause or changed or check.id)
        if (survey := self._stored_survey) and check.surveyed and check.id in survey.ids:
            note = f"{judged.note} {survey._account(check.id)}".strip()
            judged = replace(judged, holds_in=survey.holds_in(check.id), note=note)
        self._judged[check.id] = judged
        return judged

    def _kept_ledger(self) -> Path | None:
        folder = os.environ.get(LEDGER_FOLDER)
        published = self.scenario == self.defaults
        return Path(folder, f"{self.name}.json") if folder and published else None

    def _kept_claims(self) -> Ledger:
        kept = self._kept_ledger()
        return ledger_from_json(kept.read_text("utf-8")) if kept and kept.exists() else Ledger()


@cache
def _survey_of(kind: Any) -> Survey | None:
    """Shared by all studies of a kind, as finding what decides each claim takes a while."""
    path = Path(__file__).with_name("_surveys") / f"{kind.name}.csv"
    return read_survey(path, kind.defaults) if path.exists() else None
