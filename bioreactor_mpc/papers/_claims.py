"""The claim ledger: what a paper reports, beside what we compute."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from ..display._tables import Table


class Verdict(StrEnum):
    """How a claim came out."""

    REPRODUCED = "reproduced"
    WITH_ASSUMPTIONS = "reproduced with assumptions"
    DIFFERS = "differs"
    NOT_CHECKABLE = "not checkable"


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
        The assumptions that the verdict rests on, or the cause of a difference.
    """

    id: str
    statement: str
    published: Any
    computed: Any
    tolerance: str
    verdict: Verdict
    note: str


@dataclass(frozen=True, kw_only=True)
class Finding:
    """What a claim's check found. `holds` is None if the paper gives too little to test."""

    published: Any
    computed: Any
    tolerance: str
    holds: bool | np.bool_ | None
    assumptions: str = ""
    note: str = ""

    def judge(self, id: str, statement: str) -> Claim:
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


class Ledger(tuple[Claim, ...]):
    """Claims in order. In a notebook it shows each in full."""

    def summary(self) -> Table:
        """The verdicts at a glance."""
        rows = [(claim.id, claim.statement, badge(claim.verdict)) for claim in self]
        return Table(["Id", "The paper says", "Verdict"], rows)

    def to_json(self) -> str:
        """The text of ``claims.json``."""
        return json.dumps([asdict(claim) for claim in self], indent=2, ensure_ascii=False) + "\n"

    def _repr_markdown_(self) -> str:
        cards = (
            f"> **Claim {claim.id}.** {claim.statement} {badge(claim.verdict)}\n>\n"
            f"> - *Paper:* {describe(claim.published)}\n"
            f"> - *Ours:* {describe(claim.computed)}\n"
            f"> - *Test:* {claim.tolerance}\n>\n"
            f"> {claim.note}"
            for claim in self
        )
        return "\n\n".join(cards)

    def __repr__(self) -> str:
        return "\n".join(f"{claim.id}: {claim.verdict}" for claim in self)


def ledger_from_json(text: str) -> Ledger:
    entries: Iterable[dict[str, Any]] = json.loads(text)
    return Ledger(Claim(**entry | {"verdict": Verdict(entry["verdict"])}) for entry in entries)


def badge(verdict: Verdict) -> str:
    """The verdict in Markdown; the site colours it by its class."""
    return f'<span class="verdict {verdict.name.lower()}">**{verdict}**</span>'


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
