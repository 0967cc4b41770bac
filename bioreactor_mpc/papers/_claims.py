"""The claim ledger: what a paper reports, beside what we compute."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from html import escape
from typing import Any

import numpy as np

from ..display import Markup, Table

_KINDS = ("passed", "calibrated", "differs", "not checkable")


class Verdict(StrEnum):
    """How a claim came out: REPRODUCED, WITH_ASSUMPTIONS, DIFFERS or NOT_CHECKABLE."""

    REPRODUCED = "reproduced"
    WITH_ASSUMPTIONS = "reproduced with assumptions"
    DIFFERS = "differs"
    NOT_CHECKABLE = "not checkable"


_IN_WORDS = {
    Verdict.REPRODUCED: ("✓", "We find the same."),
    Verdict.WITH_ASSUMPTIONS: ("✓", "We find the same, under our assumptions."),
    Verdict.DIFFERS: ("✗", "We find otherwise."),
    Verdict.NOT_CHECKABLE: ("?", "We cannot check this."),
}


@dataclass(frozen=True, kw_only=True)
class Claim:
    """One statement of a paper, checked.

    Attributes
    ----------
    id, statement : str
        The claim's label, such as ``"H2"``, and the claim in our words.
    published, computed
        The paper's value and ours: a number, text, or a list or dict of these.
    tolerance : str
        The test, and what in the paper it rests on.
    verdict : Verdict
        Computed from the run.
    note : str
        The assumptions that the verdict rests on, or the evidence for a difference, and which
        omitted value decides it.
    calibrated : bool
        Whether a value or a threshold was chosen with this claim in view, or the claim restates
        one of our settings. A match then shows only that the claim can be true.
    holds_in : list of int, or None
        ``[held, drawn]`` in the survey of plausible settings; None if the claim is not surveyed.
    cause : str
        For a claim that differs, a short name of the slip. Claims with one cause are one finding.
    """

    id: str
    statement: str
    published: Any
    computed: Any
    tolerance: str
    verdict: Verdict
    note: str
    calibrated: bool = False
    holds_in: list[int] | None = None
    cause: str = ""


@dataclass(frozen=True, kw_only=True)
class Finding:
    """What a claim's test found.

    Attributes
    ----------
    published, computed
        The paper's value and ours: a number, text, or a list or dict of these.
    tolerance : str
        The test, in one plain sentence.
    holds : bool or None
        Whether it passed; None if the claim is about something unpublished.
    assumptions : str
        What we chose, and any printed value that was overridden. Empty if there is nothing.
    note : str
        Whatever else a reader should know.
    """

    published: Any
    computed: Any
    tolerance: str
    holds: bool | np.bool_ | None
    assumptions: str = ""
    note: str = ""

    def _judge(self, id: str, statement: str) -> Claim:
        if self.holds is None:
            verdict = Verdict.NOT_CHECKABLE
        elif not self.holds:
            verdict = Verdict.DIFFERS
        else:
            verdict = Verdict.WITH_ASSUMPTIONS if self.assumptions else Verdict.REPRODUCED
        assumed = f"Assumed: {self.assumptions}." if self.assumptions else ""
        return Claim(
            id=id,
            statement=statement,
            published=_plain(self.published),
            computed=_plain(self.computed),
            tolerance=self.tolerance,
            verdict=verdict,
            note=f"{self.note} {assumed}".strip(),
        )


@dataclass(frozen=True)
class Check:
    """A claim before it is judged; see `claim`."""

    id: str
    statement: str
    recorded: Verdict
    test: Callable[[Any], Finding]
    calibrated: bool
    cause: str
    surveyed: bool


def claim(
    id: str,
    statement: str,
    recorded: Verdict,
    *,
    calibrated: bool = False,
    cause: str = "",
    surveyed: bool = True,
) -> Callable[[Callable[[Any], Finding]], Check]:
    """Turn a function from a study to a `Finding` into one of the study's `checks`.

    Parameters
    ----------
    id, statement : str
        The claim's label, and the claim in your words.
    recorded : Verdict
        What `Study.check` expects. The verdict itself always follows from the finding.
    calibrated, cause
        As in `Claim`.
    surveyed : bool
        False if no omitted value touches the claim. One that is not checkable is never surveyed.
    """
    surveyed = surveyed and recorded != Verdict.NOT_CHECKABLE
    return lambda test: Check(id, statement, recorded, test, calibrated, cause, surveyed)


class Ledger(tuple[Claim, ...]):
    """Claims in order. In a notebook it shows each in full."""

    def summary(self) -> Table:
        """The verdicts at a glance."""
        rows = [
            (claim.id, claim.statement, _label(claim), _share(claim).replace(" ", "\u00a0") or "–")
            for claim in self
        ]
        return Table(["Id", "The paper says", "Verdict", "Holds in"], rows)

    def tally(self) -> dict[str, int]:
        """How many claims pass a real test, match by calibration, differ, or cannot be checked."""
        kinds = [_kind(claim) for claim in self]
        return {kind: kinds.count(kind) for kind in _KINDS}

    def findings(self) -> dict[str, list[str]]:
        """The ids of the claims that differ, by their cause."""
        found: dict[str, list[str]] = {}
        for claim in self:
            if claim.verdict == Verdict.DIFFERS:
                found.setdefault(claim.cause or claim.id, []).append(claim.id)
        return found

    def to_json(self) -> str:
        """The text of ``claims.json``."""
        return json.dumps([asdict(claim) for claim in self], indent=2, ensure_ascii=False) + "\n"

    def _repr_markdown_(self) -> str:
        return "\n\n".join(map(_card, self))

    def report(self, width: int = 100) -> str:
        """Each claim in full, as plain text for a terminal, and then the tally."""
        lines = []
        for claim in self:
            lines.append(f"{claim.id:<4} {claim.verdict}{', calibrated' * claim.calibrated}")
            for label, text in (
                ("claim", claim.statement),
                ("paper", describe(claim.published)),
                ("ours", describe(claim.computed)),
                ("test", claim.tolerance),
                *_standing(claim),
                ("note", claim.note),
            ):
                head = f"     {label:<6} "
                lines += textwrap.wrap(text, width, initial_indent=head, subsequent_indent=" " * 12)
        counts = ", ".join(f"{kind}: {n}" for kind, n in self.tally().items() if n)
        causes = (f"finding: {cause} ({', '.join(ids)})" for cause, ids in self.findings().items())
        return "\n".join([*lines, "", counts, *causes])

    def __repr__(self) -> str:
        return "\n".join(f"{claim.id}: {claim.verdict}" for claim in self)


class VerdictLines(Ledger):
    """A ledger for a lesson: one line a claim, with its card folded below it."""

    def _repr_markdown_(self) -> str:
        return "\n\n".join(
            f'<details class="verdict-line {claim.verdict.name.lower()}">'
            f"<summary>{_line(claim)}</summary>\n\n{_card(claim)}\n\n</details>"
            for claim in self
        )


def ledger_from_json(text: str) -> Ledger:
    entries: Iterable[dict[str, Any]] = json.loads(text)
    return Ledger(replace(Claim(**entry), verdict=Verdict(entry["verdict"])) for entry in entries)


def _kind(claim: Claim) -> str:
    if claim.verdict in (Verdict.DIFFERS, Verdict.NOT_CHECKABLE):
        return str(claim.verdict)
    return "calibrated" if claim.calibrated else "passed"


def _card(claim: Claim) -> str:
    return (
        f"> **Claim {claim.id}.** {claim.statement} {_label(claim)}\n>\n"
        f"> - *Paper:* {describe(claim.published)}\n"
        f"> - *Ours:* {describe(claim.computed)}\n"
        f"> - *Test:* {claim.tolerance}\n"
        + "".join(f"> - *{label.title()}:* {text}\n" for label, text in _standing(claim))
        + f">\n> {claim.note}"
    )


def _line(claim: Claim) -> str:
    """The claim and its verdict in plain words, as HTML."""
    mark, words = _IN_WORDS[claim.verdict]
    if _kind(claim) == "calibrated":
        mark, words = "≈", "We match it, with choices made to fit."
    statement = escape(claim.statement, quote=False)
    return f"<b>{mark} {escape(claim.id)}.</b> The paper: {statement} <b>{words}</b>"


def _label(claim: Claim) -> str:
    """The verdict in Markdown; the site colours it by its class."""
    badge = f'<span class="verdict {claim.verdict.name.lower()}">**{claim.verdict}**</span>'
    return Markup(f"{badge} *calibrated*" if claim.calibrated else badge)


def _share(claim: Claim) -> str:
    return "{} of {}".format(*claim.holds_in) if claim.holds_in else ""


def _standing(claim: Claim) -> list[tuple[str, str]]:
    """The lines on the survey and the cause, where the claim has them."""
    surveyed = [("survey", f"Holds in {_share(claim)} plausible settings.")]
    return surveyed * bool(claim.holds_in) + [("cause", claim.cause)] * bool(claim.cause)


def describe(value: Any) -> str:
    """A published or computed value in one line."""
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {describe(item)}" for key, item in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(describe, value))}]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        # A short number is shown whole, so that a published one keeps all its digits.
        return f"{value:.6g}" if float(f"{value:.6g}") == value else f"{value:.4g}"
    return "none" if value is None else str(value)


def _plain(value: Any) -> Any:
    """The value in JSON's own types. JSON has no NaN or infinity, so these become text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
