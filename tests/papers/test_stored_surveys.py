"""The committed survey tables are what today's code gives.

Every row's values and checksum are checked. The claims are judged again in a few rows, chosen to
show as many different outcomes as they can; BIOREACTOR_MPC_SURVEY_ROWS sets how many.
"""

import os
from dataclasses import fields

import pytest

from bioreactor_mpc import papers, sweep
from bioreactor_mpc.papers._ranges import as_text
from bioreactor_mpc.papers._surveying import judge_draw

ROWS = int(os.environ.get("BIOREACTOR_MPC_SURVEY_ROWS", "3"))


@pytest.fixture(params=papers.names())
def study(request):
    return papers.study(request.param)


def test_the_table_holds_the_first_draws_of_seed_0_for_every_surveyed_claim(study):
    survey = study.survey()
    assert len(survey) >= 64
    assert survey.ids == tuple(check.id for check in study.checks if check.surveyed)
    for number, row in enumerate(survey._rows):
        drawn = {name: as_text(value) for name, value in study.defaults._drawn(0, number).items()}
        rest = {key: text for key, text in row.items() if key not in (*survey.ids, "error")}
        assert rest == {"draw": str(number), "survey_seed": "0", **drawn}


def test_rows_that_are_judged_again_come_out_the_same(study):
    survey, shown, chosen = study.survey(), set(), []

    def outcomes(row):
        return {(id, row[id]) for id in survey.ids}

    for _ in range(min(ROWS, len(survey))):
        others = (row for row in survey._rows if row not in chosen)
        chosen.append(max(others, key=lambda row: len(outcomes(row) - shown)))
        shown |= outcomes(chosen[-1])
    cases = [
        {
            "make_study": type(study),
            "scenario": study.defaults,
            "seed": 0,
            "number": int(row["draw"]),
        }
        for row in chosen
    ]
    for row, again in zip(chosen, sweep(judge_draw, cases, workers=1, progress=False), strict=True):
        assert again.error is None and outcomes(again.value) == outcomes(row), row["draw"]


def test_the_reconstructed_values_lie_within_their_ranges(study):
    for item in fields(study.defaults):
        span = item.metadata["plausible"]
        economy = isinstance(span, papers.OneOf) and len(span.options) == 1
        assert span is None or economy or item.default in span, item.name


def test_a_claim_that_differs_has_a_cause(study):
    for check in study.checks:
        assert bool(check.cause) == (check.recorded == papers.Verdict.DIFFERS), check.id
