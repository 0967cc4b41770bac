from dataclasses import dataclass

import pytest

from bioreactor_mpc._environment import LEDGER_FOLDER
from bioreactor_mpc.papers import Finding, Parameters, Study, Verdict, claim, parameter


@dataclass(frozen=True, kw_only=True)
class Scenario(Parameters):
    size: float = parameter(1.0, "L", "paper", "printed")


def paper(recorded, calibrated=False, **found):
    @claim("T1", "It stays < 2 & <b>calm</b>.", recorded, calibrated=calibrated)
    def check(study):
        return Finding(published=2, computed=1.5, tolerance="Below 2.", **found)

    attributes = {"name": "tiny", "title": "Tiny", "defaults": Scenario(), "checks": (check,)}
    return type("Tiny", (Study,), attributes)()


@pytest.mark.parametrize(
    ("study", "mark", "words"),
    [
        (paper(Verdict.REPRODUCED, holds=True), "✓", "We find the same."),
        (paper(Verdict.WITH_ASSUMPTIONS, holds=True, assumptions="a"), "✓", "our assumptions"),
        (paper(Verdict.REPRODUCED, calibrated=True, holds=True), "≈", "made to fit"),
        (paper(Verdict.DIFFERS, calibrated=True, holds=False), "✗", "otherwise"),
        (paper(Verdict.NOT_CHECKABLE, holds=None), "?", "cannot check"),
    ],
)
def test_a_line_gives_the_verdict_in_words_and_folds_the_whole_card(study, mark, words):
    line, folded = study.verdict("T1")._repr_markdown_().split("</summary>")
    assert f"{mark} T1." in line and words in line
    assert "It stays &lt; 2 &amp; &lt;b&gt;calm" in line
    assert study.check("T1")._repr_markdown_() in folded


def test_a_verdict_other_than_the_recorded_one_is_refused():
    with pytest.raises(AssertionError, match="T1 came out as 'differs'"):
        paper(Verdict.REPRODUCED, holds=False).verdict("T1")


def test_in_a_build_a_lesson_shows_and_enforces_what_its_notes_found(monkeypatch, tmp_path):
    monkeypatch.setenv(LEDGER_FOLDER, str(tmp_path))
    found = paper(Verdict.DIFFERS, holds=False).check()
    assert paper(Verdict.DIFFERS, holds=True).verdict("T1") == found
    with pytest.raises(AssertionError, match="T1 came out as 'differs'"):
        paper(Verdict.REPRODUCED, holds=True).verdict("T1")
    changed = type(paper(Verdict.DIFFERS, holds=True))(size=2)
    assert changed.verdict("T1")[0].verdict == Verdict.REPRODUCED
