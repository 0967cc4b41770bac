"""What every reproduction has in common: claims, runs and figures, computed on demand."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from .. import _checks
from .._errors import RunError, SettingsError
from .._files import write_whole
from .._run import Run
from ._claims import Claim, Finding, Ledger, Verdict, ledger_from_json
from ._scenario import Parameters

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Names a folder in which the chapters leave their ledgers for the scorecard. Whoever sets it
#: must change the folder whenever the package changes, as ``tasks.py`` does.
LEDGER_FOLDER = "BIOREACTOR_MPC_LEDGERS"

_Scenario = TypeVar("_Scenario", bound=Parameters)
_Check = Callable[[Any], Finding]


@dataclass(frozen=True)
class Check:
    """A claim's statement, the verdict that the book records, and the code that tests it."""

    id: str
    statement: str
    recorded: Verdict
    test: _Check


def claim(id: str, statement: str, recorded: Verdict) -> Callable[[_Check], Check]:
    """Turn a function from a study to a `Finding` into a `Check`."""
    return lambda test: Check(id, statement, recorded, test)


class Study(Generic[_Scenario]):
    """The reproduction of one paper. Runs are made when first needed, and then kept.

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
    scenario
        The values in use, as a frozen dataclass.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    _order: ClassVar[int]  # of the chapters
    _defaults: _Scenario
    _checks: ClassVar[tuple[Check, ...]]
    _figures: ClassVar[Mapping[str, Callable[[Any], Figure]]]

    def __init__(self, **changes: Any) -> None:
        _checks.known("The scenario", changes, vars(self._defaults))
        self.scenario: _Scenario = type(self._defaults)(**changes)
        self._judged: dict[str, Claim] = {}

    def runs(self) -> dict[str, Run]:
        """The paper's runs, by the name of their CSV file."""
        raise NotImplementedError

    def figure(self, name: str) -> Figure:
        """One of the redrawn figures, such as ``"fig04"``."""
        return self._figures[_checks.choice("name", name, self._figures)](self)

    def claims(self, *ids: str) -> Ledger:
        """The named claims, or all of them, each judged from the runs."""
        ledger = Ledger(self._judge_each(*ids))
        if not ids and (kept := self._kept_ledger()):
            kept.parent.mkdir(parents=True, exist_ok=True)
            write_whole(kept, ledger.to_json())
        return ledger

    def check(self, *ids: str) -> Ledger:
        """Like `claims`, but raise AssertionError if a verdict is not the one the book records.

        Nothing is enforced in a changed scenario, of which the book records nothing.
        """
        ledger = self.claims(*ids)
        if self.scenario == self._defaults and (surprises := self._surprises(ledger)):
            raise AssertionError(" ".join(surprises))
        return ledger

    def _judge_each(self, *ids: str) -> Iterator[Claim]:
        checks = {check.id: check for check in self._checks}
        _checks.known("ids", ids, checks)
        for id in ids or checks:
            if id not in self._judged:
                try:
                    finding = checks[id].test(self)
                except (RunError, SettingsError) as error:
                    error.add_note(f"While checking claim {id} of {self.name}.")
                    raise
                self._judged[id] = finding.judge(id, checks[id].statement)
            yield self._judged[id]

    def _surprises(self, ledger: Ledger) -> list[str]:
        recorded = {check.id: check.recorded for check in self._checks}
        return [
            f"{item.id} came out as '{item.verdict}', but the book records '{recorded[item.id]}'."
            for item in ledger
            if item.verdict != recorded[item.id]
        ]

    def _kept_ledger(self) -> Path | None:
        folder = os.environ.get(LEDGER_FOLDER)
        published = self.scenario == self._defaults
        return Path(folder, f"{self.name}.json") if folder and published else None

    def _kept_or_fresh_claims(self) -> Ledger:
        kept = self._kept_ledger()
        if kept and kept.exists():
            return ledger_from_json(kept.read_text(encoding="utf-8"))
        return self.claims()
